site_name: fedcp
theme: {name: readthedocs, highlightjs: false}
strict: true
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
hooks: [docs/hooks.py]
exclude_docs: "*.py*"
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            inherited_members: true
            filters: ["!^_"]
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start here:
      - quick-start.md
      - should-we-join.md
      - statistician.md
      - privacy-officer.md
      - deployment.md
  - Tasks:
      - cutoffs.md
      - adapt.md
      - monitoring.md
      - training.md
      - local.md
      - survey.md
      - sweeps.md
      - networks.md
      - audit.md
  - Explanations:
      - concepts.md
      - methods.md
      - guarantees.md
      - finishing.md
      - threat-model.md
      - Local calibrators:
          - calibrators/conditional.md
          - calibrators/stable.md
          - calibrators/band.md
          - calibrators/online.md
      - architecture.md
  - Reference:
      - reference.md
      - python.md
      - files.md
      - benchmarks.md
      - bibliography.md

"""MkDocs hooks: the README as the home page, and the Python reference from the docstrings."""

import re
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mkdocs.structure.files import File, Files

import fedcp

ROOT = Path(__file__).parent.parent
_SCRATCH = TemporaryDirectory()


def on_startup(**_: Any) -> None:
    """The source folders install as one package, so the docstrings are read from such a copy."""
    package = Path(_SCRATCH.name, "fedcp")
    shutil.copytree(ROOT / "api", package)
    for folder in ("common", "server", "client", "simulations"):
        shutil.copytree(ROOT / folder, package / folder)
    sys.path.insert(0, _SCRATCH.name)


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    home = re.sub(r"\[([^]]*)\]\((?!docs/|https?:|#)[^)]*\)", r"\1", readme).replace(
        "](docs/", "]("
    )
    names = sorted(set(fedcp.__all__) - {"__version__"}, key=lambda name: (name[0].isupper(), name))
    reference = "# Python reference\n\n" + "".join(f"::: fedcp.{name}\n\n" for name in names)
    files.append(File.generated(config, "index.md", content=home))
    files.append(File.generated(config, "python.md", content=reference))
    return files

"""The manual's examples run. Each page gets one empty folder, and its blocks run in order."""

import doctest
import importlib
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from fedcp.cli.app import app
from support.cli import run

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SOURCES = [
    path
    for folder in ("api", "common", "server", "client", "simulations", "cli")
    for path in sorted((ROOT / folder).rglob("*.py"))
]


def text_of(path):
    return path.read_text(encoding="utf-8")


def blocks(page, languages):
    return re.findall(rf"^```({languages})\n(.*?)^```$", text_of(page), re.M | re.S)


def named(path):
    return path.relative_to(ROOT).as_posix()


def run_shell(code):
    lines = [line for line in code.replace("\\\n", " ").splitlines() if line.strip()]
    if all(re.fullmatch(r"fedcp [^|<>&;*${]*", line) for line in lines):
        for line in lines:  # in this process, which spares each line the imports
            done = run(*shlex.split(line, comments=True)[1:])
            assert done.returncode == 0, f"{line}\n{done.stderr}"
    else:
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        command = ["bash", "-euo", "pipefail", "-c", code]
        subprocess.run(command, env=os.environ | {"PATH": path}, check=True, timeout=400)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python|bash")], ids=named)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for language, code in blocks(page, "python|bash"):
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
        else:
            run_shell(code)


def test_the_readme_gives_each_region_a_cut_off(reference_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (command,) = re.findall(r"^fedcp (simulate .*)", text_of(PAGES[0]), re.M)
    file = str(reference_data / "gusto_probabilities.csv.gz")
    done = run(*(file if word == "patients.csv" else word for word in command.split()))
    assert len(re.findall(r"^region-\d+ +[\d,]+ +0\.0\d+ \(floor", done.stdout, re.M)) == 14


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_links_and_flags_exist(page):
    prose = re.sub(r"```.*?```", "", text_of(page), flags=re.S)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", text_of(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
    commands = typer.main.get_command(app).commands
    lines = text_of(page).replace("\\\n", " ")
    for name, rest in re.findall(r"(?:^|`|/)fedcp ([a-z]+)([^`\n&#]*)", lines, re.M):
        if "--" in rest:
            flags = {flag for parameter in commands[name].params for flag in parameter.opts}
            assert set(re.findall(r"--[a-z-]+", rest)) <= flags | {"--help"}


@pytest.mark.parametrize("source", [p for p in SOURCES if ">>> " in text_of(p)], ids=named)
def test_docstring_examples_run(source):
    name = "fedcp." + named(source).removesuffix(".py").removesuffix("/__init__").replace("/", ".")
    name = name.removesuffix(".api")
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted > 0
    assert failed == 0

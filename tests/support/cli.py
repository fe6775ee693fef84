"""Running the command line: inside this process for speed, or as a real one."""

import contextlib
import functools
import io
import subprocess
import sys

import typer.main

from fedcp.cli import main

FEDCP = [sys.executable, "-m", "fedcp.cli"]

# Typer builds the parser of every command anew for each run, which outlasts most runs.
typer.main.get_command = functools.cache(typer.main.get_command)


def run(*arguments):
    arguments, out, err, status = list(map(str, arguments)), io.StringIO(), io.StringIO(), 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main(arguments)
        except SystemExit as stop:
            status = stop.code or 0
    return subprocess.CompletedProcess(arguments, status, out.getvalue(), err.getvalue())


def run_process(*arguments, timeout=180, **options):
    command = [*FEDCP, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)

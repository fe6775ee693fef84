"""The `fedcp` command, and how its errors and warnings reach the user."""

import inspect
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Annotated, Any, NoReturn

import typer
from rich.markup import escape

from ..common.errors import FedcpError, FedcpNote
from .commands import (
    apply,
    audit,
    demo,
    federation,
    join,
    local,
    monitor,
    simulate,
    survey,
    sweep,
    train,
)
from .output import tell

__all__ = ["app", "main"]

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for _module in (
    demo,
    simulate,
    apply,
    monitor,
    federation,
    join,
    local,
    survey,
    train,
    sweep,
    audit,
):
    for _command in _module.COMMANDS:
        # The terminal wraps the help, so only the breaks between paragraphs are kept.
        _help = re.sub(r"(?<=\S)\n(?=\S)", " ", inspect.getdoc(_command) or "")
        app.command(help=escape(_help))(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"fedcp {version('fedcp')}")
        raise typer.Exit


@app.callback()
def _fedcp(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Federated, differentially private conformal prediction. Start with: fedcp demo"""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command, and exit with its status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a console that lacks ε must not stop a run
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(args=arguments, prog_name="fedcp")
    except FedcpError as error:
        _fail(str(error))
    except MemoryError:
        _fail("there is not enough memory for this input")
    except OSError as error:
        _fail(f"{error.filename or 'input or output'}: {error.strerror or error}")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    tell(str(message) if isinstance(message, FedcpNote) else f"warning: {message}")


def _fail(message: str) -> NoReturn:
    tell(f"error: {message}")
    try:
        sys.stdout.flush()
    except OSError:  # Python would try again at exit, and print a traceback
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(1)

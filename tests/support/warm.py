"""Work that every party would repeat, done once in the process from which they are forked."""

import typer.main

from fedcp.cli.app import app
from fedcp.client.jobs.registry import specs
from fedcp.common.privacy.accounting import Spending
from fedcp.common.wire.frames import Dismissal, decode_call, encode

from . import cli  # noqa: F401  (it makes Typer keep its parser)

typer.main.get_command(app)
decode_call(encode(Dismissal(why="abandoned")), specs())
for epsilon in (1.0, 3.0, 10.0):  # the usual runs and budget
    Spending().fits(epsilon, 1e-6)

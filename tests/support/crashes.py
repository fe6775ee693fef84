"""A party that dies after every step, and a federation that takes turns through a folder."""

import hashlib
import os
import signal
from pathlib import Path

from fedcp.client.site.sqlite_ledger import SqliteLedger

from .cli import run

WAITING = 75


class Killed(BaseException):
    """Like a signal, it passes every `except Exception`."""


def raise_killed():
    raise Killed


def kill_process():
    os.kill(os.getpid(), signal.SIGKILL)


def die_after_each_step(record, die=kill_process, patch=setattr):
    """Die just after each write to the disk that no earlier life has made.

    So a party that is started again and again dies once in every state that it can be left in.
    `record` is a file that gets a line for each death: the kind of write, and its hash.
    """
    replace, append = Path.replace, SqliteLedger._append

    def wrote(name, content):
        line = f"{name} {hashlib.sha256(content).hexdigest()}\n"
        with record.open("a+") as file:
            file.seek(0)
            if line in file.readlines():
                return
            file.write(line)
        die()

    def replaced(scratch, path):
        replace(scratch, path)
        if path.name != ".probe":
            wrote(path.name, bytes(path) + path.read_bytes())

    def appended(ledger, entry, context, *more):
        append(ledger, entry, context, *more)
        wrote("charge", bytes(ledger.path) + context)

    patch(Path, "replace", replaced)
    patch(SqliteLedger, "_append", appended)


def deaths(record):
    return [line.split()[0] for line in record.read_text().splitlines()]


def turn(party, home, folder, *flags):
    """Run one party's command afresh, and again each time that it is killed."""
    for _ in range(20):
        try:
            return run(party, home, "--exchange", folder, *flags)
        except Killed:
            continue
    raise AssertionError("it makes no progress")


def take_turns(lab, names, folder, turns=8):
    """Go round until every party says that the run is over."""
    parties = [("server", lab.server_config), *(("site", lab.home(name)) for name in names)]
    for _ in range(turns):
        done = [turn(*party, folder) for party in parties]
        assert {each.returncode for each in done} <= {0, WAITING}, [each.stderr for each in done]
        if not any(each.returncode for each in done):
            return
    raise AssertionError("the run does not end")

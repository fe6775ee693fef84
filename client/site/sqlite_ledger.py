"""The durable ledger: one SQLite file in the site's state folder.

A ledger is created once, on purpose. One that is missing, empty or damaged is an error, never a
fresh budget. SQLite checks its structure but not its content, so a running hash covers the rows.
The journal is a rollback journal: losing a write-ahead log would silently lose charges.
"""

import hashlib
import json
import os
import secrets
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Self

from ...common.errors import LedgerError
from ...common.files.atomic import PathLike
from ...common.files.documents import to_json
from ...common.privacy.accounting import Event, SampledGaussian, Spending
from .ledger import Budget, Entry, Ledger

__all__ = ["SqliteLedger"]

_FORMAT_VERSION = 1
_SCHEMA = """
CREATE TABLE ledger (format_version INTEGER, epsilon REAL, delta REAL, checksum BLOB);
CREATE TABLE releases (id INTEGER PRIMARY KEY, context BLOB NOT NULL UNIQUE, entry TEXT NOT NULL);
"""


class SqliteLedger(Ledger):
    """Safe to share between threads and processes.

    A `budget` given here replaces the stored one. What was spent stays spent. A charge must fit
    both that budget and the stored one, so another process can lower it but never raise it.
    """

    def __init__(self, path: PathLike, budget: Budget | None = None) -> None:
        self.path = Path(path)
        self._lock, self._given = threading.Lock(), budget
        self._entries: list[Entry] = []
        self._spending, self._checksum = Spending(), b""
        if not self.path.is_file():
            raise LedgerError(f"there is no ledger at {self.path}; restore it from a backup")
        with self._errors():
            self._database = sqlite3.connect(
                f"{self.path.resolve().as_uri()}?mode=rw",
                uri=True,
                timeout=30,
                isolation_level=None,
                check_same_thread=False,
            )
            self._database.execute("PRAGMA journal_mode = TRUNCATE")
            self._database.execute("PRAGMA synchronous = FULL")
            self._database.execute("PRAGMA fullfsync = ON")  # macOS needs it to flush the drive
            if self._database.execute("PRAGMA integrity_check").fetchone() != ("ok",):
                raise ValueError("it fails SQLite's integrity check")
        with self._transaction(write=budget is not None) as database:
            if budget is not None:
                database.execute(
                    "UPDATE ledger SET epsilon = ?, delta = ?", (budget.epsilon, budget.delta)
                )
                self.budget = budget

    @classmethod
    def create(cls, path: PathLike, budget: Budget) -> Self:
        """Start an empty ledger. An existing one is never replaced."""
        path = Path(path)
        scratch = path.parent / f".{secrets.token_hex(8)}.part"
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                with closing(sqlite3.connect(scratch)) as database, database:
                    database.executescript(_SCHEMA)
                    row = _FORMAT_VERSION, budget.epsilon, budget.delta, b""
                    database.execute("INSERT INTO ledger VALUES (?, ?, ?, ?)", row)
                os.link(scratch, path)
            finally:
                scratch.unlink(missing_ok=True)
        except (OSError, sqlite3.Error) as error:
            reason = "it exists already" if path.exists() else error
            raise LedgerError(f"cannot create the ledger {path}: {reason}") from None
        return cls(path)

    def close(self) -> None:
        self._database.close()

    def try_write(self) -> None:
        """Commit a real write that changes nothing, so that a full or locked disk shows now."""
        with self._transaction(write=True) as database:
            database.execute("INSERT INTO releases VALUES (0, x'', zeroblob(65536))")
            database.execute("DELETE FROM releases WHERE id = 0")

    def entries(self) -> tuple[Entry, ...]:
        with self._transaction():
            return tuple(self._entries)

    def spending(self) -> Spending:
        with self._transaction():
            return self._spending

    def _budgets(self) -> set[Budget]:
        return {self.budget, self._given or self.budget}

    def _append(self, entry: Entry, context: bytes) -> None:
        with self._transaction(write=True) as database:
            seen = database.execute("SELECT 1 FROM releases WHERE context = ?", (context,))
            self._admit(self._spending, entry.event, replayed=bool(seen.fetchall()))
            text = to_json(asdict(entry), indent=None)
            row = len(self._entries) + 1, context, text
            database.execute("INSERT INTO releases VALUES (?, ?, ?)", row)
            checksum = _extend(self._checksum, context, text)
            database.execute("UPDATE ledger SET checksum = ?", (checksum,))

    @contextmanager
    def _transaction(self, *, write: bool = False) -> Iterator[sqlite3.Connection]:
        with self._lock, self._errors():
            self._database.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            with self._database:  # commits, or rolls back on an error
                self._catch_up()
                yield self._database

    def _catch_up(self) -> None:
        """Read what any process has added since the last transaction."""
        ((version, epsilon, delta, checksum),) = self._database.execute(
            "SELECT format_version, epsilon, delta, checksum FROM ledger"
        ).fetchall()
        if version != _FORMAT_VERSION:
            raise LedgerError(f"the ledger {self.path} has format version {version}; upgrade fedcp")
        self.budget = Budget(epsilon, delta)
        for context, text in self._database.execute(
            "SELECT context, entry FROM releases WHERE id > ? ORDER BY id", (len(self._entries),)
        ).fetchall():
            entry = _parse(text)
            self._entries.append(entry)
            self._spending = self._spending.plus(entry.event)
            self._checksum = _extend(self._checksum, context, text)
        if checksum != self._checksum:
            raise ValueError("its releases do not match its checksum")

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, ValueError, TypeError, KeyError, AttributeError) as error:
            raise LedgerError(
                f"the ledger {self.path} cannot be used: {error}. The site will not answer "
                "until it can; if the file is damaged, restore it from a backup"
            ) from None


def _extend(checksum: bytes, context: bytes, text: str) -> bytes:
    return hashlib.sha256(checksum + context + text.encode()).digest()


def _parse(text: str) -> Entry:
    fields = json.loads(text)
    event = fields.pop("event")
    event["rho"], event["rho_alone"] = float(event["rho"]), float(event["rho_alone"])
    event["sampled"] = event["sampled"] and SampledGaussian(**event["sampled"])
    return Entry(**fields, event=Event(**event))

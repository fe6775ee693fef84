"""The durable ledger: one SQLite file in the site's state folder.

A ledger is created once, on purpose. One that is missing, empty or damaged is an error, never a
fresh budget. SQLite checks its structure but not its content, so a running hash covers the rows.
The journal is a rollback journal: losing a write-ahead log would silently lose charges.

`releases` holds the charges, and `sent` the bytes of each request and answer, which the charge's
hashes cover. Format version 1 had no `sent` and no `approvals`; its first new record adds them.
"""

import hashlib
import json
import os
import secrets
import sqlite3
import threading
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, replace
from pathlib import Path, PurePath
from typing import Self
from urllib.parse import quote

import numpy as np

from ...common.errors import LedgerError, RefusalError
from ...common.files.atomic import PathLike, sync_folder
from ...common.files.documents import to_json
from ...common.privacy.accounting import Event, SampledGaussian
from ...common.validation import Ints
from .ledger import ANSWERED, Budget, Entry, Ledger, Release, Sent

__all__ = ["SqliteLedger"]

_FORMAT_VERSION = 2
_VERSION_1 = """
CREATE TABLE ledger (format_version INTEGER, epsilon REAL, delta REAL, checksum BLOB);
CREATE TABLE releases (id INTEGER PRIMARY KEY, context BLOB NOT NULL UNIQUE, entry TEXT NOT NULL);
"""
_TO_VERSION_2 = (
    "CREATE TABLE sent (id INTEGER PRIMARY KEY, request BLOB, answer BLOB)",
    "CREATE TABLE approvals (run TEXT PRIMARY KEY, terms TEXT NOT NULL, digest BLOB NOT NULL)",
    "UPDATE ledger SET format_version = 2",
)
# Of more bytes than this only the hash stays. The latest such answer is kept, for a run to resume.
_LARGE = 2**18


class SqliteLedger(Ledger):
    """Safe to share between threads and processes.

    A `budget` given here replaces the stored one. What was spent stays spent. A charge must fit
    both that budget and the stored one, so another process can lower it but never raise it.
    """

    def __init__(self, path: PathLike, budget: Budget | None = None) -> None:
        super().__init__()
        self.path = Path(path)
        self._lock, self._given = threading.Lock(), budget
        self._checksum, self._version = b"", 0
        if not self.path.is_file():
            raise LedgerError(f"there is no ledger at {self.path}; restore it from a backup")
        with self._errors():
            self._database = sqlite3.connect(
                _uri(self.path.resolve()),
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
                    database.executescript(_VERSION_1)
                    row = 1, budget.epsilon, budget.delta, b""
                    database.execute("INSERT INTO ledger VALUES (?, ?, ?, ?)", row)
                    _upgrade(database)
                path.touch(
                    0o600, exist_ok=False
                )  # claims the name, on disks with no hard links too
                scratch.replace(path)
                sync_folder(path.parent)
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

    def answer_to(self, context: bytes) -> Ints | None:
        with self._transaction():
            number = self._number_of(context)
            answer = self._kept(number)[1] if number else None
        if number and answer is None:
            raise RefusalError(ANSWERED)
        return answer

    def kept(self, position: int) -> tuple[bytes | None, Ints | None]:
        """Return the request and the answer of one of `entries`, as far as they are kept."""
        with self._transaction():
            return self._kept(position + 1)

    def approve(self, run: str, terms: str) -> None:
        """Record the terms on which the owner agrees to a run. They are never replaced."""
        with self._transaction(write=True) as database:
            if self._version == 1:
                _upgrade(database)
            row = run, terms, _extend(b"", run.encode(), terms)
            if not database.execute(
                "INSERT OR IGNORE INTO approvals VALUES (?, ?, ?)", row
            ).rowcount:
                raise RefusalError(f"the run {run} has been approved before")

    def approved(self, run: str) -> str | None:
        """Return the terms that `approve` recorded for a run, if any."""
        with self._transaction() as database:
            query = "SELECT terms, digest FROM approvals WHERE run = ?"
            rows = database.execute(query, (run,)).fetchall() if self._version > 1 else []
            if any(digest != _extend(b"", run.encode(), terms) for terms, digest in rows):
                raise ValueError("an approval does not match its checksum")
            return rows[0][0] if rows else None

    def _refresh(self) -> None:
        with self._transaction():
            pass

    def _budgets(self) -> set[Budget]:
        return {self.budget, self._given or self.budget}

    def _append(
        self, entry: Entry, context: bytes, limits: Collection[Budget], release: Release | None
    ) -> None:
        with self._transaction(write=True) as database:
            if self._number_of(context):
                raise RefusalError("this request has been answered before")
            self._admit(entry.event, entry.run, limits)
            if self._version == 1:
                _upgrade(database)
            number = len(self._entries) + 1
            if release:
                entry = replace(entry, sent=self._keep(number, release))
            text = to_json(asdict(entry), indent=None)
            database.execute("INSERT INTO releases VALUES (?, ?, ?)", (number, context, text))
            checksum = _extend(self._checksum, context, text)
            database.execute("UPDATE ledger SET checksum = ?", (checksum,))

    def _number_of(self, context: bytes) -> int:
        """Return the id of a request's release, or 0."""
        found = self._database.execute("SELECT id FROM releases WHERE context = ?", (context,))
        return next((number for (number,) in found.fetchall()), 0)

    def _keep(self, number: int, release: Release) -> Sent:
        request, period = release.request, release.request.query.rows_of
        asked = request.serialised if len(request.serialised) <= _LARGE else None
        answer = None if release.answer is None else release.answer.astype("<i8").tobytes()
        if answer and len(answer) > _LARGE:
            forget = "UPDATE sent SET answer = NULL WHERE length(answer) > ?"
            self._database.execute(forget, (_LARGE,))
        self._database.execute("INSERT INTO sent VALUES (?, ?, ?)", (number, asked, answer))
        return Sent(
            job=release.job,
            round=request.round,
            meaning=request.query.meaning + f" Only the rows of {period} count." * bool(period),
            numbers=request.query.length,
            noise=request.noise,
            summed_over=len(request.participants) if request.aggregation == "secure" else 0,
            digest=None if answer is None else hashlib.sha256(answer).hexdigest(),
        )

    def _kept(self, number: int) -> tuple[bytes | None, Ints | None]:
        if (sent := self._entries[number - 1].sent) is None:
            return None, None
        ((context, request, answer),) = self._database.execute(
            "SELECT context, request, answer FROM releases JOIN sent USING (id) WHERE id = ?",
            (number,),
        ).fetchall()
        for content, digest in ((request, context.hex()), (answer, sent.digest)):
            if content is not None and hashlib.sha256(content).hexdigest() != digest:
                raise ValueError("a request or an answer does not match its checksum")
        return request, None if answer is None else np.frombuffer(answer, "<i8").astype(np.int64)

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
        if version not in range(1, _FORMAT_VERSION + 1):
            raise LedgerError(f"the ledger {self.path} has format version {version}; upgrade fedcp")
        self.budget, self._version = Budget(epsilon, delta), version
        for context, text in self._database.execute(
            "SELECT context, entry FROM releases WHERE id > ? ORDER BY id", (len(self._entries),)
        ).fetchall():
            self._count(_parse(text))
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


def _uri(path: PurePath) -> str:
    """SQLite takes no host in a URI, so that of a UNC path must stay part of the path."""
    text = path.as_posix()
    return f"file://{'' if text.startswith('/') else '/'}{quote(os.fsencode(text), '/:')}?mode=rw"


def _upgrade(database: sqlite3.Connection) -> None:
    for statement in _TO_VERSION_2:
        database.execute(statement)


def _extend(checksum: bytes, context: bytes, text: str) -> bytes:
    return hashlib.sha256(checksum + context + text.encode()).digest()


def _parse(text: str) -> Entry:
    fields = json.loads(text)
    event, sent = fields.pop("event"), fields.pop("sent", None)
    event["rho"], event["rho_alone"] = float(event["rho"]), float(event["rho_alone"])
    event["sampled"] = event["sampled"] and SampledGaussian(**event["sampled"])
    return Entry(**fields, event=Event(**event), sent=sent and Sent(**sent))

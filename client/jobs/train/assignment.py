"""Which of a site's rows train, and which calibrate.

A row's lot is a keyed hash of its values, and of how many identical rows precede it. So lots are
independent, even among duplicates. And whatever the key, one more row adds one entry to one part
and leaves the other entries as they were: that is what lets the parts' costs compose in parallel.
With a person column, the lot is a hash of the person's name.

An edit can move a row: correct one of its cells, or delete its twin. So a split is of the rows as
they were when it was first asked about. It holds them, under a random name for the ledger, and a
real site keeps it on disk until the run ends. What a request costs then follows from the requests
before it, and never from the file.
"""

import hashlib
import hmac
import json
import secrets
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from ....common.files.atomic import PathLike, atomic_writer
from ....common.files.documents import open_document, write_document
from ....common.queries import Split
from ....common.training.model import Problem
from ....common.validation import Floats, Ints
from .rows import FeatureRows

__all__ = ["SECRET_BYTES", "Assigner", "Parts", "site_secret"]

SECRET_BYTES = 32


def site_secret(state: PathLike) -> bytes:
    """Return the secret in a site's state folder, making it on first use.

    A new secret is safe: it gives new partitions, whose costs add to the old ones.
    """
    path = Path(state) / "assignment.json"
    if not path.exists():
        write_document(
            path, "assignment", {"secret": secrets.token_hex(SECRET_BYTES)}, private=True
        )
    with open_document(path, "assignment") as saved:
        secret = bytes.fromhex(saved["secret"])
        if len(secret) != SECRET_BYTES:
            raise ValueError(f"its secret must have {SECRET_BYTES} bytes")
        return secret


@dataclass(frozen=True, eq=False)
class Parts:
    """One split of the rows `raw` and `labels`, which the ledger knows as `name`.

    `training` and `calibration` are positions. A training unit's rows are consecutive, `sizes` of
    each. `draws` holds each calibration row's number for a randomised score. Like its lot, that
    depends on no other row.
    """

    name: str
    raw: Floats
    labels: Ints
    training: Ints
    sizes: Ints
    calibration: Ints
    draws: Floats


class Assigner:
    """Divides one site's rows, for any split that the server names. `kept` holds the latest."""

    def __init__(
        self, secret: bytes, problem: Problem, rows: FeatureRows, kept: Path | None = None
    ) -> None:
        self._secret = hmac.digest(secret, json.dumps(problem.model_dump()).encode(), "sha256")
        self._rows, self._kept = rows, kept
        self._person_names = [name.encode(errors="surrogatepass") for name in rows.person_names]
        self._row_names = list(self._name_rows(rows))
        self._name = secrets.token_hex(16)  # of these rows, of which it tells nothing

    def parts(self, split: Split) -> Parts:
        """Return the kept parts, if they are of this split, or else divide the present rows."""
        terms = self._key(split, f"terms, by person: {self._rows.persons is not None}").hex()
        if self._kept is None:
            return self._divide(split, f"{self._name}/{split.share}")
        with suppress(Exception), np.load(self._kept, allow_pickle=False) as saved:
            if str(saved["terms"]) == terms:  # a lost or damaged file only means a new name
                arrays: Any = {field.name: saved[field.name] for field in fields(Parts)}
                return Parts(**arrays | {"name": str(arrays["name"])})
        parts = self._divide(split, secrets.token_hex(16))
        with atomic_writer(self._kept, private=True) as file:
            np.savez(file, terms=terms, **vars(parts))
        return parts

    def forget(self) -> None:
        """Delete the copy of the rows, once the run is over."""
        if self._kept is not None:
            self._kept.unlink(missing_ok=True)

    def _divide(self, split: Split, name: str) -> Parts:
        key, persons = self._key(split, "lots"), self._rows.persons
        if persons is None:
            lots, units = _uniform(key, self._row_names), np.arange(len(self._row_names))
        else:
            lots, units = _uniform(key, self._person_names)[persons], persons
        training, others = np.flatnonzero(lots < split.share), np.flatnonzero(lots >= split.share)
        return Parts(
            f"{split.run}/{name}",
            self._rows.raw,
            self._rows.labels,
            training[np.argsort(units[training], kind="stable")],
            np.unique(units[training], return_counts=True)[1],
            others,
            _uniform(self._key(split, "scores"), (self._row_names[row] for row in others)),
        )

    def _key(self, split: Split, purpose: str) -> bytes:
        terms = json.dumps([split.run, split.share, purpose])
        return hmac.digest(self._secret, terms.encode(), "sha256")

    def _name_rows(self, rows: FeatureRows) -> Iterator[bytes]:
        values = np.column_stack([rows.raw, rows.labels])
        values = np.where(np.isnan(values), np.inf, values + 0.0).astype("<f8")  # one NaN, one zero
        contents = np.ascontiguousarray(values).view(f"V{8 * values.shape[1]}").ravel().tolist()
        if rows.persons is not None:
            contents = [
                content + self._person_names[person]
                for content, person in zip(contents, rows.persons.tolist(), strict=True)
            ]
        seen: dict[bytes, int] = {}
        for content in contents:
            seen[content] = count = seen.get(content, 0) + 1
            yield hashlib.blake2s(content).digest() + count.to_bytes(8)


def _uniform(key: bytes, names: Iterable[bytes]) -> Floats:
    """Return a number in [0, 1) for each name."""
    hashes = b"".join(hashlib.blake2s(name, key=key, digest_size=8).digest() for name in names)
    return (np.frombuffer(hashes, dtype="<u8") >> np.uint64(11)) * 2.0**-53

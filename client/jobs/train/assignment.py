"""Which of a site's rows train, and which calibrate.

A row's lot is a keyed hash of its values, and of how many identical rows precede it. So lots are
independent, even among duplicates. And whatever the key, one more row adds one entry to one part
and leaves the other entries as they were: that is what lets the parts' costs compose in parallel.
With a person column, the lot is a hash of the person's name.

An edit can move a row: correct one of its cells, or delete its twin. The server may ask about an
old split for ever, so the ledger's name for a partition covers the rows too. After any edit, what
was spent before and what is spent after add up.
"""

import hashlib
import hmac
import json
import secrets
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ....common.files.atomic import PathLike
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
    """Positions of the rows. A training unit's rows are consecutive, `sizes` of each.

    `draws` holds each calibration row's number for a randomised score. Like its lot, that depends
    on no other row, and is the same after a restart.
    """

    training: Ints
    sizes: Ints
    calibration: Ints
    draws: Floats


class Assigner:
    """Divides one site's rows, for any split that the server names."""

    def __init__(self, secret: bytes, problem: Problem, rows: FeatureRows) -> None:
        self._secret = hmac.digest(secret, json.dumps(problem.model_dump()).encode(), "sha256")
        self._persons = rows.persons
        self._person_names = [name.encode(errors="surrogatepass") for name in rows.person_names]
        self._row_names = list(self._name_rows(rows))
        self._contents = hashlib.sha256(b"".join(sorted(self._row_names))).digest()

    def partition(self, split: Split) -> str:
        """Return the ledger's name for a split. Whatever could move a row changes that name."""
        name = hmac.digest(self._key(split, "partition"), self._contents, "sha256")
        return f"{split.run}/{name[:16].hex()}"

    def parts(self, split: Split) -> Parts:
        key, persons = self._key(split, "lots"), self._persons
        if persons is None:
            lots, units = _uniform(key, self._row_names), np.arange(len(self._row_names))
        else:
            lots, units = _uniform(key, self._person_names)[persons], persons
        training, others = np.flatnonzero(lots < split.share), np.flatnonzero(lots >= split.share)
        return Parts(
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

"""Which of a site's rows train, and which calibrate.

A row's lot is a keyed hash of its values, and of how many identical rows precede it. So lots are
independent, even among duplicates. And whatever the key, one more row adds one entry to one part
and leaves the other entries as they were: that is what lets the parts' costs compose in parallel.
With a person column, the lot is a hash of the person's name.
"""

import hashlib
import hmac
import json
import secrets
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...common.files.atomic import PathLike
from ...common.files.documents import open_document, write_document
from ...common.queries import Split
from ...common.training.model import Problem
from ...common.validation import Bools
from .rows import FeatureRows

__all__ = ["SECRET_BYTES", "Assignment", "site_secret"]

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


class Assignment:
    """`partition` is the ledger's name for it. Whatever could move a row changes that name."""

    def __init__(self, secret: bytes, problem: Problem, split: Split, person_column: str) -> None:
        terms = json.dumps([problem.model_dump(), split.model_dump(), person_column])
        self._key, self._share = hmac.digest(secret, terms.encode(), "sha256"), split.share
        self.partition = f"{split.run}/{self.derived('partition')[:16].hex()}"

    def derived(self, purpose: str) -> bytes:
        """Return a key for one purpose, which tells nothing of the others."""
        return hmac.digest(self._key, purpose.encode(), "sha256")

    def trains(self, rows: FeatureRows) -> Bools:
        """Mark the training rows."""
        key = self.derived("lots")
        hashes = (hashlib.blake2s(name, key=key, digest_size=8).digest() for name in _names(rows))
        chosen = np.frombuffer(b"".join(hashes), dtype="<u8") < self._share * 2.0**64
        return chosen if rows.persons is None else chosen[rows.persons]


def _names(rows: FeatureRows) -> Iterator[bytes]:
    """Name each person, or else each row, whatever else the file holds."""
    if rows.persons is not None:
        yield from (name.encode(errors="surrogatepass") for name in rows.person_names)
        return
    values = np.column_stack([rows.raw, rows.labels])
    seen: Counter[bytes] = Counter()
    for row in np.where(np.isnan(values), np.inf, values + 0.0).astype("<f8"):  # one NaN, one zero
        content = row.tobytes()
        seen[content] += 1
        yield content + seen[content].to_bytes(8)

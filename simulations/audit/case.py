"""One thing to audit: a query, two neighbouring data sets, and what the observer sees."""

from dataclasses import dataclass

from ...client.site.release import Dataset
from ...common.queries import Query

__all__ = ["CAP", "PERSON_ROWS", "RUN", "SITE", "Case"]

RUN, SITE = "audit", "audited"
CAP, PERSON_ROWS = 3, 60  # where a person is the unit: the rows allowed, and the rows held


@dataclass(frozen=True)
class Case:
    """`present` holds one more row, or person, than `absent`: the one that moves the sum most.

    With `honest` set, the request is a secure sum of `sites` with one colluder allowed, and the
    observer sees the sum of that many honest sites' answers. Otherwise it sees the site's answer.
    `all_collude` tests the ledger's second figure, for when every other site colludes.
    """

    query: Query
    variant: str
    absent: Dataset
    present: Dataset
    sites: int = 1
    honest: int | None = None
    all_collude: bool = False

"""What every query is: a public value that gives each row a bounded integer vector."""

from abc import abstractmethod
from typing import Self

from pydantic import model_validator

from ..conformal.rows import ScoredRows
from ..conformal.task import Task
from ..limits import MAX_ANSWER_LENGTH
from ..periods import PeriodName
from ..validation import Ints
from ..values import Value, optional

__all__ = ["UNIT", "Query", "ScoreQuery", "TaskQuery"]

UNIT = 2**20  # the fixed-point form of 1


class Query(Value):
    """Length and sensitivity follow from the query alone, so each site derives them itself."""

    kind: str

    @property
    @abstractmethod
    def length(self) -> int:
        """The number of integers in an answer."""

    @property
    @abstractmethod
    def sensitivity(self) -> float:
        """How far one row (or person) can move one step's sum: an L2 norm, in fixed point."""

    @property
    def steps(self) -> int:
        """How many noisy sums make up an answer. Each may depend on the ones before."""
        return 1

    @property
    def rows_of(self) -> str | None:
        """The period whose rows alone are summed, or None for all the rows."""
        return None

    @property
    def meaning(self) -> str:
        """What an answer is, in one plain sentence for the owner's ledger."""
        return f"Sums over this site's rows, for the query {self.kind}."

    def labels(self) -> list[str]:
        """Say what each number of an answer is, once it is divided by `UNIT`."""
        return [f"sum {number}" for number in range(1, self.length + 1)]

    @model_validator(mode="after")
    def _short_enough(self) -> Self:
        if self.length > MAX_ANSWER_LENGTH:
            raise ValueError(f"an answer may hold at most {MAX_ANSWER_LENGTH:,} numbers")
        return self


class TaskQuery(Query):
    """A query over a model's outputs and their truth: of all rows, or of one period's."""

    task: Task
    period: PeriodName | None = optional(None)

    @property
    def rows_of(self) -> str | None:
        return self.period


class ScoreQuery(TaskQuery):
    """A query over conformity scores and their groups."""

    @property
    def sensitivity(self) -> float:
        return self.task.rows_per_person * self.row_norm

    @property
    def row_norm(self) -> float:
        """The largest L2 norm of one row's vector. A count adds one unit to one cell."""
        return UNIT

    @abstractmethod
    def total(self, rows: ScoredRows, site: str, so_far: Ints) -> Ints:
        """Sum the rows' vectors. `so_far` is the sum of the earlier steps' noisy totals."""

"""What every job is, to both roles: a name, public settings, and perhaps an outcome."""

from abc import abstractmethod
from typing import Any, ClassVar

from ..messages.settings import Privacy
from ..queries import Query
from ..values import Value
from .choices import Choices

__all__ = ["Job"]


class Job(Value):
    """A subclass fixes `name` as a literal with a default, and adds the field that `agreed` names.

    That field must be the same in every party's config. `settings` are the server's to choose.
    """

    agreed: ClassVar[str] = "task"
    outcome: ClassVar[type[Value] | None] = None  # what the sites are sent at the end
    flags: ClassVar[tuple[str, ...]] = ()  # those of `fedcp init` that only some jobs take

    name: str
    settings: Privacy

    @classmethod
    def key(cls) -> str:
        """Return the name, which is also that of the job's table in a config."""
        return cls.model_fields["name"].default

    @classmethod
    @abstractmethod
    def agreed_from(cls, choices: Choices) -> dict[str, Any]:
        """Return the agreed field for a new config. It may leave gaps for the owner to fill."""

    @classmethod
    def settings_from(cls, choices: Choices) -> Privacy:
        return choices.settings

    @property
    def period(self) -> str | None:
        """The period whose rows alone the run reads, or None for all the rows."""
        return getattr(self.settings, "period", None)

    def plain_words(self) -> tuple[str, str]:
        """Tell an owner who is asked to approve the run what it is for, and what will leave."""
        return f"Run the job {self.name}.", "Noisy sums over this site's rows."

    def covers(self, query: Query) -> bool:
        """Say whether a run with these settings may ask this, beyond what its dataset checks."""
        return True

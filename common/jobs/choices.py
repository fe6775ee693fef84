"""What the flags of `fedcp init` chose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from ..conformal.task import REGRESSION_SCORES, Task
from ..errors import InputError
from ..messages.settings import Settings
from ..tables import ReadOptions
from ..validation import check_choice

__all__ = ["Choices"]

_RoleJob = TypeVar("_RoleJob", bound=Any)


@dataclass(frozen=True, kw_only=True)
class Choices:
    """The jobs, and their public settings. `scoring` holds the given fields of a `Task`."""

    jobs: Sequence[str]
    settings: Settings
    scoring: Mapping[str, Any]
    reading: ReadOptions
    classes: Sequence[str]
    features: Sequence[str]
    calibrators: Sequence[str]

    def among(self, registry: Mapping[str, _RoleJob]) -> dict[str, _RoleJob]:
        """Return the chosen jobs of a role's registry, if every flag is of use to one of them."""
        chosen = {name: registry[check_choice(name, "--job", registry)] for name in self.jobs}
        for flag, given in (("--features", self.features), ("--calibrator", self.calibrators)):
            takers = [name for name, job in registry.items() if flag in job.spec.flags]
            if given and not chosen.keys() & takers:
                raise InputError(f"{flag} needs --job {' or --job '.join(takers)}")
        return chosen

    def task(self) -> dict[str, Any]:
        """Return the task that a real party declares, for its config."""
        if not self.classes and self.scoring.get("score") not in REGRESSION_SCORES:
            raise InputError(
                "name the classes that all parties agreed on, with --classes A,B; for regression, "
                "give --score absolute or cqr, and --score-range LOW,HIGH"
            )
        return Task.checked(classes=self.classes, **self.scoring).model_dump(exclude_defaults=True)

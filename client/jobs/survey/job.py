"""A survey at a site: its offer, and its rows."""

from pathlib import Path
from typing import Any

from ....common.config_values import ConfigPath
from ....common.conformal.layout import CalibratorName
from ....common.jobs.choices import Choices
from ....common.jobs.survey import SurveyJob
from ....common.queries.survey import SurveyTask
from ...site.release import Dataset
from ..base import Offer, SiteJob

__all__ = ["Survey", "SurveyOffer"]


class SurveyOffer(Offer):
    """What is left out takes the default of `Allowance`."""

    task: SurveyTask
    calibrators: tuple[CalibratorName, ...] | None = None
    deployed: tuple[ConfigPath, ...] | None = None
    max_blocks: int | None = None
    max_block_rows: int | None = None


class Survey(SiteJob):
    spec, offer, libraries = SurveyJob, SurveyOffer, (f"{__package__}.dataset",)

    def load(self, offer: SurveyOffer, site: str, state: Path) -> Dataset:
        from .dataset import Allowance, SurveyDataset

        allowed = offer.model_dump(exclude={"data", "reading", "task"}, exclude_none=True)
        table = offer.table(site, offer.task.rows_per_person)
        return SurveyDataset.from_table(offer.task, table, offer.reading, Allowance(**allowed))

    def terms_from(self, choices: Choices) -> dict[str, Any]:
        return {"calibrators": list(choices.calibrators) or None}

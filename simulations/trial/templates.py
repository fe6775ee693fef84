"""The job tables of a real party's config. Features that no flag gave are left to fill in."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from ...common.conformal.task import REGRESSION_SCORES, Task
from ...common.errors import InputError
from ...common.messages.survey import SurveySettings
from ...common.queries.survey import SurveyTask
from ...common.tables import settle
from .choices import Choices
from .folders import spelled_out

__all__ = ["server_tables", "site_tables"]


def site_tables(choices: Choices, data: Path) -> dict[str, Any]:
    reading = choices.reading
    if data.is_file() and data.suffix != ".npz":
        reading = settle(data, reading)
    source = {"data": str(data), "reading": asdict(reading)}
    tables = {job: source | _agreed(job, choices) for job in choices.jobs}
    if choices.calibrators:
        tables["survey"]["calibrators"] = list(choices.calibrators)
    return tables


def server_tables(choices: Choices) -> dict[str, Any]:
    return {
        job: _agreed(job, choices)
        | {
            "settings": spelled_out(
                SurveySettings.checked(**choices.survey_settings)
                if job == "survey"
                else choices.settings
            )
        }
        for job in choices.jobs
    }


def _agreed(job: str, choices: Choices) -> dict[str, Any]:
    """Return the public settings that must be the same in every party's config."""
    scoring, features = choices.given_scoring, choices.features or ["a feature"]
    if job == "survey":
        survey = SurveyTask.checked(
            numeric=features, classes=choices.classes, rows_per_person=scoring["rows_per_person"]
        )
        return {"task": survey.model_dump(exclude_defaults=True)}
    if not choices.classes and scoring.get("score") not in REGRESSION_SCORES:
        raise InputError(
            "name the classes that all parties agreed on, with --classes A,B; for regression, "
            "give --score absolute or cqr, and --score-range LOW,HIGH"
        )
    checked = Task.checked(classes=choices.classes, **scoring)
    task = checked.model_dump(exclude_defaults=True)
    if job == "calibrate":
        return {"task": task}
    return {"problem": {"task": task, "features": [{"name": f, "range": []} for f in features]}}

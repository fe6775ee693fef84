"""A survey at the server."""

from collections.abc import Iterator, Mapping
from typing import Any

from ....common.jobs.survey import SurveyJob
from ...federation import Federation
from ..base import Finding, Ran, ServerJob
from .protocol import survey
from .wording import verdict

__all__ = ["Survey"]


class Survey(ServerJob):
    spec, report_kind = SurveyJob, "survey-report"

    def check(self, job: SurveyJob, module: str | None) -> None:
        job.settings.terms(job.task)

    def run(self, federation: Federation, job: SurveyJob, module: str | None) -> Ran:
        return None, survey(federation, job.task, job.settings)

    def findings(self, report: Mapping[str, Any]) -> Iterator[Finding]:
        """Give each calibrator's figures with their error bars, and what they describe."""
        level = report["confidence"]
        results, measures = report["calibrators"], ("coverage", "mean_size", "pinball_loss")
        yield (
            ["calibrator", "coverage", "mean size", "pinball loss"],
            [
                [name, *(_with_bars(r["measures"][m]) for m in measures)]
                for name, r in results.items()
            ],
        )
        yield f"The ranges are {level:.0%} intervals, for noise and sampling together."
        yield report["ranking"]["statement"]
        for topic in ("measured", "protected"):
            for statement in dict.fromkeys(result[topic] for result in results.values()):
                names = ", ".join(name for name in results if results[name][topic] == statement)
                yield f"{names}: {statement}"
        yield verdict(report)


def _with_bars(measure: Mapping[str, Any]) -> str:
    if measure.get("mostly_noise"):
        return "mostly noise"
    low, high = measure["interval"]
    return f"{measure['estimate']:.4g} ({low:.4g} to {high:.4g})"

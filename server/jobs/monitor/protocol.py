"""One period of monitoring: count, judge, track, and add it to the report so far."""

from collections.abc import Mapping
from typing import Any

from ....common.conformal.drift import ALARM
from ....common.jobs.monitor import MonitorJob, WorkingLevels
from ....common.privacy.accounting import rho_for
from ...federation import Federation
from ...report import privacy_report
from .baseline import baseline_of
from .counting import Counts, count
from .findings import coverages, evidence, what_moved
from .tracking import long_run, next_alphas
from .wording import verdict

__all__ = ["calibration_in", "monitor"]

_KEPT = ("run", "date", "task", "settings", "table")


def calibration_in(report: Mapping[str, Any]) -> dict[str, Any]:
    """Return the public part of a calibration's report, from it or from a monitor's."""
    return report.get("calibration") or {key: report[key] for key in _KEPT if key in report}


def monitor(federation: Federation, job: MonitorJob) -> tuple[WorkingLevels, dict[str, Any]]:
    settings, calibration = job.settings, calibration_in(job.earlier)
    assert settings.period is not None
    baseline, periods = baseline_of(calibration), list(job.earlier.get("periods", ()))
    past = [Counts.checked(**period["counts"]) for period in periods]
    rho = rho_for(settings.epsilon, settings.delta)
    past.append(count(federation, baseline, settings.period, next_alphas(baseline, past), rho))

    strength = evidence(baseline, past)[-1]
    periods.append(
        {"period": settings.period, **coverages(baseline, past[-1])}
        | {"alarm": strength >= ALARM, "evidence": strength, **what_moved(baseline, past[-1:])}
        | {"counts": past[-1].model_dump()}
    )
    alarms = [at for at, period in enumerate(periods) if period["alarm"]]
    outcome = WorkingLevels.checked(
        period=settings.period,
        calibration=calibration.get("run", ""),
        alphas=next_alphas(baseline, past),
        first_alarm=periods[alarms[0]]["period"] if alarms else None,
    )
    watched = [stratum for stratum in baseline.strata if stratum.watched]
    rows = [max(stratum.counts.sum(), 1) for stratum in watched]
    report = {
        "settings": settings.model_dump(),
        "task": job.task.model_dump(),
        "calibration": calibration,
        "measure": baseline.measure,
        "target": round(
            1 - sum(n * s.alpha for n, s in zip(rows, watched, strict=True)) / sum(rows), 12
        ),
        "periods": periods,
        "first_alarm": outcome.first_alarm,
        "since_alarm": what_moved(baseline, past[alarms[0] :]) if alarms else None,
        "working_alphas": {s.name: a for s, a in zip(baseline.strata, outcome.alphas, strict=True)},
        "long_run": long_run(baseline, past),
        **privacy_report(federation, settings.delta),
    }
    return outcome, report | {"summary": verdict(report)}

"""The demo's five sites as a trial federation. Each folder holds that site's rows only."""

import csv
import io
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ...common.conformal.task import Task
from ...common.messages.settings import Settings
from ...common.wire.jobs import CalibrateJob, Job
from ..demo import demo_sites, write_demo_data
from ..sites import as_sites, infer_task
from .folders import TrialSite

__all__ = ["portal_trial"]


def portal_trial(
    settings: Settings, **scoring: Any
) -> tuple[Task, list[Job], dict[str, TrialSite]]:
    """Return the calibration's task, the jobs, and sites whose owners allow them all."""
    demo = demo_sites()
    scoring |= {"score": scoring.get("score") or "lac", "classes": demo.classes}
    task, _ = infer_task(as_sites(demo.calibration), **scoring)
    files: dict[str, dict[str, bytes]] = defaultdict(dict)
    with TemporaryDirectory() as scratch:
        write_demo_data(scratch, demo)
        for path in Path(scratch).glob("*.csv"):
            for site, content in _by_site(path).items():
                files[site][path.name] = content
    offers = {
        "calibrate": {"data": "calibration.csv", "task": task.model_dump(exclude_defaults=True)},
    }
    jobs: list[Job] = [CalibrateJob(task=task, settings=settings)]
    return task, jobs, {site: TrialSite(offers, files[site]) for site in sorted(files)}


def _by_site(path: Path) -> dict[str, bytes]:
    """Split a file whose first column is the site."""
    header, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
    shares: dict[str, io.StringIO] = defaultdict(lambda: io.StringIO(newline=""))
    for row in rows:
        lines = [row] if row[0] in shares else [header, row]
        csv.writer(shares[row[0]], lineterminator="\n").writerows(lines)
    return {site: text.getvalue().encode() for site, text in shares.items()}

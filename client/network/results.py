"""What a site does with a run's result. It reads exact rows, and nothing of it is sent."""

import json
import logging
from pathlib import Path
from types import NoneType

from ...common.errors import ProtocolError
from ...common.files.atomic import write_atomically
from ...common.files.documents import to_json
from ...common.files.runs import make_latest, run_folder
from ...common.wire.frames import Result
from ..jobs.registry import JOBS
from ..site.ledger import Ledger
from ..site.periods import NOT_COVERED
from ..site.release import Dataset
from .config import SiteConfig
from .state import cost_of

__all__ = ["use_result"]

_log = logging.getLogger(__name__)


def use_result(result: Result, config: SiteConfig, dataset: Dataset, ledger: Ledger) -> str:
    """Finish and save the site's own result, and say what came of the run.

    The cost comes from the site's own ledger, never from the server's word.
    """
    job = JOBS[result.job]
    if not isinstance(result.outcome, job.spec.outcome or NoneType):
        raise ProtocolError(f"the server's result is not that of the job {result.job}")
    cost = cost_of(ledger.spending(result.run), config.privacy.delta)
    cost["epsilon_of_all_runs"] = ledger.epsilon()
    spent = (
        f"The run {result.run} cost this site ε = {cost['epsilon']:.4g}; all its runs together, "
        f"{cost['epsilon_of_all_runs']:.4g} of {config.privacy.budget:g}."
    ) + f" {NOT_COVERED}" * bool(config.privacy.periods)
    own = job.finish(result.outcome, config.name, dataset)
    if own is None:
        return f"{spent} The server holds the report."
    own, path = own.with_privacy(cost), run_folder(config.out, result.run) / job.result_file
    stamp = {"run": result.run, "date": result.date.isoformat() if result.date else None}
    own.save(path)
    _stamp(path, stamp)
    verdict = job.write_page(path.with_suffix(".html"), own, stamp | {"spent": spent})
    make_latest(config.out, result.run)
    for note in own.notes:
        _log.warning("About the calibration: %s", note)
    wrote = f"{spent} Wrote {config.out / job.result_file}"
    return f"{wrote}, and its page as .html. {verdict}" if verdict else wrote


def _stamp(path: Path, stamp: dict[str, str | None]) -> None:
    """Put the run's name and date into a saved document, whatever job wrote it."""
    saved = json.loads(path.read_bytes()) if path.suffix == ".json" else {}
    if "format_version" in saved:
        marks = {key: saved[key] for key in ("kind", "format_version")}
        write_atomically(path, to_json(marks | stamp | saved) + "\n", private=True)

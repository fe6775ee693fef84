"""What every job is at the server: check the settings, run the protocol, and report."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

from ...common.files.atomic import PathLike
from ...common.jobs.base import Job
from ...common.values import Value
from ..federation import Federation

__all__ = ["Finding", "Ran", "ServerJob"]

Ran = tuple[Value | None, dict[str, Any]]  # what the sites are sent at the end, and the report
Finding = str | tuple[list[str], list[list[str]]]  # a line, or a table's header and rows


class ServerJob(ABC):
    """`module` is this machine's own copy of a custom model, for a job that has one."""

    spec: ClassVar[type[Job]]
    report_kind: ClassVar[str] = "report"

    def prepare(self, job: Any, out: Path) -> Job:
        """Complete a config's job from the results of earlier runs, where it builds on them."""
        return job

    @abstractmethod
    def check(self, job: Any, module: str | None) -> None:
        """Refuse a job that cannot run, before any site is called."""

    @abstractmethod
    def run(self, federation: Federation, job: Any, module: str | None) -> Ran:
        """Run the protocol. What it returns holds private releases only."""

    def findings(self, report: Mapping[str, Any]) -> Iterable[Finding]:
        """Return what to print of a report, beyond its summary, costs, cautions and hints."""
        return ()

    def write_report(self, folder: PathLike, report: Mapping[str, Any]) -> None:
        """Call `write_report` in the page.py beside the job, which loads matplotlib."""
        import_module("..page", type(self).__module__).write_report(folder, report)

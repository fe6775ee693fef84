"""A job from outside the source: count all sites' rows, and tell each site its share."""

import json
from dataclasses import dataclass, replace
from typing import Literal

from fedcp.client.jobs import registry as site_registry
from fedcp.client.jobs.base import Offer, SiteJob
from fedcp.client.jobs.calibrate.dataset import ScoreDataset
from fedcp.common.conformal.task import Task
from fedcp.common.files.atomic import write_atomically
from fedcp.common.jobs.base import Job
from fedcp.common.privacy.accounting import rho_for
from fedcp.common.queries import LabelCounts
from fedcp.common.tables import cases_from
from fedcp.common.values import Value
from fedcp.server.jobs import registry as server_registry
from fedcp.server.jobs.base import ServerJob
from fedcp.server.report import privacy_report


class Total(Value):
    rows: float


class CensusJob(Job):
    outcome = Total

    name: Literal["census"] = "census"
    task: Task

    @classmethod
    def agreed_from(cls, choices):
        return choices.task()


class CensusAtServer(ServerJob):
    spec = CensusJob

    def check(self, job, module):
        pass

    def run(self, federation, job, module):
        rho = rho_for(job.settings.epsilon, job.settings.delta)
        rows = federation.total(LabelCounts(task=job.task), rho).values.sum()
        report = {"summary": f"About {rows:.0f} rows."}
        return Total(rows=rows), report | privacy_report(federation, job.settings.delta)

    def write_report(self, folder, report):
        pass


@dataclass(frozen=True)
class Share:
    share: float
    privacy: dict | None = None
    notes = ()

    def with_privacy(self, privacy, *, simulated_noise=False):
        return replace(self, privacy=privacy)

    def save(self, path):
        write_atomically(path, json.dumps(vars(self)))


class CensusOffer(Offer):
    task: Task


class CensusAtSite(SiteJob):
    spec, offer = CensusJob, CensusOffer

    def load(self, offer, site, state):
        cases = cases_from(offer.table(site, 1), offer.reading, classes=offer.task.classes)
        return ScoreDataset.from_outputs(offer.task, cases.outputs, cases.named_truth)

    def finish(self, outcome, site, dataset):
        return Share(len(dataset.rows) / outcome.rows)

    def open_result(self, path, module):
        return Share(**json.loads(path.read_text()))


server_registry.JOBS["census"] = CensusAtServer()
site_registry.JOBS["census"] = CensusAtSite()

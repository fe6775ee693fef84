"""From a run's public outcome to one site's calibration. docs/finishing.md derives it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .....common.conformal.inputs import class_position
from .....common.errors import ProtocolError
from .....common.messages.outcome import Outcome, Quantiles, ScoreTable
from .....common.messages.settings import Settings
from .....common.queries.counts import edges_by_cell
from .....common.validation import Floats
from ....calibration import Calibration, ShiftCheck
from ..dataset import ScoreDataset
from .adapting import adapted
from .alone import alpha_levels, conformal_ranks, floor_ranks, order_statistics, split_conformal
from .blend import Stratum, blend
from .bounds import certify
from .curves import class_curves
from .label_mix import LabelMix, label_mix
from .notes import notes_on, statement_of
from .quantile import blend_quantile
from .shift import measure_shift, weigh_shifts

__all__ = ["finish"]

_UNUSABLE = "No rows could have given the server's table, so this site calibrated alone."
_DROWNED = "The noise hides the other sites' rows, so this site calibrated alone."


class _Thresholds(NamedTuple):
    guarantee: str
    alphas: Floats
    table: Floats  # (alphas, strata)
    own_weight: float | None
    shift_check: ShiftCheck | None = None
    notes: tuple[str, ...] = ()


def finish(outcome: Outcome, site: str, dataset: ScoreDataset) -> Calibration:
    """Return the site's calibration. It sends nothing, and costs no budget."""
    task, settings, release = dataset.task, outcome.settings, outcome.release
    if outcome.task != task:
        raise ProtocolError("the result's classes, score or ranges differ from this site's")
    settings.check(task)
    if settings.adapt:
        return adapted(outcome, site, dataset)
    as_sent = False
    if settings.guarantee == "high-probability":
        table = release if isinstance(release, ScoreTable) else None
        thresholds, weight, notes = certify(table, settings, dataset)
        found = _Thresholds(
            settings.guarantee, settings.levels(task), thresholds, weight, notes=notes
        )
    elif isinstance(release, ScoreTable):
        try:
            with np.errstate(all="raise", under="ignore"):
                found = _from_table(release, settings, site, dataset)
        except (FloatingPointError, np.linalg.LinAlgError):
            found = _alone(settings, dataset)._replace(guarantee="approximate", notes=(_UNUSABLE,))
    elif isinstance(release, Quantiles) and site in release.sites:
        found, as_sent = _from_quantile(release, settings, site, dataset), not settings.finish
    else:
        found = _alone(settings, dataset)

    fields = found._asdict()
    if not as_sent:
        fields.update(_floored(found, dataset))
    calibration = Calibration(
        task=task,
        alpha=settings.alpha,
        method=settings.method,
        statement="",
        stays_at_site=not as_sent,
        site=site,
        **fields,
    )
    calibration = dataset.labelled(calibration, settings)
    notes = notes_on(calibration, outcome, dataset)
    return replace(calibration, statement=statement_of(calibration, outcome), notes=notes)


def _floored(found: _Thresholds, dataset: ScoreDataset) -> dict[str, Floats]:
    """Keep each threshold at or above an order statistic of its stratum's own scores, and at or
    above the thresholds of every larger α."""
    samples = [rows.ordered for rows in dataset.rows.split(found.table.shape[1])]
    rule = conformal_ranks if found.guarantee == "exact" else floor_ranks
    ranks = [rule(len(scores), tuple(found.alphas.tolist())) for scores in samples]
    table = np.fmax(found.table, np.column_stack(list(map(order_statistics, samples, ranks))))
    return {
        "table": np.maximum.accumulate(table[::-1])[::-1],
        "floors": np.column_stack(ranks) / [len(scores) + 1 for scores in samples],
    }


def _alone(settings: Settings, dataset: ScoreDataset) -> _Thresholds:
    task, by_class = dataset.task, settings.class_conditional
    alphas, groups = (
        alpha_levels(settings.levels(task)),
        dataset.rows.split(task.cells // task.groups),
    )
    table = np.hstack([split_conformal(rows, alphas, by_class=by_class) for rows in groups])
    return _Thresholds("exact", alphas, table, 1.0)


def _from_table(
    release: ScoreTable, settings: Settings, site: str, dataset: ScoreDataset
) -> _Thresholds:
    task, alphas = dataset.task, alpha_levels(settings.levels(dataset.task))
    edges = edges_by_cell(task, release.edges)
    own_counts = dataset.rows.histogram(edges)
    counts = np.array(release.counts) - (site in release.sites) * own_counts
    if counts.sum() < 1 + release.sigma * counts.size**0.5:  # no other row shows above the noise
        return _alone(settings, dataset)._replace(guarantee="approximate", notes=(_DROWNED,))
    strata = _strata(release, edges, counts, settings, dataset)
    own_parts = own_counts.reshape(len(strata), -1, counts.shape[1])
    shifts = [measure_shift(one.others, own) for one, own in zip(strata, own_parts, strict=True)]
    check, chances = weigh_shifts(shifts)
    asked = np.resize(alphas.searchsorted(settings.alphas_for(task)), len(strata))
    columns, weights = [], []
    for stratum, shift, at in zip(strata, shifts, asked, strict=True):
        if shift and shift.decisive:
            columns.append(split_conformal(stratum.rows, alphas, by_class=False))
            weights.append(1.0)
        else:
            thresholds, own = blend(task, stratum, chances, alphas)
            columns.append(thresholds)
            weights.append(own[at])
    if settings.positive is not None and settings.specificity is None:  # a lone cut-off
        weights = weights[
            class_position(settings.positive, task.classes, "positive") :: task.groups
        ]
    table, weight = np.column_stack(columns), float(np.mean(weights))
    return _Thresholds("approximate", alphas, table, weight, check, strata[0].mix.notes)


def _strata(
    release: ScoreTable, edges: Floats, counts: Floats, settings: Settings, dataset: ScoreDataset
) -> list[Stratum]:
    """Set the other sites' `counts` beside the own rows, stratum by stratum."""
    task = dataset.task
    if release.expected:
        searched = zip(counts[:, None], np.array(release.expected), release.doubt, strict=True)
        curves = [class_curves(one, release.sigma, mean, doubt) for one, mean, doubt in searched]
    else:
        groups = counts.reshape(-1, task.groups, counts.shape[1])
        curves = [class_curves(group, release.sigma) for group in groups]
        if settings.class_conditional:
            curves = [group.of_class(label) for group in curves for label in range(task.groups)]
    strata = []
    parts = dataset.rows.split(len(curves)), edges[:: task.cells // len(curves)], curves
    for rows, own_edges, others in zip(*parts, strict=True):
        mix = LabelMix(np.ones(1), len(rows), ())
        if not settings.class_conditional:
            mix = label_mix(replace(dataset, rows=rows), others.rows + rows.counts)
        strata.append(Stratum(rows, own_edges, others, mix))
    return strata


def _from_quantile(
    release: Quantiles, settings: Settings, site: str, dataset: ScoreDataset
) -> _Thresholds:
    quantile, task = release.sites[site], dataset.task
    threshold, weight, check = release.scale.threshold(task, quantile.rank), None, None
    if settings.finish:
        threshold, weight, check = blend_quantile(
            task, release.scale, quantile, dataset.rows, settings.alpha
        )
    alphas, table = np.array([settings.alpha]), np.array([[threshold]])
    return _Thresholds("approximate", alphas, table, weight, check)

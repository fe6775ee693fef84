"""From a run's public outcome to one site's calibration."""

from dataclasses import replace

import numpy as np

from .....common.errors import ProtocolError
from .....common.messages.outcome import Outcome, Quantiles, ScoreTable
from .....common.messages.settings import Settings
from .....common.validation import Floats
from ....calibration import Calibration
from ..adapting import adapted
from ..dataset import ScoreDataset
from .alone import alpha_levels, conformal_ranks, floor_ranks, order_statistics, split_conformal
from .blend import blend
from .bounds import OWN_SHARE, federated_bound, own_bound
from .curves import class_tails
from .label_mix import known_counts, label_mix
from .notes import notes_on
from .quantile import blend_quantile
from .shift import DECISIVE, agreement

__all__ = ["finish"]


def finish(outcome: Outcome, site: str, dataset: ScoreDataset) -> Calibration:
    """Return the site's calibration. It sends nothing, and costs no budget."""
    if outcome.task != dataset.task:
        raise ProtocolError("the result's classes, score or ranges differ from this site's")
    outcome.settings.check(dataset.task)
    if outcome.settings.adapt:
        return adapted(outcome, site, dataset)
    if dataset.task.case_groups:
        calibration = _by_group(outcome, site, dataset)
    else:
        calibration = _whole(outcome.release, outcome.settings, site, dataset)
    calibration = dataset.labelled(calibration, outcome.settings)
    if calibration.stays_at_site:
        calibration = _floored(calibration, dataset)
    return replace(calibration, site=site, notes=notes_on(calibration, outcome, site))


def _floored(calibration: Calibration, dataset: ScoreDataset) -> Calibration:
    """Keep each threshold at or above an order statistic of the own rows that it serves."""
    samples = [rows.ordered for rows in dataset.rows.split(calibration.table.shape[1])]
    rule = conformal_ranks if calibration.guarantee == "exact" else floor_ranks
    ranks = [rule(len(scores), tuple(calibration.alphas)) for scores in samples]
    lowest = np.column_stack(list(map(order_statistics, samples, ranks)))
    floors = np.column_stack(ranks) / [len(scores) + 1 for scores in samples]
    calibration = replace(calibration, table=np.fmax(calibration.table, lowest), floors=floors)
    floor = f" Whatever others sent, mean coverage is at least {np.min(calibration.floor):.1%}."
    return replace(calibration, statement=calibration.statement + floor)


def _whole(
    release: ScoreTable | Quantiles | None, settings: Settings, site: str, dataset: ScoreDataset
) -> Calibration:
    if settings.guarantee == "high-probability" and not isinstance(release, Quantiles):
        return _certified(release, settings, dataset)
    if isinstance(release, ScoreTable):
        return _from_table(release, settings, site, dataset)
    if isinstance(release, Quantiles) and site in release.sites:
        return _from_quantile(release, settings, site, dataset)
    return _alone(settings, dataset)


def _by_group(outcome: Outcome, site: str, dataset: ScoreDataset) -> Calibration:
    """Calibrate each declared group as if its rows were all."""
    task, table, count = dataset.task, outcome.release, len(dataset.task.case_groups)
    settings = outcome.settings.model_copy(update={"beta": outcome.settings.beta / count})
    plain, parts = task.model_copy(update={"case_groups": ()}), []
    for at, rows in enumerate(dataset.rows.split(count)):
        part = None
        if isinstance(table, ScoreTable):
            counts = table.counts[at * task.groups : (at + 1) * task.groups]
            part = table.model_copy(update={"counts": counts})
        parts.append(_whole(part, settings, site, ScoreDataset(plain, rows)))
    return replace(
        parts[0],
        task=task,
        table=np.hstack([part.table for part in parts]),
        statement=parts[0].statement + " This holds within each group.",
    )


def _calibration(
    settings: Settings,
    dataset: ScoreDataset,
    alphas: Floats,
    table: Floats,
    guarantee: str,
    statement: str,
) -> Calibration:
    return Calibration(
        task=dataset.task,
        alpha=settings.alpha,
        alphas=alphas,
        table=table,
        method=settings.method,
        guarantee=guarantee,
        statement=statement + (", for each class." if settings.class_conditional else "."),
        stays_at_site=True,
    )


def _alone(settings: Settings, dataset: ScoreDataset) -> Calibration:
    alphas = alpha_levels(settings.levels(dataset.task))
    table = split_conformal(dataset.rows, alphas, by_class=settings.class_conditional)
    statement = "If the site's cases are exchangeable, mean coverage is at least 1 − α"
    calibration = _calibration(settings, dataset, alphas, table, "exact", statement)
    return replace(calibration, own_weight=1.0)


def _from_table(
    release: ScoreTable, settings: Settings, site: str, dataset: ScoreDataset
) -> Calibration:
    rows, edges, counts = dataset.rows, np.array(release.edges), np.array(release.counts)
    own_above = rows.counts[:, None] - rows.at_or_below(edges)
    own_in_table = rows.histogram(edges) if site in release.sites else 0
    others = class_tails(counts - own_in_table, release.sigma)
    agreed = agreement(others, own_above, rows.counts)

    alone = _alone(settings, dataset)
    table, own_weight, mix = alone.table, 1.0, None
    if agreed.check is None or agreed.check.p_value >= DECISIVE:
        mix = None if settings.class_conditional else label_mix(dataset, others.rows + rows.counts)
        own_scores = np.union1d(alone.table[alone.alphas == settings.alpha], _spaced(rows.ordered))
        curve = blend(dataset.task, edges, others, rows, agreed.chances, mix, own_scores)
        table = curve.thresholds(alone.alphas)
        at = curve.candidates.searchsorted(table[alone.alphas == settings.alpha][0])
        at = np.minimum(at, len(curve.candidates) - 1)
        own_weight = float(np.clip(curve.own_weight[np.arange(len(at)), at].mean(), 0, 1))
    statement = "If sites differ in their label mix only, coverage is near 1 − α"
    calibration = _calibration(settings, dataset, alone.alphas, table, "approximate", statement)
    notes = mix.notes if mix else ()
    return replace(calibration, own_weight=own_weight, shift_check=agreed.check, notes=notes)


def _spaced(ordered: Floats, most: int = 240) -> Floats:
    """Return up to `most` of the scores, more densely toward the top."""
    from_top = np.unique((np.linspace(0, 1, most) ** 2 * (len(ordered) - 1)).astype(np.int64))
    return ordered if len(ordered) <= most else ordered[-1 - from_top]


def _from_quantile(
    release: Quantiles, settings: Settings, site: str, dataset: ScoreDataset
) -> Calibration:
    quantile, task = release.sites[site], dataset.task
    threshold, own_weight, check = release.scale.threshold(task, quantile.rank), None, None
    if settings.finish:
        threshold, own_weight, check = blend_quantile(
            task, release.scale, quantile, dataset.rows, settings.alpha
        )
    statement = "If sites differ in their label mix only, coverage is near 1 − α"
    alphas, table = np.array([settings.alpha]), np.array([[threshold]])
    calibration = _calibration(settings, dataset, alphas, table, "approximate", statement)
    return replace(
        calibration, stays_at_site=settings.finish, own_weight=own_weight, shift_check=check
    )


def _certified(
    release: ScoreTable | None, settings: Settings, dataset: ScoreDataset
) -> Calibration:
    alphas = settings.levels(dataset.task)
    each = [_certified_at(alpha, release, settings, dataset) for alpha in alphas.tolist()]
    return replace(each[0], alphas=alphas, table=np.vstack([one.table for one in each]))


def _certified_at(
    alpha: float, release: ScoreTable | None, settings: Settings, dataset: ScoreDataset
) -> Calibration:
    beta, by_class = settings.beta, settings.class_conditional
    own_share = 1.0 if release is None else OWN_SHARE
    thresholds = own = own_bound(dataset.rows, alpha, own_share * beta, by_class=by_class)
    assumption = "If the site's cases are independent draws"
    notes: tuple[str, ...] = ()
    if release is not None:
        labels = None if by_class else known_counts(dataset)
        bound = federated_bound(release, labels, alpha, (1 - own_share) * beta)
        if labels is not None and label_mix(replace(dataset, unlabelled=None), labels).notes:
            # Raising the threshold keeps the proof, whichever labels are right.
            labels = dataset.rows.counts.astype(np.float64)
            bound = np.maximum(
                bound, federated_bound(release, labels, alpha, (1 - own_share) * beta)
            )
            notes = ("The label counts contradict this site's own labels, and lower no threshold.",)
        thresholds = np.minimum(own, bound)
        assumption = "If cases are independent draws and sites differ in their label mix only"
    statement = (
        f"{assumption}, then with probability {1 - beta:g} or more, coverage is at least 1 − α"
    )
    calibration = _calibration(
        settings, dataset, np.array([alpha]), thresholds[None], "high-probability", statement
    )
    return replace(calibration, own_weight=float(np.mean(thresholds == own)), notes=notes)

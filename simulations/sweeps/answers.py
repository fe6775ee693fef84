"""The plain answer for each situation: the smallest ε tried at which joining helps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

from .grid import ALONE, Cell, Situation
from .summary import FEWEST_REPEATS, Summary

__all__ = ["Answer", "answers", "series_names", "verdict"]

_SHORTFALL = 0.005  # of mean coverage, beyond which the answer points it out
_VARIANTS = {
    "aggregation": "{}",
    "dropout": "dropout {:g}",
    "rounds": "rounds {}",
    "local_steps": "local steps {}",
}


@dataclass(frozen=True, repr=False)
class Answer:
    """Whether joining helps in one situation of a sweep.

    Attributes
    ----------
    situation : str
        Its sites, rows, shift, α and score, in words.
    epsilon : float or None
        The smallest ε tried at which a private method clearly helps, or None if none does.
    text : str
        The answer as the report gives it.
    summaries : tuple of Summary
        The figures of each method and setting, as in `summary.csv`. Staying alone comes first.
    """

    situation: str
    epsilon: float | None
    text: str
    summaries: tuple[Summary, ...]

    def __repr__(self) -> str:
        verdict = "no clear help" if self.epsilon is None else f"helps at ε = {self.epsilon:g}"
        return f"<Answer for {self.situation}: {verdict}>"


def answers(summaries: Sequence[Summary]) -> list[Answer]:
    return [
        _answer(situation, tuple(group))
        for situation, group in groupby(summaries, lambda summary: summary.cell.situation)
    ]


def verdict(found: Sequence[Answer]) -> str:
    """Sum up all the answers, and say what to do next."""
    asked = found[0].situation if len(found) == 1 else f"{len(found):,} situations"
    asked = f"This sweep compared joining with staying alone, for {asked}."
    least = [answer.epsilon for answer in found if answer.epsilon is not None]
    private = [epsilon for epsilon in least if epsilon < math.inf]
    if not private:
        reasons = {answer.text.partition(". ")[0].removesuffix(".") for answer in found}
        why = min(reasons) if len(reasons) == 1 else "Joining clearly helped at no finite ε tried"
        return f"{asked} {why}. Calibrate alone, or sweep with more sites, ε or repeats."
    where = f" in {len(private):,} of them" * (len(found) > 1)
    costs = " to ".join(f"{epsilon:g}" for epsilon in sorted({min(private), max(private)}))
    return (
        f"{asked} Joining helped{where}, from a privacy cost of ε = {costs}. Next, try that ε on "
        "tables like your own with fedcp simulate."
    )


def series_names(cells: Sequence[Cell]) -> dict[Cell, str]:
    """Name each cell by its method, and by those settings, bar ε, that are swept."""
    swept = [
        name for name in _VARIANTS if len({getattr(cell, name) for cell in cells} - {None}) > 1
    ]

    def name_of(cell: Cell) -> str:
        values = {name: getattr(cell, name) for name in swept}
        shown = [_VARIANTS[name].format(v) for name, v in values.items() if v is not None]
        return ", ".join([cell.method, *["adapted"] * cell.adapt, *shown])

    return {cell: name_of(cell) for cell in cells}


def _answer(situation: Situation, summaries: tuple[Summary, ...]) -> Answer:
    private = [summary for summary in summaries if summary.cell.epsilon is not None]
    helping = [summary for summary in private if summary.verdict == "helps"]
    free = _free_of_cost(summaries) if situation.adapt else ""
    if not helping:
        return Answer(_describe(situation), None, _why_not(situation, private) + free, summaries)
    best = min(helping, key=lambda summary: (summary.cell.epsilon, summary.loss))
    text = _how_it_helps(best, summaries) + free
    return Answer(_describe(situation), best.cell.epsilon, text, summaries)


def _how_it_helps(best: Summary, summaries: Sequence[Summary]) -> str:
    alone, epsilon = summaries[0], best.cell.epsilon or 0
    names, target = series_names([s.cell for s in summaries]), 1 - best.cell.situation.alpha
    smallest = f"{epsilon:g}" if epsilon < math.inf else "inf, which is no privacy at all"
    text = f"The smallest ε tried at which joining helps is {smallest}, with {names[best.cell]}. "
    if best.cell.adapt:
        text += f"The mean {_judged(best)} is then {best.loss:.4g}."
    else:
        text += (
            f"A site's coverage is then typically {100 * best.error.value:.2f} points from "
            f"{100 * target:.4g}%, against {100 * alone.error.value:.2f} alone; "
            f"the mean size is {best.mean_size.value:.3g}, against {alone.mean_size.value:.3g}."
        )
    if best.coverage.high < target - _SHORTFALL:
        text += f" Mean coverage falls short, though, at {best.coverage.value:.1%}."
    if best.epsilon_spent > epsilon:
        text += f" Rounds repeated after a dropout raise the cost to ε = {best.epsilon_spent:.3g}."
    smaller = [s for s in summaries if (s.cell.epsilon or math.inf) < epsilon]
    if unsure := _epsilons(smaller, "cannot tell"):
        text += f" At ε = {unsure}, this sweep cannot tell."
    if worse := _epsilons([s for s in summaries if names[s.cell] == names[best.cell]], "hurts"):
        text += f" At ε = {worse}, the same method is worse than staying alone."
    return text


def _judged(summary: Summary) -> str:
    return "interval score" if summary.cell.situation.score == "absolute" else "set size"


def _free_of_cost(summaries: Sequence[Summary]) -> str:
    plain, *adapted = (summary for summary in summaries if summary.cell.method == ALONE)
    text = f" Alone, the mean {_judged(plain)} is {plain.loss:.4g}"
    if adapted:
        return f"{text}, and {adapted[0].loss:.4g} where each site adapts, at no privacy cost."
    return f"{text}. A site that knows the training mix adapts alone: compare with --training-mix."


def _why_not(situation: Situation, private: Sequence[Summary]) -> str:
    if not private:
        return "No private method was swept, so this sweep does not say whether joining helps."
    if situation.design.sites == 1:
        return "One site has nobody to join. Give a shift (--shift) to partition the rows."
    if all(summary.verdict == "failed" for summary in private):
        return "Every private method failed, so this sweep does not say whether joining helps."
    repeats = max(summary.repeats for summary in private)
    if repeats < FEWEST_REPEATS:
        return (
            f"This sweep cannot tell at which ε joining helps: a verdict needs at least "
            f"{FEWEST_REPEATS} repeats, and it has {repeats}."
        )
    unsure = _epsilons(private, "cannot tell")
    if not unsure:
        good = "good" if situation.adapt else "close to the target"
        return f"Joining helps at no ε tried: staying alone is at least as {good}."
    proviso = ", unless the sites' rows are too few" if situation.design.shift is None else ""
    return (
        f"There is no ε tried at which joining clearly helps. At ε = {unsure}, this sweep cannot "
        f"tell; more than its {repeats} repeats may{proviso}."
    )


def _epsilons(summaries: Sequence[Summary], verdict: str) -> str:
    values = sorted({s.cell.epsilon or 0 for s in summaries if s.verdict == verdict})
    return " and ".join(", ".join(f"{value:g}" for value in values).rsplit(", ", 1))


def _describe(situation: Situation) -> str:
    design = situation.design
    rows = f"{_several(design.rows, 'row')} each" if design.rows else "half of each one's rows"
    sites = _several(design.sites or 0, "natural site" if design.shift is None else "site")
    shift = "" if design.shift is None else f", shift {design.shift:g}"
    if design.imbalance:
        rows = f"{design.rows:,} rows on average, sizes 1 to {design.imbalance:g}"
    if design.prevalence:
        shift += f", prevalence {100 * design.prevalence:.4g}%"
    aim = f", {situation.aim}" if situation.aim else ""
    return f"{sites}, {rows}{shift}, α = {situation.alpha:g}, score {situation.score}{aim}"


def _several(count: int, thing: str) -> str:
    return f"{count:,} {thing}" + "s" * (count != 1)

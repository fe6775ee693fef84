"""What a survey's report says: the ranking, what was measured, and which rows are protected."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

from ....common.queries.survey import AuditTerms

__all__ = [
    "cautions",
    "drowned",
    "listed",
    "measured",
    "protected",
    "ranking",
    "summary",
    "verdict",
]


def listed(words: Sequence[str]) -> str:
    """Join words as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def drowned(result: Mapping[str, Any]) -> list[str]:
    """Name a calibrator's main measures that are mostly noise."""
    measures = result["measures"].items()
    return [name.replace("_", " ") for name, value in measures if value.get("mostly_noise")]


def summary(results: Mapping[str, Mapping[str, Any]], ranked: Mapping[str, Any]) -> str:
    """Give each calibrator's coverage, and the ranking."""
    figures = []
    for name, result in results.items():
        low, high = result["measures"]["coverage"]["interval"]
        estimate = "unknown" if high - low > 0.4 else f"{result['coverage']:.1%}"
        if "coverage" in drowned(result):
            figures.append(f"{name} unknown (mostly noise)")
        else:
            figures.append(f"{name} {estimate} ({low:.1%} to {high:.1%})")
    return f"Coverage: {', '.join(figures)}. {ranked['statement']}"


def verdict(report: Mapping[str, Any]) -> str:
    """Say what was asked, what came out, and what to do next."""
    ranked, target = report["ranking"], 100 * (1 - report["settings"]["alpha"])
    best, names = ranked["order"][0], list(report["calibrators"])
    beaten = [worse for better, worse in ranked["beats"] if better == best]
    result = report["calibrators"][best]
    covered = (
        "is lost in the noise" if "coverage" in drowned(result) else f"is {result['coverage']:.1%}"
    )
    asked = (
        f"{len(report['participants']):,} sites tried {listed(names)} for {target:.4g}% coverage."
    )
    if beaten:
        return (
            f"{asked} The best was {best}, clearly ahead of {listed(beaten)}; its coverage "
            f"{covered}. Next, fit it at each site with fedcp local --calibrator {best}."
        )
    found = f"None is clearly ahead, and the coverage of {best}" if names[1:] else "Its coverage"
    return f"{asked} {found} {covered}. Each site can judge for itself, free, with fedcp local."


def ranking(results: Mapping[str, Mapping[str, Any]], *, noisy: bool) -> dict[str, Any]:
    """Order the calibrators by pinball loss. One beats another only if their bars lie apart.

    Those whose loss is mostly noise are `unranked`. They end the order, as they were asked for.
    """
    unranked = [name for name, result in results.items() if "pinball loss" in drowned(result)]
    ranked = [name for name in results if name not in unranked]
    order = sorted(ranked, key=lambda name: results[name]["pinball_loss"]) + unranked
    bars = {name: results[name]["measures"]["pinball_loss"]["interval"] for name in order}
    pairs = list(combinations(order, 2))
    comparable = [(a, b) for a, b in pairs if results[a]["sites"] == results[b]["sites"]]
    beats = [(a, b) for a, b in comparable if b in ranked and bars[a][1] < bars[b][0]]
    cause = "The noise and the sampling error are" if noisy else "The sampling error is"
    if not pairs:
        statement = "One calibrator was surveyed, so there is nothing to rank."
    elif len(beats) == len(pairs):
        statement = f"By pinball loss, from best to worst: {', '.join(order)}."
    elif beats:
        known = "; ".join(f"{a} beats {b}" for a, b in beats)
        statement = f"By pinball loss, {known}. {cause} too large to rank the rest."
    else:
        statement = f"{cause} too large to rank the calibrators." if comparable else ""
    if len(comparable) < len(pairs):
        statement += " Calibrators that ran at different sites are not compared."
    return {
        "order": order,
        "unranked": unranked,
        "beats": beats,
        "clear": bool(pairs) and len(beats) == len(pairs),
        "statement": statement.strip(),
    }


def cautions(results: Mapping[str, Mapping[str, Any]], skipped: Mapping[str, str]) -> list[str]:
    """Say where the figures are missing, or should not be taken at face value."""
    lines = [f"{name} was not surveyed: {reason}." for name, reason in skipped.items()]
    for name, result in results.items():
        usable, asked = result["usable_blocks"], result["blocks"]
        low, high = result["measures"]["coverage"]["interval"]
        if asked and usable["estimate"] + 3 * usable["sigma"] < 0.9 * asked:
            lines.append(f"Under {name}, many blocks gave no result. The figures omit them.")
        if lost := drowned(result):
            lines.append(
                f"Under {name}, the {listed(lost)} {'are' if lost[1:] else 'is'} mostly noise: the "
                "error bars are too wide to judge by. That takes more rows, a larger ε or fewer "
                "calibrators."
            )
        if high - low > 0.2 and "coverage" not in lost:
            lines.append(
                f"The error bars of {name} are too wide to judge its coverage. That takes more "
                "rows, a larger ε or fewer calibrators."
            )
        widest = result["size_histogram"][-1]
        clipped = widest["from"] >= result["measures"]["mean_size"]["clipped_to"][1]
        if clipped and widest["noise_interval"][0] > 0.1:
            lines.append(f"Under {name}, many sizes reach max_width, which caps the mean size.")
    return lines


def measured(name: str, terms: AuditTerms) -> str:
    """Say which calibrator the figures describe."""
    rows = terms.block_rows
    before = round(terms.unaudited_share(name) * rows)
    if terms.by_row(name):
        return "Each site's deployed calibrator, on rows that did not fit it."
    if terms.mode == "deployed":
        return (
            f"Each site's deployed tracker, restarted from its saved state in blocks of {rows:,} "
            f"steps, of which the first {before:,} are a burn-in."
        )
    if name == "online":
        return (
            f"A new tracker in each block of {rows:,} steps, of which the first {before:,} are a "
            "burn-in. A site's deployed tracker has run far longer, and may do better."
        )
    return (
        f"A calibrator fitted on about {before:,} rows in each block of about {rows:,}, and "
        "audited on the rest. This is not the calibrator that a site deploys, which sees far more "
        "rows and usually gives narrower intervals."
    )


def protected(name: str, terms: AuditTerms) -> str:
    """Say which rows ε covers, and how neighbouring data differ."""
    if terms.mode == "blocks":
        scope = "Every row is protected."
    else:
        scope = (
            "Only the audited rows are protected. The rows that fitted a deployed calibrator are "
            "not."
        )
    if name == "online":
        change = (
            "at one step of the stream, changed or left blank. The steps' positions are public: "
            "deleting a line, which moves all later steps, is not covered"
        )
    else:
        change = "by one row, added or removed"
    return (
        f"{scope} Neighbouring data differ {change}. At a site with a person column, they differ "
        "by one person's rows."
    )

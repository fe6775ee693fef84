"""`fedcp audit`: test the privacy claim of this installation, by experiment."""

import math
from collections.abc import Sequence
from dataclasses import asdict, astuple
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ...common.errors import FedcpError
from ...common.files.documents import to_json
from ..output import print_table, progress_bar, say

if TYPE_CHECKING:
    from ...simulations.audit import Finding

__all__ = ["COMMANDS"]


def audit(
    *,
    query: Annotated[
        str | None,
        Option(metavar="A,B", help="Kinds of query, such as label-counts. All by default."),
    ] = None,
    epsilon: Annotated[float, Option(help="What each release is to cost.")] = 1.0,
    delta: Annotated[float, Option(help="The δ of (ε, δ).")] = 1e-6,
    runs: Annotated[
        int, Option(help="Releases on each data set. More give a sharper test.")
    ] = 1000,
    confidence: Annotated[float, Option(help="That a sound installation passes.")] = 0.99,
    as_json: Annotated[bool, Option("--json", help="Print the findings as JSON.")] = False,
) -> None:
    """Test the privacy claim: release many times, with and without a worst-case row.

    It fails if a lower confidence bound on ε passes the ledger's claim, if the noise is less than
    is due, or if a row moves a sum by more than the sensitivity. It uses made-up rows, and no
    site's data or budget.
    """
    from ...simulations.audit import auditing

    kinds = None if query is None else [kind.strip() for kind in query.split(",")]
    with progress_bar("Auditing") as progress:
        findings = auditing.audit(
            kinds, epsilon=epsilon, delta=delta, runs=runs, confidence=confidence, progress=progress
        )
    violations = [finding for finding in findings if finding.violation]
    if as_json:
        terms = {"delta": delta, "large_delta": auditing.LARGE_DELTA, "confidence": confidence}
        listed = [
            asdict(finding) | {"violation": finding.violation, "failed": finding.failed}
            for finding in findings
        ]
        print(to_json(terms | {"runs": runs, "findings": listed}))
    else:
        _print_findings(findings, runs, delta)
        if not violations:
            say("No violation found. An audit can refute a privacy claim, but not prove it.")
    if violations:
        raise FedcpError(
            f"{len(violations)} of {len(findings)} cases leak more than the ledger says, "
            f"with {100 * confidence:.10g}% confidence; do not use this installation on real data"
        )


def _print_findings(findings: Sequence["Finding"], runs: int, delta: float) -> None:
    from ...simulations.audit.direct import POWER
    from ...simulations.audit.finding import LARGE_DELTA

    say(
        f"The ledger's ε, and a lower bound from {runs:,} runs a side: at δ = {delta:g}, and (*) "
        f"at δ = {LARGE_DELTA:g}, where the test is sharper. Then the noise as a share of what is "
        "due, with an upper bound, and the move as a share of the sensitivity. A site may "
        "refuse a file with a hostile row."
    )
    bounds = ["claimed", "at least", "claimed*", "at least*", "noise", "at most", "move"]
    print_table(["query", "case", *bounds, ""], map(_row, findings), left=2)
    shortfalls = [f.detectable_shortfall for f in findings if f.detectable_shortfall is not None]
    say(
        f"The smallest fault that this run would catch {100 * POWER:g} times in 100, whichever "
        f"case has it, is noise {math.ceil(1000 * max(shortfalls)) / 10:g}% short of what is due. "
        "More --runs show less. A move is exact: any excess over the sensitivity shows."
    )


def _row(finding: "Finding") -> list[str]:
    if finding.noise is None:  # a case that starts from files
        move = "refused" if finding.move is None else f"{finding.move:.1%}"
        return [finding.query, finding.variant, *[""] * 6, move, _verdict(finding)]
    epsilons = (f"{epsilon:.3f}" for epsilon in astuple(finding)[2:6])
    shares = (f"{share:.1%}" for share in (finding.noise, finding.noise_at_most, finding.move))
    return [finding.query, finding.variant, *epsilons, *shares, _verdict(finding)]


def _verdict(finding: "Finding") -> str:
    return f"VIOLATION ({', '.join(finding.failed)})" if finding.violation else ""


COMMANDS = (audit,)

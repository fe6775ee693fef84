"""`fedcp audit`: test the privacy claim of this installation, by experiment."""

from dataclasses import asdict
from typing import Annotated

from typer import Option

from ...common.errors import FedcpError
from ...common.files.documents import to_json
from ..output import print_table, progress_bar, say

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
    ] = 2000,
    confidence: Annotated[float, Option(help="That all the lower bounds hold together.")] = 0.99,
    as_json: Annotated[bool, Option("--json", help="Print the findings as JSON.")] = False,
) -> None:
    """Test the privacy claim: release many times, with and without a worst-case row.

    It prints a lower confidence bound on ε beside the ledger's claim, and fails if a bound is the
    larger. It uses made-up rows, and no site's data or budget.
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
        listed = [asdict(finding) | {"violation": finding.violation} for finding in findings]
        print(to_json(terms | {"runs": runs, "findings": listed}))
    else:
        say(
            f"The ledger's ε, and a lower bound from {runs:,} runs a side: at δ = {delta:g}, and "
            f"(*) at δ = {auditing.LARGE_DELTA:g}, where the test is sharper."
        )
        print_table(
            ["query", "case", "claimed", "at least", "claimed*", "at least*", ""],
            (
                [query, variant, *(f"{e:.3f}" for e in epsilons), "VIOLATION" * finding.violation]
                for finding in findings
                for query, variant, *epsilons in [asdict(finding).values()]
            ),
            left=2,
        )
        if not violations:
            say("No violation found. An audit can refute a privacy claim, but not prove it.")
    if violations:
        raise FedcpError(
            f"{len(violations)} of {len(findings)} cases leak more than the ledger says, "
            f"with {100 * confidence:.10g}% confidence; do not use this installation on real data"
        )


COMMANDS = (audit,)

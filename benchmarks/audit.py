"""How often the default audit catches a planted fault, and how often it raises a false alarm.

A fault is tried only on the case concerned, with the runs and the risk that the case has in a whole
audit. The samplers are the real ones, so there is no seed. Each part takes about two minutes.
"""

import argparse
import inspect
import sys
import time
from pathlib import Path

from pytest import MonkeyPatch
from scipy.stats import binom

from fedcp.common.messages.settings import Privacy
from fedcp.common.privacy.noise import SecureNoise
from fedcp.simulations.audit import audit
from fedcp.simulations.audit.auditing import cases_of, examine, examine_files
from fedcp.simulations.audit.file_cases import file_cases
from harness import Targets

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
from support.reader_faults import put_back

DEFAULTS = {name: given.default for name, given in inspect.signature(audit).parameters.items()}
PRIVACY = Privacy(epsilon=DEFAULTS["epsilon"], delta=DEFAULTS["delta"])
RISK, TRIES = 1 - DEFAULTS["confidence"], 100
HARDEST = "row-count"  # its answer is one number, which says least about the noise


def whole(targets: Targets) -> None:
    start, findings = time.process_time(), audit()
    print(f"{len(findings)} cases in {time.process_time() - start:.0f} s of one core")
    targets.at_most("violations in a whole audit", sum(f.violation for f in findings), 0)
    shortfall = max(finding.detectable_shortfall or 0 for finding in findings)
    targets.at_most("the smallest shortfall that it says it would catch", shortfall, 0.1)


def noise(targets: Targets) -> None:
    (case,), add, risk = cases_of(HARDEST), SecureNoise.add, RISK / len(cases_of())
    with MonkeyPatch.context() as patch:
        patch.setattr(SecureNoise, "add", lambda self, sums, scale: add(self, sums, 0.9 * scale))
        findings = [examine(case, PRIVACY, runs=DEFAULTS["runs"], risk=risk) for _ in range(TRIES)]
    targets.at_least(f"caught in {TRIES}: a tenth less noise", violations(findings), 0.95 * TRIES)


def reader(targets: Targets) -> None:
    for case in file_cases():
        with MonkeyPatch.context() as patch:
            put_back(patch, case)
            caught = violations(examine_files(case, PRIVACY) for _ in range(TRIES))
        targets.at_least(f"caught in {TRIES}: {case.variant}", caught, 0.95 * TRIES)


def sound(targets: Targets) -> None:
    """One case bears the whole risk here. At the stated rate, the target is met 99 times in 100."""
    alarms = sum(violations(audit([HARDEST])) > 0 for _ in range(TRIES))
    targets.at_most(f"false alarms in {TRIES}", alarms, binom.ppf(0.99, TRIES, RISK))


def violations(findings) -> int:
    return sum(finding.violation for finding in findings)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (whole, noise, reader, sound)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only, targets = parser.parse_args().only, Targets()
    for name in [only] if only else parts:
        parts[name](targets)
    targets.finish()

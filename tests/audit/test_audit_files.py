"""The cases that start from files: on the real reader, and with each of its faults put back."""

from dataclasses import replace

import pytest

from fedcp.client.jobs import base
from fedcp.client.jobs.registry import JOBS
from fedcp.common.errors import FedcpError, InputError
from fedcp.common.messages.settings import Privacy
from fedcp.simulations.audit import auditing
from fedcp.simulations.audit.file_cases import file_cases
from support.cli import run
from support.reader_faults import put_back

CASES = {case.variant: case for case in file_cases()}


def examine(case):
    return auditing.examine_files(case, Privacy(epsilon=1))


def test_every_job_has_a_case():
    assert {case.job for case in CASES.values()} == set(JOBS), "add one to file_cases.py"


@pytest.mark.parametrize("variant", CASES)
def test_the_site_passes_and_the_fault_is_caught_if_put_back(monkeypatch, variant):
    case = CASES[variant]
    finding = examine(case)
    assert not finding.violation and (finding.move is None) == bool(finding.refusal)
    put_back(monkeypatch, case)
    assert examine(case).failed == ("move",)


@pytest.mark.parametrize("variant", CASES)
def test_only_the_hostile_row_is_refused(variant):
    case = CASES[variant]
    finding = examine(replace(case, hostile=case.rows[case.at - 2 if case.at > 1 else 4]))
    assert finding.refusal is None and not finding.violation


def test_a_site_that_refuses_every_file_does_not_pass(monkeypatch):
    def refuse(*_, **__):
        raise InputError("no")

    monkeypatch.setattr(base, "read_table", refuse)
    with pytest.raises(FedcpError, match="sound file"):
        examine(CASES["a stray quote"])


def test_a_reader_that_guesses_fails_the_command(monkeypatch):
    put_back(monkeypatch, CASES["a raw byte in a person, Parquet"])
    done = run("audit", "--query", "score-histogram", "--runs", 100, "--confidence", 1 - 1e-9)
    (line,) = (line for line in done.stdout.splitlines() if "VIOLATION (move)" in line)
    assert done.returncode == 1 and "file: a raw byte" in line and "refused" in done.stdout

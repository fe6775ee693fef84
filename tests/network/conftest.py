import pytest

from support.federations import Lab


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as made:
        yield made


@pytest.fixture
def no_pages(monkeypatch):
    """Leave out report.html, whose figures cost more than a whole small run."""
    monkeypatch.setattr("fedcp.server.jobs.base.ServerJob.write_report", lambda *_: None)

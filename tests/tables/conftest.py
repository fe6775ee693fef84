import pytest

from fedcp.common.errors import InputError
from fedcp.common.tables import ReadOptions, read_site_cases


@pytest.fixture
def save(tmp_path):
    """Write text or bytes exactly as given, and return the path."""

    def write(content, name="cases.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(save):
    """Return {site: (outputs, labels or targets)} in plain lists."""

    def sites(content, name="cases.csv", **options):
        found = read_site_cases([save(content, name)], ReadOptions(**options))
        return {
            site: (c.outputs.tolist(), [c.classes[t] if c.classes else t for t in c.truth.tolist()])
            for site, c in found.items()
        }

    return sites


@pytest.fixture
def refusal(read):
    """Return the message with which a file is refused. It always names the file."""

    def message(content, **options):
        with pytest.raises(InputError, match=r"cases\.csv") as caught:
            read(content, **options)
        return str(caught.value)

    return message

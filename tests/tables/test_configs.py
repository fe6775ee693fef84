"""Configs and rosters, however an editor saved them."""

import unicodedata
from pathlib import Path

import pytest

from fedcp.common.config_values import Address, ConfigFile, ConfigPath, write_config
from fedcp.common.configs import read_toml
from fedcp.common.errors import FedcpWarning, InputError

CONFIG = """\
# Don't write "C:\\data" here
classes = ["bénin", "St Mary", "say \\"a\\"", "\\u00e9"]
data = 'C:\\new\\test.csv'
state = "C:\\\\state"

[sites]
"Zürich" = 1.5
"""
EXPECTED = {
    "classes": ["bénin", "St Mary", 'say "a"', "é"],
    "data": r"C:\new\test.csv",
    "state": r"C:\state",
    "sites": {"Zürich": 1.5},
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(save, encoding, end):
    assert read_toml(save(CONFIG.replace("\n", end).encode(encoding))) == EXPECTED


def test_code_page(save):
    with pytest.warns(FedcpWarning, match="cp1252"):
        assert read_toml(save(CONFIG.encode("cp1252"))) == EXPECTED


def test_names_are_spelled_as_in_tables_and_paths_as_typed(save):
    text = unicodedata.normalize("NFD", CONFIG).replace("St M", "St\u00a0M")
    assert read_toml(save(text)) == EXPECTED
    assert read_toml(save('data = "Zu\u0308rich.csv"')) == {"data": "Zu\u0308rich.csv"}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (r'data = "C:\new\test.csv"', "single quotes"),
        (r'data = "data\bern.csv"', "single quotes"),
        (r'data = "C:\Users\"', "single quotes"),
        ("name = “Oslo”", "straight quotes"),
        ("name\u00a0= 'Oslo'", "no-break"),
        ("epsilon = 0,5", "decimal point"),
        ("secure = True", "lower case"),
        ("name = Oslo", "needs quotes"),
        ("name: 'Oslo'", "key = value"),
        ("```toml", "``` lines"),
        ("token = 'other'", "overwrite"),
    ],
)
def test_mistake_names_its_line_and_shows_no_value(save, line, cause):
    with pytest.raises(InputError, match=rf"site\.toml.*line 2.*{cause}|{cause}.*line 2") as caught:
        read_toml(save(f"token = 's3cret'\n{line} # s3cret\n", "site.toml"))
    assert "s3cret" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("a = " + "[" * 5000, "nested"), ('"é" = 1\n"e\u0301" = 2', "two keys")],
    ids=["nesting", "keys"],
)
def test_unusable_config(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read_toml(save(text))


def test_delimiters_are_kept(save):
    assert read_toml(save('a = " "\nb = "\\t"')) == {"a": " ", "b": "\t"}


class Example(ConfigFile):
    server: Address = "localhost:9092"
    state: ConfigPath = Path("state")
    data: ConfigPath | None = None
    limits: dict[str, int] | None = None


def test_given_and_default_paths_lie_beside_the_file(save, tmp_path):
    config = Example.load(save("data = 'rows/a.csv'"), server="[::1]:1", data=None)
    assert (config.data, config.state) == (tmp_path / "rows/a.csv", tmp_path / "state")
    assert config.server == "[::1]:1"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("server = 'localhost'", "HOST:PORT"),
        ("server = 'localhost:70000'", "HOST:PORT"),
        ("format_version = 2", "upgrade fedcp"),
        ("sever = 'localhost:1'", "'sever' is not a known setting"),
        ('data = "a\\u0000"', "null character"),
        ('limits."\\u001b[2J" = "x"', r"limits\.\\x1b\[2J"),
    ],
)
def test_bad_setting_is_named(save, text, cause):
    with pytest.raises(InputError, match=rf"site\.toml: .*{cause}"):
        Example.load(save(text, "site.toml"))


def test_written_config_reads_back(tmp_path):
    names = [r"C:\new\test.csv", "a\tb\nc", 'say "a"', "Zürich", "end\\"]
    write_config(tmp_path / "a.toml", {"names": names, "unset": None}, comment='one\n"two\\')
    assert read_toml(tmp_path / "a.toml") == {"format_version": 1, "names": names}

"""Compiled code works whatever state its cache is in."""

import runpy
import sys

import numba
import pytest
from numba.core.caching import IndexDataCacheFile


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Return a function that defines a compiled function afresh, as a new process would."""
    source = tmp_path / "installed.py"
    source.write_text(
        "from fedcp.client.calibrators.caching import compiled\n"
        "@compiled()\ndef scaled(x):\n    return 0x12345678 * x\n"
    )
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    return lambda: runpy.run_path(str(source), run_name=__name__)["scaled"]


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is named differently")
@pytest.mark.parametrize("user_cache", [True, False])
def test_compiling_needs_no_writable_folder(start, user_cache, tmp_path, monkeypatch):
    cache = tmp_path / "cache"
    (tmp_path / "__pycache__").touch()  # a file in a folder's place stops even the superuser
    cache.mkdir() if user_cache else cache.touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(cache))
    assert start()(1) == 0x12345678
    assert any(tmp_path.rglob("*.nbi")) == user_cache


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda content: b""),
        ("nbi", lambda content: content[::-1]),
        ("nbc", lambda content: content[: len(content) // 2]),
        ("nbc", lambda content: content.replace(b"\x78\x56\x34\x12", bytes(4))),
        ("sha256", lambda content: b"\xff"),
    ],
    ids=["empty index", "garbled index", "short code", "changed code", "checksum"],
)
def test_a_damaged_cache_is_rebuilt(start, tmp_path, suffix, damage):
    start()(1)
    [path] = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert start()(1) == 0x12345678
    again = start()
    assert again(1) == 0x12345678 and again.stats.cache_hits and not again.stats.cache_misses


def test_a_full_disk_costs_only_the_cache(start, monkeypatch):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "save", refuse)
    assert start()(1) == 0x12345678

"""A site's state on the disks and systems that hospitals have."""

import errno
import os
import sqlite3
import stat
import warnings
from contextlib import closing
from pathlib import PureWindowsPath

import pytest

from fedcp.client.site.ledger import Budget
from fedcp.client.site.sqlite_ledger import SqliteLedger, _uri
from fedcp.common.errors import FedcpWarning
from fedcp.common.files.atomic import write_atomically
from fedcp.common.identity.keys import SiteKey

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it imitates the other systems")


def test_a_ledger_is_made_on_a_disk_with_no_hard_links(tmp_path, monkeypatch):
    def link(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", link)
    assert SqliteLedger.create(tmp_path / "ledger", Budget(2)).budget == Budget(2)


@pytest.mark.parametrize(
    "write",
    [lambda path: write_atomically(path, "x"), lambda path: SqliteLedger.create(path, Budget(1))],
)
def test_the_folder_is_synced_once_it_holds_the_new_name(tmp_path, monkeypatch, write):
    listings = []

    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            listings.append(os.listdir(descriptor))  # noqa: PTH208
            raise OSError(errno.EINVAL, "as on some network disks")

    monkeypatch.setattr(os, "fsync", fsync)
    write(tmp_path / "new")
    assert ["new"] in listings


def test_a_unc_path_opens(tmp_path):
    """Here, //tmp/x is /tmp/x. On Windows it is the share x of the host tmp."""
    SqliteLedger.create(tmp_path / "a b#é" / "ledger", Budget(2)).close()
    shared = PureWindowsPath(f"/{tmp_path}/a b#é/ledger")
    assert shared.drive.startswith("\\\\")
    with pytest.raises(sqlite3.OperationalError, match="authority"):
        sqlite3.connect(shared.as_uri(), uri=True)
    with closing(sqlite3.connect(_uri(shared), uri=True)) as database:
        assert database.execute("SELECT epsilon FROM ledger").fetchall() == [(2,)]
    assert _uri(PureWindowsPath(r"C:\a b\ledger")) == "file:///C:/a%20b/ledger?mode=rw"


def test_a_key_that_cannot_be_protected_says_so(tmp_path, monkeypatch):
    with warnings.catch_warnings(action="error"):
        SiteKey().save(tmp_path / "safe.json")
    fsync = os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: (os.fchmod(file, 0o777), fsync(file)))
    with pytest.warns(FedcpWarning, match="open.json is a private key, and fedcp could not"):
        SiteKey().save(tmp_path / "open.json")

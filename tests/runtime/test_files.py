"""Other systems' rules for files are mocked."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

from jaxstein.runtime.files import write_together
from jaxstein.store.journal import Journal

_HOLD = """
import sys, filelock
lock = filelock.FileLock(sys.argv[1])
lock.acquire()
print(flush=True)
sys.stdin.read()
"""


def test_if_one_file_cannot_be_replaced_the_old_set_stays_whole(tmp_path, monkeypatch):
    write_together({tmp_path / "a": "old", tmp_path / "c": "old"})
    replace = os.replace

    def unless_open(source, target):
        if Path(target).name == "c":
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", unless_open)
    with pytest.raises(OSError, match="close it .*/c"):
        write_together({tmp_path / name: "new" for name in "abcd"})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old", "c": "old"}


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_journal_is_closed_before_it_is_replaced_and_stays_locked(tmp_path, monkeypatch):
    replace = os.replace

    def like_windows(source, target):
        assert Path(target) not in [link.resolve() for link in Path("/proc/self/fd").iterdir()]
        replace(source, target)

    monkeypatch.setattr(os, "replace", like_windows)
    journal = Journal(tmp_path)
    line = {"format": 5, "surface": 0, "source": "", "quote_date": None, "model": None, "converged": False}
    for run in (1, 2):
        journal.append(line | {"status": "", "reason": "", "journal": {"key": "a", "slot": "a", "run": run}})
    old, new = journal.path.read_text().splitlines(keepends=True)
    journal.tidy()
    with pytest.raises(ValueError, match="another run"):
        Journal(tmp_path)
    journal.close()
    assert journal.path.read_text() == new and (tmp_path / "replaced.jsonl").read_text() == old


def test_another_process_holds_the_lock_until_it_is_killed(tmp_path):
    command = [sys.executable, "-c", _HOLD, tmp_path / ".fits.lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(ValueError, match="another run"):
            Journal(tmp_path)
        holder.kill()
    Journal(tmp_path).close()


@pytest.mark.filterwarnings("ignore:flock")
def test_a_disk_without_flock_is_still_locked(tmp_path, monkeypatch):
    def missing(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", missing)
    for _ in range(2):
        journal = Journal(tmp_path)
        with pytest.raises(ValueError, match="another run"):
            Journal(tmp_path)
        journal.close()

"""On a file system without `flock`."""

import errno
import os

import numpy as np
import pytest
from exact import KEY, standard_normal

import manychains as mc
from manychains.runtime import driver
from manychains.storage import locks
from manychains.storage.folder import Folder

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(autouse=True, params=[errno.ENOSYS, errno.ENOLCK])
def without_flock(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(locks, "_BEAT_SECONDS", 0.02)


def walk(folder, draws=2000):
    options = {"kernel": mc.random_walk(2.0), "warmup": 10, "draws": draws, "checkpoint": folder}
    return mc.sample(KEY, standard_normal, 0.0, **options)


def test_a_live_run_keeps_its_folder_and_a_dead_one_gives_it_up(tmp_path, monkeypatch):
    first = walk(tmp_path)
    with monkeypatch.context() as patch, Folder(tmp_path).locked(0):
        patch.setattr(locks, "_MISSED_BEATS", 10**4)  # however busy this machine is
        with pytest.raises(BlockingIOError, match="live run"):
            walk(tmp_path)
    (dead := tmp_path / "locks/0.lease/dead").write_text("its last beat")
    np.testing.assert_array_equal(walk(tmp_path, 2100).draws[:, :2000], first.draws)
    assert not list(dead.parent.iterdir())


def test_a_run_whose_lease_was_taken_saves_no_more(tmp_path, monkeypatch):
    advance = driver.Chains.advance

    def robbed(*arguments):
        for lease in tmp_path.glob("locks/*.lease/*"):
            lease.unlink()
        return advance(*arguments)

    monkeypatch.setattr(driver.Chains, "advance", robbed)
    with pytest.raises(BlockingIOError, match="taken over"):
        walk(tmp_path)
    assert not (tmp_path / "saves").exists()

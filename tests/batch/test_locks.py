"""On a file system without `flock`."""

import contextvars
import errno
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from clocks import paced
from exact import KEY, standard_normal

import manychains as mc
from manychains.storage.folder import Folder

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(autouse=True, params=[errno.ENOSYS, errno.ENOLCK])
def without_flock(request, monkeypatch, enter):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)
    enter(paced(lease_seconds=1.0))


def walk(folder, draws=2000):
    options = {"kernel": mc.random_walk(2.0), "warmup": 10, "draws": draws, "checkpoint": folder}
    return mc.sample(KEY, standard_normal, 0.0, **options)


def test_a_live_run_keeps_its_folder_and_a_dead_one_gives_it_up(tmp_path):
    first, claim = walk(tmp_path), tmp_path / "locks/0.claim"
    with Folder(tmp_path).locked(0):
        last_sign_of_life = claim.read_bytes()
        with ThreadPoolExecutor(1) as pool, pytest.raises(BlockingIOError, match="live run"):
            pool.submit(contextvars.copy_context().run, walk, tmp_path).result()
    claim.write_bytes(last_sign_of_life)
    np.testing.assert_array_equal(walk(tmp_path, 2100).draws[:, :2000], first.draws)
    assert not claim.exists()


def test_a_run_whose_lease_was_taken_saves_no_more(tmp_path):
    def rob(_):
        (tmp_path / "locks/0.claim").unlink(missing_ok=True)

    with paced(before_segment=rob), pytest.raises(BlockingIOError, match="taken over"):
        walk(tmp_path)
    assert not (tmp_path / "saves").exists()

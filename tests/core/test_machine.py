import os

import pytest

from manychains.utils import machine

JOB = "slurm/job_7"


@pytest.fixture
def confine(tmp_path, monkeypatch):
    def forget():
        machine.memory_limit.cache_clear()
        machine._cpu_quota.cache_clear()

    def confine(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        forget()

    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_HIERARCHY", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    yield confine
    forget()


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            f"0::/{JOB}/step_0",
            {
                f"{JOB}/step_0/memory.max": "max",
                f"{JOB}/step_0/cpu.max": "max 100000",
                f"{JOB}/memory.max": 2**20,
                f"{JOB}/cpu.max": "250000 100000",
                "slurm/memory.max": 2**25,
            },
        ),
        (
            f"5:memory:/{JOB}\n3:cpu,cpuacct:/{JOB}\n1:name=systemd:/",
            {
                f"memory/{JOB}/memory.limit_in_bytes": 2**20,
                f"cpu/{JOB}/cpu.cfs_quota_us": 300000,
                f"cpu/{JOB}/cpu.cfs_period_us": 100000,
                "cpu/cpu.cfs_quota_us": -1,
                "cpu/cpu.cfs_period_us": 100000,
            },
        ),
        ("0::/not/mounted", {"memory.max": 2**20, "cpu.max": "300000 100000"}),
    ],
    ids=["version 2", "version 1", "container"],
)
def test_the_tightest_limit_above_the_job_holds(membership, files, confine):
    confine(membership, files)
    assert (machine.memory_limit(), machine.cores()) == (2**20, 3)


def test_with_no_cgroup_the_machine_s_own_hold(confine):
    confine("garbled", {})
    assert machine.memory_limit() > 2**28 and machine.cores() == 64

"""Freeze runs in the current version of the stored format: `python tests/batch/stored/freeze.py`.

Run it once for each new version. Never make a version's runs again, or edit this model: they
stand for what users hold.
"""

import contextlib
import json
import shutil
import signal
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import manychains as mc
from manychains.runtime.driver import Pacing, pacing
from manychains.storage import folder, software
from manychains.utils.context import setting

KEY, CHAINS, DRAWS, REACHED = jax.random.key(0), 4, 20, 12


def logdensity(x, y):
    """Each mean is normal about its y, and the scale is Gamma(3, 1)."""
    return -jnp.sum((x["mean"] - y) ** 2) / 2 + 2 * jnp.log(x["scale"]) - x["scale"]


def keep(x):
    return {"total": x["mean"].sum() + x["scale"]}


MODEL = {
    "logdensity": logdensity,
    "init": {"mean": np.zeros(2), "scale": 1},
    "data": [1.0, -2.0],
    "constraints": {"scale": mc.constraints.positive},
}
OPTIONS = {"finished": {}, "interrupted": {}, "summed": {"keep": keep, "keep_draws": False}}


def sample(**options):
    return mc.sample(KEY, **MODEL | {"chains": CHAINS, "draws": DRAWS} | options)


@contextlib.contextmanager
def interrupted_at(step):
    def press(steps):
        if steps + 1 >= step:
            signal.raise_signal(signal.SIGINT)

    crawl = Pacing(segment_seconds=0.0, before_segment=press)
    with setting(pacing, crawl), contextlib.suppress(KeyboardInterrupt):
        yield


def freeze(root):
    """What is expected comes from a run in memory, which no code for storage has touched."""
    root.mkdir()
    run = sample()
    stats = {f"stats/{name}": array for name, array in run.stats.items()}
    np.savez_compressed(root / "expected.npz", **run.draws, **stats)
    verdict = {"warmup": run.warmup, "converged": run.converged, "summary": run.summary().to_dict()}
    (root / "expected.json").write_text(json.dumps(verdict, indent=1) + "\n")
    sample(checkpoint=root / "finished")
    for name in ("interrupted", "summed"):
        with interrupted_at(run.warmup + REACHED):
            sample(checkpoint=root / name, **OPTIONS[name])
    for locks in root.glob("*/locks"):
        shutil.rmtree(locks)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mc.ReliabilityWarning)
    foreign = software._installed() | {
        "source": "frozen"
    }  # so that no checkout takes it as its own
    with mock.patch.object(software, "_installed", lambda: foreign):
        freeze(Path(__file__).with_name(f"v{folder.VERSION}"))

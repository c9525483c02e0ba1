"""A model for `manychains run`, slowed and saved so often that a kill can land anywhere."""

import os
import time

import jax.numpy as jnp
import numpy as np

import manychains as mc
from manychains.runtime.driver import Pacing, pacing

data = {"y": np.array([[0.3, 1.1], [1.9, 2.4], [0.7, 0.2], [1.2, 2.0], [2.8, 1.6], [0.1, 1.3]])}
init = {"mean": np.zeros(2), "scale": 1.0}
constraints = {"scale": mc.constraints.positive}


def logdensity(x, data):
    misfit = jnp.sum((data["y"] - x["mean"]) ** 2) / x["scale"] ** 2
    return -misfit / 2 - data["y"].size * jnp.log(x["scale"]) - x["scale"]


def crawl(steps):
    print("step", steps, flush=True)
    # However late the signal is, the run must still be going.
    time.sleep(0.002 if steps < int(os.environ["JOB_CRAWLS"]) else 0.5)


if "JOB_CRAWLS" in os.environ:
    often = {"written_bytes": 2**13, "save_seconds": 0.02, "save_share": np.inf}
    pacing.set(Pacing(segment_seconds=0.0, before_segment=crawl, **often))

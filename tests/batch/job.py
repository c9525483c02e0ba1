"""A model for `manychains run`, slowed and saved so often that a kill can land anywhere."""

import os
import time

import jax.numpy as jnp
import numpy as np

import manychains as mc

data = {"y": np.array([[0.3, 1.1], [1.9, 2.4], [0.7, 0.2], [1.2, 2.0], [2.8, 1.6], [0.1, 1.3]])}
init = {"mean": np.zeros(2), "scale": 1.0}
constraints = {"scale": mc.constraints.positive}


def logdensity(x, data):
    misfit = jnp.sum((data["y"] - x["mean"]) ** 2) / x["scale"] ** 2
    return -misfit / 2 - data["y"].size * jnp.log(x["scale"]) - x["scale"]


if "JOB_CRAWLS" in os.environ:
    from manychains.runtime import driver
    from manychains.sampling.checkpoints import checkpoint

    driver._LEG_SECONDS, checkpoint.BLOCK_BYTES = 0.0, 2**13
    checkpoint._SAVE_SECONDS, checkpoint._SAVE_SHARE = 0.02, np.inf
    advance = driver.Chains.advance

    def crawl(chains, *arguments):
        print("step", chains.step, flush=True)
        # However late the signal is, the run must still be going.
        time.sleep(0.002 if chains.step < int(os.environ["JOB_CRAWLS"]) else 0.5)
        return advance(chains, *arguments)

    driver.Chains.advance = crawl

"""What a GPU would wait for: a large run with `on_device=True`, on two simulated devices.

The target is a normal of 1,000 scales, in float32, and no draws are kept. Host time is that of
warm-up's fits, of sampling outside the calls to the devices, and of the whole
diagnosis, although most of that runs on them. Their compiling is included.
"""

import time
import warnings
from unittest import mock

import jax

jax.config.update("jax_num_cpu_devices", 2)

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import traffic  # noqa: E402

import manychains as mc  # noqa: E402
from manychains.adaptation.schedule import Schedule  # noqa: E402

CHAINS, SIZE, DRAWS = 4096, 1000, 1000


def logdensity(x, scales):
    return -jnp.sum((x / scales) ** 2) / 2


def timed(function, seconds):
    def call(*arguments, **options):
        began = time.perf_counter()
        result = function(*arguments, **options)
        seconds.append(time.perf_counter() - began)
        return result

    return call


def main():
    warnings.simplefilter("ignore")
    fits = []
    with (
        traffic.counted() as found,
        mock.patch.object(Schedule, "absorb", timed(Schedule.absorb, fits)),
    ):
        options = {"chains": CHAINS, "draws": DRAWS, "keep_draws": False, "on_device": True}
        options["dtype"] = "float32"
        run = mc.sample(
            jax.random.key(0), logdensity, np.zeros(SIZE), data=np.logspace(-1, 1, SIZE), **options
        )
    seconds = run.seconds
    host = seconds["sampling"] - found.stepping + seconds["diagnosis"] + sum(fits)
    print(f"Converged: {run.converged}; {run.warmup} steps of warm-up; seconds: {seconds}")
    print(f"Calls to the sampler: {found.calls}")
    shares = np.array([found.downloaded_in_warm_up, found.downloaded]) / (4 * CHAINS * SIZE * DRAWS)
    print("Downloaded, of the draws' size: {:.2%} in warm-up, and {:.2%} after".format(*shares))
    print(f"Largest upload for a chunk: {max(found.uploads)} bytes")
    print(f"Host: {host:.1f} s, {host / found.stepping:.1%} of {found.stepping:.0f} s of stepping")


if __name__ == "__main__":
    main()

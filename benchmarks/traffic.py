"""Count what sampling asks of the devices: calls to the program, and bytes in each direction."""

import contextlib
import dataclasses
import time
import weakref
from unittest import mock

import jax
import numpy as np

from manychains.sampling.sampler import Sampler

ARRAY = type(jax.numpy.zeros(()))


@dataclasses.dataclass
class Traffic:
    calls: int = 0
    uploads: list = dataclasses.field(default_factory=list)  # the bytes of each call
    downloaded: int = 0
    downloaded_in_warm_up: int = 0
    stepping: float = 0.0  # seconds in the calls


@contextlib.contextmanager
def counted():
    traffic, seen, sampling = Traffic(), weakref.WeakValueDictionary(), []
    run, sample = jax.stages.Compiled.__call__, Sampler._sample

    def fetching(function):
        def fetch(value, *arguments, **options):
            for leaf in jax.tree.leaves(value):
                if isinstance(leaf, ARRAY) and id(leaf) not in seen:
                    seen[id(leaf)] = leaf
                    traffic.downloaded += leaf.nbytes * bool(sampling)
                    traffic.downloaded_in_warm_up += leaf.nbytes * (not sampling)
            return function(value, *arguments, **options)

        return fetch

    def counting(executable, *inputs):
        began = time.perf_counter()
        results = jax.block_until_ready(run(executable, *inputs))
        if sampling:
            traffic.calls += 1
            traffic.stepping += time.perf_counter() - began
            on_host = [x for x in jax.tree.leaves(inputs) if not isinstance(x, ARRAY)]
            traffic.uploads.append(sum(np.size(x) * x.itemsize for x in on_host))
        return results

    def drawing(*arguments):
        sampling.append(True)
        return sample(*arguments)

    # On a CPU NumPy reads a device's array in place, so the calls that would download are counted.
    with (
        mock.patch.object(jax.stages.Compiled, "__call__", counting),
        mock.patch.object(Sampler, "_sample", drawing),
        mock.patch.object(jax, "device_get", fetching(jax.device_get)),
        mock.patch.object(np, "asarray", fetching(np.asarray)),
        mock.patch.object(np, "array", fetching(np.array)),
        mock.patch.object(np, "concatenate", fetching(np.concatenate)),
    ):
        yield traffic

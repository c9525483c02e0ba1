"""Count what a run asks of its devices: calls to the sampler, and bytes in each direction."""

import contextlib
import dataclasses
import time
import weakref
from unittest import mock

import jax
import numpy as np

ARRAY = type(jax.numpy.zeros(()))


@dataclasses.dataclass
class Traffic:
    calls: int = 0
    downloaded: int = 0
    uploads: list = dataclasses.field(default_factory=list)  # their bytes, after the first chunk
    stepping: float = 0.0  # seconds in the calls


@contextlib.contextmanager
def counted():
    """After the first chunk of draws, an upload that is not explicit is an error."""
    traffic, seen, guarded = Traffic(), weakref.WeakValueDictionary(), []
    sampler, draw, put = ResidentProgram.sampler, ResidentChains.draw, jax.device_put

    def note(value):
        if isinstance(value, ARRAY) and id(value) not in seen:
            seen[id(value)] = value
            traffic.downloaded += value.nbytes

    def fetching(function):
        def fetch(value, *arguments, **options):
            for leaf in jax.tree.leaves(value):
                note(leaf)
            return function(value, *arguments, **options)

        return fetch

    def counting(program, *arguments):
        executable = sampler(program, *arguments)

        def call(*inputs):
            began = time.perf_counter()
            results = jax.block_until_ready(executable(*inputs))
            traffic.calls += 1
            traffic.stepping += time.perf_counter() - began
            return results

        return call

    def drawing(chains, *arguments):
        if not traffic.calls:
            return draw(chains, *arguments)
        guarded.append(True)
        with jax.transfer_guard_host_to_device("disallow"):
            chains = draw(chains, *arguments)
        guarded.pop()
        return chains

    def putting(tree, *arguments, **options):
        if guarded:
            traffic.uploads.append(sum(np.size(x) * x.itemsize for x in jax.tree.leaves(tree)))
        return put(tree, *arguments, **options)

    # On a CPU NumPy reads a device's array in place, so the calls that would download are counted.
    with (
        mock.patch.object(ResidentProgram, "sampler", counting),
        mock.patch.object(ResidentChains, "draw", drawing),
        mock.patch.object(jax, "device_put", putting),
        mock.patch.object(jax, "device_get", fetching(jax.device_get)),
        mock.patch.object(np, "asarray", fetching(np.asarray)),
        mock.patch.object(np, "array", fetching(np.array)),
        mock.patch.object(np, "concatenate", fetching(np.concatenate)),
    ):
        yield traffic

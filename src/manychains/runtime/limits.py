"""Refusing a run that could not fit, before anything is allocated for it."""

import math

import jax

from manychains.core.starts import PerChain
from manychains.utils.checks import check_count
from manychains.utils.machine import memory_limit
from manychains.utils.pytrees import PyTree

MOST_STEPS = 2**32 - 2**10  # a step's number is one word of a key, and the last few start chains
# The least that a chain holds while it runs: copies of its position, and its keys and statistics.
_COPIES, _OVERHEAD_BYTES = 8, 256
_BYTES = 4  # of a number, at the least
_PARTICLE_BYTES = 4 * _BYTES  # a number and its weight or distance, and a copy of both


def check_size(
    init: PyTree, chains: int, draws: int = 0, thin: int = 1, held: bool = False
) -> None:
    """`held` says that the draws stay in memory. Only what surely cannot run is refused."""
    numbers = 1
    if not callable(init):
        many = isinstance(init, PerChain)
        sizes = (math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(init))
        numbers = sum(sizes) // (init.chains if many else 1)
    if (needed := chains * (_COPIES * _BYTES * numbers + _OVERHEAD_BYTES)) > memory_limit():
        raise MemoryError(
            f"{chains:,} chains need at least {needed / 1e9:,.1f} GB before they take a step, and "
            f"this job has {memory_limit() / 1e9:,.1f} GB of memory. Lower chains: a few dozen "
            "keep a CPU busy, and a few thousand a GPU"
        )
    if held:  # a kept number and a statistic
        check_draws_fit(chains, draws, 2 * _BYTES * chains * draws, memory_limit())
    if draws * thin >= MOST_STEPS:
        raise ValueError(
            f"a chain can take 2^32 steps at most, but draws={draws:,} with thin={thin:,} asks for "
            f"{draws * thin:,}. Lower draws or thin, and add chains"
        )


def check_particles(name: str, value: object, minimum: int = 1) -> int:
    """`check_count` for particles or simulations, which are all held at once."""
    if (needed := (count := check_count(name, value, minimum)) * _PARTICLE_BYTES) > memory_limit():
        raise MemoryError(
            f"{name}={count:,} needs at least {needed / 1e9:,.1f} GB, and this job has "
            f"{memory_limit() / 1e9:,.1f} GB of memory. Lower {name}"
        )
    return count


def check_draws_fit(chains: int, draws: int, needed: int, limit: float) -> None:
    if needed > 0.8 * limit:
        raise MemoryError(
            f"{chains:,} chains of {draws:,} draws need at least {needed / 1e9:,.1f} GB, "
            f"and this job has {limit / 1e9:,.1f} GB of memory. Take fewer draws "
            "further apart with thin=, store less of each with keep=, stream them to disk "
            "with checkpoint=, or keep only their summary with keep_draws=False"
        )

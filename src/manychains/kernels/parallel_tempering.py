"""Temperatures, and parallel tempering."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from manychains.core.info import Info
from manychains.core.kernel import UNSET, Kernel, S, cast, check_kernel, stack_copies
from manychains.core.random import uniforms
from manychains.core.target import Target, as_log_value
from manychains.kernels.combinators import resume
from manychains.kernels.hmc import hmc
from manychains.utils.checks import check_callable, check_count, check_numbers
from manychains.utils.numerics import Array, Scalar, is_floating, namespace
from manychains.utils.pytrees import PyTree, is_traced, pytree, static

# How far a replica is on its round trip: it has not yet been coldest; it has; and then hottest.
_WAITING, _OUTWARD, _HOMEWARD = np.int8(0), np.int8(1), np.int8(2)
_DEGREES_OF_FREEDOM, _LEAST_SCALE = 4.0, 10.0  # of the default reference


def temper(target: Target, beta: Scalar, reference: Callable | None = None) -> Target:
    """The target p^beta q^(1 - beta), for a `reference` log q, which is flat if absent.

    It has the support of p even at beta = 0. Kernels add a constraint's Jacobian and a proposal's
    ratio themselves, so neither is tempered.
    """

    def logdensity(position: PyTree) -> jax.Array:
        value = target(position)
        power, inside = jnp.asarray(beta, value.dtype), jnp.isfinite(value)
        tempered = power * jnp.where(inside, value, 0)
        if reference is not None:
            # At beta = 1 the reference has no say, even where it is zero.
            tempered += (1 - power) * jnp.where(power < 1, reference(position), 0).astype(
                value.dtype
            )
        return jnp.where(inside, tempered, value)

    return dataclasses.replace(target, logdensity=logdensity, tempered=True)


@pytree
class Replicas:
    """A chain's replicas along a first axis, coldest first. Swaps move `positions` and `trips`."""

    positions: PyTree
    trips: jax.Array
    inner: PyTree  # the inner kernel's states, which stay at their temperatures
    excess: jax.Array  # log p - log q
    odd: jax.Array  # whether the pairs (1, 2), (3, 4), ... swap next, or (0, 1), (2, 3), ...

    @property
    def position(self) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[0], self.positions)


class ParallelTempering(Kernel[Replicas]):
    kernel: Kernel
    betas: Array = UNSET  # inverse temperatures, falling from 1
    centre: Array = UNSET  # of the default reference, with an entry for each number of the position
    scale: Array = UNSET
    count: int | None = static(default=None)
    reference: Callable | None = static(default=None)
    stacked: bool = static(default=False)  # whether `kernel` holds a copy for each temperature
    by_default: bool | None = static(default=None)  # whether the user left `kernel` to us

    @property
    def temperatures(self) -> Array | int | None:
        with np.errstate(divide="ignore"):
            return self.count if self.betas is None else 1 / self.betas

    def init(self, key: jax.Array, position: PyTree, target: Target) -> Replicas:
        if target.tempered or target.whole is not Target.whole:
            # The hot replicas would lag behind each change of the target, and bias the cold one.
            raise ValueError(
                "parallel_tempering needs a target that never changes, so it cannot go inside a "
                "block, an annealer or another tempering. Put it around the whole kernel"
            )

        def start(kernel: Kernel[S], key: jax.Array, beta: Array) -> S:
            return kernel.init(key, position, self._at(beta, target))

        count = len(self.betas)
        inner = jax.vmap(start)(self.kernel, jax.random.split(key, count), self.betas)
        positions = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), position)
        trips, excess = jnp.full(count, _WAITING), jnp.zeros(count, self.betas.dtype)
        return Replicas(positions, trips, inner, excess, jnp.array(False))

    def refresh(self, state: Replicas, position: PyTree, target: Target) -> Replicas:
        positions = jax.tree.map(lambda rows, x: rows.at[0].set(x), state.positions, position)
        return dataclasses.replace(state, positions=positions)

    def step(self, key: jax.Array, state: Replicas, target: Target) -> tuple[Replicas, Info]:
        def explore(
            kernel: Kernel, key: jax.Array, inner: PyTree, start: PyTree, beta: Array
        ) -> PyTree:
            inner, info = resume(kernel, key, inner, start, self._at(beta, target))
            position = inner.position
            log_p = target(position)
            excess = log_p - self._log_reference(position, target).astype(log_p.dtype)
            return inner, position, log_p, excess.astype(beta.dtype), info

        count = len(self.betas)
        keys = jax.random.split(key, count + 1)
        inner, positions, log_ps, excess, reports = jax.vmap(explore)(
            self.kernel, keys[1:], state.inner, state.positions, self.betas
        )

        log_ratio = -jnp.diff(self.betas) * jnp.diff(excess)
        chance = jnp.exp(jnp.minimum(jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio), 0))
        due = (np.arange(count - 1) % 2 == 1) == state.odd
        swaps = due & (uniforms(keys[0], count - 1, chance.dtype) < chance)
        moves = swaps.astype(np.int32)
        order = np.arange(count, dtype=np.int32) + jnp.pad(moves, (0, 1)) - jnp.pad(moves, (1, 0))
        positions, trips, log_ps, excess = jax.tree.map(
            lambda rows: rows[order], (positions, state.trips, log_ps, excess)
        )

        info = {name: rows[0] for name, rows in reports.items()} | {
            "logdensity": log_ps[0],
            "swap_acceptance": chance,
            "round_trips": (trips[0] == _HOMEWARD).astype(np.int32),
        }
        if "gradients" in reports:
            info["gradients"] = reports["gradients"].sum(dtype=np.int32)
        hottest = jnp.where(trips[-1] == _WAITING, _WAITING, _HOMEWARD)
        trips = trips.at[0].set(_OUTWARD).at[-1].set(hottest)
        return Replicas(positions, trips, inner, excess, ~state.odd), info

    def _at(self, beta: Scalar, target: Target) -> Target:
        return temper(target, beta, lambda position: self._log_reference(position, target))

    def _log_reference(self, position: PyTree, target: Target) -> jax.Array:
        if self.reference is not None:
            return as_log_value("reference", target.call("reference", self.reference, position))
        offsets = (numbers_of(position, self.centre.dtype) - self.centre) / self.scale
        return -(_DEGREES_OF_FREEDOM + 1) / 2 * jnp.sum(jnp.log1p(offsets**2 / _DEGREES_OF_FREEDOM))

    def prepare(self, position: PyTree, target: Target) -> Self:
        floats = [leaf.dtype for leaf in jax.tree.leaves(position) if is_floating(leaf)]
        dtype = np.result_type(*floats) if floats else jax.dtypes.canonicalize_dtype(float)
        start = numbers_of(position, dtype)
        betas, centre, scale = self.betas, self.centre, self.scale
        if betas is None:
            # Neighbours overlap if their temperatures differ by a factor of 1 + O(1 / sqrt(size)).
            count = self.count or min(round(2 + 8 * start.size**0.5), 64)
            betas = np.append(np.geomspace(1, 1e-4, count - 1), 0)
        if self.reference is None:
            if centre is None:
                centre, scale = start, least_scale(start)
            centre, scale = cast(centre, dtype), cast(scale, dtype)
        kernel = self.kernel
        if not self.stacked:
            kernel = stack_copies(kernel.prepare(position, temper(target, 1.0)), len(betas))
        return self.replace(
            kernel=kernel, betas=cast(betas, dtype), centre=centre, scale=scale, stacked=True
        )

    def roles(self, position: PyTree, target: Target) -> PyTree:
        kernel = jax.tree.map(lambda leaf: leaf[0], self.kernel) if self.stacked else self.kernel
        return kernel.roles(position, target)

    @property
    def unset(self) -> frozenset[str]:
        """The settings that warm-up is to learn."""
        ladder: list[str] = ["betas"] if self.betas is None else []
        return frozenset(ladder + ["scale"] * (self.reference is None and self.scale is None))


def numbers_of(position: PyTree, dtype: DTypeLike) -> Array:
    """The position's own values as one vector, on the host if they are there."""
    xp = jnp if is_traced(position) else np
    return xp.concatenate([xp.asarray(x, dtype).ravel() for x in jax.tree.leaves(position)])


def least_scale(centre: Array) -> Array:
    """A reference this wide spans ordinary units, and reaches a mode of the opposite sign."""
    return (2 * namespace(centre).abs(centre)).clip(_LEAST_SCALE)


def parallel_tempering(
    kernel: Kernel | None = None,
    *,
    temperatures: ArrayLike | None = None,
    reference: Callable | None = None,
) -> ParallelTempering:
    """Run `kernel` on p^beta q^(1 - beta) for several beta from 1 to 0, and swap neighbours.

    The draws are those at beta = 1. Even and odd pairs take turns to swap, each with probability
    min(1, exp((beta - beta') (V(x') - V(x)))) for V = log p - log q, so that a replica keeps its
    direction along the ladder. Source: Syed, Bouchard-Cote, Deligiannidis and Doucet (2022).

    `kernel` is `hmc()` by default, or `random_walk()` for a black box with no gradient. Integers
    get their usual moves, and warm-up tunes a copy for each temperature. `temperatures` is how many
    there are, which warm-up spaces for equal swap rates, or the values of 1 / beta themselves,
    rising from 1. `reference(position)` is log q: a density with one mode that covers all of the
    target's, such as a proper prior. By default q is a wide Student t for each number.

    >>> def two_modes(x):
    ...     return jnp.logaddexp(jnp.log(0.3) - (x + 20) ** 2, jnp.log(0.7) - (x - 20) ** 2)
    >>> run = mc.sample(jax.random.key(0), two_modes, -20.0, kernel=mc.parallel_tempering())
    >>> round(float((run.draws > 0).mean()), 1)
    0.7
    """
    inner = hmc() if kernel is None else check_kernel("kernel", kernel)
    tempering = ParallelTempering(inner, reference=reference, by_default=kernel is None or None)
    if reference is not None:
        check_callable("reference", reference, "reference(position) that returns a log density")
    if temperatures is None:
        return tempering
    ladder = check_numbers("temperatures", temperatures)
    if ladder.ndim == 0:
        count = check_count("temperatures", temperatures, minimum=2)
        return tempering.replace(count=count)
    listed = ladder.ndim == 1 and len(ladder) > 1
    if not (listed and (is_traced(ladder) or (ladder[0] == 1 and all(ladder[1:] > ladder[:-1])))):
        raise ValueError(
            "temperatures must be a count, or two or more numbers that rise from 1, of which "
            f"only the last may be inf; got {temperatures!r}"
        )
    return tempering.replace(betas=1 / ladder)

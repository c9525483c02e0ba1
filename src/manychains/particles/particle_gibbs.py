"""Particle Gibbs: conditional SMC with ancestor sampling."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from manychains.core.info import Info
from manychains.core.kernel import UNSET, Kernel, State
from manychains.core.parts import check_names, get_part, set_part
from manychains.core.random import chain_keys, seed_from, uniforms
from manychains.core.target import Target
from manychains.distributions.tables import invert_masses
from manychains.kernels.gibbs import Conditional
from manychains.kernels.metropolis import select
from manychains.kernels.metropolis_hastings import conform
from manychains.particles.ancestors import normalize
from manychains.particles.state_space import (
    StateSpace,
    check_functions,
    check_observations,
    each,
    mark_missing,
    pick,
    without_nan,
)
from manychains.runtime.limits import check_particles
from manychains.utils.arrays import as_arrays
from manychains.utils.checks import check_callable
from manychains.utils.pytrees import PyTree, first_chain, static

# Two forms of one log density differ by more than rounding if they differ by this much, besides so
# many roundings of their size.
_DISAGREEMENT, _ROUNDINGS = 0.1, 100


class ParticleGibbs(Conditional):
    """A Gibbs update of a path, whose `draw` is the transition."""

    initial: Callable = static(default=UNSET)
    log_observation: Callable = static(default=UNSET)
    log_transition: Callable = static(default=UNSET)
    proposal: Callable | None = static(default=None)
    log_proposal: Callable | None = static(default=None)
    parameters: Callable | None = static(default=None)
    particles: int = static(default=UNSET)
    series: PyTree = None  # the observations, or else
    read_series: Callable | None = static(default=None)  # what finds them in the data

    def step(self, key: jax.Array, state: State, target: Target) -> tuple[State, Info]:
        if target.tempered:
            raise ValueError(
                "particle_gibbs describes the untempered target, so it cannot be tempered. Use a "
                "Metropolis kernel for the path"
            )
        model, series = self._model(state.position, target), self._series(target)
        old = get_part(state.position, self.names)
        if any(x.shape[:1] != series[-1].shape for x in jax.tree.leaves(old)):
            raise ValueError(
                f"{self.names!r} must have a first axis with a state for each of the "
                f"{len(series[-1])} observations; its shape is {jax.tree.map(jnp.shape, old)}"
            )
        new, info = conditional_filter(key, model, series, old, self.particles)
        new = conform("transition", new, old)
        if not target.absent:
            info["path_mismatch"] = self._disagrees(model, series, state.position, new, target)
        return State(set_part(state.position, self.names, new)), info

    def _model(self, position: PyTree, target: Target) -> StateSpace:
        functions = vars(self) | {"transition": self.draw}
        if self.parameters is None:
            return StateSpace(functions, target.data)
        given = target.call("parameters", self.parameters, target.whole(position))
        return StateSpace(functions, as_arrays(given, "the result of parameters"))

    def _series(self, target: Target) -> tuple[PyTree, jax.Array, jax.Array]:
        if self.read_series is None:
            return mark_missing(self.series)
        if target.data is None:
            raise ValueError("observations is a function of the data, but the run has no data=")
        return mark_missing(check_observations(self.read_series(target.data)))

    def _disagrees(
        self, model: StateSpace, series: Any, position: PyTree, new: PyTree, target: Target
    ) -> jax.Array:
        """Whether other kernels see another model in `logdensity` than this one samples.

        The first state has no density here, so the two paths that are compared share it.
        """
        old = _like(get_part(position, self.names), new)
        pair = jax.tree.map(lambda a, b: jnp.stack([a, b.at[0].set(a[0])]), old, new)
        own = jax.vmap(lambda path: _log_density(model, series, path))(pair)
        theirs = jax.vmap(lambda path: target(set_part(position, self.names, path)))(pair)
        own = own.astype(theirs.dtype)
        rounding = jnp.finfo(own.dtype).eps * jnp.sum(jnp.abs(own) + jnp.abs(theirs))
        gap = jnp.abs(jnp.diff(own) - jnp.diff(theirs))[0]
        forbidden = jnp.isfinite(own[1]) & jnp.isfinite(theirs[0]) & (theirs[1] == -jnp.inf)
        return forbidden | (gap > _DISAGREEMENT + _ROUNDINGS * rounding)

    def roles(self, position: PyTree, target: Target) -> PyTree:
        check_names("particle_gibbs", self.names, position)
        return super().roles(position, target)


def conditional_filter(
    key: jax.Array, model: StateSpace, series: Any, reference: PyTree, particles: int
) -> tuple[PyTree, Info]:
    """A new path, from a filter whose particle 0 is held to the `reference` path."""
    seed, numbers = seed_from(key), jnp.arange(particles, dtype=jnp.uint32)
    y, _, t = first_chain(series)
    first = model.start(chain_keys(seed, numbers, jnp.uint32(0)), t)
    _check_state(pick(first, t), reference)
    reference = _like(reference, first)
    dtype = jax.eval_shape(lambda: model.density("log_observation", y, pick(first, t), t)).dtype

    def levels(t: jax.Array) -> jax.Array:
        return uniforms(
            chain_keys(seed, jnp.uint32(particles), t.astype("uint32")), particles, dtype
        )

    def hold(xs: PyTree, state: PyTree) -> PyTree:
        return jax.tree.map(lambda x, own: x.at[..., 0].set(own), xs, state)

    def propose(key: jax.Array, x: PyTree, y: PyTree, missing: Any, t: Any) -> PyTree:
        blind = model.move("transition", key, x, t)
        return (
            select(missing, blind, model.move("proposal", key, x, y, t)) if model.guided else blind
        )

    def weigh(to: PyTree, start: PyTree | None, y: PyTree, missing: Any, t: Any) -> jax.Array:
        terms = [model.density("log_observation", y, to, t)]
        if model.guided and start is not None:
            terms += [model.density("log_transition", to, start, t)]
            terms += [-model.density("log_proposal", to, start, y, t)]
        return jnp.where(missing, 0, sum(term.astype(dtype) for term in terms))

    def choose(log_weights: jax.Array, levels: jax.Array) -> tuple[jax.Array, Info]:
        """Off the support there may be no choice, and then the reference stands."""
        log_weights, undefined = without_nan(log_weights)
        weights, log_total = normalize(log_weights)
        lost = ~jnp.isfinite(log_total)
        chosen = jnp.where(lost, 0, invert_masses(weights, levels))
        return chosen, {"nan": undefined, "path_impossible": lost}

    def advance(carry: Any, inputs: Any) -> Any:
        (xs, log_weights), (state, y, missing, t) = carry, inputs
        # Multinomial, since with the other schemes the held particle would change the rest's law.
        u = levels(t)
        free, trouble = choose(log_weights, u[1:])
        own, more = choose(log_weights + model.log_arrivals(state, xs, t).astype(dtype), u[:1])
        parents = jnp.concatenate([jnp.where(joins, own, 0), free])
        starts, keys = pick(xs, parents), chain_keys(seed, numbers, t.astype(jnp.uint32))
        moved = hold(each(lambda key, x: propose(key, x, y, missing, t))(keys, starts), state)
        log_weights = each(lambda to, x: weigh(to, x, y, missing, t))(moved, starts)
        return (moved, log_weights), (xs, parents, jax.tree.map(jnp.logical_or, trouble, more))

    def retrace(index: jax.Array, inputs: Any) -> Any:
        xs, parents = inputs
        return parents[index], (pick(xs, parents[index]), parents[index])

    # Without a density of the whole state, the reference keeps its own ancestors.
    spare = chain_keys(seed, numbers + particles + 1, jnp.uint32(0))
    joins = model.has_whole_density(spare, first, jnp.ones_like(t))
    xs = hold(first, first_chain(reference))
    log_weights = each(lambda x: weigh(x, None, *first_chain(series)))(xs)
    later = jax.tree.map(lambda x: x[1:], (reference, *series))
    (xs, log_weights), (history, parents, trouble) = lax.scan(advance, (xs, log_weights), later)
    last, more = choose(log_weights, levels(t)[0])
    _, earlier = lax.scan(retrace, last, (history, parents), reverse=True)
    path, indices = jax.tree.map(
        lambda x, end: jnp.concatenate([x, end[None]]), earlier, (pick(xs, last), last)
    )
    info = jax.tree.map(lambda flags, flag: flags.any() | flag, trouble, more)
    renewed = jnp.mean(indices != 0, dtype=jnp.float32)
    return path, info | {"acceptance": jnp.float32(1), "renewed": renewed}


def _check_state(state: PyTree, path: PyTree) -> None:
    made, held = (jax.tree.map(lambda x: str(x.shape), x) for x in (state, first_chain(path)))
    if made != held:
        raise ValueError(
            f"initial must draw one state of the path, which has the shape {held}; got {made}"
        )


def _like(tree: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), tree, other)


def _log_density(model: StateSpace, series: Any, path: PyTree) -> jax.Array:
    """Of the path and the observations, given the first state."""

    def fit(x: PyTree, y: PyTree, missing: Any, t: Any) -> jax.Array:
        return jnp.where(missing, 0, model.density("log_observation", y, x, t))

    ends, starts = jax.tree.map(lambda x: x[1:], path), jax.tree.map(lambda x: x[:-1], path)
    moves = jax.vmap(lambda *move: model.density("log_transition", *move))
    fits = jnp.sum(jax.vmap(fit)(path, *series))
    return fits + jnp.sum(moves(ends, starts, series[-1][1:])).astype(fits.dtype)


def particle_gibbs(
    name: str,
    initial: Callable,
    transition: Callable,
    log_observation: Callable,
    observations: PyTree,
    *,
    log_transition: Callable,
    parameters: Callable | None = None,
    particles: int = 16,
    proposal: Callable | None = None,
    log_proposal: Callable | None = None,
) -> Kernel:
    """Redraw the hidden path of a state-space model, given the other parameters.

    A step runs a particle filter in which one particle follows the current path, and draws a new
    path from it. That is exact for any number of `particles`. Combine it with Gibbs or Metropolis
    updates of the rest, by `cycle`. Source: Lindsten, Jordan and Schön (2014).

    Args:
        name: Of the path in the position. Its first axis is time.
        initial, transition, log_observation, log_transition, proposal, log_proposal: As for
            `particle_filter`. With a `logdensity`, they must describe the same model.
        observations: As for `particle_filter`, or a function that finds them in the run's data.
        parameters: `parameters(position)` returns what those functions get as their last argument,
            in place of the run's data. It must not read the path.
        particles: More of them renew more of the path in a step: see the statistic "renewed".

    >>> normal = jax.scipy.stats.norm.logpdf
    >>> kernel = mc.particle_gibbs(
    ...     "x",
    ...     lambda key: jax.random.normal(key),
    ...     lambda key, x, t: x + jax.random.normal(key),
    ...     lambda y, x, t: normal(y, x),
    ...     [1.0, np.nan, 2.5],
    ...     log_transition=lambda to, x, t: normal(to, x),
    ... )
    >>> run = mc.sample(jax.random.key(0), None, {"x": np.zeros(3)}, kernel=kernel)
    >>> round(float(run.draws["x"][..., 0].mean()), 1)
    0.8
    """
    if not isinstance(name, str):
        raise TypeError(f"name must be that of the path in the position, as text; got {name!r}")
    functions: dict[str, Any] = check_functions(
        looks_back=True,
        initial=initial,
        transition=transition,
        log_observation=log_observation,
        proposal=proposal,
        log_proposal=log_proposal,
        log_transition=log_transition,
    )
    if parameters is not None:
        check_callable("parameters", parameters, "parameters(position)")
    return ParticleGibbs(
        name,
        functions.pop("transition"),
        **functions,
        parameters=parameters,
        particles=check_particles("particles", particles, 2),
        series=None if callable(observations) else check_observations(observations),
        read_series=observations if callable(observations) else None,
    )

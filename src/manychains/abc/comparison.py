"""How far a simulation falls from the observations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from manychains.core.random import with_suitable_key
from manychains.core.target import Target
from manychains.independent.functions import batch_size, bind
from manychains.particles.moves import in_chunks
from manychains.tracing.cache import run_compiled
from manychains.tracing.calls import call
from manychains.utils.arrays import as_arrays, as_data, usable
from manychains.utils.checks import check_callable, check_finite
from manychains.utils.numerics import Array
from manychains.utils.pytrees import PyTree, is_traced, pytree, static


@pytree
class Comparison:
    observed: PyTree  # its summary
    simulate: Callable = static()
    summary: Callable | None = static()
    distance: Callable | None = static()

    def __call__(self, key: jax.Array, position: PyTree, data: PyTree) -> jax.Array:
        """The distance of one simulation, which is NaN if its summary holds any NaN."""
        caller = Target.of(None, data)
        simulated = with_suitable_key(
            lambda key: caller.call("simulate", self.simulate, key, position), key
        )
        summary = _summarise(self.summary, as_arrays(simulated, "the result of simulate"))
        shapes = [jax.tree.map(lambda x: str(x.shape), tree) for tree in (summary, self.observed)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"simulate must give data like observed, but their summaries have the shapes "
                f"{shapes[0]} and {shapes[1]}"
            )
        gap = _gap(self.distance, summary, self.observed)
        return jnp.where(jnp.any(jnp.isnan(_flat(summary))), jnp.nan, gap)

    def over(self, key: jax.Array, positions: PyTree, data: PyTree) -> jax.Array:
        """One distance for each position, in bounded memory."""
        inputs = jax.random.split(key, len(jax.tree.leaves(positions)[0])), positions
        return self.over_pairs(inputs, data)

    def over_pairs(self, inputs: tuple[jax.Array, PyTree], data: PyTree) -> jax.Array:
        """The same, given a key for each position."""
        one = jax.tree.map(lambda leaf: leaf[0], inputs)
        each = bind("simulate", lambda pair, data: self(pair[0], pair[1], *data), one, (data,))
        return in_chunks(jax.vmap(lambda pair: each(pair)), inputs, batch_size(each.footprint))


def compare(
    simulate: Callable, observed: PyTree, summary: Callable | None, distance: Callable | None
) -> Comparison:
    check_callable("simulate", simulate, "simulate(key, position)")
    if summary is not None:
        check_callable("summary", summary, "summary(dataset)")
    if distance is not None:
        check_callable("distance", distance, "distance(simulated summary, observed summary)")
    observed = as_data(observed, "observed")
    if summary is not None:
        observed = run_compiled(_summary_of, observed, summary=summary)
    observed = usable(observed)
    if not jax.tree.leaves(observed):
        raise ValueError("observed, or its summary, holds no numbers")
    for leaf in jax.tree.leaves(observed):
        check_finite("observed" if summary is None else "the summary of observed", leaf)
    return Comparison(observed, simulate, summary, distance)


def check_tolerance(tolerance: object) -> Array:
    tolerance = check_finite("tolerance", tolerance)
    if tolerance.ndim or not (is_traced(tolerance) or np.all(tolerance >= 0)):
        raise ValueError(f"tolerance must be one number, 0 or more; got {tolerance}")
    return tolerance


def _gap(distance: Callable | None, simulated: PyTree, observed: PyTree) -> jax.Array:
    if distance is None:
        return _norm(_flat(simulated) - _flat(observed))
    gap = jnp.asarray(call("distance", distance, simulated, observed), float)
    if gap.size != 1:
        raise ValueError(f"distance must return one number; got the shape {gap.shape}")
    return gap.reshape(())


def _norm(x: jax.Array) -> jax.Array:
    """Euclidean, even if the squares would underflow or overflow. Powers of 2 round nothing."""
    top, largest = jnp.finfo(x.dtype).maxexp, jnp.max(jnp.abs(x), initial=0)
    edge, shift = 2.0 ** (top // 4), 2.0 ** (top * 5 // 8)
    factor = jnp.where(largest < 1 / edge, shift, jnp.where(largest > edge, 1 / shift, 1))
    return jnp.linalg.norm(x * factor) / factor


def _summary_of(observed: PyTree, *, summary: Callable) -> PyTree:
    return _summarise(summary, observed)


def _summarise(summary: Callable | None, dataset: PyTree) -> PyTree:
    if summary is None:
        return dataset
    return as_arrays(call("summary", summary, dataset), "the result of summary")


def _flat(tree: PyTree) -> jax.Array:
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])

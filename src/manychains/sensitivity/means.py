"""A mean that can be differentiated, and the user's function that is averaged."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from manychains.core.target import Target
from manychains.independent import tails
from manychains.independent.estimates import Estimate, describe
from manychains.independent.functions import as_columns, like
from manychains.tracing.discontinuities import Edges, with_edges
from manychains.utils.arrays import as_arrays
from manychains.utils.problems import Problem
from manychains.utils.pytrees import PyTree, pytree


@pytree
class Mean(Estimate):
    """An `Estimate` whose `value` can be differentiated.

    Its `standard_error`, `degrees_of_freedom` and `problems` are those of the value.

    Attributes:
        replicates: nearly independent estimates along a first axis, whose mean is `value`. So are
            their derivatives, and the standard error of a derivative of `value` is therefore
            `slopes.std(axis=0, ddof=1) / len(slopes) ** 0.5`, for the same derivative of these.
    """

    replicates: PyTree = None

    def __repr__(self) -> str:
        return describe(self, value=self.value, standard_error=self.standard_error)


def mean_of(
    example: PyTree,
    centre: jax.Array,
    offsets: jax.Array,
    doubts: dict[Problem, jax.Array],
    *edges: Edges,
) -> Mean:
    """Each row of `offsets` is a replicate less `centre`. Columns are arranged as `example`."""
    value, count = centre + offsets.mean(axis=0), len(offsets)
    error = jax.lax.stop_gradient(offsets).std(axis=0, ddof=1) / count**0.5
    doubts = doubts | {tails.NOT_FINITE: ~jnp.all(jnp.isfinite(value))}
    replicates = like(example, centre[None] + offsets)
    mean = Mean(like(example, value), like(example, error), count - 1, doubts, replicates)
    return with_edges(with_edges(mean, "value", *edges), "replicates", *edges)


def as_row(
    f: Callable, target: Target, argument: PyTree
) -> tuple[Callable[[PyTree], jax.Array], PyTree]:
    """`f` as a function that returns one vector of floats, and the shapes of its own result."""

    @jax.jit  # so that it is traced once
    def evaluate(x: PyTree) -> PyTree:
        return jax.tree.map(jnp.asarray, as_arrays(target.call("f", f, x), "the result of f"))

    example = evaluate.eval_shape(argument)
    leaves = jax.tree.leaves(example)
    if not sum(leaf.size for leaf in leaves) or any(leaf.dtype.kind == "c" for leaf in leaves):
        raise TypeError(f"f must return real numbers; got {example}")
    return lambda x: as_columns(jax.tree.map(lambda leaf: leaf[None], evaluate(x)))[0], example

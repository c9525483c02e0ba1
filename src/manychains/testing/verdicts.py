"""The outcome of a test, and the quantities that it looks at."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from manychains.core.random import with_suitable_key
from manychains.core.target import Target
from manychains.particles.priors import as_prior
from manychains.tracing.calls import call
from manychains.utils.arrays import as_arrays
from manychains.utils.checks import check_callable
from manychains.utils.problems import Problem, Result, warn
from manychains.utils.pytrees import PyTree, pytree, scalar_names, static


@pytree
class Verdict(Result):
    """The outcome of a test of a sampler.

    Attributes:
        p_value: the least of the `p_values` times their number. If the sampler is right, it falls
            below a level with at most about that probability.
        p_values: one for each named comparison.
        problems: why the test itself may be blind or too harsh.
    """

    p_value: float
    p_values: dict[str, float]
    problems: tuple[Problem, ...] = static()

    def __repr__(self) -> str:
        worst = min(self.p_values, key=self.p_values.__getitem__)
        heading = f"p_value={self.p_value:.3g}, comparisons={len(self.p_values)}, worst={worst!r}"
        return f"Verdict({heading})" + "".join(f"\n- {problem}" for problem in self.problems)


def overall(p_values: dict[str, float]) -> float:
    """Bonferroni's bound. A NaN fails."""
    return min(1.0, len(p_values) * float(np.nan_to_num(list(p_values.values())).min()))


def conclude(p_values: dict[str, float], problems: list[Problem]) -> Verdict:
    p_values = {name: float(np.nan_to_num(p)) for name, p in p_values.items()}
    warn(problems)
    return Verdict(overall(p_values), p_values, tuple(problems))


@pytree
class _Drawer:
    name: str = static()
    function: Callable = static()

    def sample(self, key: jax.Array, shape: tuple[int, ...]) -> PyTree:
        keys = jax.random.split(key, shape[0])
        return jax.vmap(lambda key: draw(self.name, self.function, key))(keys)


def as_source(name: str, source: Any) -> Any:
    """Something with `sample`, from a distribution, a dict of them, or a function of a key."""
    if callable(source) and not hasattr(source, "sample"):
        return _Drawer(name, source)
    return as_prior(name, source)


def draw(name: str, function: Callable, key: jax.Array, *arguments: Any) -> PyTree:
    drawn = with_suitable_key(lambda key: call(name, function, key, *arguments), key)
    return jax.tree.map(jax.numpy.asarray, as_arrays(drawn, f"the result of {name}"))


def check_statistics(statistics: Any) -> Callable | None:
    if statistics is None:
        return None
    return check_callable("statistics", statistics, "statistics(position)")


def watch(statistics: Callable | None, position: PyTree, data: PyTree) -> dict[str, PyTree]:
    """The user's own quantities, if any."""
    if statistics is None:
        return {}
    values = Target.of(None, data).call("statistics", statistics, position)
    return {"statistics": as_arrays(values, "the result of statistics")}


def named_columns(trees: Sequence[PyTree], axes: int) -> dict[str, np.ndarray]:
    """Each number by name, as an array over the leading `axes`."""
    columns = {}
    for tree in trees:
        rows = [
            column
            for leaf in jax.tree.leaves(tree)
            for column in np.moveaxis(
                np.asarray(leaf, float).reshape(*leaf.shape[:axes], -1), -1, 0
            )
        ]
        for name, column in zip(scalar_names(tree, axes), rows, strict=True):
            columns[name + "'" * (name in columns)] = column
    return columns

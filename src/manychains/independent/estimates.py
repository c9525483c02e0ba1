"""A Monte Carlo estimate with its error."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from manychains.diagnostics.measures import check_probability
from manychains.utils.problems import Problem, Result
from manychains.utils.pytrees import PyTree, is_traced, leaf_names, pytree, static


@pytree
class Estimate(Result):
    """A Monte Carlo estimate with its error.

    Attributes:
        value: the estimate: a number, an array, or a pytree of them.
        standard_error: its Monte Carlo error, arranged alike.
        degrees_of_freedom: of the Student distribution that `interval` uses.
        problems: why it may not be trusted, and what to try.

    >>> lower, upper = Estimate(3.0, 0.5).interval(0.95)
    >>> print(f"{lower:.2f} {upper:.2f}")
    2.02 3.98
    """

    value: PyTree
    standard_error: PyTree
    degrees_of_freedom: float = static(default=math.inf)
    _doubts: dict[Problem, Any] = dataclasses.field(default_factory=dict)

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """value -+ t standard_error, for the Student quantile t that gives coverage `level`."""
        from scipy import special

        tail = (1 - float(check_probability("level", level))) / 2
        t = -float(special.stdtrit(min(self.degrees_of_freedom, 1e15), tail))
        return (
            jax.tree.map(lambda value, error: value - t * error, self.value, self.standard_error),
            jax.tree.map(lambda value, error: value + t * error, self.value, self.standard_error),
        )

    def __repr__(self) -> str:
        return describe(self, value=self.value, standard_error=self.standard_error)


def describe(result: Any, **shown: PyTree) -> str:
    """A result's `repr`: a few of its numbers, then its problems."""
    name = type(result).__name__
    if is_traced(result) or not all(map(_is_numeric, jax.tree.leaves(result))):
        return f"{name}({', '.join(f'{label}={value!r}' for label, value in shown.items())})"
    listed = ", ".join(f"{label}={_format(value)}" for label, value in shown.items())
    return f"{name}({listed})" + "".join(f"\n- {problem}" for problem in result.problems)


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float)


def _format(tree: PyTree) -> str:
    texts = [
        np.array2string(np.asarray(leaf), threshold=12, formatter={"float": "{:.6g}".format})
        for leaf in jax.tree.leaves(tree)
    ]
    if _is_numeric(tree):
        return texts[0]
    named = zip(leaf_names(tree, ""), texts, strict=True)
    return "{" + ", ".join(f"{name}: {text}" for name, text in named) + "}"

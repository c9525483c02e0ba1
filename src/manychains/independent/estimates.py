"""A Monte Carlo estimate with its error."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from manychains.core.discontinuities import REFUSALS
from manychains.core.problems import warn
from manychains.core.pytrees import PyTree, is_traced, leaf_names, pytree, static
from manychains.diagnostics.measures import check_probability

Result = TypeVar("Result")


@pytree
class Estimate:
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
    # Whether each sentence applies. As leaves, the flags outlive `jit`, which cannot warn.
    _doubts: dict[str, Any] = dataclasses.field(default_factory=dict)

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """value -+ t standard_error, for the Student quantile t that gives coverage `level`."""
        from scipy import special

        tail = (1 - float(check_probability("level", level))) / 2
        t = -float(special.stdtrit(min(self.degrees_of_freedom, 1e15), tail))
        return (
            jax.tree.map(lambda value, error: value - t * error, self.value, self.standard_error),
            jax.tree.map(lambda value, error: value + t * error, self.value, self.standard_error),
        )

    @property
    def problems(self) -> tuple[str, ...]:
        return upheld(self._doubts)

    def __repr__(self) -> str:
        return describe(self, value=self.value, standard_error=self.standard_error)


def upheld(doubts: Mapping[str, Any]) -> tuple[str, ...]:
    """The sentences whose flag is set; after `vmap`, in any member of the batch."""
    return tuple(sentence for sentence, applies in doubts.items() if np.any(applies))


def reported(result: Result, *doubts: str) -> Result:
    """Add `doubts` to a result, warn of its problems if they are known, and return it.

    Under `grad` alone they are, although the numbers are traced.
    """
    if doubts:
        flags = dict.fromkeys(doubts, np.True_) | result._doubts  # type: ignore[attr-defined]
        result = dataclasses.replace(result, _doubts=flags)  # type: ignore[type-var]
    if not is_traced(flags := result._doubts):  # type: ignore[attr-defined]
        if refused := [sentence for sentence in upheld(flags) if sentence in REFUSALS]:
            raise ValueError(refused[0])
        warn(upheld(flags) if is_traced(result) else result.problems)  # type: ignore[attr-defined]
    return result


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

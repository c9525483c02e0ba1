"""What a density costs, read from its trace. Unlike the clock, that leaves the draws to the key."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
from jax.extend.core import Jaxpr, Literal

from manychains.core.pytrees import PyTree
from manychains.core.target import Target

_STEP, _COORDINATE = 500, 10  # the work of a sampler's own arithmetic: in all, and for each
_OPERATION = 10  # what any operation costs, however small its result
_PRODUCTS = 4  # the terms of a matrix product that cost as much as one number of another result


class Expense(NamedTuple):
    footprint: int  # the bytes of one chain's largest array
    work: float  # the numbers that a step computes. With its gradient, each takes about 1 ns


def expense(target: Target | None, position: PyTree) -> Expense:
    traced = None if target is None else jax.make_jaxpr(target.logdensity)(position).jaxpr
    return expense_of(traced, position)


def expense_of(density: Jaxpr | None, position: PyTree) -> Expense:
    """The first inputs of the `density` are the position's."""
    leaves = jax.tree.leaves(position)
    size, own = sum(x.size for x in leaves), sum(x.size * x.dtype.itemsize for x in leaves)
    parts = [Expense(own, _STEP + _COORDINATE * size)]
    if density is not None:
        parts += _operations(density, set(density.invars[: len(leaves)]))
    return Expense(max(part.footprint for part in parts), sum(part.work for part in parts))


def _operations(jaxpr: Jaxpr, varying: set) -> Iterator[Expense]:
    """Those that depend on the `varying` inputs."""
    for equation in jaxpr.eqns:
        flags = [not isinstance(x, Literal) and x in varying for x in equation.invars]
        if not any(flags):
            continue
        varying.update(equation.outvars)
        results: list = [x.aval for x in equation.outvars if hasattr(x.aval, "shape")]
        work: float = sum(x.size for x in results)
        if (inner := equation.params.get("jaxpr")) is not None:
            inner, work = getattr(inner, "jaxpr", inner), 0
            inputs = {x for x, flag in zip(inner.invars, flags, strict=False) if flag}
            for part in _operations(inner, inputs):
                yield part._replace(work=part.work * equation.params.get("length", 1))
        elif equation.primitive.name == "dot_general":
            shape = getattr(equation.invars[0].aval, "shape", ())
            summed = equation.params["dimension_numbers"][0][0]
            work *= 1 + math.prod(shape[axis] for axis in summed) / _PRODUCTS
        largest = max((x.size * x.dtype.itemsize for x in results), default=0)
        yield Expense(largest, work + _OPERATION)

"""Which parameters are whole numbers, though `constraints` does not say so.

A start of True or False is binary. A start such as `0` is usually a real number that was typed
without a point, so it stays whole only if the density has no use for a fraction there.
"""

import bisect
import contextlib
from collections.abc import Callable, Sequence

import jax
import numpy as np

from manychains.core.constraints import Constraint, Integers, integers, real
from manychains.tracing.calls import Call
from manychains.tracing.evaluation import can_slip, known, outcome, slips_of_value
from manychains.tracing.jaxprs import equations
from manychains.utils.numerics import is_floating
from manychains.utils.pytrees import PyTree, leaf_names

_REACH = 2**20  # from the start, within which the ends of an index's range are looked for
_FRACTION = 0.37  # any will do that is not a half, at which rounding ties
_ROUNDING = {"round", "floor", "ceil", "rem"}  # by which a density tells that a number is not whole


def with_whole_numbers(
    constraints: Sequence[Constraint], position: PyTree, logdensity: Callable | None, data: PyTree
) -> tuple[Constraint, ...]:
    """`constraints`, which has one for each leaf, with the ranges of those that prove whole.

    Of the `position`, the shapes may be all that is known.
    """
    leaves, found = jax.tree.leaves(position), list(constraints)
    for place, (name, leaf) in enumerate(zip(leaf_names(position), leaves, strict=True)):
        if leaf.dtype == bool and found[place] == real:
            found[place] = integers(0, 1)
        elif leaf.dtype == bool and isinstance(own := found[place], Integers):
            lower, upper = own.limits(leaf.shape)
            if np.any(lower < 0) or np.any(upper > 1):
                raise TypeError(f"{name} starts as True or False; for {own!r}, give it integers")
    undecided = {i for i, x in enumerate(leaves) if x.dtype.kind in "iu" and found[i] == real}
    declared = {i: own for i, own in enumerate(found) if isinstance(own, Integers)}
    if (undecided or declared) and logdensity is not None:
        density = _Density(logdensity, position, data, set(declared))
        inferred = density.whole_among(undecided)
        density.check_ranges(declared, set(inferred))
        found = [inferred.get(place, own) for place, own in enumerate(found)]
    return tuple(found)


def traced_at(logdensity: Callable, position: PyTree, data: PyTree, whole: set[int]) -> Call | None:
    """With floats in all but the `whole` leaves. None if the density cannot take those."""
    leaves, structure = jax.tree.flatten(position)
    examples = [
        jax.ShapeDtypeStruct(leaf.shape, _dtype(leaf, place in whole))
        for place, leaf in enumerate(leaves)
    ]
    arguments = jax.tree.unflatten(structure, examples), *([] if data is None else [data])
    with contextlib.suppress(Exception):  # any other fault is met again, and explained
        return Call("logdensity", logdensity, arguments)
    return None


def _dtype(leaf: np.ndarray, whole: bool) -> np.dtype:
    if leaf.dtype == bool or is_floating(leaf) != whole:
        return leaf.dtype
    return jax.dtypes.canonicalize_dtype(int if whole else float)


class _Density:
    """The log density near the start, evaluated on the host."""

    def __init__(
        self, logdensity: Callable, position: PyTree, data: PyTree, declared: set[int]
    ) -> None:
        self.trace = lambda whole: traced_at(logdensity, position, data, declared | whole)
        self.data, leaves = known(jax.tree.leaves(data)), jax.tree.leaves(position)
        pairs = zip(leaves, known(leaves), strict=True)
        self.start = [np.zeros(x.shape, x.dtype) if value is None else value for x, value in pairs]

    def whole_among(self, undecided: set[int]) -> dict[int, Constraint]:
        indices: set[int] = set()
        if (call := self.trace(indices)) is None:  # as when one is used as an index
            if self.trace(indices := set(undecided)) is None:
                return {}
            for place in sorted(undecided):
                indices -= {place} if self.trace(indices - {place}) else set()
            call = self.trace(indices)
        assert call is not None
        found = {place: integers(*self._range(call, place)) for place in indices}
        if any(step.primitive.name in _ROUNDING for step in equations(call.program.jaxpr)):
            found |= {i: integers() for i in undecided - indices if self._is_count(call, i)}
        return found

    def check_ranges(self, declared: dict[int, Integers], others: set[int]) -> None:
        """Raise if a parameter is an index that is out of range at an end of its declared one."""
        if not declared or (call := self.trace(others)) is None or not can_slip(call.program.jaxpr):
            return
        for place, own in declared.items():
            for end in own.limits(self.start[place].shape):
                value = np.where(np.isfinite(end), end, self.start[place])
                for slip in slips_of_value(call.program.jaxpr, self._inputs(call, place, value)):
                    if slip.fatal:
                        raise ValueError(f"at an end of {own!r}, logdensity {slip.sentence}")

    def _inputs(self, call: Call, place: int, value: np.ndarray | int) -> list:
        leaves = [*self.start[:place], value, *self.start[place + 1 :]]
        pairs = zip(leaves, jax.tree.leaves(call.examples[0]), strict=True)
        position = [np.broadcast_to(x, like.shape).astype(like.dtype) for x, like in pairs]
        return [*known(call.program.consts), *position, *self.data]

    def _is_count(self, call: Call, place: int) -> bool:
        """Whether the density is positive at the start, but not a fraction away on either side."""
        values = (self.start[place] + shift for shift in (0, -_FRACTION, _FRACTION))
        log_ps = (outcome(call.program.jaxpr, self._inputs(call, place, x)) for x in values)
        possible = [x is None or bool(np.isfinite(x).all()) for x in log_ps]
        return possible == [True, False, False]

    def _range(self, call: Call, place: int) -> tuple[float, float]:
        """The values at which nothing is read from beyond the end of an array."""
        start = int(self.start[place].flat[0])

        def overrun(value: int) -> int:
            """The length of an array that is read beyond its end, or 0."""
            slips = slips_of_value(call.program.jaxpr, self._inputs(call, place, value))
            return next((slip.length for slip in slips if slip.fatal), 0)

        def last(way: int) -> float:
            steps = bisect.bisect(range(_REACH), 0, key=lambda n: overrun(start + way * n))
            return start + way * (np.inf if steps == _REACH else max(steps - 1, 0))

        lower, upper = last(-1), last(1)
        if np.isinf(upper - lower):
            return lower, upper
        # A negative index counts from the end, so that range reads the array twice over.
        period: float = overrun(int(upper) + 1)
        period = period if 0 < period <= upper - lower else (upper - lower + 1) // 2
        return (lower + period, upper) if start >= lower + period else (lower, upper - period)

"""Read from a density's trace which of its long arrays are quadratic in a few numbers.

A linear array is X c, where the data alone decide the columns X, and c is a short vector that may
be any function of the parameters. A quadratic one adds weighted squares of such arrays. Each part
is kept as a function that computes it, given one that returns the program's values by number.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from manychains.tracing.flat_program import FlatProgram, Step
from manychains.utils.numerics import namespace

Values: TypeAlias = Callable[[int], Any]
Part: TypeAlias = Callable[[Values], Any]
Block: TypeAlias = Callable[[Values, slice], np.ndarray]  # some rows of a long array, on the host

_FEWEST_ROWS = 100  # below which a sum costs no more than the steps that would replace it
_MOST_NUMBERS = 2**20  # in the columns of a matrix product, unless the data's matrix is as large
_MOST_TERMS = 64  # as an array that is added to itself again and again would double them each time
_WORK = {"dot_general": 0.25, "gather": 8.0}  # for each number that such a step reads
_SAME_ROWS = {"reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "copy"}
_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "abs", "square", "integer_pow", "pow", "sqrt", "rsqrt"),
    *("exp", "log", "log1p", "logistic", "max", "min", "convert_element_type"),
    *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not"),
}


class Term(NamedTuple):
    columns: Block  # (row, width)
    coefficients: Part  # (width,), or a scalar
    width: int
    work: float = 1.0  # for each row, in the density as it was written


class Square(NamedTuple):
    """factor * weights * (the sum of the terms)^2, row by row."""

    terms: tuple[Term, ...]
    weights: Block = lambda _, rows: _ones(rows)  # (row, 1)
    factor: Part = lambda _: 1.0


class Quadratic(NamedTuple):
    linear: tuple[Term, ...] = ()
    squares: tuple[Square, ...] = ()

    @property
    def terms(self) -> int:
        return len(self.linear) + sum(len(square.terms) for square in self.squares)

    def times(self, number: Part) -> "Quadratic":
        """By a scalar, which may depend on the parameters."""

        return self._changed(lambda values, x: x * number(values))

    def only_if(self, flag: Part, case: int) -> "Quadratic":
        """Zero, unless a scalar that may depend on the parameters has this value."""
        return self._changed(
            lambda values, x: namespace(flag(values), x).where(flag(values) == bool(case), x, 0)
        )

    def _changed(self, change: Callable[[Values, Any], Any]) -> "Quadratic":
        def scaled(part: Part) -> Part:
            return lambda values: change(values, part(values))

        linear = tuple(x._replace(coefficients=scaled(x.coefficients)) for x in self.linear)
        return Quadratic(linear, tuple(x._replace(factor=scaled(x.factor)) for x in self.squares))

    def weighted(self, change: Callable[[Values, slice, np.ndarray], np.ndarray]) -> "Quadratic":
        """By a change that multiplies each row by a number from the data."""

        def changed(block: Block) -> Block:
            return lambda values, rows: change(values, rows, block(values, rows))

        linear = tuple(x._replace(columns=changed(x.columns)) for x in self.linear)
        squares = tuple(x._replace(weights=changed(x.weights)) for x in self.squares)
        return Quadratic(linear, squares)


class Reading:
    """`sums` has, for each value that is the sum of a quadratic array, that array and its size."""

    def __init__(self, program: FlatProgram, parameters: Sequence[int]) -> None:
        self.avals, self.constants, self.varying = program.avals, program.constants, set(parameters)
        self.arrays: dict[int, Quadratic] = {}
        self.scalars: dict[int, Part] = {}  # of the varying arrays whose entries are all alike
        self.sums: dict[int, tuple[Quadratic, int]] = {}
        self.fills: dict[int, int] = {}  # for each array that repeats one number, that number
        for step in program.steps:
            if step.name == "broadcast_in_dim" and self.avals[step.inputs[0]].size == 1:
                self.fills[step.outputs[0]] = step.inputs[0]
            if not self.varying.isdisjoint(step.inputs):
                self.varying.update(step.outputs)
                if len(step.outputs) == 1:
                    self._read(step, step.outputs[0])

    def is_long(self, value: int) -> bool:
        return value in self.arrays or value in self.scalars

    def _read(self, step: Step, output: int) -> None:
        first, own = step.inputs[0], self.avals[output]
        if not (_is_real(own) or _is_flag(own)):
            return
        if own.size == 1 and step.name in ("reduce_sum", "dot_general"):
            array = self.arrays.get(first) if step.name == "reduce_sum" else self._square(step)
            if array is not None:
                self.sums[output] = array, self.avals[first].size
        elif own.size >= _FEWEST_ROWS:
            if (scalar := self._alike(step)) is not None:
                self.scalars[output] = scalar
            elif _is_real(own) and (array := self._array(step, own)) and array.terms <= _MOST_TERMS:
                self.arrays[output] = array

    def _scalar(self, value: int) -> Part | None:
        if self.avals[value].size == 1:
            return lambda values: values(value).reshape(())
        return self.scalars.get(value)

    def _alike(self, step: Step) -> Part | None:
        parts = [part for x in step.inputs if (part := self._scalar(x)) is not None]
        if len(parts) < len(step.inputs):
            return None
        if step.name not in _ELEMENTWISE:
            return parts[0] if step.name in _SAME_ROWS else None

        def scalar(values: Values) -> Any:
            inputs = [part(values) for part in parts]
            known = all(isinstance(x, np.ndarray | np.generic) for x in inputs)
            return (step.on_host if known else step.bind)(*inputs)[0]

        return scalar

    def _rows(self, value: int, like: Any) -> Quadratic | None:
        """A value as an array, broadcast to the shape of `like`."""
        if value in self.arrays and self.avals[value].size == like.size:
            return self.arrays[value]
        if value not in self.varying:
            return Quadratic((Term(_column(value, like), lambda _: 1.0, 1),))
        if (scalar := self._scalar(value)) is not None:
            return Quadratic((Term(lambda _, rows: _ones(rows), scalar, 1),))
        return self._picked(value, like, lambda _, x: np.broadcast_to(x, like.shape), 1.0)

    def _picked(self, value: int, like: Any, pick: Callable, work: float) -> Quadratic | None:
        """Of a short value, of which each row repeats one entry."""
        own = self.avals[value]
        numbers = np.arange(1, own.size + 1, dtype=own.dtype)

        @_once
        def chosen(values: Values) -> np.ndarray:
            return pick(values, numbers.reshape(own.shape)).reshape(-1, 1)

        return self._image(value, like, lambda values, rows: chosen(values)[rows] == numbers, work)

    def _image(self, value: int, like: Any, columns: Block, work: float) -> Quadratic | None:
        """Of a short value under a linear map, whose columns are the images of unit vectors."""
        if 2 * (width := self.avals[value].size) > like.size:
            return None
        return Quadratic((Term(columns, lambda values: values(value).ravel(), width, work),))

    def _array(self, step: Step, like: Any) -> Quadratic | None:
        name, inputs, params = step.name, step.inputs, step.equation.params
        if name in _SAME_ROWS and inputs[0] in self.arrays:
            own, rotated = self.avals[inputs[0]], name == "reshape" and params["dimensions"]
            if (own.size, own.dtype) == (like.size, like.dtype) and not rotated:
                return self.arrays[inputs[0]]
        if name in ("dot_general", "gather", "broadcast_in_dim"):
            return self._linear(step, like)
        if name == "neg":
            return _negated(self._rows(inputs[0], like))
        if name in ("add", "sub"):
            left, right = (self._rows(x, like) for x in inputs)
            return _sum(left, right if name == "add" else _negated(right))
        if name == "select_n" and inputs[0] not in self.varying and len(inputs) == 3:
            return _sum(*(self._masked(inputs[0], x, i, like) for i, x in enumerate(inputs[1:])))
        if name == "select_n" and len(inputs) == 3 and (flag := self._scalar(inputs[0])):
            return _sum(*(self._checked(flag, x, i, like) for i, x in enumerate(inputs[1:])))
        if name == "div":
            return self._product(inputs[0], inputs[1], like, -1)
        if name == "mul" and (one := inputs[0]) != (other := inputs[1]):
            return self._product(one, other, like, 1) or self._product(other, one, like, 1)
        return self._square(step)

    def _linear(self, step: Step, like: Any) -> Quadratic | None:
        """A matrix product, a gather or a broadcast, in which only a short vector varies."""
        [value, *others] = [x for x in step.inputs if x in self.varying]
        if others or not _is_real(self.avals[value]):
            return None

        own = self.avals[value]

        def linear(values: Values, short: np.ndarray) -> np.ndarray:
            return step.on_host(*(short if x == value else values(x) for x in step.inputs))[0]

        if step.name != "dot_general":
            return self._picked(value, like, linear, _WORK.get(step.name, 1.0))
        if own.size * like.size > max(_MOST_NUMBERS, *(self.avals[x].size for x in step.inputs)):
            return None

        @_once
        def matrix(values: Values) -> np.ndarray:
            units = np.eye(own.size, dtype=own.dtype).reshape(-1, *own.shape)
            return np.array([linear(values, unit).ravel() for unit in units]).T

        work = own.size * _WORK[step.name]
        return self._image(value, like, lambda values, rows: matrix(values)[rows], work)

    def _product(self, value: int, by: int, like: Any, power: int) -> Quadratic | None:
        if (array := self._rows(value, like)) is None:
            return None
        if (scalar := self._scalar(by)) is not None:
            return array.times(scalar if power == 1 else lambda values: 1 / scalar(values))
        if by in self.varying:
            return None
        factors = _column(by, like)
        return array.weighted(lambda values, rows, x: x * factors(values, rows) ** power)

    def _masked(self, mask: int, value: int, case: int, like: Any) -> Quadratic | None:
        array, chosen = self._rows(value, like), _column(mask, like)

        def keep(values: Values, rows: slice, columns: np.ndarray) -> np.ndarray:
            return np.where(chosen(values, rows) == case, columns, 0)

        return array and array.weighted(keep)

    def _checked(self, flag: Part, value: int, case: int, like: Any) -> Quadratic | None:
        """One side of a check of the parameters. The other is often -inf in every row, which must
        be a coefficient: as a column it would make NaN when it is not chosen."""
        if (fill := self.fills.get(value)) is not None:
            term = Term(lambda _, rows: _ones(rows), lambda values: values(fill).reshape(()), 1)
            return Quadratic((term,)).only_if(flag, case)
        array = self._rows(value, like)
        return array and array.only_if(flag, case)

    def _square(self, step: Step) -> Quadratic | None:
        first, last, params = step.inputs[0], step.inputs[-1], step.equation.params
        squares = (
            step.name == "square"
            or (step.name == "integer_pow" and params["y"] == 2)
            or (step.name == "pow" and self._is_two(last))
            or (step.name == "mul" and first == last)
            or (step.name == "dot_general" and first == last and self.avals[first].ndim == 1)
        )
        array = self.arrays.get(first)
        if not squares or array is None or array.squares:
            return None
        return Quadratic((), (Square(array.linear),))

    def _is_two(self, value: int) -> bool:
        return not self.avals[value].ndim and bool(self.constants.get(value) == 2)


def _is_real(aval: Any) -> bool:
    return getattr(aval, "dtype", None) in (np.float32, np.float64)


def _is_flag(aval: Any) -> bool:
    """A check of the parameters is often repeated for every row."""
    return getattr(aval, "dtype", None) == np.bool_


def _ones(rows: slice) -> np.ndarray:
    return np.ones((rows.stop - rows.start, 1))


def _column(value: int, like: Any) -> Block:
    whole = _once(lambda values: np.broadcast_to(values(value), like.shape).reshape(-1, 1))
    return lambda values, rows: whole(values)[rows].astype(float)


def _once(part: Part) -> Part:
    """Computed once for each set of values, and kept no longer than they are."""
    known = weakref.WeakKeyDictionary[Values, Any]()
    return lambda values: (
        known[values] if values in known else known.setdefault(values, part(values))
    )


def _sum(left: Quadratic | None, right: Quadratic | None) -> Quadratic | None:
    return left and right and Quadratic(left.linear + right.linear, left.squares + right.squares)


def _negated(array: Quadratic | None) -> Quadratic | None:
    return array and array.times(lambda _: -1.0)

"""Sum a normal likelihood from its sufficient statistics, so that a step does not read the rows.

The sum over rows of (X c)^2 is |R c|^2, where X = Q R. That is an identity, and R is found once on
the host in float64, a block of rows at a time, so the density is the user's own but for rounding.
A run checks that at its draws, and begins again without the statistics if it is not so.
"""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.extend.core import jaxpr_as_fun

from manychains.tracing.expense import expense_of
from manychains.tracing.flat_program import FlatProgram
from manychains.tracing.jaxprs import without_dead_steps
from manychains.tracing.quadratics import Quadratic, Reading, Square, Term, Values
from manychains.utils.linalg import dot
from manychains.utils.numerics import Array, namespace, one_blas_thread
from manychains.utils.pytrees import PyTree, pytree

_ENTRY_WORK = 0.5  # of an entry of R, in the unit of `Term.work`: it must at least halve the work
_ROUNDINGS = 1000  # by which a sum may differ from the rows' own, relative to their sizes
_BLOCK_NUMBERS = 2**18  # in the rows of X that are held at once


@pytree
class Summarised:
    """Data, with the statistics of each sum: its columns' totals, and for each square its sign,
    R, and which columns of R are not zero."""

    data: PyTree
    statistics: dict[int, tuple[Array, list[tuple[Array, Array, Array]]]]


def plain_data(data: PyTree) -> PyTree:
    return data.data if isinstance(data, Summarised) else data


class Sufficient:
    """The sums of one density that are worth replacing. It is read once for all data of a shape."""

    def __init__(self, program: FlatProgram, reading: Reading, position: PyTree, data: PyTree):
        self._program, self._reading = program, reading
        self._makers = {output: step for step in program.steps for output in step.outputs}
        self._sums = {value: pair for value, pair in reading.sums.items() if _pays(*pair)}
        shapes = {value: self._shapes(value) for value in self._sums}
        traced = jax.make_jaxpr(self._evaluate)(position, Summarised(data, shapes))
        run = jaxpr_as_fun(pruned := without_dead_steps(traced))
        self.logdensity = jax.jit(lambda *arguments: run(*jax.tree.leaves(arguments))[0])
        self.expense = expense_of(pruned.jaxpr, position)

    @classmethod
    def find(cls, logdensity: Callable, position: PyTree, data: PyTree) -> Self | None:
        traced = jax.make_jaxpr(logdensity)(position, data)
        if traced.effects:
            return None
        program = FlatProgram(traced)
        reading = Reading(program, program.inputs[: len(jax.tree.leaves(position))])
        worthwhile = any(_pays(*pair) for pair in reading.sums.values())
        return cls(program, reading, position, data) if worthwhile else None

    def statistics(self, data: PyTree) -> PyTree | None:
        """None if they do not give the rows' own sum, as with missing or infinite data."""
        values, found = self._on_host(jax.tree.leaves(data)), {}
        with np.errstate(all="ignore"), one_blas_thread():
            for value, (array, rows) in self._sums.items():
                blocks = _blocks(rows, _width(array.linear))
                totals = sum(_columns(array.linear, values, block).sum(axis=0) for block in blocks)
                own = totals, [_factorised(square, values, rows) for square in array.squares]
                if not all(np.isfinite(x).all() for x in jax.tree.leaves(own)):
                    return None
                dtype = self._program.avals[value].dtype
                found[value] = jax.tree.map(lambda x, dtype=dtype: np.asarray(x, dtype), own)
                step = self._makers[value]
                summands = values(step.inputs[0]) ** len(step.inputs)  # a product is with itself
                error = _total(array, values, found[value]) - summands.sum(dtype=float)
                if (
                    not abs(error)
                    <= _ROUNDINGS * np.finfo(dtype).eps * abs(summands).sum()
                    < np.inf
                ):
                    return None
        return found

    def _shapes(self, value: int) -> PyTree:
        def shaped(*shape: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, self._program.avals[value].dtype)

        array, _ = self._sums[value]
        widths = [_width(square.terms) for square in array.squares]
        return shaped(_width(array.linear)), [(shaped(), shaped(n, n), shaped(n)) for n in widths]

    def _evaluate(self, position: PyTree, summarised: Summarised) -> jax.Array:
        program, arguments = self._program, jax.tree.leaves((position, summarised.data))
        values = program.constants | dict(zip(program.inputs, arguments, strict=True))
        for step in program.steps:
            made = step.bind(*(values[x] for x in step.inputs))
            values.update(zip(step.outputs, made, strict=True))
            for value in self._sums.keys() & step.outputs:
                own = self._sums[value][0], lambda x: jnp.asarray(values[x])
                total = _total(*own, summarised.statistics[value])
                values[value] = total.astype(made[0].dtype).reshape(made[0].shape)
        return values[program.outputs[0]]

    def _on_host(self, data: Sequence[Array]) -> Values:
        """The program's values. Those that enter the long arrays from outside are arbitrary."""
        program, reading, generator = self._program, self._reading, np.random.default_rng(0)
        known = program.constants | dict(zip(program.inputs[::-1], data[::-1], strict=False))
        found = {x: np.asarray(known[x], program.avals[x].dtype) for x in known}

        def values(wanted: int) -> Any:
            pending = [wanted]
            while pending:  # each turn finds a value, or goes back a step towards the inputs
                value = pending[-1]
                if value in found:
                    pending.pop()
                elif value in reading.varying and not reading.is_long(value):
                    aval = program.avals[value]
                    found[value] = generator.uniform(0.5, 1.5, aval.shape).astype(aval.dtype)
                elif missing := [x for x in self._makers[value].inputs if x not in found]:
                    pending += missing
                else:
                    step = self._makers[value]
                    made = step.on_host(*(found[x] for x in step.inputs))
                    found.update(zip(step.outputs, made, strict=True))
            return found[wanted]

        return values


def _pays(array: Quadratic, rows: int) -> bool:
    terms = [*array.linear, *(term for square in array.squares for term in square.terms)]
    widths = [_width(square.terms) for square in array.squares]
    work = rows * sum(term.work for term in terms)
    return bool(widths) and max(widths) < rows and _ENTRY_WORK * sum(n**2 for n in widths) < work


def _width(terms: Sequence[Term]) -> int:
    return sum(term.width for term in terms)


def _blocks(rows: int, width: int) -> list[slice]:
    size = max(_BLOCK_NUMBERS // max(width, 1), 4 * width)
    return [slice(first, min(first + size, rows)) for first in range(0, rows, size)]


def _columns(terms: Sequence[Term], values: Values, rows: slice) -> np.ndarray:
    none = np.zeros((0, rows.stop - rows.start))
    return np.vstack([none, *(term.columns(values, rows).T for term in terms)]).T


def _factorised(square: Square, values: Values, rows: int) -> tuple[float, Array, Any]:
    """The sign is NaN if the weights have both, which no one square can sum."""
    width, signs = _width(square.terms), set[float]()
    factor = np.zeros((0, width))
    for block in _blocks(rows, width):
        weights, columns = square.weights(values, block), _columns(square.terms, values, block)
        signs.update(np.unique(np.sign(weights[weights != 0])).tolist())
        columns = np.where(weights == 0, 0, abs(weights) ** 0.5 * columns)
        stacked = np.hstack([factor.T, columns.T]).T  # by columns, as LAPACK wants it
        factor = scipy.linalg.qr(stacked, overwrite_a=True, mode="r", check_finite=False)[0][:width]
    return np.nan if len(signs) > 1 else sum(signs, 0.0), factor, factor.any(axis=0)


def _total(array: Quadratic, values: Values, statistics: PyTree) -> Array:
    totals, factors = statistics
    xp = namespace(totals)

    def coefficients(terms: Sequence[Term], read: Array) -> Array:
        """One that no row reads may be infinite, and must not make NaN of its column of zeros."""
        parts = [xp.asarray(term.coefficients(values), totals.dtype).ravel() for term in terms]
        return xp.where(read, xp.concatenate(parts), 0)

    total: Any = xp.sum(totals * coefficients(array.linear, totals != 0)) if array.linear else 0
    for square, (sign, factor, read) in zip(array.squares, factors, strict=True):
        own = coefficients(square.terms, read != 0)
        total += sign * square.factor(values) * xp.sum(dot(own, factor, transposed=True) ** 2)
    return total

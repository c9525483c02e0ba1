"""Look once at each of the user's functions, for slips that JAX lets through.

An entry point opens an `Inspection` with its data. Every function that is called while its
program is traced is traced once more by itself. The cache keeps these traces with the program,
so that new data are inspected although nothing is compiled.
"""

import contextlib
from collections.abc import Hashable, Sequence
from typing import Any, NoReturn, Self

import jax
import numpy as np

from manychains.tracing import calls
from manychains.tracing.calls import Call, Calls, Source
from manychains.tracing.evaluation import Value, can_slip, known, slips_of_value, telling_rows
from manychains.tracing.fingerprints import checksum
from manychains.tracing.jaxprs import shape_of, variables_read
from manychains.tracing.slips import Slip, slips_of_form
from manychains.utils import precision
from manychains.utils.arrays import as_data
from manychains.utils.context import setting
from manychains.utils.problems import Problem
from manychains.utils.pytrees import PyTree

_FROZEN = (
    "computes something else each time that it is traced, as it does if it takes random numbers "
    "from NumPy or Python. JAX traces it once, so every call would get the same ones. Draw with "
    "jax.random from the key that it is given; if it gets no key, draw beforehand"
)
_COARSE = (
    "There may be too little precision: {} values that are very large, very small or far from 0 "
    "beside their spread, of which float32 keeps few digits. {}, or subtract a nearby origin first."
)


class Inspection:
    """Within `with`, a slip is an error or adds a problem to `doubts`.

    A function of one "row" gets those of `series`, or else of the data.
    """

    def __init__(self, data: PyTree = None, name: str = "data", series: PyTree = None) -> None:
        self.data = as_data(data, name)
        self.calls: Calls = {}
        self._series = self.data if series is None else series
        self._found: dict[str, Problem] = {}  # by the slip's sentence, so that each is said once
        self._read: dict[int, Value] = {}  # the arrays that the functions read, by their ids
        self._refusal: ValueError | None = None

    def __enter__(self) -> Self:
        self._exits = contextlib.ExitStack()
        self._exits.enter_context(calls.unrecorded())
        self._exits.enter_context(setting(calls.inspector, self))
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._exits.close()
        if self._refusal is not None and error is not self._refusal:
            raise self._refusal from None  # a kernel took it for a fault that it could get round

    def refuse(self, message: str) -> NoReturn:
        self._refusal = ValueError(message)
        raise self._refusal

    @property
    def doubts(self) -> tuple[Problem, ...]:
        return *self._found.values(), *self._rounding()

    def _rounding(self) -> list[Problem]:
        """A screen of the numbers that are held in float32, which by default are none."""
        if precision.chosen() is precision.Precision.SINGLE:
            held = [*self._read.values()]
            doubt = _COARSE.format("the data hold", 'Leave out dtype="float32"')
        else:
            held = [x for call in self.calls.values() for x in call.trace.rounded]
            whose = "a function that can be traced only in 32 bits captures"
            doubt = _COARSE.format(whose, "Give them as data=")
        coarse = any(map(precision.is_coarse_in_float32, known(held)))
        return [Problem("rounding", doubt)] if coarse else []

    def _rows(self) -> list[list[Value]]:
        leaves = known(jax.tree.leaves(self._series))
        lengths = {len(x) if x.ndim else 0 for x in leaves if x is not None}
        if len(lengths) != 1 or 0 in lengths:
            return [[]]
        chosen = telling_rows(leaves, lengths.pop(), 2)
        return [known([x if x is None else x[row] for x in leaves]) for row in chosen]

    def look_at(self, key: Hashable, call: Call, given: Sequence[Any] | None = None) -> None:
        self.calls[key] = call
        if not call.repeats:
            self.refuse(f"{call.name} {_FROZEN}")
        data = known(jax.tree.leaves(self.data))
        by_row = any(source and source[0] == "row" for source in call.sources)
        shapes = [shape_of(x) for x in call.program.jaxpr.invars]

        def value(source: Source | None, shape: tuple[int, ...], row: list[Value]) -> Value:
            leaves = [] if source is None else row if source[0] == "row" else data
            leaf = leaves[source[1]] if source and source[1] < len(leaves) else None
            return leaf if getattr(leaf, "shape", None) == shape else None

        cases = [
            [value(*pair, row) for pair in zip(call.sources, shapes, strict=True)]
            for row in (self._rows() if by_row else [[]])
        ]
        if precision.chosen() is precision.Precision.SINGLE:
            self._note_what_is_read(call, given)
        for slip in _slips(call, cases if given is None else [known(given)]):
            if slip.fatal:
                self.refuse(f"{call.name} {slip.sentence}")
            self._found.setdefault(
                slip.sentence, Problem(slip.code, f"{call.name} {slip.sentence}.")
            )

    def _note_what_is_read(self, call: Call, given: Sequence[Any] | None) -> None:
        """A table may hold large numbers, such as identifiers, that no function reads."""
        wholes = {"data": self.data, "row": self._series}
        leaves = {(k, i): x for k in wholes for i, x in enumerate(jax.tree.leaves(wholes[k]))}
        inputs = given or [leaves.get(source) for source in call.sources]  # type: ignore[arg-type]
        used = variables_read(call.program.jaxpr)
        pairs = zip(call.program.jaxpr.invars, inputs, strict=True)
        arrays = [*call.program.consts, *(x for name, x in pairs if name in used)]
        self._read |= {id(x): x for x in arrays}


def _slips(call: Call, cases: Sequence[Sequence[Value]]) -> list[Slip]:
    """Each of `cases` has the leaves of the arguments, as far as they are known."""
    jaxpr, findings = call.program.jaxpr, call.findings
    if "form" not in findings:
        findings["form"] = list(slips_of_form(jaxpr)), can_slip(jaxpr)
    of_form, depends_on_values = findings["form"]
    if not depends_on_values:
        return of_form
    mark = tuple(checksum(x) if isinstance(x, np.ndarray) else None for c in cases for x in c)
    if (latest := findings.get("values")) is None or latest[0] != mark:
        constants = known(call.program.consts)
        found = (list(slips_of_value(jaxpr, [*constants, *case])) for case in cases)
        findings["values"] = latest = mark, next(filter(None, found), [])
    return of_form + latest[1]

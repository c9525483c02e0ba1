"""A slip in a user's function, and those that its trace shows whatever the data."""

import itertools
import os
import types
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxprs_in_params

from manychains.tracing.jaxprs import JAX, equations, interpret, shape_of
from manychains.tracing.traces import LIBRARIES
from manychains.utils.numerics import is_key
from manychains.utils.problems import PACKAGE

# JAX's own algorithms, which rely on what would be slips in a model.
_ALGORITHMS = ("lax_numpy.py", "setops.py", "sorting.py", "random", "scipy")
# Our files that call the user's function, which may be one of JAX's, such as `jnp.sum`.
_CALLERS = ("widening.py", "functions.py")
_DRAWS = {"random_bits", "random_gamma", "threefry2x32"}


class Slip(NamedTuple):
    """`sentence` follows the function's name. A `fatal` slip is an error, and any other a doubt."""

    code: str
    sentence: str
    fatal: bool = False
    length: int = 0  # of the axis on which an index strays


class Site(NamedTuple):
    """Where a step was written."""

    place: str  # such as " (model.py, line 3)"
    borrowed: bool  # it belongs to an algorithm of JAX's or ours
    has_mode: bool  # its author has said what an index out of range is to mean
    mapped: bool = False  # `vmap` made it of another step

    @classmethod
    def of(cls, equation: JaxprEqn) -> "Site":
        traceback: Any = equation.source_info.traceback
        frames = [] if traceback is None else traceback.frames
        files = [frame.file_name for frame in frames]
        within = [*itertools.takewhile(lambda file: file.startswith(JAX), files)]
        if len(within) == len(files):
            return cls("", False, False)
        author = files[len(within)]
        borrowed = (author.startswith(PACKAGE) and not author.endswith(_CALLERS)) or any(
            word in file.removeprefix(JAX) for file in within for word in _ALGORITHMS
        )
        own = next((frame for frame in frames if not frame.file_name.startswith(LIBRARIES)), None)
        place = f" ({os.path.basename(own.file_name)}, line {own.line_num})" if own else ""
        code: types.CodeType = traceback.raw_frames()[0][len(within)]
        has_mode = any(mode in code.co_consts for mode in ("clip", "drop", "fill"))
        return cls(place, borrowed, has_mode, any(file.endswith("batching.py") for file in within))


class _Form(NamedTuple):
    """What is known of an array."""

    sources: frozenset[Var] = frozenset()  # the inputs on which it depends
    column: bool = False  # it has a last axis of 1 that the function did not add
    row: bool = False  # it is a vector that was given a first axis
    clash: JaxprEqn | None = None  # it is a square, made here of such a column and such a row


def slips_of_form(jaxpr: Jaxpr) -> Iterator[Slip]:
    """A key that is passed over for a fixed one, and a column broadcast against a vector."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    summed: list[JaxprEqn] = []
    forms = [_Form(frozenset([x]), _is_column(shape_of(x))) for x in inputs]
    outputs = _follow(jaxpr, forms, summed)

    keys = {x for x in jaxpr.invars if is_key(x.aval)}
    ignored = keys and not any(keys & form.sources for form in outputs)
    if ignored and any(equation.primitive.name in _DRAWS for equation in equations(jaxpr)):
        yield Slip(
            "fixed_key",
            "draws with a fixed key and ignores the one that it is given, so every call gets the "
            "same random numbers. Draw from the key that is its first argument",
            fatal=True,
        )
    for clash in [*summed, *(form.clash for form in outputs if form.clash is not None)][:1]:
        n = shape_of(clash.outvars[0])[0]
        yield Slip(
            "broadcast",
            f"broadcasts a column of shape ({n}, 1) against a vector of shape ({n},)"
            f"{Site.of(clash).place}, which pairs every row with every other. Flatten the column "
            "with .ravel(); if all pairs are meant, make it inside the function with x[:, None]",
        )


def _follow(jaxpr: Jaxpr, inputs: Sequence[_Form], summed: list[JaxprEqn]) -> list[_Form]:
    """The forms of the outputs. A clash whose entries are all added up goes into `summed`.

    One that is factorised, multiplied or reduced along one axis is a matrix on purpose.
    """

    def step(equation: JaxprEqn, known: list[_Form | None]) -> list[_Form]:
        given, name = [form or _Form() for form in known], equation.primitive.name
        sources = frozenset[Var]().union(*(form.sources for form in given))
        results = [_form_of(equation, x, given, sources) for x in equation.outvars]
        for inner in jaxprs_in_params(equation.params):
            passed = given[name == "cond" :]
            if len(inner.invars) == len(passed):
                made = _follow(inner, passed, summed)
                if name not in ("scan", "while", "cond") and len(made) == len(results):
                    # JAX traces its own functions once, so their steps bear another call's line.
                    own = JAX in (inner.debug_info.func_src_info or "")
                    old = [form.clash for form in passed]
                    results = [
                        x._replace(clash=equation) if own and x.clash and x.clash not in old else x
                        for x in made
                    ]
        if name == "reduce_sum" and given[0].clash and not shape_of(equation.outvars[0]):
            summed.append(given[0].clash)
        return results

    return [form or _Form() for form in interpret(jaxpr, inputs, step, lambda *_: None)]


def _form_of(equation: JaxprEqn, result: Var, given: list[_Form], sources: frozenset[Var]) -> _Form:
    name, shape = equation.primitive.name, shape_of(result)
    if len(shape) < 2 or not given:
        return _Form(sources)
    shapes = [shape_of(x) for x in equation.invars]
    if name in ("broadcast_in_dim", "reshape") and len(shapes[0]) == 1:
        along_rows = tuple(equation.params.get("broadcast_dimensions", (1,))) == (1,)
        return _Form(sources, row=along_rows and shape[1:] == shapes[0] != (1,))
    if _is_column(shape):
        return _Form(sources, name == "slice" or any(form.column for form in given))
    entrywise = len(shape) == 2 and all(size in (1, shape[1]) for one in shapes for size in one)
    if not entrywise or name in ("dot_general", "transpose", "cholesky", "triangular_solve", "lu"):
        return _Form(sources)
    wide = [form for form, one in zip(given, shapes, strict=True) if max(one, default=1) > 1]
    clash = next((form.clash for form in wide if form.clash), None)
    pairs = itertools.product((x for x in wide if x.column), (x for x in wide if x.row))
    # An array set against itself gives its pairwise differences.
    if clash is None and any(column.sources != row.sources for column, row in pairs):
        clash = equation
    column, row = (bool(wide) and all(getattr(x, kind) for x in wide) for kind in ("column", "row"))
    return _Form(sources, column, row, clash)


def _is_column(shape: tuple[int, ...]) -> bool:
    return len(shape) > 1 and shape[-1] == 1

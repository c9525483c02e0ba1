"""Edges that move with what is differentiated: of the support, and jumps in a function.

Mass crosses such an edge as it moves, which no weight, score or path can show. So a derivative
that would miss it is refused: by an error where values are known, and under `jit` by being NaN.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from manychains.tracing.derivatives import is_differentiated
from manychains.tracing.jaxprs import CALLS, AnyJaxpr, called, equations, has_own_rule, interpret
from manychains.tracing.traces import traced_as_is
from manychains.utils.numerics import is_floating
from manychains.utils.problems import Problem
from manychains.utils.pytrees import PyTree, T, first_chain, is_traced

MOVING_SUPPORT = Problem(
    "moving_support",
    "The support of the density moves with what is being differentiated, and the derivative would "
    "miss the mass that crosses its edge. Write the model in parameters whose support is fixed, "
    "such as x / bound in place of x.",
    "error",
)
MOVING_JUMP = Problem(
    "moving_jump",
    "A jump in f or in the density, as at x < threshold, moves relative to the draws with what is "
    "being differentiated, and the derivative would miss the mass that crosses it. Smooth the jump "
    "with jax.nn.sigmoid; or keep it fixed, in x - threshold, and move the density instead: "
    'mc.posterior_mean is right for that, as is mc.path_mean with estimator="score".',
    "error",
)

_STEPPED = {"lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "rem", "argmax", "argmin"}
_HALVINGS = 14  # of a path between draws, after which a kink is 2^-14 of what it was
_LEAST_JUMP, _ROUNDINGS = 0.01, 64  # of a function's spread over the draws; and of its size
_EVEN_DRAWS, _MOST_COORDINATES = 64, 32  # with the two extremes of each: 128 draws at most
# Relative to each value. The small one is for a support that is narrow beside its distance from 0.
_NUDGES = (-3e-2, -1e-4, 1e-4, 3e-2)
_SHOVE = 1e3  # for a threshold that is tiny beside the spread of the draws


def evenly_spaced(count: int, most: int = _EVEN_DRAWS) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).astype(np.int32)


class Edges(NamedTuple):
    doubts: dict[Problem, jax.Array]
    slope: jax.Array  # zero, with a NaN derivative in whatever moves an edge


def with_edges(result: T, field: str, *found: Edges) -> T:
    """Refuse the derivative of one field of a result, if any edge was `found` to move."""
    doubts, value = dict(result._doubts), getattr(result, field)  # type: ignore[attr-defined]
    for edges in found:
        doubts |= {why: doubts.get(why, False) | flag for why, flag in edges.doubts.items()}
        value = jax.tree.map(lambda x, edges=edges: x + edges.slope.astype(x.dtype), value)
    return dataclasses.replace(result, _doubts=doubts, **{field: value})  # type: ignore[type-var]


def moving_support(logdensity: Callable[[PyTree], jax.Array], draws: PyTree) -> Edges:
    """Whether nudging an input that is differentiated rules out some of the draws, but not all.

    The inputs are the data and whatever else the density captures. A nudge that rules out every
    draw has only made the input invalid.
    """
    program = jax.make_jaxpr(lambda x: logdensity(x))(first_chain(draws))
    places = [i for i, x in enumerate(program.consts) if is_traced(x) and is_floating(x)]
    if not places:
        return Edges({}, jnp.zeros(()))
    varying = jnp.stack([is_differentiated(program.consts[place]) for place in places])
    inputs, draws = lax.stop_gradient((program.consts, draws))

    def search() -> jax.Array:
        points = jax.tree.leaves(_outlying(draws))

        def inside(which: jax.Array, nudge: jax.Array) -> jax.Array:
            nudged = _nudged(inputs, places, which, nudge)

            def log_p(point: list[jax.Array]) -> jax.Array:
                return jax.core.eval_jaxpr(program.jaxpr, nudged, *point)[0]

            return jnp.isfinite(lax.map(log_p, points))

        def moves(which: jax.Array) -> jax.Array:
            rows = lax.map(lambda nudge: inside(which, nudge), jnp.array((0, *_NUDGES)))
            return jnp.any(jnp.any(rows[:1] & ~rows, axis=1) & jnp.any(rows, axis=1))

        return _for_varying(moves, varying)

    flags = lax.cond(jnp.any(varying), search, lambda: jnp.zeros_like(varying))
    return _edges(MOVING_SUPPORT, flags, [program.consts[place] for place in places])


def moving_jumps(
    function: Callable[[PyTree], PyTree], draws: PyTree, follow: bool = False
) -> Edges:
    """Whether `function` jumps between the draws, at a place that a differentiated input moves.

    If derivatives `follow` the draws, those move too, and cross even a jump that is fixed. Only
    a function that compares or rounds is searched, since most that do are continuous all the same.
    """
    program, _ = traced_as_is(function, jax.eval_shape(first_chain, draws))
    values = [*program.consts, *jax.tree.leaves(draws)]
    reals = {i for i, x in enumerate(values) if is_floating(x)}
    own = reals - set(range(len(program.consts)))
    steps: list[set[int]] = []
    _compared(program, [{i} & reals for i in range(len(values))], steps)
    places = set().union(*(inputs for inputs in steps if inputs & own)) - (set() if follow else own)
    if not (moving := [place for place in sorted(places) if is_traced(values[place])]):
        return Edges({}, jnp.zeros(()))
    varying = jnp.stack([is_differentiated(values[place]) for place in moving])
    constants, draws = lax.stop_gradient((program.consts, draws))

    def row(point: Sequence[jax.Array], constants: Sequence[jax.Array] = constants) -> jax.Array:
        results = jax.core.eval_jaxpr(program.jaxpr, constants, *point)
        return jnp.concatenate([jnp.ravel(x) * 1.0 for x in results])

    def search() -> jax.Array:
        ends, least = _closing_in(row, jax.tree.leaves(_outlying(draws)))

        def gaps(constants: Sequence[jax.Array]) -> jax.Array:
            each = lax.map(lambda pair: jax.vmap(lambda x: row(x, constants))(pair), ends)
            return jnp.abs(each[:, 0] - 2 * each[:, 1] + each[:, 2]) / least

        before = gaps(constants)
        found = jnp.isfinite(before) & (before > 1)

        def leaves(which: jax.Array, nudge: jax.Array) -> jax.Array:
            """Whether a jump has gone from its place once one of the inputs is nudged."""
            after = gaps(_nudged(constants, moving, which, nudge))
            return jnp.any(found & (after < _LEAST_JUMP * before))

        def moves(which: jax.Array) -> jax.Array:
            return lax.map(lambda nudge: leaves(which, nudge), jnp.array((*_NUDGES, _SHOVE))).any()

        is_draw = np.isin(moving, list(own))
        return jnp.where(
            is_draw, found.any(), _for_varying(moves, varying & ~is_draw & found.any())
        )

    flags = lax.cond(varying.any(), search, lambda: jnp.zeros_like(varying))
    return _edges(MOVING_JUMP, varying & flags, [values[place] for place in moving])


def _nudged(
    inputs: Sequence[jax.Array], places: Sequence[int], which: jax.Array, nudge: jax.Array
) -> list[jax.Array]:
    """With the input at `places[which]` changed by that share of itself, or of 1 if it is 0."""
    nudged = list(inputs)
    for number, place in enumerate(places):
        if place < len(inputs):
            value = inputs[place]
            size = jnp.where(number == which, nudge, 0).astype(value.dtype)
            nudged[place] = value + size * jnp.where(value == 0, 1, jnp.abs(value))
    return nudged


def _for_varying(test: Callable[[jax.Array], jax.Array], varying: jax.Array) -> jax.Array:
    each = jnp.arange(len(varying))
    return lax.map(lambda i: lax.cond(varying[i], test, lambda _: False, i), each)


def _compared(program: AnyJaxpr, inputs: list[set[int]], found: list[set[int]]) -> list[set[int]]:
    """The inputs on which each result depends. Those that each comparison reads go into `found`."""

    def step(equation: JaxprEqn, known: list[set[int] | None]) -> list[set[int]]:
        given, name = [own or set() for own in known], equation.primitive.name
        results = [set[int]().union(*given)] * len(equation.outvars)
        if name == "stop_gradient":
            return [set()]
        if name in CALLS and not has_own_rule(equation, trusted=()):
            return _compared(called(equation), given, found)
        if name not in CALLS and any(map(_is_step, _with_inner(equation))):
            found.extend(results[:1])
        return results

    return interpret(program, inputs, step, lambda *_: None)


def _with_inner(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    yield equation
    for inner in jaxprs_in_params(equation.params):
        yield from equations(inner)


def _is_step(equation: JaxprEqn) -> bool:
    name, arrays = equation.primitive.name, [x.aval for x in (*equation.invars, *equation.outvars)]
    truncates = name == "convert_element_type" and not is_floating(arrays[-1])  # type: ignore[arg-type]
    return (name in _STEPPED or truncates) and is_floating(arrays[0])  # type: ignore[arg-type]


def _closing_in(
    row: Callable[[Sequence[jax.Array]], jax.Array], points: list[jax.Array]
) -> tuple[list[jax.Array], jax.Array]:
    """Halve the path from each point to the next, towards the larger second difference.

    Only at a jump does that difference not vanish with the length of the path. The result is the
    ends and the middle of each last piece, and the least difference there that counts as a jump.
    """
    values = lax.map(row, points)
    spread = jnp.nanstd(jnp.where(jnp.isfinite(values), values, jnp.nan), axis=0, keepdims=True)
    least = _LEAST_JUMP * spread + _ROUNDINGS * jnp.finfo(values.dtype).eps * jnp.abs(values)

    def along(path: tuple[list[jax.Array], list[jax.Array], jax.Array]) -> list[jax.Array]:
        def at(share: jax.Array) -> list[jax.Array]:
            pairs = zip(path[0], path[1], strict=True)
            return [a + share.astype(a.dtype) * (b - a) if is_floating(a) else a for a, b in pairs]

        def halve(left: jax.Array, width: jax.Array) -> tuple[jax.Array, None]:
            rows = lax.map(lambda share: row(at(share)), left + width * jnp.linspace(0, 1, 5))
            bends = jnp.abs(rows[:3:2] - 2 * rows[1::2] + rows[2::2]) / path[2][None]
            bends = jnp.where(jnp.isfinite(bends), bends, 0).max(axis=1)
            return left + width / 2 * (bends[1] > bends[0]), None

        widths = 0.5 ** jnp.arange(_HALVINGS, dtype=float)
        left = lax.scan(halve, 0 * widths[0], widths)[0]
        return jax.vmap(at)(left + widths[-1] / 2 * jnp.linspace(0, 1, 3))

    return lax.map(along, (points, [jnp.roll(x, 1, axis=0) for x in points], least)), least


def _edges(why: Problem, flags: jax.Array, inputs: Sequence[jax.Array]) -> Edges:
    slopes = (_nan_slope_if(flag, jnp.sum(x)) for flag, x in zip(flags, inputs, strict=True))
    return Edges({why: flags.any()}, jnp.asarray(sum(slopes)))


@jax.custom_jvp
def _nan_slope_if(flag: jax.Array, value: jax.Array) -> jax.Array:
    return jnp.zeros_like(value)


@_nan_slope_if.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    flag, value = primals
    return jnp.zeros_like(value), jnp.where(flag, jnp.nan, 0).astype(value.dtype) * tangents[1]


def _outlying(draws: PyTree) -> PyTree:
    """Draws that lie furthest along some of the coordinates, and a few others."""
    leaves = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(draws) if leaf.size]
    leaves = [leaves[i] for i in evenly_spaced(len(leaves), _MOST_COORDINATES)]
    chosen = [jnp.asarray(evenly_spaced(len(leaves[0])))]
    for leaf in leaves:
        columns = leaf[:, evenly_spaced(leaf.shape[1], _MOST_COORDINATES // len(leaves))]
        chosen += [lax.argmin(columns, 0, jnp.int32), lax.argmax(columns, 0, jnp.int32)]
    indices = jnp.concatenate(chosen)
    return jax.tree.map(lambda leaf: leaf[indices], draws)

"""The methods that are one pure loop, such as `smc` and `anneal`, under `drive`.

Each is traced once, and compiled in three parts: its start, its steps and its conclusion.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from manychains.runtime.driver import Clock, drive
from manychains.tracing.cache import run_compiled
from manychains.utils.context import is_transformed, jit_is_off
from manychains.utils.pytrees import PyTree, is_traced, pytree, static


class Status(NamedTuple):
    steps: Any  # taken so far
    finished: Any
    detail: PyTree = None  # what else the progress bar shows


class Loop(NamedTuple):
    """A method, as `conclude(advance(first, None))`.

    `advance(state, most)` takes at most so many steps, or all of them if `most` is None.
    `conclude` must also make sense of a state that is not finished.
    """

    first: PyTree
    advance: Callable[[Any, Any], PyTree]
    status: Callable[[Any], Status]
    conclude: Callable[[Any], PyTree]


def run_loop(
    method: Callable[..., Loop],
    clock: Clock,
    show: Callable[[Status], None],
    *arguments: PyTree,
    **settings: object,
) -> Any:
    """The result of `method(*arguments, **settings)`, whose settings are as for `run_compiled`."""
    if is_transformed():
        return run_compiled(whole, *arguments, method=method, **settings)
    with clock.starting(method) as new:
        state, advance, conclude = run_compiled(
            begin, *arguments, known_by=whole, method=method, **settings
        )
        if new:  # so that no segment is timed with the compiler
            state, _ = jax.block_until_ready(advance(state, np.int32(0)))
    before = clock.taken

    def segment(state: PyTree, most: int) -> tuple[PyTree, int, bool]:
        state, status = advance(state, np.int32(most))
        status = jax.device_get(jax.block_until_ready(status))
        show(status)
        return state, before + int(status.steps) - clock.taken, bool(status.finished)

    if not before:
        clock.raise_if_interrupted()
    return conclude(drive(segment, state, clock))


def whole(*arguments: PyTree, method: Callable[..., Loop], **settings: object) -> PyTree:
    """The method's result, with no pause."""
    loop = method(*arguments, **settings)
    return loop.conclude(loop.advance(loop.first, None))


class Begun(NamedTuple):
    """A loop's first state, and the rest of it as compiled functions."""

    first: PyTree
    advance: Callable[[PyTree, Any], tuple[PyTree, Status]]
    conclude: Callable[[PyTree], PyTree]


def begin(*arguments: PyTree, method: Callable[..., Loop], **settings: object) -> Begun:
    """Under `jit`, this traces the whole method, once, but runs only what precedes its loop."""
    loop = method(*arguments, **settings)

    def advance(state: PyTree, most: jax.Array) -> tuple[PyTree, Status]:
        state = loop.advance(state, most)
        return state, loop.status(state)

    one = jnp.int32(1)
    first = strongly_typed(loop.first, lambda state: loop.advance(state, one))
    if jit_is_off():
        return Begun(first, advance, loop.conclude)
    return Begun(first, _detach(advance, first, one), _detach(loop.conclude, first))


def _detach(function: Callable, *examples: PyTree) -> Callable:
    """A closure that can leave `jit`: a pytree whose leaves are the traced values it captured."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)
    constants = [None if is_traced(value) else value for value in traced.consts]

    def run(captured: list[Any], *arguments: PyTree) -> PyTree:
        values = [x if y is None else y for x, y in zip(captured, constants, strict=True)]
        results = jax.core.eval_jaxpr(jaxpr, values, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, results)

    run.__name__ = function.__name__
    captured = [value if is_traced(value) else None for value in traced.consts]
    return jax.tree_util.Partial(jax.jit(run), captured)


def strongly_typed(state: PyTree, step: Callable[[PyTree], PyTree]) -> PyTree:
    """As a loop would, give each Python number in `state` the dtype that a `step` leaves it."""
    if not any(jax.typeof(leaf).weak_type for leaf in jax.tree.leaves(state)):
        return state
    return cast_like(state, jax.eval_shape(step, state))


def cast_like(tree: PyTree, example: PyTree) -> PyTree:
    def cast(leaf: Any, like: Any) -> Any:
        return lax.convert_element_type(leaf, like.dtype) if jax.typeof(leaf).weak_type else leaf

    return jax.tree.map(cast, tree, example)


@pytree
class Scan:
    """A `lax.scan` of which `steps` are done. Its `outputs` are zero beyond those."""

    steps: Any
    carry: PyTree
    outputs: PyTree
    length: int = static()

    @classmethod
    def of(cls, step: Callable, carry: PyTree, inputs: PyTree) -> Self:
        """This traces `step`, so put what is slow to trace under `jit`."""
        length = len(jax.tree.leaves(inputs)[0])
        later, row = jax.eval_shape(step, carry, jax.tree.map(lambda x: x[0], inputs))
        outputs = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), row)
        return cls(jnp.int32(0), cast_like(carry, later), outputs, length)

    def advance(self, step: Callable, inputs: PyTree, most: jax.Array | None) -> Self:
        if most is None:  # reverse mode needs a fixed length
            stop, (carry, outputs) = jnp.int32(self.length), lax.scan(step, self.carry, inputs)
            return dataclasses.replace(self, steps=stop, carry=carry, outputs=outputs)

        def record(index: jax.Array, so_far: PyTree) -> PyTree:
            def read(x: jax.Array) -> jax.Array:
                return lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False)

            def write(rows: jax.Array, x: jax.Array) -> jax.Array:
                return lax.dynamic_update_index_in_dim(
                    rows, x, index, 0, allow_negative_indices=False
                )

            carry, row = step(so_far[0], jax.tree.map(read, inputs))
            return carry, jax.tree.map(write, so_far[1], row)

        stop = self.steps + jnp.minimum(most, self.length - self.steps)
        carry, outputs = lax.fori_loop(self.steps, stop, record, (self.carry, self.outputs))
        return dataclasses.replace(self, steps=stop, carry=carry, outputs=outputs)

    @property
    def finished(self) -> jax.Array:
        return self.steps == self.length

"""The cache of every compiled program that holds a user's function.

`jax.jit` knows a function by its identity, so after `y = new_values` in a notebook it would go
on sampling the posterior of the old `y`. This cache looks at what the function captures too. It
drops a program when one of its functions dies.
"""

import contextlib
import contextvars
import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
from jax.tree_util import PyTreeDef

from manychains.core.captures import Captures, Weak, identity, strongly
from manychains.core.inspection import Calls, remembering
from manychains.core.pytrees import PyTree, T
from manychains.core.tracing import chosen_precision, full_precision, jit_is_off

_MOST_PROGRAMS = 64
# JAX keeps its own traces of the functions given to these, whatever they have captured.
_KEPT_BY_JAX = {"scan", "while_loop", "fori_loop", "cond", "switch", "checkpoint", "remat", "jit"}


@dataclasses.dataclass
class _Entry:
    program: Any
    captures: Captures
    calls: Calls  # of the user's functions, which are inspected again with each new set of data
    watchers: list[Weak]


_programs: dict[Hashable, _Entry] = {}  # the most recently used last
_to_trace: contextvars.ContextVar[Callable] = contextvars.ContextVar("to_trace")


@contextlib.contextmanager
def cached(functions: Sequence[object], settings: Hashable, build: Callable[[], T]) -> Iterator[T]:
    """Yield what `build` made for these functions and settings, or build it anew.

    What they capture is noted on exit, since tracing may itself change it, as a counter does.
    Unless what is built holds them `weakly`, they live until newer programs push it out.
    """
    functions = list(map(strongly, functions))  # each run makes stand-ins of its own
    modes = jax.enable_x64.value, str(jax.default_device.value), jit_is_off(), chosen_precision()
    key = tuple(map(identity, functions)), settings, modes
    entry = _programs.pop(key, None)
    if entry is not None and entry.captures.differs(now := Captures(functions)):
        entry = None
        if now.names & _KEPT_BY_JAX or now.has_jit:
            jax.clear_caches()
    calls = {} if entry is None else entry.calls
    with remembering(calls):
        yield (program := build() if entry is None else entry.program)
    if entry is None:
        forget = functools.partial(_programs.pop, key)
        watchers = [Weak(function, forget) for function in functions if callable(function)]
        entry = _Entry(program, Captures(functions), calls, watchers)
    _programs[key] = entry
    for oldest in list(_programs.copy())[:-_MOST_PROGRAMS]:
        _programs.pop(oldest, None)


def static_parts(tree: PyTree) -> list[Callable]:
    """The functions in the static fields of a pytree, such as a kernel's conditionals."""
    return _split(jax.tree.structure(tree))[1]


def _split(structure: PyTreeDef) -> tuple[Hashable, list[Callable]]:
    """A pytree's structure without its functions, and those. They may not be hashable."""
    form: list[Hashable] = []
    functions: list[Callable] = []
    pending = [structure]
    while pending:
        node = pending.pop()
        kind, labels = node.node_data() or (None, ())
        labels = labels if isinstance(labels, tuple | list) else (labels,)
        functions += filter(callable, labels)
        form.append((kind, node.num_nodes, _Labels(None if callable(x) else x for x in labels)))
        pending += node.children()
    return tuple(form), functions


class _Labels(tuple):
    """As in JAX, static fields need only be comparable."""

    def __hash__(self) -> int:
        return len(self)


def run_compiled(program: Callable[..., T], *arguments: PyTree, **settings: object) -> T:
    """Call `program` under `jit`, with static `settings`, which may be the user's functions."""
    arrays, structure = jax.tree.flatten(jax.device_put(arguments) if jit_is_off() else arguments)
    form, functions = _split(structure)
    values, names = jax.tree.flatten(settings, is_leaf=callable)
    functions += filter(callable, values)
    plain = tuple(None if callable(value) else value for value in values)
    shapes = tuple(getattr(array, "shape", ()) for array in arrays)

    def build() -> Callable:
        def run(*arrays: jax.Array) -> PyTree:
            with full_precision():
                return _to_trace.get()(arrays)  # so that JAX's caches never hold the functions

        run.__name__ = program.__name__
        return jax.jit(run)

    token = _to_trace.set(
        lambda arrays: program(*jax.tree.unflatten(structure, arrays), **settings)
    )
    try:
        with cached(functions, (program, form, shapes, names, plain), build) as run:
            return run(*arrays)
    finally:
        _to_trace.reset(token)


def compiled(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` by way of this cache, for a function whose last arguments are the `static` ones."""

    def decorate(program: Callable[..., T]) -> Callable[..., T]:
        count = len(inspect.signature(program).parameters) - len(static)

        @functools.wraps(program)
        def run(*arguments: PyTree) -> T:
            settings = dict(zip(static, arguments[count:], strict=True))
            return run_compiled(program, *arguments[:count], **settings)

        return run

    return decorate

"""The cache of every compiled program that holds a user's function.

`jax.jit` knows a function by its identity, so after `y = new_values` in a notebook it would go
on sampling the posterior of the old `y`. Before this cache serves a program, it traces the user's
functions afresh and compares what they compute. It drops a program when one of them dies.
"""

import contextlib
import contextvars
import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef

from manychains.tracing.calls import Calls, recording, unrecorded
from manychains.tracing.fingerprints import Fingerprint, fingerprint
from manychains.tracing.traces import abstract, afresh, chosen_precision, traced_as_is
from manychains.utils import precision
from manychains.utils.context import jit_is_off, setting
from manychains.utils.pytrees import PyTree, T
from manychains.utils.weak import Weak, identity, strongly

_MOST_PROGRAMS = 64
_METHODS = "step", "update", "log_prob"  # of a kernel, an adapter and a distribution
_UNCHANGING = "manychains.", "numpyro.", "builtins"  # whose classes read nothing of the user's


@dataclasses.dataclass
class _Entry:
    program: Any
    calls: Calls  # of the user's functions, which are inspected again with each new set of data
    whole: Fingerprint | None  # of all the program, if those calls are not all of the user's code
    watchers: list[Weak]


class Code(NamedTuple):
    """The user's code in a program: functions, and whether classes of their own hold more."""

    functions: Sequence[object]
    has_classes: bool = False


_programs: dict[Hashable, _Entry] = {}  # the most recently used last
_to_trace: contextvars.ContextVar[Callable] = contextvars.ContextVar("to_trace")


@contextlib.contextmanager
def cached(
    code: Code, settings: Hashable, build: Callable[[], T], trace: Callable[[], ClosedJaxpr]
) -> Iterator[T]:
    """Yield what `build` made for this code and these settings, or build it anew.

    Tracing the functions alone is quick. But that misses code which does not pass through `call`,
    such as a kernel of the user's, so where there is some, `trace` must show all that is run.
    Unless what is built holds the functions `weakly`, they live until newer programs push it out.
    """
    if jit_is_off():
        yield build()
        return
    functions = [strongly(x) for x in code.functions]  # each run makes stand-ins of its own
    modes = precision.current(), str(jax.default_device.value), chosen_precision()
    key = tuple(map(identity, functions)), settings, modes
    whole = functools.cache(lambda: _fingerprint_of(trace))
    if (entry := _programs.pop(key, None)) is not None and not _is_current(entry, whole):
        entry = None
    calls = {} if entry is None else entry.calls
    with recording(calls):
        yield (program := build() if entry is None else entry.program)
    if entry is None:
        own, seen = list(filter(callable, functions)), {x.function.identity for x in calls.values()}
        unseen = code.has_classes or any(identity(x) not in seen for x in own if not _is_ours(x))
        watchers = [Weak(x, functools.partial(_programs.pop, key)) for x in own]
        entry = _Entry(program, calls, whole() if unseen else None, watchers)
    _programs[key] = entry
    for oldest in list(_programs.copy())[:-_MOST_PROGRAMS]:
        _programs.pop(oldest, None)


def _is_current(entry: _Entry, whole: Callable[[], Fingerprint]) -> bool:
    if entry.whole is not None:
        return entry.whole == whole()
    return all(call.is_current() for call in entry.calls.values())


def _fingerprint_of(trace: Callable[[], ClosedJaxpr]) -> Fingerprint:
    try:
        with unrecorded(), afresh():
            return fingerprint(trace())
    except Exception:  # what cannot be read equals nothing
        return Fingerprint("", [object()])


def _is_ours(function: object) -> bool:
    """Whether it is one of the library's own functions, and captures nothing."""
    if not inspect.isfunction(function) or function.__closure__:
        return False
    return function.__module__.startswith("manychains.")


def code_in(tree: PyTree, *functions: object) -> Code:
    """Those `functions`, and the code in the static fields and the classes of a pytree."""
    found = _split(jax.tree.structure(tree))[1]
    return Code([*functions, *found.functions], found.has_classes)


def _split(structure: PyTreeDef) -> tuple[Hashable, Code]:
    """A pytree's structure without its functions, and those. They may not be hashable."""
    form: list[Hashable] = []
    functions: list[Callable] = []
    pending, has_classes = [structure], False
    while pending:
        node = pending.pop()
        kind, labels = node.node_data() or (None, ())
        labels = labels if isinstance(labels, tuple | list) else (labels,)
        functions += filter(callable, labels)
        form.append((kind, node.num_nodes, _Labels(None if callable(x) else x for x in labels)))
        if kind is not None and not kind.__module__.startswith(_UNCHANGING):
            has_classes |= any(hasattr(kind, name) for name in _METHODS)
        pending += node.children()
    return tuple(form), Code(functions, has_classes)


class _Labels(tuple):
    """As in JAX, static fields need only be comparable."""

    def __hash__(self) -> int:
        return len(self)


def run_compiled(
    program: Callable[..., T], *arguments: PyTree, known_by: Any = None, **settings: object
) -> T:
    """Call `program` under `jit`, with static `settings`, which may be the user's functions.

    If it leaves some of its work for later, it is `known_by` another that does it all.
    """
    arguments = precision.in_working_dtype(arguments)
    arrays, structure = jax.tree.flatten(jax.device_put(arguments) if jit_is_off() else arguments)
    form, code = _split(structure)
    values, names = jax.tree.flatten(settings, is_leaf=callable)
    code = code._replace(functions=[*code.functions, *filter(callable, values)])
    plain = tuple(None if callable(value) else value for value in values)
    shapes = tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in arrays)

    def on_arrays(function: Callable) -> Callable:
        return lambda arrays: function(*jax.tree.unflatten(structure, arrays), **settings)

    def build() -> Callable:
        def run(*arrays: jax.Array) -> PyTree:
            with afresh():
                return _to_trace.get()(arrays)  # so that JAX's caches never hold the functions

        run.__name__ = program.__name__
        return jax.jit(run)

    def trace() -> ClosedJaxpr:
        return traced_as_is(on_arrays(known_by or program), abstract(arrays))[0]

    key: Any = program, form, shapes, names, plain
    with setting(_to_trace, on_arrays(program)), cached(code, key, build, trace) as run:
        return run(*arrays)


def compiled(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` by way of this cache, for a function whose last arguments are the `static` ones."""

    def decorate(program: Callable[..., T]) -> Callable[..., T]:
        count = len(inspect.signature(program).parameters) - len(static)

        @functools.wraps(program)
        def run(*arguments: PyTree) -> T:
            settings: dict[str, Any] = dict(zip(static, arguments[count:], strict=True))
            return run_compiled(program, *arguments[:count], **settings)

        return run

    return decorate

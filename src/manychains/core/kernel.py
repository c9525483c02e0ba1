"""The protocol that every kernel follows."""

import dataclasses
import enum
from collections.abc import Callable
from types import GenericAlias
from typing import TYPE_CHECKING, Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from manychains.core.info import Info
from manychains.core.random import with_suitable_key
from manychains.core.target import Target
from manychains.utils.numerics import Array, is_floating
from manychains.utils.precision import in_working_dtype
from manychains.utils.pytrees import PyTree, is_traced, pytree, static

if TYPE_CHECKING:
    from typing import Generic
else:  # as a base, the real one would forbid `class Mine(Generic[T], Kernel)`

    class Generic:
        __class_getitem__ = classmethod(GenericAlias)


S = TypeVar("S")  # a kernel's state
# A setting is annotated as `step` sees it, and is this until `prepare` or warm-up fills it in.
UNSET: Any = None


@pytree
class State:
    """Where one chain is, and the log density there."""

    position: PyTree
    logdensity: jax.Array | None = None


class Role(enum.IntEnum):
    """What a kernel does to a leaf of the position. Of several kernels, the greatest holds."""

    FIXED = 0  # never changes it
    UPDATED = 1  # changes it within its dtype
    REAL = 2  # gives it fractional values, so an integer start is promoted
    FREE = 3  # moves it anywhere within its constraint, so starts may be spread too
    WHOLE = 4  # moves it among whole numbers, so a float start is rounded to an integer


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Kernel(Generic[S]):
    """A Markov transition, written for one chain.

    A subclass is made a frozen dataclass and a pytree: its fields are leaves that `grad` reaches
    and that may change without compiling again, unless marked `static()`. It must define `step`.
    Its state may be any pytree with a `position`.
    """

    def __init_subclass__(cls) -> None:
        pytree(cls)
        cls.__repr__ = Kernel.__repr__  # type: ignore[method-assign]

    def init(self, key: jax.Array, position: PyTree, target: Target) -> S:
        """The state of a chain that starts at `position`."""
        return self.refresh(UNSET, position, target)

    def refresh(self, state: S, position: PyTree, target: Target) -> S:
        """Recompute what `state` caches, after something else changed the position or target."""
        return State(position, target(position))  # type: ignore[return-value]

    def step(self, key: jax.Array, state: S, target: Target) -> tuple[S, Info]:
        """One transition: the next state, and a dict of numbers that describe the step."""
        raise NotImplementedError(f"{type(self).__name__} must define step(key, state, target)")

    def prepare(self, position: PyTree, target: Target) -> Self:
        """Check the settings against the position's shapes, and fill in those left as None."""
        return self

    def roles(self, position: PyTree, target: Target) -> PyTree:
        """A `Role` for each leaf. By default, a trial step shows whether integers stay whole."""
        if all(is_floating(leaf) for leaf in jax.tree.leaves(position)):
            return jax.tree.map(lambda _: Role.UPDATED, position)

        def move(key: jax.Array) -> PyTree:
            with jax.numpy_dtype_promotion("standard"):
                state: PyTree = self.step(key, self.init(key, position, target), target)[0]
                return state.position

        moved = jax.eval_shape(lambda: with_suitable_key(move, jax.random.key(0)))
        return jax.tree.map(lambda leaf: Role.REAL if is_floating(leaf) else Role.UPDATED, moved)

    def replace(self, **changes: object) -> Self:
        """A copy with other settings, which are not checked."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def __repr__(self) -> str:
        settings = (
            f"{name}={brief(value)}" for name, value in vars(self).items() if value is not None
        )
        return f"{type(self).__name__}({', '.join(settings)})"


def check_kernel(name: str, kernel: object) -> Kernel:
    if not isinstance(kernel, Kernel):
        hint = f". Call it: {getattr(kernel, '__name__', 'kernel')}()" if callable(kernel) else ""
        raise TypeError(f"{name} must be a kernel, such as mc.nuts(); got {kernel!r}{hint}")
    return in_working_dtype(kernel)


def map_kernels(change: Callable[..., Kernel], kernel: Kernel) -> Kernel:
    """Apply `change` to every kernel nested in `kernel`, innermost first, and then to it."""

    def descend(node: PyTree) -> PyTree:
        return map_kernels(change, node) if isinstance(node, Kernel) else node

    def is_child(node: object) -> bool:
        return isinstance(node, Kernel) and node is not kernel

    nodes, structure = jax.tree.flatten(kernel, is_leaf=is_child)
    nested = any(isinstance(node, Kernel) for node in nodes)
    return change(jax.tree.unflatten(structure, map(descend, nodes)) if nested else kernel)


def map_functions(change: Callable, kernel: Kernel) -> Kernel:
    """Apply `change` to each function that one of the library's own kernels holds."""

    def visit(inner: Kernel) -> Kernel:
        if not type(inner).__module__.startswith("manychains."):
            return inner
        names = [x.name for x in dataclasses.fields(inner) if x.metadata.get("static")]  # type: ignore[arg-type]
        held = {name: value for name in names if callable(value := getattr(inner, name))}
        return inner.replace(**{name: change(x) for name, x in held.items()}) if held else inner

    return map_kernels(visit, kernel)


def stack_copies(kernel: Kernel, count: int) -> Kernel:
    """Give every setting a first axis, for copies that are tuned apart."""
    xp = jnp if is_traced(kernel) else np
    return jax.tree.map(lambda leaf: xp.repeat(xp.asarray(leaf)[None], count, axis=0), kernel)


def cast(value: ArrayLike, dtype: DTypeLike) -> Array:
    """Convert a setting, on the host where possible: an eager JAX operation compiles."""
    return jnp.asarray(value, dtype) if is_traced(value) else np.asarray(value, dtype)


def in_dtype(tree: PyTree, dtype: np.dtype) -> PyTree:
    """With every leaf an array, and every float of this dtype."""

    def convert(leaf: Array) -> Array:
        leaf = (jnp if is_traced(leaf) else np).asarray(leaf)
        return leaf.astype(dtype) if is_floating(leaf) else leaf

    return jax.tree.map(convert, tree)


def brief(value: object) -> str:
    """A setting in a few characters."""
    if callable(value) and hasattr(value, "__name__"):
        return str(value.__name__)
    if not isinstance(value, np.ndarray | np.generic | jax.Array) or is_traced(value):
        return repr(value)
    if value.size > 6:
        return f"<array {'x'.join(map(str, value.shape))}>"
    text = np.array2string(np.asarray(value), separator=", ", formatter={"all": "{:.4g}".format})
    return " ".join(text.split())

"""What all distributions share: checked parameters, shapes, precision and compilation."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from typing import Any, TypeAlias, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from manychains.core.constraints import Constraint, real
from manychains.core.entry import entry_point
from manychains.core.random import fast_key
from manychains.tracing.cache import code_in, compiled
from manychains.utils.checks import check_count, check_finite, check_key
from manychains.utils.context import is_transformed
from manychains.utils.numerics import Flag
from manychains.utils.precision import in_working_dtype
from manychains.utils.pytrees import T, is_traced, static

Shape: TypeAlias = tuple[int, ...]
Parameter: TypeAlias = Any  # a number, a list of numbers or an array, perhaps traced

_BULK = 1024  # from this many draws, deriving a quicker key pays for itself


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def family(cls: type[T]) -> type[T]:
    """Like `@pytree`, but JAX rebuilds an instance without running `__post_init__`.

    A distribution's class is its own factory, so its checks must not meet the gradients and
    placeholders that JAX puts in place of leaves.
    """
    frozen: Any = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    fields = dataclasses.fields(frozen)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]

    def flatten(self: T) -> tuple[list, tuple]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in leaves]
        return children, tuple(getattr(self, name) for name in fixed)

    def unflatten(structure: tuple, children: Iterable) -> T:
        self = object.__new__(frozen)
        vars(self).update(zip(fixed + leaves, [*structure, *children], strict=True))
        return self

    jax.tree_util.register_pytree_with_keys(frozen, flatten, unflatten)
    return frozen


def public(method: Callable[..., T]) -> Callable[..., T]:
    """Like any other method of the library, it computes in float64 outside `jit`."""

    @entry_point
    @wraps(method)
    def within(self: "Distribution", *arguments: Any, **options: Any) -> T:
        return method(in_working_dtype(self), *arguments, **options)

    return within


class Distribution:
    """A subclass gives `_sample(key, shape)`, for the shape of the whole batch, and `_log_prob`."""

    @public
    def sample(
        self, key: Array, shape: int | Sequence[int] = (), *, dtype: DTypeLike | None = None
    ) -> Array:
        """Draw, from `key`, an array whose axes are `shape`, then those of the parameters.

        Outside `jit` it computes in float64, unless `dtype` is "float32".
        """
        sizes = shape if isinstance(shape, Sequence) else (shape,)
        return _draw(self, check_key(key), tuple(check_count("shape", size, 0) for size in sizes))

    @public
    def log_prob(self, x: Parameter) -> Array:
        """The log of the density or mass at `x`; minus infinity outside the support."""
        return _evaluate(self, self._as_floats(x), "_log_prob")

    def _sample(self, key: Array, shape: Shape) -> Array:
        raise NotImplementedError

    def _log_prob(self, x: Array) -> Array:
        raise NotImplementedError

    @property
    def _support(self) -> Constraint:
        """A set that holds every draw, whatever the parameters."""
        return real

    @property
    def _batch_shape(self) -> Shape:
        return np.broadcast_shapes(*map(np.shape, jax.tree.leaves(self)))

    @property
    def _dtype(self) -> np.dtype:
        return jnp.result_type(1.0, *jax.tree.leaves(self))

    def _as_floats(self, x: Parameter) -> Array:
        x = jnp.asarray(in_working_dtype(x))
        return x.astype(jnp.result_type(1.0, x, *jax.tree.leaves(self)))

    def _as_probabilities(self, p: Parameter) -> Array:
        if not is_traced(p):
            check_probabilities("p", p)
        return self._as_floats(p)

    def _check(self, **checks: Callable[[str, object], Parameter]) -> None:
        """Replace each named parameter by its checked form, and see that they broadcast."""
        for name, check in checks.items():
            given = getattr(self, name)
            value = check(name, given)
            if type(given) in (int, float):
                value = float(given)  # a Python number takes the precision of the others
            elif not jnp.issubdtype(value.dtype, jnp.floating):
                value = value * 1.0
            vars(self)[name] = value
        shapes = {name: np.shape(getattr(self, name)) for name in checks}
        try:
            np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(f"the parameters' shapes must broadcast; got {shapes}") from None

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        listed = ", ".join(f"{f.name}={getattr(self, f.name)}" for f in fields if f.repr)
        return f"{type(self).__name__}({listed})"


def _compiled(program: Callable[..., Array]) -> Callable[..., Array]:
    """`jit`, with a static last argument. The user's code goes through the cache that checks it."""
    plain, checked = jax.jit(program, static_argnums=2), compiled("setting")(program)

    def run(distribution: Distribution, array: Array, setting: object) -> Array:
        if not any(code_in(distribution)):
            return plain(distribution, array, setting)
        return (program if is_transformed() else checked)(distribution, array, setting)

    return run


@_compiled
def _draw(distribution: Distribution, key: Array, setting: Shape) -> Array:
    shape = setting + distribution._batch_shape
    return distribution._sample(fast_key(key) if math.prod(shape) >= _BULK else key, shape)


@_compiled
def _evaluate(distribution: Distribution, x: Array, setting: str) -> Array:
    return getattr(distribution, setting)(x)


def on_support(
    inside: Array, x: Array, formula: Callable[[Array], Array], safe: float | Array = 1
) -> Array:
    """`formula(x)` inside the support and -inf outside, where it sees `safe` and so yields no
    NaN gradient. A NaN `x` stays NaN."""
    outside = jnp.where(jnp.isnan(x), jnp.nan, -jnp.inf)
    return jnp.where(inside, formula(jnp.where(inside, x, safe)), outside)


def require(holds: Callable[[Parameter], Flag], rule: str) -> Callable[[str, object], Parameter]:
    """Make a check that a parameter is finite and that `holds` is true of each entry."""

    def check(name: str, value: object) -> Parameter:
        value = check_finite(name, value)
        if not is_traced(value) and not np.all(holds(value)):
            raise ValueError(f"{name} must {rule}; got {value}")
        return value

    return check


check_probabilities = require(lambda p: (p >= 0) & (p <= 1), "lie between 0 and 1")


def check_order(lower: Parameter, upper: Parameter) -> None:
    if not is_traced((lower, upper)) and not np.all(lower < upper):
        raise ValueError(f"lower must be less than upper; got {lower} and {upper}")

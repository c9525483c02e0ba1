"""Distributions from other libraries, made to pass through `jit` and to keep to their supports."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from manychains.core import constraints
from manychains.core.constraints import Constraint
from manychains.tracing.traces import afresh
from manychains.utils.checks import check_distribution
from manychains.utils.precision import in_working_dtype
from manychains.utils.pytrees import pytree, static

SIMPLEX_SLACK = float(np.finfo(np.float32).eps) ** 0.5  # in the sum of the entries

# By NumPyro's names for them.
_SUPPORTS = {
    "positive": constraints.positive,
    "nonnegative": constraints.positive,
    "unit_interval": constraints.interval(0, 1),
    "simplex": constraints.simplex,
    "corr_cholesky": constraints.correlation_cholesky,
    "circular": constraints.circular,
}


def as_pytree(name: str, distribution: Any) -> Any:
    """Check a distribution from any source, and return it in a form that `jit` accepts."""
    check_distribution(name, distribution)
    if not isinstance(distribution, _Confined) and _numpyro_support(distribution) is not None:
        distribution = _Confined(distribution)
    leaves = jax.tree.leaves(distribution)
    if all(isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float) for leaf in leaves):
        return in_working_dtype(distribution)
    sample, log_prob = (afresh()(method) for method in (distribution.sample, distribution.log_prob))
    return _Opaque(sample, log_prob, support_of(distribution))


def support_of(distribution: object) -> Constraint:
    """A set that holds every draw of what `as_pytree` returned, whatever its parameters."""
    support = getattr(distribution, "_support", None)
    return support if isinstance(support, Constraint) else constraints.real


@pytree
class _Opaque:
    """Carries a distribution that is no pytree through `jit`, which then compiles it afresh."""

    sample: Callable[..., Any] = static()
    log_prob: Callable[..., Array] = static()
    _support: Constraint = static()


@pytree
class _Confined:
    """NumPyro's `log_prob` may carry its formula on beyond the support. This one is -inf there."""

    distribution: Any

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "distribution":  # as when being copied
            raise AttributeError(name)
        return getattr(self.distribution, name)

    @property
    def _support(self) -> Constraint:
        kind, theirs = type(_numpyro_support(self.distribution)), _numpyro_constraints()
        same = (ours for name, ours in _SUPPORTS.items() if type(getattr(theirs, name)) is kind)
        return next(same, constraints.real)

    def log_prob(self, x: Array) -> Array:
        x = jnp.asarray(x)
        value, inside = self.distribution.log_prob(x), self._contains(x)
        inside = inside.all(axis=tuple(range(jnp.ndim(value), inside.ndim)))
        return jnp.where(inside, value, -jnp.inf)

    def _contains(self, x: Array) -> Array:
        """More lenient than NumPyro's own test, which the distribution's draws can fail."""
        support = _numpyro_support(self.distribution)
        if self._support == constraints.simplex:
            return jnp.all(x >= 0, axis=-1) & (jnp.abs(x.sum(axis=-1) - 1) <= SIMPLEX_SLACK)
        inside = jnp.asarray(support(x))
        for bound in ("lower_bound", "upper_bound"):
            if hasattr(support, bound) and not support.event_dim:
                inside |= x == getattr(support, bound)
        return inside


def _numpyro_constraints() -> Any:
    return sys.modules.get("numpyro.distributions.constraints")


def _numpyro_support(distribution: object) -> Any:
    """That of one of its independent parts. None if it is everything, or is not NumPyro's."""
    theirs = _numpyro_constraints()
    support = theirs and getattr(distribution, "support", None)
    if theirs is None or not isinstance(support, theirs.Constraint) or theirs.is_dependent(support):
        return None
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return None if type(support) is type(theirs.real) else support

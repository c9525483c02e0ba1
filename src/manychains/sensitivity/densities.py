"""The log densities of proposals, through which settings act on a proposal that is held fixed."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from manychains.core.target import Target
from manychains.kernels.metropolis import Metropolis
from manychains.kernels.metropolis_hastings import Independence, MetropolisHastings
from manychains.kernels.random_walk import RandomWalk
from manychains.utils.pytrees import PyTree


def has_density(kernel: Metropolis) -> bool:
    """Whether `log_proposal` knows it."""
    if isinstance(kernel, MetropolisHastings):
        return kernel.log_proposal is not None
    return isinstance(kernel, Independence)


def check_density(kernel: Metropolis) -> None:
    if not (has_density(kernel) or isinstance(kernel, RandomWalk)):
        raise ValueError(
            'estimator="score" needs random_walk, independence, or metropolis_hastings with '
            f"log_proposal; got {type(kernel).__name__}"
        )


def log_proposal(kernel: Metropolis, to: PyTree, start: PyTree, target: Target) -> jax.Array:
    if isinstance(kernel, Independence):
        return jnp.sum(kernel.distribution.log_prob(to))
    assert isinstance(kernel, MetropolisHastings) and kernel.log_proposal is not None
    own = () if kernel.parameters is None else (kernel.parameters,)
    return jnp.sum(target.call("log_proposal", kernel.log_proposal, to, start, *own))


def log_walk(kernel: RandomWalk, jump: jax.Array) -> jax.Array:
    """Up to a constant that no setting changes."""
    if kernel.increment == "uniform":
        raise ValueError('estimator="score" cannot see the edges of increment="uniform"; change it')
    scale, df = kernel.scale, 1.0 if kernel.df is None else kernel.df
    terms = (jnp.linalg.solve(scale, jump) if scale.ndim == 2 else jump / scale) ** 2
    if kernel.increment != "normal":
        log_constant = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(df) / 2
        terms = (df + 1) * jnp.log1p(terms / df) - 2 * log_constant
    return -jnp.sum(terms) / 2 - log_volume(scale, jump.size)


def log_volume(scale: jax.Array, size: int) -> jax.Array:
    return jnp.linalg.slogdet(scale)[1] if scale.ndim == 2 else size * jnp.mean(jnp.log(scale))

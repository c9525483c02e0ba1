"""Metropolis-Hastings with the user's proposal, and the independence sampler."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef

from manychains.core.kernel import State
from manychains.core.target import Target
from manychains.distributions.foreign import as_pytree
from manychains.kernels.metropolis import Metropolis, Proposal
from manychains.utils.checks import Sampleable, check_callable
from manychains.utils.numerics import is_floating
from manychains.utils.pytrees import PyTree, leaf_names, static


class MetropolisHastings(Metropolis[State]):
    draw: Callable = static()
    log_proposal: Callable | None = static(default=None)
    parameters: PyTree = None

    def propose(self, key: jax.Array, state: State, target: Target) -> Proposal:
        own = () if self.parameters is None else (self.parameters,)
        start = state.position
        to = conform("propose", target.call("propose", self.draw, key, start, *own), start)
        if self.log_proposal is None:
            return Proposal(State(to, target(to)))
        backward = target.call("log_proposal", self.log_proposal, start, to, *own)
        forward = target.call("log_proposal", self.log_proposal, to, start, *own)
        return Proposal(State(to, target(to)), jnp.sum(backward - forward))


class Independence(Metropolis[State]):
    distribution: Sampleable

    def propose(self, key: jax.Array, state: State, target: Target) -> Proposal:
        start = state.position
        one = jax.eval_shape(lambda key: self.distribution.sample(key, ()), key)
        # A distribution of one number serves for each entry of a vector.
        extra = jax.tree.leaves(start)[0].ndim - jax.tree.leaves(one)[0].ndim
        drawn = self.distribution.sample(key, jax.tree.leaves(start)[0].shape[: max(extra, 0)])
        to = conform("distribution.sample", drawn, start)
        correction = self.distribution.log_prob(start) - self.distribution.log_prob(to)
        return Proposal(State(to, target(to)), jnp.sum(correction))


def metropolis_hastings(
    propose: Callable, log_proposal: Callable | None = None, *, parameters: PyTree = None
) -> MetropolisHastings:
    """Metropolis-Hastings with any proposal, continuous or discrete, in the user's own space.

    `propose(key, x)` returns a candidate. `log_proposal(to, start)` is the log density or mass of
    proposing `to` from `start`; leave it out only if the proposal is symmetric. If `parameters`
    are given, both functions get them as a further argument, and they are leaves of the kernel.

    >>> def step(key, x):
    ...     return x + jax.random.choice(key, jnp.array([-1, 1]))
    >>> poisson = lambda k: jax.scipy.stats.poisson.logpmf(k, 3.0)
    >>> run = mc.sample(jax.random.key(0), poisson, 3, kernel=mc.metropolis_hastings(step))
    >>> round(float(run.draws.mean()))
    3
    """
    check_callable("propose", propose, "propose(key, x)")
    if log_proposal is not None:
        check_callable("log_proposal", log_proposal, "log_proposal(to, start)")
    return MetropolisHastings(propose, log_proposal, parameters)


def independence(distribution: Sampleable) -> Independence:
    """Metropolis-Hastings with proposals drawn from `distribution`, wherever the chain is.

    The distribution's tails should be no lighter than the target's, or chains stick in them.

    >>> kernel, starts = mc.independence(mc.distributions.Normal(0, 4)), np.zeros(100)
    >>> draws, _ = mc.run_chains(jax.random.key(0), kernel, lambda x: -abs(x - 3), starts, 1000)
    >>> round(float(draws[:, 100:].mean()), 1)
    3.0
    """
    return Independence(as_pytree("distribution", distribution))


def conform(name: str, new: PyTree, old: PyTree) -> PyTree:
    """Give a value from the user's function the structure and dtypes of the one it replaces."""
    if isinstance(old, jax.Array) and isinstance(new, list | tuple):
        new = jnp.asarray(new)
    structure: PyTreeDef
    leaves, structure = jax.tree.flatten(old)
    if jax.tree.structure(new) != structure:
        raise ValueError(
            f"{name} must return a value with the structure of the one it replaces, "
            f"{structure}; got {jax.tree.structure(new)}"
        )
    conformed = []
    for label, leaf, like in zip(leaf_names(old), jax.tree.leaves(new), leaves, strict=True):
        leaf = jnp.asarray(leaf)
        if leaf.shape != like.shape:
            raise ValueError(
                f"{name} returned the shape {leaf.shape} for {label}, whose shape is {like.shape}"
            )
        # Fractions are never cut to integers: `Kernel.roles` sees them and promotes the start.
        conformed.append(leaf if is_floating(leaf) > is_floating(like) else leaf.astype(like.dtype))
    return structure.unflatten(conformed)

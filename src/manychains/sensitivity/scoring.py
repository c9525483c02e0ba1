"""Kernels that keep the log probability of every discrete choice that they make.

With its choices held fixed a path is smooth, and autodiff follows it. What the choices add to the
derivative of E[F] is E[F d log P(choices)], and the derivative of that logarithm is their score.
"""

from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln

from manychains.core.info import Info
from manychains.core.kernel import Kernel, State, map_kernels
from manychains.core.random import uniforms
from manychains.core.target import Target
from manychains.kernels.combinators import Block, Cycle, Mixture, Nested
from manychains.kernels.gibbs import Conditional
from manychains.kernels.guarded import guarded
from manychains.kernels.hmc import HMC
from manychains.kernels.mala import MALA
from manychains.kernels.metropolis import (
    Metropolis,
    Proposal,
    acceptance_probability,
    is_accepted,
    proposes_once,
    select,
)
from manychains.kernels.metropolis_hastings import Independence, MetropolisHastings
from manychains.kernels.one_at_a_time import OneAtATime
from manychains.kernels.random_walk import RandomWalk
from manychains.kernels.riemannian_hmc import RiemannianHMC
from manychains.tracing.derivatives import captured, is_differentiated
from manychains.utils.numerics import is_floating
from manychains.utils.pytrees import PyTree, pytree, static


@pytree
class Tally:
    """A kernel's state, and what its steps have added up to."""

    inner: PyTree
    log_chance: jax.Array
    walled: jax.Array  # whether a proposal that is differentiated has left the support

    @classmethod
    def begin(cls, inner: PyTree) -> "Tally":
        return cls(inner, jnp.zeros(()), jnp.asarray(False))

    @property
    def position(self) -> PyTree:
        return self.inner.position

    def then(
        self, inner: PyTree, log_chance: jax.Array | float = 0.0, walled: jax.Array | bool = False
    ) -> "Tally":
        total = self.log_chance + jnp.asarray(log_chance, self.log_chance.dtype)
        return Tally(inner, total, self.walled | walled)


class _Scored(Kernel):
    kernel: Kernel

    def init(self, key: jax.Array, position: PyTree, target: Target) -> Tally:
        return Tally.begin(self.kernel.init(key, position, target))

    def refresh(self, state: Tally, position: PyTree, target: Target) -> Tally:
        return state.then(self.kernel.refresh(state.inner, position, target))


class ScoredMixture(_Scored):
    """Each chain chooses for itself: a baseline across chains would cancel a shared choice."""

    kernel: Mixture

    def step(self, key: jax.Array, state: Tally, target: Target) -> tuple[Tally, Info]:
        (choice_key, key), weights = jax.random.split(key), jnp.asarray(self.kernel.weights)
        totals = jnp.cumsum(weights)
        chosen = jnp.sum(uniforms(choice_key, 1, totals.dtype)[0] * totals[-1] > totals)

        def branch(index: int) -> tuple[Nested, Info]:
            moved, info = self.kernel._step_one(index, key, state.inner, target)
            return moved, {"acceptance": info["acceptance"]}

        branches = [lambda index=index: branch(index) for index in range(len(weights))]
        moved, info = lax.switch(chosen, branches)
        return state.then(moved, jnp.log(weights[chosen] / totals[-1])), info


class ScoredMetropolis(_Scored):
    kernel: Metropolis
    estimator: str | None = static(default=None)

    def step(self, key: jax.Array, state: Tally, target: Target) -> tuple[Tally, Info]:
        kernel, start = self.kernel, state.inner
        discrete = not all(map(is_floating, jax.tree.leaves(start.position)))
        if self.estimator == "score" or (discrete and has_density(kernel)):
            proposal, log_chance = self._held_fixed(key, start, target)
            walled = jnp.asarray(False)
        else:
            if discrete:
                self._refuse_hidden_chances(key, start, target)
            proposal, log_chance = self._pathwise(key, start, target), jnp.zeros(())
            outside = proposal.info.get("outside", ~jnp.isfinite(proposal.state.logdensity))
            walled = outside & is_differentiated(proposal.state.position)
        probability = lax.stop_gradient(acceptance_probability(start, proposal))
        accepted = is_accepted(key, probability)
        log_ratio = proposal.state.logdensity - start.logdensity + proposal.correction
        state = state.then(start, log_chance, walled)
        moved = select(accepted, proposal.state, start)
        info = {"acceptance": probability.astype(float)}
        return state.then(moved, _log_decision(log_ratio, accepted)), info

    def _pathwise(self, key: jax.Array, start: PyTree, target: Target) -> Proposal:
        def propose(**options: jax.Array) -> Proposal:
            return self.kernel.propose(key, start, target, **options)

        if type(self.kernel) not in (RandomWalk, MALA, HMC):
            return guarded(propose)
        # With a stride of 0 these propose the start itself, where all is finite.
        return guarded(propose, lambda moves: propose(stride=moves.astype(start.vector.dtype)))

    def _held_fixed(
        self, key: jax.Array, start: PyTree, target: Target
    ) -> tuple[Proposal, jax.Array]:
        """A proposal that is a choice too, and its log density."""
        check_density(kernel := self.kernel)
        end = lax.stop_gradient(kernel.propose(key, start, target).state)
        if isinstance(kernel, RandomWalk):

            def visit(moves: jax.Array | bool = True) -> Proposal:
                vector = jnp.where(moves, end.vector, start.vector)
                return Proposal(kernel.evaluate(vector, end.layout, target))

            return guarded(visit, visit), log_walk(kernel, end.vector - start.vector)
        x, y = start.position, end.position
        forward = log_proposal(kernel, y, x, target)

        def weigh() -> Proposal:
            return Proposal(State(y, target(y)), log_proposal(kernel, x, y, target) - forward)

        return guarded(weigh), forward

    def _refuse_hidden_chances(self, key: jax.Array, start: PyTree, target: Target) -> None:
        def whole_numbers() -> list[jax.Array]:
            position = self.kernel.propose(key, start, target).state.position
            return [leaf for leaf in jax.tree.leaves(position) if not is_floating(leaf)]

        def refuse(_: PyTree) -> NoReturn:
            raise ValueError(
                "a discrete proposal depends on what is being differentiated, so its probabilities "
                "are needed. Give metropolis_hastings a log_proposal, even if it is symmetric, or "
                "move the discrete parameters in an mc.block of their own"
            )

        is_differentiated(captured(whole_numbers), refuse)


def _log_decision(log_ratio: jax.Array, accepted: jax.Array) -> jax.Array:
    """The log probability of an accept step's outcome, which is 0 if that was certain."""
    uncertain = jnp.isfinite(log_ratio) & (log_ratio < 0)
    declined = uncertain & ~accepted
    log_rejection = jnp.log(-jnp.expm1(jnp.where(declined, log_ratio, -1)))
    return jnp.where(declined, log_rejection, jnp.where(uncertain, log_ratio, 0))


def check_scorable(kernel: Kernel) -> Kernel:
    """Refuse a kernel that makes a choice whose probability is unknown."""
    if isinstance(kernel, HMC) and kernel.steps is None:
        reason = "its number of leapfrog steps is random. Fix it with hmc(steps=)"
    elif isinstance(kernel, RiemannianHMC):
        reason = "derivatives cannot follow its implicit steps. Use hmc(steps=)"
    elif proposes_once(kernel) or type(kernel) in (Block, Cycle, Mixture, OneAtATime):
        return kernel
    elif isinstance(kernel, Conditional):
        reason = (
            "a Gibbs conditional draws without giving its density. Use metropolis_hastings with a "
            "log_proposal for it"
        )
    else:
        reason = (
            "its step is not one proposal and one accept step, so the probability of what it "
            "chooses is unknown. Use random_walk, mala, hmc(steps=), metropolis_hastings, "
            "independence or a subclass of mc.Metropolis, or a nest of these"
        )
    raise ValueError(
        f"a run of the kernel {type(kernel).__name__} has no unbiased gradient here: {reason}. "
        "For the derivative of a posterior mean, mc.posterior_mean takes draws from any kernel"
    )


def scored(kernel: Kernel, estimator: str | None) -> Kernel:
    """A prepared kernel whose states hold a `Tally` for each part that makes choices."""

    def wrap(inner: Kernel) -> Kernel:
        if isinstance(inner, Mixture):
            return ScoredMixture(inner)
        return ScoredMetropolis(inner, estimator) if isinstance(inner, Metropolis) else inner

    return map_kernels(wrap, kernel)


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

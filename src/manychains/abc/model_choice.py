"""Model choice by ABC."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from manychains.abc.comparison import check_tolerance, compare
from manychains.abc.rejection import refuse_tracing, simulate_prior
from manychains.abc.result import ALL_UNDEFINED, undefined_doubt
from manychains.core.entry import host_entry_point
from manychains.independent.estimates import Estimate, describe
from manychains.independent.functions import split_evenly
from manychains.particles.priors import as_prior
from manychains.runtime.driver import Clock, drive
from manychains.runtime.limits import check_particles
from manychains.runtime.progress import Progress
from manychains.tracing.cache import run_compiled
from manychains.tracing.inspection import Inspection
from manychains.utils.checks import check_count, check_fraction, check_key, check_positive
from manychains.utils.problems import Problem, reported, reworded
from manychains.utils.pytrees import PyTree, pytree

_BATCH = 2**13  # simulations of each model in a round
_FEW = 10  # close simulations, below which a count is far from normal
_FALSE_ALARMS = 1e-3  # of the test that the probabilities have settled

_UNSETTLED = Problem(
    "tolerance_too_wide",
    "The closest simulations favour the models differently from the others that were kept, so the "
    "probabilities depend on the tolerance by more than their errors. Lower tolerance or quantile.",
)


@pytree
class ModelChoice(Estimate):
    """Probabilities of models. The errors leave out the bias of the tolerance and the summary.

    Attributes:
        value: each model's posterior probability, by name.
        standard_error: its Monte Carlo error, likewise.
        degrees_of_freedom: of the Student t that `interval` uses.
        accepted: how many of each model's simulations fell within the tolerance. The ratio of two
            of these estimates a Bayes factor.
        tolerance: the bound on the distances.
        simulations: how many were made, in equal numbers from each model.
        problems: why the result may not be trusted, and what to try.
    """

    accepted: PyTree = None
    tolerance: float = math.inf
    simulations: int = 0

    def __repr__(self) -> str:
        shown = {"value": self.value, "standard_error": self.standard_error}
        return describe(self, **shown, tolerance=self.tolerance, simulations=self.simulations)


class _Model:
    """One model's simulations so far, and the distances of those that are close."""

    def __init__(self, name: str, pair: Any, observed: PyTree, data: PyTree, **how: Any) -> None:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"models[{name!r}] must be a pair (prior, simulate); got {pair!r}")
        self.name, self.prior = name, as_prior(f"the prior of models[{name!r}]", pair[0])
        with Inspection(data) as self.inspection:
            self.comparison = compare(pair[1], observed, **how)
        refuse_tracing(self.prior, self.comparison, self.inspection.data)
        self.distances, self.used, self.undefined = np.empty(0), 0, 0

    def simulate(self, key: jax.Array, index: int, size: int) -> None:
        with self.inspection:
            arguments = key, index, self.prior, self.comparison, self.inspection.data
            _, gaps = jax.device_get(run_compiled(simulate_prior, *arguments, size=size))
        self.used, self.undefined = self.used + size, self.undefined + int(np.isnan(gaps).sum())
        if self.undefined == self.used:
            raise ValueError(f"in models[{self.name!r}], {ALL_UNDEFINED}")
        self.distances = np.concatenate([self.distances, gaps[gaps < np.inf]], dtype=gaps.dtype)

    def doubts(self) -> Iterator[Problem]:
        yield from self.inspection.doubts
        yield from undefined_doubt(self.undefined, self.used)
        if (count := len(self.distances)) < _FEW:
            yield Problem(
                "few_draws",
                f"{count} of {self.used:,} simulations fell within the tolerance, too few to say "
                "how improbable it is. If that matters, raise n.",
            )


@host_entry_point
def model_choice(
    key: jax.Array,
    models: Mapping[str, tuple[Any, Callable]],
    observed: PyTree,
    *,
    tolerance: float | None = None,
    quantile: float | None = None,
    n: int = 1000,
    summary: Callable | None = None,
    distance: Callable | None = None,
    budget: int = 10**7,
    data: PyTree = None,
    weights: Mapping[str, float] | None = None,
    max_seconds: float | None = None,
    progress: bool | str = "auto",
    dtype: DTypeLike | None = None,
) -> ModelChoice:
    """The posterior probabilities of several simulators, from how often each comes close.

    They are the probabilities given the summary. **A summary that is sufficient within each model
    may still mislead between them** (Robert, Cornuet, Marin and Pillai, 2011). Source: Grelaud,
    Robert, Marin, Rodolphe and Taly (2009).

    Args:
        models: A pair `(prior, simulate)` for each name, as `rejection` takes them.
        tolerance: Simulate until `n` distances or more, of all models together, are at most this.
        quantile: Or simulate about `n / quantile` times, and keep the closest `n` and their ties.
        observed, n, summary, distance, budget, data: As for `rejection`, and shared by the models.
        weights: The models' prior probabilities by name, up to a factor. By default, equal.
        max_seconds, progress: As for `rejection`, but checked only after a batch of each model's
            simulations, of which there are up to 16,384.
        dtype: "float32" to compute in 32 bits. Outside `jit` the default is float64.

    >>> def tosses(key, p):
    ...     return jnp.sum(jax.random.uniform(key, (10,)) < p)
    >>> Beta = mc.distributions.Beta
    >>> models = {"any": (Beta(1, 1), tosses), "fair": (Beta(50, 50), tosses)}
    >>> choice = mc.abc.model_choice(jax.random.key(0), models, 5, tolerance=0, n=10_000)
    >>> round(choice.value["fair"], 1)
    0.7
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise TypeError(
            f"models must be a dict of two or more pairs (prior, simulate) by name; got {models!r}"
        )
    refuse_tracing(key, tolerance, quantile, weights)
    keys, n = jax.random.split(check_key(key), len(models)), check_particles("n", n, 2)
    odds, budget = _check_weights(weights, models), check_count("budget", budget, max(n, len(keys)))
    limit, most = _plan(tolerance, quantile, n, budget)
    how = {"summary": summary, "distance": distance}
    rivals = [_Model(name, pair, observed, data, **how) for name, pair in models.items()]

    each = max(most // len(rivals), 1)
    rounds = split_evenly(each, _BATCH)[0]
    unit = "draws" if quantile is None else "batches"

    def segment(limit: float, _: int) -> tuple[float, int, bool]:
        """One batch of each model, after which only those within the new limit are kept."""
        for own_key, model in zip(keys, rivals, strict=True):
            model.simulate(own_key, clock.taken, each // rounds)
        pooled = np.concatenate([model.distances for model in rivals])
        if quantile is not None and len(pooled) >= n:
            limit = min(limit, float(np.partition(pooled, n - 1)[n - 1]))
        for model in rivals:  # ties all stay: to drop some would favour the first models
            model.distances = model.distances[model.distances <= limit]
        done = (
            (min(np.sum(pooled <= limit), n), n) if quantile is None else (clock.taken + 1, rounds)
        )
        clock.progress.update("model choice", *done)
        return limit, 1, done[0] == done[1] or clock.taken + 1 == rounds

    with Clock(Progress(progress, unit=unit), max_seconds) as clock:
        limit = drive(segment, limit, clock)

    counts = np.array([len(model.distances) for model in rivals])
    used = sum(model.used for model in rivals)
    if (found := int(counts.sum())) < 2:
        clock.raise_if_interrupted()
        raise ValueError(
            f"{found} of {used:,} simulations fell within the tolerance. Raise tolerance or "
            "budget, or compare fewer summaries"
        )
    doubts = {
        Problem(
            "budget",
            f"Only {found:,} of {n:,} simulations came close within the budget. Raise budget or "
            "tolerance.",
        ): found < n and not clock.stopped_by,
        Problem(
            "cut_short",
            f"{clock.ending}, with {found:,} simulations within a tolerance of {limit:.3g}. Raise "
            "max_seconds.",
        ): bool(clock.stopped_by),
        _UNSETTLED: _is_unsettled([model.distances for model in rivals]),
    }
    value, error, accepted = (
        dict(zip(models, column.tolist(), strict=True))
        for column in (*_probabilities(counts, rivals[0].used, odds), counts)
    )
    return reported(
        ModelChoice(value, error, math.inf, doubts, accepted, limit, used),
        *(reworded(x, f"Model {model.name!r}: {x}") for model in rivals for x in model.doubts()),
    )


def _check_weights(weights: Any, models: Mapping[str, Any]) -> np.ndarray:
    if weights is None:
        return np.ones(len(models))
    if not isinstance(weights, Mapping) or set(weights) != set(models):
        raise ValueError(
            f"weights must be a dict with a number for each of {list(models)}; got {weights!r}"
        )
    checked = [check_positive(f"weights[{name!r}]", weights[name]) for name in models]
    if any(weight.ndim for weight in checked):
        raise ValueError(f"weights must hold one number for each model; got {weights!r}")
    return np.array(checked, float)


def _plan(tolerance: Any, quantile: Any, n: int, budget: int) -> tuple[float, int]:
    """The first bound on the distances, and the most simulations to make."""
    if (tolerance is None) == (quantile is None):
        raise ValueError("give either tolerance or quantile, and not both")
    if quantile is None:
        return float(check_tolerance(tolerance)), budget
    if (needed := round(n / float(check_fraction("quantile", quantile)))) > budget:
        raise ValueError(
            f"n / quantile is {needed:,} simulations, but budget is {budget:,}. Raise budget or "
            "quantile"
        )
    return math.inf, needed


def _probabilities(
    counts: np.ndarray, trials: int, odds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """And their errors by the delta method, since the counts are independent binomials."""
    rates = (counts + 0.5) / (trials + 1)  # so that a count of 0 does not pass for certainty
    total = odds @ rates
    slopes = (np.eye(len(odds)) - (odds * rates / total)[:, None]) * odds / total
    return odds * counts / (odds @ counts), np.sqrt(slopes**2 @ (rates * (1 - rates) / trials))


def _is_unsettled(distances: list[np.ndarray]) -> bool:
    """Whether the models' shares differ between the nearer simulations and the further ones."""
    from scipy import stats

    pooled = np.concatenate(distances)
    # Discrete distances may tie at their median, and even with the largest.
    middle = min(np.median(pooled), np.max(pooled, initial=-np.inf, where=pooled < pooled.max()))
    table = np.array([[np.sum(x <= middle), np.sum(x > middle)] for x in distances if len(x)])
    return bool(table.any(axis=0).all() and stats.chi2_contingency(table).pvalue < _FALSE_ALARMS)

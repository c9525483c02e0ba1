"""All that ArviZ can use of a run and of its model."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from manychains.core.described import Described, Labels, described_by
from manychains.core.info import Info
from manychains.diagnostics import circles
from manychains.interop import arviz_layout
from manychains.interop.pointwise import map_batches, map_draws
from manychains.utils.arrays import as_data
from manychains.utils.checks import check_key
from manychains.utils.precision import Precision, computing_in, current
from manychains.utils.problems import Problem, warn
from manychains.utils.pytrees import PyTree


def inference_data(
    draws: PyTree,
    stats: Info,
    model: Mapping[str, Any],
    log_likelihood: bool | Callable,
    predictive: jax.Array | None,
    dims: Mapping[str, Sequence[str]] | None,
    coords: Mapping[str, Sequence] | None,
    angles: Collection[str],
) -> Any:
    """`model` has the `logdensity` and `data` of the run, as far as they are known."""
    for name, given in {"model": model, "dims": dims or {}, "coords": coords or {}}.items():
        if not isinstance(given, Mapping):
            raise TypeError(f"{name} must be a dict; got a {type(given).__name__}")
    if not (callable(log_likelihood) or log_likelihood in (True, False)):
        raise TypeError("log_likelihood must be True, False or a function of one draw")
    key = None if predictive is None else check_key(predictive, "predictive")
    described, extra = described_by([model.get("logdensity")]), {}
    wide = any(leaf.dtype.itemsize == 8 for leaf in jax.tree.leaves(draws))
    with computing_in(Precision.DOUBLE if wide else current()):
        data, labels = as_data(model.get("data")), Labels({}, None)
        whole = described is not None and described_by([model.get("keep")]) is described
        if log_likelihood is True or key is not None:
            _check_described(
                described, whole, "log_likelihood=True" if key is None else "predictive"
            )
        if described is not None and whole:
            one = jax.tree.map(lambda leaf: np.asarray(leaf[0, 0]), draws)
            extra["observed_data"], labels = described.observed(one, data)
            extra["constant_data"] = described.constants(described.checked(data))
            _warn_of_added_terms(described, log_likelihood is True, key is not None)
            log_likelihood = described.log_likelihood if log_likelihood is True else log_likelihood
            if key is not None:
                simulate = described.simulator(data)
                extra["posterior_predictive"] = map_batches(
                    lambda number, rows: simulate(jax.random.fold_in(key, number), rows),
                    draws,
                    extra["observed_data"],
                )
        if callable(log_likelihood):
            rest = [] if data is None else [data]
            extra["log_likelihood"] = map_draws(log_likelihood, draws, *rest)
    known = dict(labels.dims)
    if labels.coords is None and coords is None:  # programs rely on the posterior's plain names
        known = {name: own for name, own in known.items() if name in extra.get("observed_data", ())}
    labels = Labels(known | dict(dims or {}), (labels.coords or {}) | dict(coords or {}))
    return arviz_layout.to_arviz(circles.unwrapped(draws, angles), stats, extra, labels)


def _warn_of_added_terms(model: Described, pointwise: bool, predicts: bool) -> None:
    """Nothing says whether such a term belongs to the prior or to the likelihood."""
    if predicts and model.added_terms:
        terms = ", ".join(model.added_terms)
        warn(
            [
                Problem(
                    "term_left_out",
                    f"Predictions ignore {terms}: if that is part of the likelihood, they are "
                    "wrong.",
                )
            ]
        )
    if pointwise and (terms := ", ".join(model.terms_left_out)):
        warn(
            [
                Problem(
                    "term_left_out",
                    f"log_likelihood leaves out {terms}: if that is part of it, use pm.CustomDist.",
                )
            ]
        )


def _check_described(described: Described | None, whole: bool, purpose: str) -> None:
    if described is None:
        raise ValueError(
            f"{purpose} needs a NumPyro or PyMC model. For a run that was loaded or unpickled, "
            "give model=mc.from_pymc(...) or model=mc.from_numpyro(...). For a plain density, give "
            "log_likelihood= a function of one draw that returns a term for each observation"
        )
    if not whole:
        raise ValueError(f"{purpose} needs all of the model's values, so sample without your keep=")

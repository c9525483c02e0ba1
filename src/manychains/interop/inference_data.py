"""All that ArviZ can use of a run and of its model."""

import math
import operator
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from manychains.core.described import Arrays, Described, Labels, described_by
from manychains.core.info import Info
from manychains.diagnostics import circles
from manychains.interop import arviz_layout
from manychains.tracing.expense import expense_of
from manychains.tracing.traces import afresh_if_traced
from manychains.utils.arrays import as_arrays, as_data
from manychains.utils.checks import check_key
from manychains.utils.precision import Precision, computing_in, current
from manychains.utils.problems import Problem, warn
from manychains.utils.pytrees import PyTree, leaf_names

_BATCH_BYTES = 2**23  # of the largest array of a batch
_HELD_BYTES = 2**28  # a larger result goes to a temporary file, which is mapped into memory
_UNTRACEABLE = jax.errors.JAXTypeError, jax.errors.JAXIndexError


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


def map_draws(function: Callable, draws: PyTree, *rest: PyTree) -> Arrays:
    """`function(draw, *rest)`, which may be written for JAX or for NumPy."""

    def named(draw: PyTree, rest: tuple) -> Arrays:
        with afresh_if_traced():
            result = function(draw, *rest)
        return dict(zip(leaf_names(result, "y"), jax.tree.leaves(result), strict=True))

    one = jax.tree.map(lambda leaf: np.asarray(leaf[0, 0]), draws)
    try:
        traced = jax.make_jaxpr(named)(one, rest)
    except _UNTRACEABLE:

        def in_numpy(_: int, rows: PyTree) -> Arrays:
            count = len(jax.tree.leaves(rows)[0])
            each = [named(jax.tree.map(operator.itemgetter(i), rows), rest) for i in range(count)]
            return jax.tree.map(lambda *parts: np.stack(parts), *each)

        return map_batches(in_numpy, draws, named(one, rest))
    compiled = jax.jit(jax.vmap(named, (0, None)))
    footprint, rest = expense_of(traced.jaxpr, one).footprint, jax.device_put(rest)
    return map_batches(lambda _, rows: compiled(rows, rest), draws, np.empty(footprint, np.uint8))


def map_batches(function: Callable[[int, PyTree], Arrays], draws: PyTree, work: PyTree) -> Arrays:
    """`function(number, rows)` for batches of one size. A row takes about the memory of `work`."""
    (chains, length), results = jax.tree.leaves(draws)[0].shape[:2], {}
    each = sum(np.asarray(x).nbytes for x in jax.tree.leaves(work))
    each += sum(math.prod(x.shape[2:]) * x.dtype.itemsize for x in jax.tree.leaves(draws))
    for number, (chain, span) in enumerate(_batches(chains, length, _BATCH_BYTES // each)):
        rows = jax.tree.map(lambda x, at=(chain, span): np.asarray(x[at]), draws)
        for name, new in as_arrays(function(number, rows), "the result").items():
            if name not in results:
                results[name] = _room((chains, length, *new.shape[1:]), new.dtype)
            results[name][chain, span] = new
    return results


def _batches(chains: int, length: int, most: int) -> Iterator[tuple[int, slice]]:
    """The last of a chain overlaps the one before, so that one program serves all."""
    size = -(-length // -(-length // max(most, 1)))
    for chain in range(chains):
        for start in np.minimum(range(0, length, size), length - size).tolist():
            yield chain, slice(start, start + size)


def _room(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if math.prod(shape) * dtype.itemsize <= _HELD_BYTES:
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, "w+", shape=shape)

"""A NumPyro model as the arguments of `sample`."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from manychains.core.constraints import circular
from manychains.interop.numpyro_enumeration import summed_out
from manychains.interop.numpyro_model import Bound
from manychains.interop.numpyro_sites import Sites
from manychains.interop.numpyro_starts import other_start
from manychains.utils.arrays import as_arrays
from manychains.utils.checks import check_callable, require
from manychains.utils.context import is_transformed
from manychains.utils.precision import Precision, computing_in
from manychains.utils.pytrees import PyTree


def from_numpyro(model: Callable, /, *args: Any, **kwargs: Any) -> dict[str, Any]:
    """The `logdensity`, `init`, `data` and `keep` of the posterior of `model(*args, **kwargs)`.

    The chains move in NumPyro's unconstrained coordinates, so every support that it knows will do,
    even one that depends on another site. The draws are in the model's own space, by site name,
    with its deterministic sites. Arguments that are arrays become `data`; the rest are fixed.
    Chains start about the origin of those coordinates or, if the density is zero there, about a
    draw from the prior. The result is a dict, to be passed as `sample(key, **from_numpyro(...))`.

    Discrete sites are summed out if NumPyro can enumerate them, and are then drawn given the rest.
    For any others, and for circular sites, the dict has `constraints` too.

    >>> import numpyro, numpyro.distributions as dist
    >>> def model(heads, tosses):
    ...     chance = numpyro.sample("chance", dist.Uniform(0, 1))
    ...     numpyro.sample("heads", dist.Binomial(tosses, chance), obs=heads)
    >>> run = mc.sample(jax.random.key(0), **mc.from_numpyro(model, 5, tosses=18))
    >>> round(run.summary()["chance"]["mean"], 2)
    0.3
    """
    require("numpyro", "numpyro", "from_numpyro")
    check_callable("model", model, "that calls numpyro.sample")
    with contextlib.nullcontext() if is_transformed() else computing_in(Precision.DOUBLE):
        return _target(model, dict(enumerate(args)) | kwargs)


def _target(model: Callable, given: dict[Any, Any]) -> dict[str, Any]:
    arrays = {name: _as_data(value) for name, value in given.items()}
    data = {str(name): array for name, array in arrays.items() if array is not None}
    fixed = {name: None if str(name) in data else value for name, value in given.items()}
    converted = as_arrays(data, "the model's argument")
    traced = tuple(name for name in given if str(name) in data)
    try:
        sites = Sites.of(bound := Bound(model, fixed, traced), converted)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        # The model reads its data in Python, say to count groups, so they cannot be traced.
        data = converted = {}
        sites = Sites.of(bound := Bound(model, given), data)
    if not sites.origin:
        raise ValueError("model has no latent site to sample: every numpyro.sample is observed")
    angles = tuple(name for name, own in sites.constraints.items() if own == circular)
    whole = tuple(name for name in sites.constraints if name not in angles)
    bound = dataclasses.replace(bound, seeded=sites.wants_key, circular=angles, whole=whole)
    bound = dataclasses.replace(
        bound, latent=(*sites.origin,), factors=sites.factors, flat=sites.flat
    )
    bound = summed_out(bound, sites, converted)
    origin, constraints = (
        {name: x for name, x in parts.items() if name not in bound.examples}
        for parts in (sites.origin, sites.constraints)
    )
    init = origin if sites.possible else other_start(bound, origin, converted)
    target = {"logdensity": bound.logdensity, "init": init, "data": data, "keep": bound.keep}
    return target | ({"constraints": constraints} if constraints else {})


def _as_data(value: Any) -> PyTree:
    """An array of numbers, a pandas column or a dict of these; otherwise None."""
    if isinstance(value, dict) and value and all(isinstance(key, str) for key in value):
        parts = {key: _as_data(part) for key, part in value.items()}
        return None if any(part is None for part in parts.values()) else parts
    numeric = getattr(getattr(value, "dtype", None), "kind", "O") in "biuf"
    if not (numeric and np.ndim(value)):
        return None
    return value if isinstance(value, jax.Array) else np.asanyarray(value)

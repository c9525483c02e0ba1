"""A NumPyro model as the arguments of `sample`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import numpy as np

from manychains.core.constraints import circular
from manychains.core.described import Arrays
from manychains.core.kernel import brief
from manychains.interop.numpyro_enumeration import summed_out
from manychains.interop.numpyro_model import Bound, Site
from manychains.interop.numpyro_sites import Sites, at_centre, from_free, log_probs
from manychains.utils.arrays import as_arrays
from manychains.utils.checks import check_callable, require
from manychains.utils.context import is_transformed
from manychains.utils.precision import Precision, computing_in
from manychains.utils.pytrees import PyTree

_TRIES = 256  # of each kind
_RADII = 2, 5, 20  # of boxes about the origin, for priors that are improper or too vague to help
_GRID = 2.0**-10  # a stored run knows its start by a hash, which no last digit should change
_MOST_SHOWN = 5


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


def other_start(bound: Bound, origin: Arrays, data: Arrays) -> Arrays:
    """The best of many draws from the prior, in unconstrained coordinates."""
    generator = np.random.default_rng(0)

    @jax.jit
    def evaluate(points: Arrays, data: Arrays) -> jax.Array:
        return jax.lax.map(lambda point: bound.logdensity(point, data), points)

    def box(radius: float) -> Arrays:
        points = {}
        for name, centre in origin.items():
            reach = (
                0 if name in bound.whole else min(radius, 3) if name in bound.circular else radius
            )
            offsets = generator.uniform(-reach, reach, (_TRIES, *centre.shape))
            points[name] = (centre + offsets).astype(centre.dtype)
        return points

    # The origin stays if the retries of `sample`, 8 within 1 of it and then 32 ever closer, would
    # nearly always start 16 chains. Runs that were stored from there can then go on.
    wide, close = (np.mean(~np.isfinite(evaluate(box(radius), data))) for radius in (1, 1e-3))
    if 16 * wide**8 * close**32 < 0.05:
        return origin

    keys = jax.random.split(jax.random.key(0), _TRIES)
    draw = jax.jit(jax.vmap(functools.partial(_prior_draw, bound, origin), in_axes=(0, None)))
    for points in (jax.device_get(draw(keys, data)), *map(box, _RADII)):
        points = {k: (np.round(x / _GRID) * _GRID).astype(x.dtype) for k, x in points.items()}
        log_ps = np.asarray(evaluate(points, data))
        if np.isfinite(log_ps).any():
            best = np.where(np.isfinite(log_ps), log_ps, -np.inf).argmax()
            return {name: np.array(rows[best]) for name, rows in points.items()}
    return _Impossible(origin, _explain(bound, origin, data))


class _Impossible(dict):
    """An `init` that `sample` refuses. Raising any sooner would stop the user from replacing it."""

    def __init__(self, origin: Arrays, reason: str) -> None:
        super().__init__(origin)
        self.reason = reason

    def __call__(self, key: jax.Array) -> NoReturn:
        raise ValueError(self.reason)


def _prior_draw(bound: Bound, origin: Arrays, key: jax.Array, data: Arrays) -> Arrays:
    def choose(site: Site) -> jax.Array:
        key, shape = site["kwargs"]["rng_key"], site["kwargs"]["sample_shape"]
        try:
            return site["fn"](rng_key=key, sample_shape=shape)
        except NotImplementedError:  # an improper prior
            return from_free(site, lambda shape: jax.random.uniform(key, shape, float, -2, 2))

    sites = bound.trace(choose, data, key)
    free = bound.unconstrain(
        {name: sites[name]["value"] for name in [*origin, *bound.examples]}, data
    )
    return {name: value.astype(origin[name].dtype) for name, value in free.items()}


def _explain(bound: Bound, origin: Arrays, data: Arrays) -> str:
    @jax.jit
    def at_origin(data: Arrays) -> Any:
        sites = bound.trace(at_centre, data)
        terms = log_probs(sites)
        return {name: sites[name]["value"] for name in terms}, terms

    values, terms = jax.device_get(at_origin(data))
    faulty = [
        f"the site {name!r} has the log density {term}"
        + (", and its value holds NaN" if np.isnan(values[name]).any() else "")
        for name, term in terms.items()
        if not np.isfinite(term)
    ]
    shown = ", ".join(f"{name}={brief(values[name])}" for name in [*origin][:_MOST_SHOWN])
    return (
        f"no start with a finite density was found, among {_TRIES} draws from the prior and more "
        f"about the origin. At {shown}, {'; '.join(faulty[:_MOST_SHOWN])}. Check that the data lie "
        'in the support of their distribution, or put a start of your own under "init", from '
        "numpyro.infer.util.unconstrain_fn"
    )

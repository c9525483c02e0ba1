"""What one pass through a NumPyro model shows."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from manychains.core import constraints
from manychains.core.constraints import Constraint
from manychains.core.described import Arrays
from manychains.interop.numpyro_model import Bound, Site, bijection
from manychains.utils.context import is_transformed
from manychains.utils.pytrees import T, is_traced

_ONCE: dict[str, Any] = {"xla_backend_optimization_level": 0}  # for a function that runs once


class Enumerable(NamedTuple):
    """A discrete site that NumPyro might sum out."""

    example: np.ndarray
    support: np.ndarray
    scanned: bool  # if so, its first axis is the steps of a `scan`


class Sites(NamedTuple):
    origin: Arrays  # zeros for unconstrained coordinates, and a likely value of a discrete site
    possible: bool  # whether the density is finite there, or cannot be known for being traced
    wants_key: bool
    constraints: dict[str, Constraint]  # of the circular and the discrete sites
    enumerable: dict[str, Enumerable]
    plates: int
    factors: tuple[str, ...]
    flat: tuple[str, ...]  # whose priors are improper

    @classmethod
    def of(cls, bound: Bound, data: Arrays) -> Self:
        origin: Arrays = {}
        found: dict[str, Any] = {"constraints": {}}
        nested: dict[str, bool] = {}

        def at_origin(data: Arrays) -> tuple[jax.Array, Arrays, Arrays]:
            outermost, whole, supports = get_opaque_trace_state(), {}, {}

            def choose(site: Site) -> jax.Array:
                nested[name := site["name"]] = get_opaque_trace_state() != outermost
                if (own := _constraint(site)) is not None:
                    found["constraints"][name] = own
                return at_centre(site)

            sites = bound.trace(choose, data)
            found["wants_key"] = any(x["type"] in ("param", "mutable") for x in sites.values())
            frames = [frame for x in sites.values() for frame in x.get("cond_indep_stack", ())]
            found["plates"] = max((-frame.dim for frame in frames if frame.dim), default=0)
            observed = {k: x for k, x in sites.items() if x["type"] == "sample" and k not in nested}
            found["factors"] = tuple(k for k, x in observed.items() if not jnp.size(x["value"]))
            found["flat"] = tuple(name for name in nested if _is_flat(sites[name]["fn"]))
            for name in nested:
                _check_nesting(site := sites[name], nested[name])
                if site["fn"].support.is_discrete:
                    whole[name], law = site["value"], site["fn"]
                    if law.has_enumerate_support and site["infer"].get("enumerate", True):
                        with contextlib.suppress(NotImplementedError):  # its size is not known
                            supports[name] = law.enumerate_support(False).ravel().astype(int)
                else:
                    shape = bijection(site).inverse_shape(jnp.shape(site["value"]))
                    origin[name] = np.zeros(shape, jnp.result_type(float))
            return sum(log_probs(sites).values(), jnp.zeros(())), whole, supports

        results = run_once(at_origin, data)
        log_p, whole, supports = results if is_traced(results) else jax.device_get(results)
        possible = is_traced(log_p) or bool(np.isfinite(log_p))
        found["enumerable"] = {k: Enumerable(whole[k], x, nested[k]) for k, x in supports.items()}
        return cls(dict(sorted((origin | whole).items())), possible, **found)


def run_once(function: Callable[[Arrays], T], data: Arrays) -> T:
    with jax.disable_jit(False):
        if is_transformed():  # an executable takes no traced value, whether given or captured
            return jax.jit(function)(data)
        lowered = jax.jit(function).lower(data)
        try:
            compiled = lowered.compile(_ONCE)
        except jax.errors.JaxRuntimeError:  # this XLA has dropped the option
            compiled = lowered.compile()
        return compiled(data)


def at_centre(site: Site) -> jax.Array:
    """The site's value at the origin or, for a discrete one, at about its mean."""
    law = site["fn"]
    if not law.support.is_discrete:
        return from_free(site, jnp.zeros)
    least = law.support.feasible_like(jnp.zeros(law.shape(site["kwargs"]["sample_shape"])))
    with contextlib.suppress(NotImplementedError):
        least = jnp.where(law.support(jnp.round(law.mean)), jnp.round(law.mean), least)
    return jnp.asarray(least, int)


def from_free(site: Site, make: Callable[[tuple[int, ...]], jax.Array]) -> jax.Array:
    """The site's value at the unconstrained coordinates `make(shape)`."""
    transform = bijection(site)
    return transform(
        make(transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"])))
    )


def log_probs(sites: dict[str, Site]) -> Arrays:
    samples = {name: site for name, site in sites.items() if site["type"] == "sample"}
    return {name: jnp.sum(site["fn"].log_prob(site["value"])) for name, site in samples.items()}


def _is_flat(law: Any) -> bool:
    """A prior that is masked away is as improper as one that says so."""
    from numpyro import distributions

    while law is not None and not isinstance(law, distributions.ImproperUniform):
        if isinstance(law, distributions.MaskedDistribution) and law._mask is False:
            return True
        law = getattr(law, "base_dist", None)
    return law is not None


def _constraint(site: Site) -> Constraint | None:
    """A range that holds the support, whatever the other sites and the data are."""
    from numpyro.distributions import constraints as theirs

    support = site["fn"].support
    while isinstance(support, theirs.independent):
        support = support.base_constraint
    if not support.is_discrete:
        return constraints.circular if type(support) is type(theirs.circular) else None
    if support.event_dim:
        raise ValueError(
            f"the site {site['name']!r} is a vector of integers with a fixed total, and is not "
            "observed. If it is data, pass it to the model; otherwise write it as binomials"
        )
    if type(support) is type(theirs.boolean):
        return constraints.integers(0, 1)
    lower, upper = (getattr(support, f"{side}_bound", None) for side in ("lower", "upper"))
    return constraints.integers(
        -np.inf if lower is None or is_traced(lower) else np.min(np.asarray(lower)),
        np.inf if upper is None or is_traced(upper) else np.max(np.asarray(upper)),
    )


def _check_nesting(site: Site, nested: bool) -> None:
    if nested and not site.get("_control_flow_done"):
        raise ValueError(
            f"the site {site['name']!r} is inside one of JAX's own transformations, such as "
            "lax.scan or vmap, where NumPyro sees one value for all. Use scan or cond from "
            "numpyro.contrib.control_flow, or a numpyro.plate"
        )

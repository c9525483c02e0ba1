"""A NumPyro model with its arguments, and what one pass through it shows."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from manychains.core.derivatives import is_transformed
from manychains.core.pytrees import is_traced

Site: TypeAlias = dict[str, Any]
Arrays: TypeAlias = dict[str, Any]

_ONCE: dict[str, Any] = {"xla_backend_optimization_level": 0}  # for a function that runs once


@dataclasses.dataclass(frozen=True, eq=False)
class Bound:
    """A model with its arguments, by place or by name. Those in `data` take their place."""

    model: Callable
    arguments: dict[Any, Any]
    seeded: bool = False  # whether it needs a key, as to initialise a `numpyro.param`

    def logdensity(self, position: Arrays, data: Arrays) -> jax.Array:
        from numpyro.infer.util import potential_energy

        with self._seed():
            return -potential_energy(*self._call(data), position)

    def keep(self, position: Arrays, data: Arrays) -> Arrays:
        from numpyro.infer.util import constrain_fn

        with self._seed():
            return constrain_fn(*self._call(data), position, return_deterministic=True)

    def unconstrain(self, values: Arrays, data: Arrays) -> Arrays:
        """The position of one draw: the inverse of `keep`. Other names in it are ignored."""
        from numpyro.infer.util import get_transforms

        with self._seed():
            transforms = get_transforms(*self._call(data), values)
        return {name: own.inv(values[name]) for name, own in transforms.items() if name in values}

    def trace(self, choose: Callable[[Site], Any], data: Arrays, key: Any = 0) -> dict[str, Site]:
        """The sites, where `choose` gives a latent one its value. Within NumPyro's `scan` it is
        called for one step, and the sites that come back hold all the steps."""
        from numpyro import handlers

        def substitute(site: Site) -> Any:
            _check_site(site)
            return choose(site) if site["type"] == "sample" and site["value"] is None else None

        model, args, kwargs = self._call(data)
        model = handlers.substitute(handlers.seed(model, key), substitute_fn=substitute)
        return handlers.trace(model).get_trace(*args, **kwargs)

    def _call(self, data: Arrays) -> tuple[Callable, tuple, dict[str, Any]]:
        values = {name: data.get(str(name), value) for name, value in self.arguments.items()}
        args = tuple(value for name, value in values.items() if isinstance(name, int))
        return self.model, args, {k: value for k, value in values.items() if isinstance(k, str)}

    def _seed(self) -> contextlib.AbstractContextManager:
        from numpyro import handlers

        return handlers.seed(rng_seed=0) if self.seeded else contextlib.nullcontext()


class Sites(NamedTuple):
    origin: Arrays  # zeros, for the unconstrained coordinates of each latent site
    possible: bool  # whether the density is finite there, or cannot be known for being traced
    wants_key: bool

    @classmethod
    def of(cls, bound: Bound, data: Arrays) -> Self:
        origin: Arrays = {}
        kinds: set[str] = set()

        def at_origin(data: Arrays) -> jax.Array:
            outermost, nested = get_opaque_trace_state(), {}

            def choose(site: Site) -> jax.Array:
                nested[site["name"]] = get_opaque_trace_state() != outermost
                return from_free(site, jnp.zeros)

            sites = bound.trace(choose, data)
            kinds.update(site["type"] for site in sites.values())
            for name in nested:
                _check_nesting(sites[name], nested[name])
                shape = bijection(sites[name]).inverse_shape(jnp.shape(sites[name]["value"]))
                origin[name] = np.zeros(shape, jnp.result_type(float))
            return sum(log_probs(sites).values(), jnp.zeros(()))

        height = _run_once(at_origin, data)
        possible = is_traced(height) or bool(np.isfinite(height))
        return cls(dict(sorted(origin.items())), possible, bool(kinds & {"param", "mutable"}))


def _run_once(function: Callable[[Arrays], jax.Array], data: Arrays) -> jax.Array:
    with jax.disable_jit(False):
        if is_transformed():  # an executable takes no traced value, whether given or captured
            return jax.jit(function)(data)
        lowered = jax.jit(function).lower(data)
        try:
            compiled = lowered.compile(_ONCE)
        except jax.errors.JaxRuntimeError:  # this XLA has dropped the option
            compiled = lowered.compile()
        return compiled(data)


def bijection(site: Site) -> Any:
    from numpyro.distributions import biject_to

    return biject_to(site["fn"].support)


def from_free(site: Site, make: Callable[[tuple[int, ...]], jax.Array]) -> jax.Array:
    """The site's value at the unconstrained coordinates `make(shape)`."""
    transform = bijection(site)
    return transform(
        make(transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"])))
    )


def log_probs(sites: dict[str, Site]) -> Arrays:
    samples = {name: site for name, site in sites.items() if site["type"] == "sample"}
    return {name: jnp.sum(site["fn"].log_prob(site["value"])) for name, site in samples.items()}


def _check_site(site: Site) -> None:
    name = site.get("name")
    if site["type"] == "sample" and site["value"] is None and site["fn"].support.is_discrete:
        raise ValueError(
            f"the site {name!r} is discrete and not observed. If it is data, pass it to the model; "
            "otherwise sum it out, as numpyro.distributions.MixtureSameFamily does"
        )
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(
            f"the plate {name!r} takes a subsample, which makes the density random. "
            "Leave out subsample_size"
        )


def _check_nesting(site: Site, nested: bool) -> None:
    if nested and not site.get("_control_flow_done"):
        raise ValueError(
            f"the site {site['name']!r} is inside one of JAX's own transformations, such as "
            "lax.scan or vmap, where NumPyro sees one value for all. Use scan or cond from "
            "numpyro.contrib.control_flow, or a numpyro.plate"
        )

"""Sum out a NumPyro model's discrete sites, if that gives the right density.

Enumeration runs the model once, with all values of a site along a new axis. A model that does not
broadcast along it may raise an error, or may give a wrong number. So it is tried first: with every
value but one ruled out, the sum must be the joint density at that one.
"""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from manychains.core.described import Arrays
from manychains.core.expense import expense_of
from manychains.core.optional import require
from manychains.core.pytrees import is_traced
from manychains.interop.numpyro_model import Bound, Site
from manychains.interop.numpyro_sites import Sites, at_centre, from_free, run_once

_TRIALS = 8
_RULED_OUT = -1e30  # and not -inf, which would make NaN of a sum of such terms
_MOST_BYTES = 2**26  # in one table of joint values, which grows exponentially with the sites in it


def summed_out(bound: Bound, sites: Sites, data: Arrays) -> Bound:
    """Or `bound` itself, whose discrete sites are left to a kernel."""
    # A draw of the summed sites is seeded by the continuous ones.
    if not sites.enumerable or len(bound.whole) == len(sites.origin) or is_traced(sites.origin):
        return bound
    require("funsor", "numpyro", "a discrete latent site")
    summed = dataclasses.replace(
        bound,
        whole=tuple(name for name in bound.whole if name not in sites.enumerable),
        summed={name: sites.origin[name] for name in sites.enumerable},
        plates=sites.plates,
    )
    origin = {name: x for name, x in sites.origin.items() if name not in sites.enumerable}
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), _TRIALS)

    def trials(data: Arrays) -> Any:
        return jax.lax.map(lambda key: _trial(bound, summed, sites, key, data), keys)

    try:
        with warnings.catch_warnings(action="ignore"):
            traced = jax.make_jaxpr(summed.logdensity)(origin, data)
            if expense_of(traced.jaxpr, origin).footprint > _MOST_BYTES:
                return bound
            jax.eval_shape(summed.keep, origin, data)
            joint, pinned, unmoved = jax.device_get(run_once(trials, data))
    except Exception:  # the model's own, or funsor's, of any type
        return bound
    possible, close = joint > _RULED_OUT / 2, 100 * np.finfo(joint.dtype).eps
    agree = np.allclose(joint[possible], pinned[possible], rtol=close, atol=close**0.5)
    return summed if possible.any() and agree and unmoved[possible].all() else bound


def _trial(bound: Bound, summed: Bound, sites: Sites, key: jax.Array, data: Arrays) -> tuple:
    """At a random point: the joint density, the sum with all else ruled out, and whether the
    continuous sites' supports are the same as at other values of the discrete ones."""
    from numpyro.primitives import Messenger

    def choose(site: Site) -> jax.Array:
        key, shape = site["kwargs"]["rng_key"], site["kwargs"]["sample_shape"]
        if site["name"] in summed.summed:
            return site["fn"](rng_key=key, sample_shape=shape).astype(int)
        if site["name"] in summed.whole:
            return at_centre(site)
        return from_free(site, lambda shape: jax.random.uniform(key, shape, float, -1, 1))

    drawn = bound.trace(choose, data, key)
    values = {name: drawn[name]["value"] for name in sites.origin}
    # Enumeration moves the axis of a `scan`, so a site in one gets the same value at every step.
    pins = {
        k: values[k].ravel()[0] if nested else values[k] for k, nested in sites.enumerable.items()
    }
    values |= {name: jnp.broadcast_to(pin, values[name].shape) for name, pin in pins.items()}

    class Pin(Messenger):
        def process_message(self, message: Site) -> None:
            name = (message.get("name") or "").replace("_PREV_", "")
            if message["type"] == "sample" and name in pins:
                message["fn"] = _Pinned(message["fn"], pins[name])

    position = bound.unconstrain(values, data)
    rest = {name: x for name, x in position.items() if name not in pins}
    pinned = dataclasses.replace(summed, model=Pin(bound.model))
    here, there = (bound.keep(rest | own, data) for own in (position, summed.summed))
    unmoved = [jnp.array_equal(here[name], there[name]) for name in rest]
    return bound.logdensity(position, data), pinned.logdensity(rest, data), jnp.array(unmoved).all()


@dataclasses.dataclass
class _Pinned:
    """A distribution of which one value is left."""

    distribution: Any
    value: jax.Array

    def __getattr__(self, name: str) -> Any:
        return getattr(self.distribution, name)

    def log_prob(self, value: jax.Array, *_: Any) -> jax.Array:
        return self.distribution.log_prob(value) + jnp.where(value == self.value, 0, _RULED_OUT)

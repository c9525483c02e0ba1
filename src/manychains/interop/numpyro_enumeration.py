"""Sum out a NumPyro model's discrete sites, and draw them again.

Both rest on a tilt, which is added to the log probability of each value of each entry. The slope of
the summed density in it is that value's posterior probability, and a steep one pins an entry.
"""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from manychains.core.described import Arrays
from manychains.core.random import philox
from manychains.interop.numpyro_model import Bound, Site
from manychains.interop.numpyro_sites import Enumerable, Sites, at_centre, from_free, run_once
from manychains.tracing.expense import expense_of
from manychains.utils.checks import require
from manychains.utils.pytrees import is_traced

_TRIALS = 8
_RULED_OUT = -1e30  # and not -inf, which would make NaN of a sum of such terms
_UNLIKELY = -40.0  # enough to pin a value that was itself drawn, and gentle enough for a gradient
_MOST_BYTES = 2**26  # in one table of joint values, which grows exponentially with the sites in it


@dataclasses.dataclass(frozen=True, eq=False)
class Summed(Bound):
    """A position holds nothing of the `summed` sites."""

    summed: dict[str, Enumerable] = dataclasses.field(default_factory=dict)
    plates: int = 0  # the most that a site is in

    def keep(self, position: Arrays, data: Arrays) -> Arrays:
        return self._constrained(position, self._recovered(position, data), data)

    def unconstrain(self, values: Arrays, data: Arrays) -> Arrays:
        position = self.joint.unconstrain(values, data)
        return {name: x for name, x in position.items() if name not in self.summed}

    @functools.cached_property
    def joint(self) -> Bound:  # type: ignore[override]
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(Bound)}
        return dataclasses.replace(Bound(**own), whole=(*self.whole, *self.summed))

    @property
    def examples(self) -> Arrays:
        return {name: site.example for name, site in self.summed.items()}

    def log_p(self, position: Arrays, data: Arrays, tilts: Arrays | None = None) -> jax.Array:
        from numpyro.contrib.funsor import config_enumerate, enum
        from numpyro.infer.util import potential_energy
        from numpyro.primitives import Messenger

        summed = self.summed

        class Tilt(Messenger):
            def process_message(self, site: Site) -> None:
                name = (site.get("name") or "").removeprefix("_PREV_")
                if tilts is not None and site["type"] == "sample" and name in summed:
                    tilt = _aligned(tilts[name], site) if summed[name].scanned else tilts[name]
                    site["fn"] = _Tilted(site["fn"], summed[name].support, tilt)

        free, given = self._split(position)
        model, args, kwargs = self._call(data, given)
        model = enum(config_enumerate(Tilt(model)), -1 - self.plates)
        with self._seed():
            return -potential_energy(model, args, kwargs, free, enum=True)

    def pins(self, values: Arrays, depth: float) -> Arrays:
        supports = {name: site.support for name, site in self.summed.items()}
        return {k: jnp.where(values[k][..., None] == x, 0.0, depth) for k, x in supports.items()}

    def _recovered(self, position: Arrays, data: Arrays) -> Arrays:
        """A draw of the summed sites, given the others. The position's own digits are the seed."""
        stages = _stages(self.summed)

        def draw(values: Arrays, stage: tuple[jax.Array, jax.Array]) -> tuple[Arrays, None]:
            (key, number), pins = stage, self.pins(values, _UNLIKELY)
            tilts = {k: jnp.where((stages[k] < number)[..., None], x, 0) for k, x in pins.items()}
            chances, drawn = jax.grad(self.log_p, 2)(position, data, tilts), {}
            for name, site in self.summed.items():
                new = jnp.asarray(site.support)[
                    jax.random.categorical(key, jnp.log(chances[name].clip(0)))
                ]
                drawn[name] = jnp.where(stages[name] == number, new, values[name])
            return drawn, None

        count = 1 + max(int(own.max()) for own in stages.values())
        keys = jax.random.split(_key_from(position), count)
        return jax.lax.scan(draw, self.examples, (keys, jnp.arange(count)))[0]


def summed_out(bound: Bound, sites: Sites, data: Arrays) -> Bound:
    """Or `bound` itself, whose discrete sites are left to a kernel.

    Enumeration runs the model once, with all values of a site along a new axis. A model that does
    not broadcast along it may raise an error, or may give a wrong number. So it is tried first:
    with every value but one ruled out, the sum must be the joint density at that one.
    """
    # A draw of the summed sites is seeded by the continuous ones.
    if not sites.enumerable or len(bound.whole) == len(sites.origin) or is_traced(sites.origin):
        return bound
    require("funsor", "numpyro", "a discrete latent site")
    whole = tuple(name for name in bound.whole if name not in sites.enumerable)
    fields = vars(dataclasses.replace(bound, whole=whole))
    summed = Summed(**fields, summed=sites.enumerable, plates=sites.plates)
    origin = {name: x for name, x in sites.origin.items() if name not in sites.enumerable}
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), _TRIALS)

    def trials(data: Arrays) -> Any:
        return jax.lax.map(lambda key: _trial(bound, summed, list(sites.origin), key, data), keys)

    try:
        with warnings.catch_warnings(action="ignore"):
            traced = jax.make_jaxpr(summed.logdensity)(origin, data)
            if expense_of(traced.jaxpr, origin).footprint > _MOST_BYTES:
                return bound
            joint, pinned = jax.device_get(run_once(trials, data))
    except Exception:  # the model's own, or funsor's, of any type
        return bound
    # The sum underflows at a value that is far less likely than another, which tells nothing.
    possible = (joint > _RULED_OUT / 2) & (pinned != -np.inf)
    close = 100 * np.finfo(joint.dtype).eps
    agree = np.allclose(joint[possible], pinned[possible], rtol=close, atol=close**0.5)
    return summed if possible.sum() > 1 and agree else bound


def _trial(bound: Bound, summed: Summed, names: list[str], key: jax.Array, data: Arrays) -> tuple:
    """At a random point: the joint density, and the sum with all else ruled out."""

    def choose(site: Site) -> jax.Array:
        key, shape = site["kwargs"]["rng_key"], site["kwargs"]["sample_shape"]
        if site["name"] in summed.summed:
            return site["fn"](rng_key=key, sample_shape=shape).astype(int)
        if site["name"] in summed.whole:
            return at_centre(site)
        return from_free(site, lambda shape: jax.random.uniform(key, shape, float, -1, 1))

    drawn = bound.trace(choose, data, key)
    position = bound.unconstrain({name: drawn[name]["value"] for name in names}, data)
    rest = {name: x for name, x in position.items() if name not in summed.summed}
    return bound.log_p(position, data), summed.log_p(rest, data, summed.pins(position, _RULED_OUT))


def _stages(sites: dict[str, Enumerable]) -> dict[str, np.ndarray]:
    """When each entry is drawn. Those of one stage are independent, given all that came before.

    That holds along a plate once the sites outside it are known, and in a Markov chain for the
    middles of the gaps between the steps that are known.
    """
    ranks = {}
    for name, (example, _, scanned) in sites.items():
        gaps = [-(step & -step) for step in range(1, len(example) + 1)] if scanned else [0]
        ranks[name] = [(example.ndim - scanned, scanned, gap, name) for gap in gaps]
    numbers = {rank: i for i, rank in enumerate(sorted({x for own in ranks.values() for x in own}))}
    stages = {name: np.array([numbers[rank] for rank in own]) for name, own in ranks.items()}
    return {
        name: np.repeat(own, sites[name].example.size // len(own)).reshape(
            sites[name].example.shape
        )
        for name, own in stages.items()
    }


def _aligned(tilt: jax.Array, site: Site) -> jax.Array:
    """NumPyro's `scan` sends its first step alone, and then the rest along an axis further out."""
    if site["name"].startswith("_PREV_"):
        return tilt[0]
    [axis] = [
        axis for axis, name in site["infer"]["dim_to_name"].items() if name.startswith("_time")
    ]
    rest = tilt[-site["value"].shape[axis] :]
    return jnp.expand_dims(rest, tuple(range(1, 2 - axis - rest.ndim)))


@dataclasses.dataclass
class _Tilted:
    distribution: Any
    values: np.ndarray
    tilt: jax.Array

    def __getattr__(self, name: str) -> Any:
        return getattr(self.distribution, name)

    def log_prob(self, value: jax.Array, *_: Any) -> jax.Array:
        own = jnp.where(value[..., None] == self.values, self.tilt, 0).sum(axis=-1)
        return self.distribution.log_prob(value) + own


def _key_from(position: Arrays) -> jax.Array:
    leaves = [jnp.asarray(x) for x in jax.tree.leaves(position)]
    words = jnp.concatenate([jax.lax.bitcast_convert_type(x, np.uint32).ravel() for x in leaves])
    hashes = philox(np.uint32(0), words, jnp.arange(len(words), dtype=np.uint32))
    sums = jnp.stack([half.sum(dtype=np.uint32) for half in hashes])
    return jax.random.wrap_key_data(sums, impl="philox4x32")

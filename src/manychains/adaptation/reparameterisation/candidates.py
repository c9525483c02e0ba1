"""The reparameterisations that a window of draws suggests, and the draws as each one sees them."""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import numpy as np

from manychains.adaptation import efficiency
from manychains.adaptation.adapter import Window
from manychains.adaptation.reparameterisation import (
    hyperparameters,
    rotation,
    scaling,
    sparsity,
    whitening,
)
from manychains.adaptation.reparameterisation.hyperparameters import FEW, MOST, in_slots
from manychains.adaptation.reparameterisation.probing import Probe
from manychains.adaptation.reparameterisation.sparsity import Form
from manychains.adaptation.reparameterisation.whitening import Latents
from manychains.adaptation.samples import as_rows
from manychains.kernels.metric import Metric
from manychains.kernels.reparameterisation import Reparameterisation, Scaling
from manychains.utils.numerics import Array, Scalar, cond, in_batches
from manychains.utils.pytrees import is_traced

# The Hessian is averaged over as many draws as this work allows, within these bounds.
_AVERAGING_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 3e6, 12, 96
# A scaling is fitted to the draws alone, and beyond them it may do harm. So it is tried only above
# the first cost, and kept only for the second gain.
_WORTH_TRYING, _WORTH_SCALING = 1.5, 1.1
# Where no short array marks the hyperparameters, one with less than this share of the strongest
# effect is scaled, and scales nothing.
_MAJOR = 0.25
_ROWS, _GROUP = 64, 8  # of a call that applies a banded or dense factor to draws; and side by side


class Candidate(NamedTuple):
    change: Reparameterisation
    window: Window  # in the sampler's coordinates
    cost: Array  # as predicted from that

    @classmethod
    def of(cls, change: Reparameterisation, window: Window, like: Metric) -> Self:
        there = seen_through(change, window)
        return cls(change, there, efficiency.predicted(there, like))


class Hierarchy(NamedTuple):
    """What probing found, from which each candidate is made."""

    window: Window
    arrays: np.ndarray  # says which array each coordinate is in
    chosen: Array  # the hyperparameters, including those that weight no term
    latents: Latents
    locations: Array

    @classmethod
    def find(cls, window: Window, sizes: tuple[int, ...]) -> Self | None:
        """In a trace there is always one, which may be empty."""
        assert window.gradients is not None and window._curvature is not None
        draws, gradients = as_rows(window.positions), as_rows(window.gradients)
        arrays, traced = np.repeat(np.arange(len(sizes)), sizes), is_traced(draws)
        most, likely = FEW if traced else MOST, hyperparameters.likely(arrays)
        effects = hyperparameters.find(draws, arrays, window._curvature, most)
        if not traced and not effects.any():
            return None
        chosen = 1.0 * (effects > 0)
        major = effects.sum(axis=0) > _MAJOR * effects.max() * likely.all()
        probe = Probe.of(draws, chosen, arrays, window._curvature)
        latents = Latents.of(probe, draws, gradients, likely)
        [chosen] = in_slots(chosen @ (likely & major | ~latents.probe.free) > 0, chosen)
        colours = sparsity.DIAGONAL_COLOURS if traced else sparsity.PRIMES[0]
        return cls(window, arrays, chosen, latents, latents.locations(arrays, most, colours))

    def exact_form(self) -> Form:
        """The cheapest that holds all of the effects' Hessian."""
        band, dense = self.latents.narrowest_band(self.locations), Form.dense(len(self.arrays))
        return dense if band is None or dense.work < band.work else band

    def whitened(self, form: Form, rounding: Scalar, work: float) -> Reparameterisation:
        count = np.clip(_AVERAGING_WORK / (len(form.colours) * work), _FEWEST_DRAWS, _MOST_DRAWS)
        locations = self.locations[:0] if form.is_dense else self.locations
        fitted = self.latents.whitening(form, locations, rounding, int(count))
        idle = Scaling.identity(len(self.chosen), len(self.arrays))
        return Reparameterisation(idle, fitted, self.latents.probe.non_centring)

    def drift(self, dense: Reparameterisation) -> float:
        assert dense.whitening is not None
        return whitening.drift(dense.whitening, self.locations)

    def rotated(self, dense: Reparameterisation) -> tuple[Reparameterisation, float]:
        """With a diagonal factor in axes that suit it; and its drift."""
        assert dense.whitening is not None
        turned = rotation.rotated(dense.whitening)
        change = dataclasses.replace(dense, whitening=rotation.diagonal(turned))
        return change, whitening.drift(turned, self.locations[:0])

    def judged(self, change: Reparameterisation, like: Metric) -> Candidate:
        """With a scaling too, if much dependence on the hyperparameters is left without one."""
        bare = Candidate.of(change, self.window, like)
        assert bare.window.gradients is not None
        rows = as_rows(bare.window.positions), as_rows(bare.window.gradients)

        def scaled() -> Candidate:
            # Past the draws, it would only spoil the work of a term.
            others = self.chosen * (self.latents.probe.free | ~change.active)
            rest = scaling.fit(*rows, self.arrays, others)
            _, there, cost = Candidate.of(Reparameterisation(rest), bare.window, like)
            better = Candidate(dataclasses.replace(change, scaling=rest), there, cost)
            return cond(_WORTH_SCALING * cost < bare.cost, lambda: better, bare)

        return cond(bare.cost > _WORTH_TRYING, scaled, bare)


def seen_through(change: Reparameterisation, window: Window) -> Window:
    assert window.gradients is not None
    pair = window.positions, window.gradients
    change = change if (traced := is_traced((change, pair))) else change.pruned()
    if change.width == 1:
        positions, gradients = _inverse(change, *pair)
    elif traced:
        positions, gradients = jax.lax.map(
            lambda draw: jax.vmap(_inverse, (None, 0, 0))(change, *draw), pair
        )
    else:
        inverse = functools.partial(_inverse_in_groups, jax.device_put(change))
        positions, gradients = in_batches(inverse, _ROWS, *pair)
    return window._replace(positions=positions, gradients=gradients)


def _inverse(change: Reparameterisation, points: Array, gradients: Array) -> tuple[Array, Array]:
    places, pull = change.inverse(points)
    return places, pull(gradients)[1]


@jax.jit
def _inverse_in_groups(change: Reparameterisation, rows: jax.Array) -> tuple[Array, Array]:
    return jax.lax.map(lambda pair: _inverse(change, *pair), tuple(rows), batch_size=_GROUP)

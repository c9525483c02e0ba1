"""Fit a `Whitening`: expand the log density to second order in the latent effects.

The terms that hyperparameters weight are read where each stands out, so for a normal prior they are
exact, even where no draw has yet been. The constant term, which holds whatever is not normal, is
what is left on average over some draws.
"""

from typing import NamedTuple, Self

import numpy as np

from manychains.adaptation.reparameterisation import sparsity, terms
from manychains.adaptation.reparameterisation.hyperparameters import in_slots
from manychains.adaptation.reparameterisation.probing import GRID, MIDDLE, Probe, along_axes
from manychains.adaptation.reparameterisation.sparsity import Form
from manychains.adaptation.reparameterisation.terms import Terms
from manychains.adaptation.samples import some
from manychains.kernels.reparameterisation import USUAL_AXES, Hyperparameters, Whitening, basis
from manychains.utils.linalg import cholesky, eigh, solve
from manychains.utils.numerics import Array, Scalar, median, namespace

_MORE_DRAWS = 8  # times as many for the mean gradient as for the mean Hessian
_SMALLEST_GROUP = 3  # the entries of a shorter array are locations, if there is room for them
_MANY_LINKS = 1.5  # times as many as most coordinates have, which makes a location
_NO_LINK = 1e-4  # a partial correlation that rounding could explain
# The least precision, in units of a coordinate's variance: where the density has next to none, and
# elsewhere, so that effects can follow their scale far up its tail.
_IF_FLAT, _LEAST_PRECISION = 1e-3, 1e-7
_JITTER = 4.0  # on the diagonal, in roundings for each entry of a row


class Latents(NamedTuple):
    """What is known of the effects, whatever the form of their matrix."""

    probe: Probe
    terms: Terms
    draws: Array
    centred: Array  # the draws, as if the model had been written centred
    units: Array  # about their conditional standard deviations; 0 for a hyperparameter

    @classmethod
    def of(cls, probe: Probe, draws: Array, gradients: Array, likely: np.ndarray) -> Self:
        """A hyperparameter that weights no term becomes one of the effects."""
        centred, units = _centred(probe, draws, gradients)
        signs = sparsity.colours(1, len(units))[0]
        probe = probe.only(terms.has_term(probe, draws, centred, signs * units, likely))
        centred, units = _centred(probe, draws, gradients)
        found = terms.fit(probe, draws, centred.mean(axis=0), signs * units)
        return cls(probe, found, draws, centred, units)

    @property
    def centre(self) -> Array:
        return self.centred.mean(axis=0)

    @property
    def has_centred_group(self) -> bool:
        """Whether the model leaves some scale's effects centred, and has enough for a funnel."""
        centred = self.terms.present & ~self.probe.members.any(axis=1)
        return bool(centred.any() and self.probe.free.sum() > _SMALLEST_GROUP * centred.sum())

    def locations(self, arrays: np.ndarray, most: int, colours: int) -> Array:
        """Rows of flags for the coordinates that many effects lean on, as on their common mean."""
        xp = namespace(self.draws)
        directions = sparsity.colours(min(colours, len(arrays)), len(arrays))
        places = xp.stack([self.probe.middle, 2 * MIDDLE - self.terms.places[0]])[:, None]
        usual, peak = self.probe.at(places, self.centre, self.units * directions)[1] * self.units
        links = (abs(xp.stack([usual, peak - usual])) > _NO_LINK).sum(axis=1)
        typical = xp.sort(links, axis=1)[:, 3 * len(arrays) // 4, None]
        ratios = links / xp.maximum(typical, 2)
        ratios = xp.where(links[1] > 0, ratios[1], ratios[0])
        short = np.bincount(arrays)[arrays] < _SMALLEST_GROUP
        scores = (ratios + short * colours * (links[0] > 1)) * (self.units > 0)
        best = xp.argsort(-scores)[:most]
        return in_slots(
            scores[best] > _MANY_LINKS, 1.0 * (best[:, None] == np.arange(len(arrays)))
        )[0]

    def narrowest_band(self, locations: Array) -> Form | None:
        units = self.units * (1 - locations.sum(axis=0))
        directions = units * sparsity.revealing_directions(len(units))
        products = self.probe.at(self.probe.middle, self.centre, directions)[1]
        return sparsity.narrowest_band(np.asarray(products * units))

    def whitening(self, form: Form, locations: Array, rounding: Scalar, count: int) -> Whitening:
        """The Hessian is averaged over `count` draws. `rounding` is that of the kernel's dtype."""
        xp, sd = namespace(self.draws), self.centred.std(axis=0)
        units = self.units * (1 - locations.sum(axis=0))
        latent = (units > 0)[form.order]
        weighted, average = self._expansions(form, units, locations * sd, count)

        scales, among = xp.where(latent, units[form.order], 1), form.among(latent)
        matrices = form.semidefinite(weighted[:, : form.width], scales) * among
        rest = form.semidefinite((average[: form.width] - matrices.sum(axis=0))[None], scales)
        variances = sd[form.order] ** 2
        flat = form.diagonal_of(rest[0] + matrices.sum(axis=0)) * variances < _IF_FLAT
        least = xp.where(flat, _IF_FLAT, _LEAST_PRECISION) / variances
        floor = form.with_diagonal(xp.where(latent, least, 1))
        precisions = xp.concatenate([rest * among + floor, matrices])
        jitter = _JITTER * rounding * form.width * latent
        precisions += form.with_diagonal(jitter * form.diagonal_of(precisions))

        linear = xp.concatenate([(average - weighted.sum(axis=0))[None], weighted])[:, form.width :]
        return Whitening(
            self.probe.hyperparameters,
            Hyperparameters.of(locations, self.centre, sd),
            self.terms.exponents,
            precisions,
            linear,
            self.centre * (units > 0),
            form.permutations,
            USUAL_AXES,
        )

    def _expansions(
        self, form: Form, units: Array, moves: Array, count: int
    ) -> tuple[Array, Array]:
        """Of each weighted term, and of the whole on average, at the hyperparameters' means.

        Each has the rows of a precision, and then those of a linear term and of its change with the
        locations' `moves`.
        """
        xp, probe, centre = namespace(self.draws), self.probe, self.centre
        directions = xp.vstack([units * form.colours, moves])

        def expansion(gradients: Array, products: Array) -> Array:
            own, couplings = xp.split(products, [len(form.colours)], axis=-2)
            linear = xp.concatenate([gradients, -couplings], axis=-2) * (units > 0)
            return xp.concatenate([form.read(own, units), linear[..., form.order]], axis=-2)

        gradients, products = probe.at(self.terms.places[:, None], centre, directions)
        ends = expansion(gradients[:, :1], products)
        products = probe.at(probe.middle, some(self.centred, count)[:, None], directions)[1]
        points = some(self.centred, _MORE_DRAWS * count)
        gradients, homeward = probe.at(probe.middle, points, points.mean(axis=0) - centre)
        average = expansion((gradients + homeward).mean(axis=0)[None], products.mean(axis=0))
        return (ends[1:] - ends[0]) * self.terms.sizes[:, None, None], average


def _centred(probe: Probe, draws: Array, gradients: Array) -> tuple[Array, Array]:
    centred, pull = probe.non_centring.map(draws, forward=False)
    units = 1 / median(namespace(draws).abs(pull(gradients)[1]))
    return centred, probe.free * namespace(units).where(units < np.inf, units, centred.std(axis=0))


def drift(dense: Whitening, locations: Array) -> float:
    """By how much the hyperparameters stretch the correlations that a diagonal factor leaves."""
    kept = ~(dense.hyperparameters.select.any(axis=0) | locations.any(axis=0))
    t = GRID[along_axes(len(dense.exponents) - 1)[:, [MIDDLE, MIDDLE - 2, MIDDLE + 2]]]
    weights = np.exp(np.einsum("kpij,lij->kpl", basis(t)[0], dense.exponents))
    matrices = np.tensordot(weights, dense.precisions[:, kept][..., kept], 1)
    units = np.diagonal(matrices, 0, -2, -1) ** -0.5
    matrices *= units[..., None] * units[..., None, :]
    root = solve(cholesky(matrices[0, 0]), np.eye(matrices.shape[-1]))
    values = eigh(root @ matrices[:, 1:] @ root.T)[0]
    return float(np.fmax(np.sqrt(values.max() / values.min()), 1))

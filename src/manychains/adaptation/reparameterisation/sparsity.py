"""The form of the latent effects' Hessian, and how to read it from a few products with vectors."""

import contextlib
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from manychains.utils.linalg import eigh
from manychains.utils.numerics import Array, namespace

# Entries are told apart by their place modulo a few primes, which exceed any row of a useful band.
PRIMES = 61, 67, 71
DIAGONAL_COLOURS = 12  # among which the entries beside the diagonal are spread, and mostly cancel
_SHIFTS = 2.0 ** np.arange(-42, 1)  # tried in turn, to make a band positive definite
# What a factor adds to a step, in the units of `Expense.work`: for each coordinate if diagonal; for
# each entry of a band, and of its window; and for the square and the cube of a dense one's size.
_EACH, _BAND, _WINDOW, _SQUARE, _CUBE = 15.0, 12.0, 2.0, 15.0, 0.2


class Form(NamedTuple):
    """A band of some `width` about the diagonal, with the coordinates in some `order`."""

    width: int
    order: np.ndarray

    @classmethod
    def diagonal(cls, size: int) -> Self:
        return cls(1, np.arange(size))

    @classmethod
    def dense(cls, size: int) -> Self:
        return cls(size, np.arange(size))

    @property
    def is_dense(self) -> bool:
        return self.width == len(self.order)

    @property
    def work(self) -> float:
        return work(self.width, len(self.order))

    @property
    def permutations(self) -> np.ndarray:
        """As `Whitening.order`."""
        both = np.stack([self.order, np.argsort(self.order)]).astype(np.int32)
        return both if np.any(np.diff(self.order) != 1) else both[:, :0]

    @property
    def colours(self) -> np.ndarray:
        """Rows of signs. Within the band, each entry of a product with a row comes from one entry
        of the matrix (Curtis, Powell and Reid, 1974)."""
        count = min(max(2 * self.width - 1, DIAGONAL_COLOURS), len(self.order))
        return colours(count, len(self.order))[:, np.argsort(self.order)]

    def read(self, products: Array, units: Array) -> Array:
        """The matrices, as in `kernels.factors`, from their products with `units * colours`.

        The row and the column of a coordinate whose unit is 0 are 0.
        """
        xp, size = namespace(products), len(self.order)
        scales = (units * self.colours.sum(axis=0))[self.order]
        products = products[..., self.order] * (scales != 0)
        scales = xp.where(scales != 0, scales, xp.inf)
        if self.is_dense:
            matrices = products / scales[:, None]
            return (matrices + matrices.mT) / 2
        below = np.arange(self.width)[:, None] + np.arange(size)
        entries = products[..., np.arange(size) % products.shape[-2], below % size]
        return entries * (below < size) / scales

    def with_diagonal(self, entries: Array) -> Array:
        """The matrix that has no other entries. These are in the form's order."""
        size = len(self.order)
        return (np.eye(size) if self.is_dense else np.eye(self.width, 1)) * entries[..., None, :]

    def among(self, flags: Array) -> Array:
        """Which entries have both their row and their column flagged."""
        size = len(self.order)
        shifts = np.arange(size) * (not self.is_dense)
        return flags * flags[(np.arange(self.width)[:, None] + shifts) % size]

    def diagonal_of(self, matrices: Array) -> Array:
        return (matrices * self.with_diagonal(np.ones(len(self.order)))).sum(axis=-2)

    def semidefinite(self, terms: Array, units: Array) -> Array:
        """Nearby terms with no negative eigenvalue, or NaN. `units` say what is near."""
        xp = namespace(terms)
        if self.width == 1:
            return xp.maximum(terms, 0)
        if not self.is_dense:
            return np.stack([_shifted(term) for term in np.asarray(terms)])
        values, vectors = eigh(terms * np.outer(units, units))
        deficits = vectors * np.minimum(values, 0)[:, None] @ vectors.mT
        return terms - deficits / np.outer(units, units)


def work(width: int, size: int) -> float:
    if width == size > 1:
        return size**2 * (_SQUARE + _CUBE * size)
    return size * (_EACH if width == 1 else width * (_BAND + _WINDOW * width))


def colours(count: int, size: int) -> np.ndarray:
    signs = np.random.default_rng(0).choice([-1.0, 1.0], size)
    return signs * (np.arange(size) % count == np.arange(count)[:, None])


def revealing_directions(size: int) -> np.ndarray:
    """Those whose products `narrowest_band` reads."""
    sets = [abs(colours(prime, size)) for prime in PRIMES]
    laps = [rows * (1 + np.arange(size) // len(rows)) for rows in sets]
    return np.vstack([*sets, *laps])


def narrowest_band(products: np.ndarray) -> Form | None:
    """None if the matrix has full rows. It takes time in proportion to the size.

    An entry that is alone in its colour gives its place away by the ratio of two products.
    """
    size, (plain, weighted) = products.shape[1], np.split(products, 2)
    if np.count_nonzero(plain[: PRIMES[0]], axis=0).max() >= PRIMES[0]:
        return None
    colour, rows = np.nonzero(plain)
    laps, primes = weighted[colour, rows] / plain[colour, rows] - 1, np.repeat(PRIMES, PRIMES)
    columns = np.hstack(list(map(np.arange, PRIMES)))[colour] + np.rint(laps) * primes[colour]
    alone = np.isclose(laps, np.rint(laps), 0, 0.01) & (columns >= 0) & (columns < size)
    places = rows[alone], columns[alone].astype(int)
    seen = scipy.sparse.csr_matrix((np.ones(alone.sum()), places), (size, size))
    graph = scipy.sparse.csr_matrix(seen + seen.T > 1)  # a chance ratio does not come twice
    rows, columns = graph.nonzero()
    forms = []
    for order in np.arange(size), reverse_cuthill_mckee(graph, symmetric_mode=True):
        rank = np.argsort(order)
        forms.append(Form(1 + int(abs(rank[rows] - rank[columns]).max(initial=0)), order))
    return min(forms, key=lambda form: form.width)


def _shifted(band: np.ndarray) -> np.ndarray:
    """Made definite by about the least share of what would make its diagonal dominant."""
    sizes = abs(band).sum(axis=0) + sum(np.roll(abs(band[d]), d) for d in range(1, len(band)))
    deficits = np.maximum(sizes - abs(band[0]) - band[0], 0)
    added = np.eye(len(band), 1) * deficits
    band = band + np.eye(len(band), 1) * (_SHIFTS[0] * sizes + np.finfo(float).tiny)
    for shift in _SHIFTS:
        with contextlib.suppress(np.linalg.LinAlgError, ValueError):
            scipy.linalg.cholesky_banded(band + shift * added, lower=True)
            return band + shift * added
    return np.nan * band

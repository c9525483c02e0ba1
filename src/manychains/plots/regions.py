"""Credible regions of two parameters: the smallest that hold given shares of the draws."""

from typing import NamedTuple, Self

import numpy as np

_CELLS = 128  # along each axis
_MOST_WHOLE_CELLS = 40  # more integers than these look like a continuum
_LINEAR_RANGE = 1.5  # interquartile ranges from the median, beyond which cells widen
_BANDWIDTHS = (1.2, 0.6, 0.3, 0.15)  # times Scott's rule, which blurs modes and curves
_WORTH_THE_NOISE = 0.03  # the gain in mean log likelihood for which a narrower kernel is taken
_STRAYS = 1e-3  # the share of draws that may lie anywhere, so that one outlier decides nothing
_END, _CROWDED = 0.05, 0.025  # a bound: this share of a range holds that share of the draws
_LEAST_VARIANCE = 0.4  # of a kernel, in cells squared, so that it never falls between them
_KERNEL_REACH = 4  # standard deviations


def extent(values: np.ndarray, tail: float) -> tuple[float, float]:
    """The range of the values, less those that lie far beyond the quantiles at `tail`."""
    low, lower, upper, high = np.quantile(values, [tail, 0.25, 0.75, 1 - tail])
    margin = (upper - lower) or (high - low) or np.inf
    return max(values.min(), low - margin), min(values.max(), high + margin)


def is_constant(low: float, high: float) -> bool:
    """But for rounding."""
    return bool(high - low <= 64 * np.spacing(abs(low)))


def are_whole(values: np.ndarray) -> bool:
    return bool(np.all(values == np.round(values)) and np.abs(values).max() < 2**52)


class _Cells(NamedTuple):
    """A grid along one axis. Its cells widen in the tails, where draws are sparse."""

    edges: np.ndarray
    places: np.ndarray  # of the draws, in cells from the first edge
    whole: bool  # a cell for each integer

    @classmethod
    def of(cls, values: np.ndarray, tail: float, dither: np.ndarray) -> Self:
        if are_whole(values):
            low, high = np.round(extent(values, tail))
            if high - low < _MOST_WHOLE_CELLS:
                return cls(np.arange(low - 0.5, high + 1), values - low + 0.5, True)
            values = values + dither  # or the integers would beat against the cells
        low, high = extent(values, tail)
        lower, centre, upper = np.percentile(values, [25, 50, 75])
        scale = _LINEAR_RANGE * ((upper - lower) or (high - low))
        first, last, warped = (np.arcsinh((x - centre) / scale) for x in (low, high, values))
        edges = centre + scale * np.sinh(np.linspace(first, last, _CELLS + 1))
        return cls(edges, (warped - first) / (last - first) * _CELLS, False)

    @property
    def widths(self) -> np.ndarray:
        """Relative to the whole, and above 0 even where rounding has joined two edges."""
        return np.maximum(np.diff(self.edges) / np.ptp(self.edges), np.finfo(float).eps)

    def support(self, beyond: int) -> np.ndarray:
        """1 for each cell, and for so many beyond each end, unless draws crowd it as at a bound."""
        size = len(self.edges) - 1
        ends = self.places < _END * size, self.places > (1 - _END) * size
        return np.pad(np.ones(size), beyond, constant_values=[x.mean() < _CROWDED for x in ends])

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Where to draw which cell's value. An integer's cell has square sides."""
        cells = np.arange(len(self.edges) - 1)
        if self.whole:
            return np.column_stack([self.edges[:-1], self.edges[1:]]).ravel(), cells.repeat(2)
        centres = (self.edges[:-1] + self.edges[1:]) / 2
        return np.r_[self.edges[0], centres, self.edges[-1]], np.pad(cells, 1, "edge")


class Regions(NamedTuple):
    """A `density` with axes (y, x), and for each level the height above which that share lies."""

    x: np.ndarray
    y: np.ndarray
    density: np.ndarray
    heights: np.ndarray
    outside: np.ndarray  # whether each draw lies beyond all the regions


def credible_regions(x: np.ndarray, y: np.ndarray, levels: np.ndarray, tail: float) -> Regions:
    """A kernel density estimate gives the regions their shape. Their size comes from counting the
    draws inside, so smoothing does not inflate them. Neither `x` nor `y` may be constant."""
    from scipy.ndimage import map_coordinates

    dither = np.random.default_rng(0).uniform(-0.5, 0.5, (2, len(x)))
    up, across = _Cells.of(y, tail, dither[0]), _Cells.of(x, tail, dither[1])
    places, shape = np.stack([up.places, across.places]), (len(up.widths), len(across.widths))
    covered = np.all((places >= 0) & (places <= np.array(shape)[:, None]), axis=0)
    masses = _smooth(places[:, covered], up, across)
    density = masses / np.outer(up.widths, across.widths)
    density /= density.max()
    at_draws = covered * map_coordinates(density, places - 0.5, order=1, mode="nearest")
    heights = np.quantile(at_draws, 1 - levels, method="lower")
    heights = np.maximum(heights * (1 - 1e-6), 1e-12)  # so that a cell at just that height is in
    (ys, rows), (xs, columns) = up.nodes(), across.nodes()
    density = np.pad(density[np.ix_(rows, columns)], 1)  # which closes a contour at a bound
    xs, ys = np.pad(xs, 1, "edge"), np.pad(ys, 1, "edge")
    return Regions(xs, ys, density, heights, at_draws < heights.min())


def _smooth(places: np.ndarray, up: _Cells, across: _Cells) -> np.ndarray:
    """The share of draws in each cell, under the kernel with which one half best fits the other.

    The halves are runs of draws, and so of whole chains, which autocorrelation does not link.
    """
    from scipy.signal import fftconvolve

    shape, whole = (len(up.widths), len(across.widths)), np.array([up.whole, across.whole])
    bounds = [(0, size) for size in shape]
    first, second = (
        np.histogram2d(half[0], half[1], shape, bounds)[0] / half.shape[1]
        for half in np.array_split(places, 2, axis=1)
    )
    spread = np.cov(places) * np.outer(~whole, ~whole) * places.shape[1] ** (-1 / 3)
    best, best_fit = first, -np.inf
    for bandwidth in _BANDWIDTHS:
        kernel = _kernel(bandwidth**2 * spread, whole)
        # Dividing by the part of the kernel that is inside the bounds keeps the density up there.
        support = np.outer(up.support(len(kernel) // 2), across.support(len(kernel.T) // 2))
        within = fftconvolve(support, kernel, "valid")
        one, other = (fftconvolve(half, kernel, "same") / within for half in (first, second))
        fit = (_log_likelihood(one, second) + _log_likelihood(other, first)) / 2
        if fit < best_fit + _WORTH_THE_NOISE:
            break
        best, best_fit = one + other, fit
    return np.maximum(best, 0) / 2


def _log_likelihood(masses: np.ndarray, shares: np.ndarray) -> float:
    return float(np.sum(shares * np.log(masses / masses.sum() + _STRAYS / masses.size)))


def _kernel(covariance: np.ndarray, whole: np.ndarray) -> np.ndarray:
    covariance = covariance + _LEAST_VARIANCE * np.eye(2)
    rows, columns = np.where(whole, 0, np.ceil(_KERNEL_REACH * np.diag(covariance) ** 0.5))
    offsets = np.mgrid[-rows : rows + 1, -columns : columns + 1]
    return np.exp(-np.einsum("i...,ij,j...", offsets, np.linalg.inv(covariance), offsets) / 2)

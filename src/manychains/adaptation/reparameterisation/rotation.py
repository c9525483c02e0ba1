"""Axes in which a dense `Whitening` is nearly diagonal, so that no step need factorise it.

Two matrices can be made diagonal together. So each term's own effects take the axes that do that
for the term and for the whole precision, with the coordinates of no term integrated out. That is
exact for one term, as with a spline, and for terms whose effects the data do not couple.
"""

import dataclasses

import numpy as np

from manychains.kernels.reparameterisation import Whitening
from manychains.utils.linalg import cholesky, eigh, solve

_FAINT = 1e-6  # a term's share of a coordinate's precision that rounding could explain


def rotated(dense: Whitening) -> Whitening:
    """The same approximation in those axes, and still dense."""
    terms = np.asarray(dense.precisions)
    whole, owners = terms.sum(axis=0), _owners(terms)
    rest, axes = np.flatnonzero(owners == 0), np.zeros_like(whole)
    axes[np.ix_(rest, rest)] = _inverse_root(whole[np.ix_(rest, rest)])
    following = -axes @ axes.T @ whole  # the rest's conditional mean, given any other coordinate
    for term in np.unique(owners[owners > 0]):
        own = owners == term
        basis = (np.eye(len(whole)) + following)[:, own]
        basis = basis @ _inverse_root(basis.T @ whole @ basis)
        axes[:, own] = basis @ eigh(basis.T @ terms[term] @ basis)[1]
    return dataclasses.replace(
        dense,
        precisions=axes.T @ terms @ axes,
        linear=dense.linear @ axes,
        axes=np.stack([axes.T, solve(axes.T, np.eye(len(axes)))]),
    )


def diagonal(dense: Whitening) -> Whitening:
    entries = np.diagonal(dense.precisions, 0, 1, 2)[:, None]
    return dataclasses.replace(dense, precisions=np.maximum(entries, 0))


def _owners(terms: np.ndarray) -> np.ndarray:
    """For each coordinate, the narrowest term that holds it, or 0. A term that spans another, as a
    likelihood's does, owns none."""
    entries = np.diagonal(terms, 0, 1, 2)
    holds = (entries > _FAINT * entries.sum(axis=0)) & (np.arange(len(terms)) > 0)[:, None]
    sizes, shared = holds.sum(axis=1), holds.astype(int) @ holds.T
    spans = ((shared == sizes) & (sizes > 0) & (sizes[:, None] > sizes)).any(axis=1)
    return np.where(holds & ~spans[:, None], sizes[:, None], np.inf).argmin(axis=0)


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(solve(cholesky(matrix), np.eye(len(matrix)))).T

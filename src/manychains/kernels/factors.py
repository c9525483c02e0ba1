"""Cholesky factors P = L L' of a weighted sum of diagonal, banded or dense matrices.

A term of size n is held as an array (width, n): its diagonals from the main one downwards, as in
LAPACK, or all its rows if the width is n. `Diagonal` also takes batches, and NumPy arrays.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from manychains.utils.linalg import cholesky_and_inverse, combine, project
from manychains.utils.numerics import Array, namespace

Pairs: TypeAlias = Sequence[tuple[Array, Array]]


def _combine_for_scan(weights: Array, rows: Array) -> jax.Array:
    """In this order `vmap` leaves the chains on the last axis, where a scan wants them."""
    return jnp.tensordot(rows, weights, (0, 0), precision="highest")


class Diagonal(NamedTuple):
    inverse: Array

    @classmethod
    def of(cls, weights: Array, terms: Array) -> "Diagonal":
        return cls(1 / namespace(weights).sqrt(combine(weights, terms[:, 0])))

    def log_determinant(self) -> Array:
        """Of L."""
        return -namespace(self.inverse).log(self.inverse).sum(axis=-1)

    def solve(self, vector: Array) -> Array:
        """L^-1 v."""
        return self.inverse * vector

    def solve_transposed(self, vector: Array) -> Array:
        return self.inverse * vector

    def times_transposed(self, vector: Array) -> Array:
        return vector / self.inverse

    def slopes(self, pairs: Pairs, terms: Array) -> Array:
        """Of log det L + the sum of p' L q over the pairs, in the weight of each term."""
        by_root = self.inverse + sum(p * q for p, q in pairs)
        return project(by_root * self.inverse / 2, terms[:, 0])


class Banded(NamedTuple):
    """Each method is one pass along the band, which carries a window as wide as that."""

    columns: jax.Array  # (n, width), from the diagonal down

    @classmethod
    def of(cls, weights: Array, terms: Array) -> "Banded":
        def eliminate(taken: jax.Array, column: jax.Array) -> tuple[jax.Array, jax.Array]:
            column -= jnp.pad(taken[0], (0, 1))
            column *= lax.rsqrt(column[0])
            return jnp.pad(taken[1:, 1:], (0, 1)) + jnp.outer(column[1:], column[1:]), column

        start = jnp.zeros((terms.shape[1] - 1,) * 2, terms.dtype)
        return cls(lax.scan(eliminate, start, _combine_for_scan(weights, terms).T)[1])

    def log_determinant(self) -> Array:
        return jnp.log(self.columns[:, 0]).sum()

    def solve(self, vector: Array) -> Array:
        def substitute(taken: jax.Array, row: tuple) -> tuple[jax.Array, jax.Array]:
            below, entry = row
            entry -= taken[0]
            return jnp.pad(taken[1:], (0, 1)) + below * entry, entry

        pivots, below = self._unit()
        return lax.scan(substitute, jnp.zeros_like(below[0]), (below, vector))[1] / pivots

    def solve_transposed(self, vector: Array) -> Array:
        def substitute(later: jax.Array, row: tuple) -> tuple[jax.Array, jax.Array]:
            below, entry = row
            entry -= jnp.sum(below * later)
            return jnp.append(entry, later[:-1]), entry

        pivots, below = self._unit()
        rows = below, vector / pivots
        return lax.scan(substitute, jnp.zeros_like(below[0]), rows, reverse=True)[1]

    def times_transposed(self, vector: Array) -> Array:
        return jnp.sum(self.columns * self._windows(vector), axis=1)

    def slopes(self, pairs: Pairs, terms: Array) -> Array:
        def restore(later: jax.Array, row: tuple) -> tuple[jax.Array, jax.Array]:
            """`later` is twice the derivative in the next columns, as a symmetric matrix."""
            below, by_below, by_pivot = row
            by_below -= jnp.sum(later * below[None], axis=1)
            by_pivot -= jnp.sum(by_below * below)
            column = jnp.append(by_pivot, by_below)
            later = jnp.vstack([column[:-1], jnp.column_stack([by_below, later])[:-1, :-1]])
            return later, column

        pivots, below = self._unit()
        by_root = sum(self._windows(p) * (q / pivots)[:, None] for p, q in pairs)
        assert isinstance(by_root, jax.Array)
        rows = below, by_root[:, 1:], by_root[:, 0] + pivots**-2
        start = jnp.zeros((below.shape[1],) * 2, below.dtype)
        bands = lax.scan(restore, start, rows, reverse=True)[1].T
        return project(jnp.vstack([bands[0] / 2, bands[1:]]).ravel(), terms.reshape(len(terms), -1))

    def _unit(self) -> tuple[jax.Array, jax.Array]:
        """The diagonal, and the rest divided by it, so that the passes need no division."""
        return self.columns[:, 0], self.columns[:, 1:] / self.columns[:, :1]

    def _windows(self, vector: Array) -> jax.Array:
        size, width = self.columns.shape
        padded = jnp.pad(vector, (0, width))
        return jnp.stack([padded[shift : shift + size] for shift in range(width)], axis=1)


class Tridiagonal(NamedTuple):
    """`Banded` of width 2, whose passes carry one number, so that XLA makes each a tight loop."""

    inverse: jax.Array  # of L's diagonal
    below: jax.Array  # the entries under that, divided by it

    @classmethod
    def of(cls, weights: Array, terms: Array) -> "Tridiagonal":
        def eliminate(previous: jax.Array, row: tuple) -> tuple[jax.Array, jax.Array]:
            return (reciprocal := 1 / (row[0] - row[1] * previous)), reciprocal

        diagonal, beside = (_combine_for_scan(weights, terms[:, band]) for band in range(2))
        rows = diagonal, _later(beside**2)
        reciprocals = lax.scan(eliminate, jnp.zeros((), terms.dtype), rows)[1]
        return cls(jnp.sqrt(reciprocals), beside * reciprocals)

    def log_determinant(self) -> Array:
        return -jnp.log(self.inverse).sum()

    def solve(self, vector: Array) -> Array:
        return self.inverse * _recur(vector, -_later(self.below))

    def solve_transposed(self, vector: Array) -> Array:
        return _recur(self.inverse * vector, -self.below, reverse=True)

    def times_transposed(self, vector: Array) -> Array:
        return (vector + self.below * _earlier(vector)) / self.inverse

    def slopes(self, pairs: Pairs, terms: Array) -> Array:
        by_pivot = self.inverse * (self.inverse + sum(p * q for p, q in pairs))
        by_below = self.inverse * sum(_earlier(p) * q for p, q in pairs)
        twice = _recur(by_pivot - by_below * self.below, self.below**2, reverse=True)
        beside = by_below - _earlier(twice) * self.below
        with jax.default_matmul_precision("highest"):
            return terms[:, 0] @ twice / 2 + terms[:, 1] @ beside


def _recur(terms: Array, ratios: Array, reverse: bool = False) -> jax.Array:
    """Each entry is its term plus its ratio times the entry before."""

    def add(previous: jax.Array, row: tuple) -> tuple[jax.Array, jax.Array]:
        return (entry := row[0] + row[1] * previous), entry

    return lax.scan(add, jnp.zeros((), terms.dtype), (terms, ratios), reverse=reverse)[1]


def _later(vector: Array) -> jax.Array:
    return jnp.pad(vector[:-1], (1, 0))


def _earlier(vector: Array) -> jax.Array:
    return jnp.pad(vector[1:], (0, 1))


class Dense(NamedTuple):
    root: jax.Array
    inverse: jax.Array

    @classmethod
    def of(cls, weights: Array, terms: Array) -> "Dense":
        matrix = combine(weights, terms.reshape(len(terms), -1)).reshape(terms.shape[1:])
        return cls(*cholesky_and_inverse(matrix))

    def log_determinant(self) -> Array:
        return jnp.log(jnp.diag(self.root)).sum()

    def solve(self, vector: Array) -> Array:
        return jnp.sum(self.inverse * vector[None], axis=1)

    def solve_transposed(self, vector: Array) -> Array:
        return jnp.sum(self.inverse * vector[:, None], axis=0)

    def times_transposed(self, vector: Array) -> Array:
        return jnp.sum(self.root * vector[:, None], axis=0)

    def slopes(self, pairs: Pairs, terms: Array) -> Array:
        identity = jnp.eye(len(self.root), dtype=self.root.dtype)
        inner = sum((self.times_transposed(p)[:, None] * q[None] for p, q in pairs), identity)
        with jax.default_matmul_precision("highest"):
            by_matrix = (jnp.tril(inner) * (1 - identity / 2) @ self.inverse).T @ self.inverse
        return project(by_matrix.ravel(), terms.reshape(len(terms), -1))


def combine_for(terms: Array, weights: Array, rows: Array) -> Array:
    """A weighted sum of vectors, for the factor of `terms` to solve."""
    width, size = terms.shape[1:]
    return (_combine_for_scan if 1 < width < size else combine)(weights, rows)


def factorise(weights: Array, terms: Array) -> Diagonal | Tridiagonal | Banded | Dense:
    width, size = terms.shape[1:]
    kind = (
        Diagonal
        if width == 1
        else Dense
        if width == size
        else Tridiagonal
        if width == 2
        else Banded
    )
    return kind.of(weights, terms)

"""Half chains, order statistics and normal scores, for blocks (parameter, chain, draw)."""

import functools
import itertools
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from manychains.utils.numerics import AnyArray, Scalar, namespace

# Above this many draws, a table of scores is too big to keep and a radix sort leaves the cache.
_SMALL_SAMPLE = 2**18


class Scores(NamedTuple, Generic[AnyArray]):
    """The draws of half chains, ranked together and mapped to standard normal quantiles."""

    bulk: AnyArray  # of the draws
    folded: AnyArray  # of their distances from the median
    ordered: AnyArray  # the draws themselves, pooled and sorted


def pool(block: AnyArray) -> AnyArray:
    return block.reshape(len(block), -1)


def split_chains(block: AnyArray) -> AnyArray:
    """Make each chain two neighbouring chains. The middle draw of an odd number is left out."""
    parameters, chains, length = block.shape
    half = length // 2
    if length % 2:
        block = namespace(block).concatenate([block[..., :half], block[..., half + 1 :]], axis=-1)
    return block.reshape(parameters, 2 * chains, half)


def sort_draws(block: AnyArray) -> AnyArray:
    return jnp.sort(pool(block)) if isinstance(block, jax.Array) else _sort(pool(block))[0]


def quantile(ordered: AnyArray, probability: Scalar) -> AnyArray:
    """Interpolate linearly between order statistics, as NumPy and R do by default."""
    xp = namespace(ordered)
    last = ordered.shape[-1] - 1
    position = last * xp.asarray(probability)
    below = xp.floor(position).astype(int)
    low, high = ordered[:, below], ordered[:, xp.minimum(below + 1, last)]
    return low + (high - low) * (position - below)


def normal_scores(halves: AnyArray) -> AnyArray:
    """Phi^-1((rank - 3/8) / (S + 1/4)) for S pooled draws, where ties share their mean rank."""
    if isinstance(halves, jax.Array):
        from jax.scipy.stats import rankdata

        ranks = rankdata(pool(halves), axis=-1).astype(halves.dtype)
        return _score(ranks, ranks.shape[-1]).reshape(halves.shape)
    return _scatter_scores(*_sort(pool(halves))).reshape(halves.shape)


def bulk_and_folded_scores(halves: AnyArray) -> Scores[AnyArray]:
    """Both kinds of score; with NumPy, for the price of one sort."""
    if isinstance(halves, jax.Array):
        ordered = sort_draws(halves)
        middle = ordered.shape[-1] // 2
        median = (ordered[:, middle - 1] + ordered[:, middle]) / 2
        folded = normal_scores(jnp.abs(halves - median[:, None, None]))
        return Scores(normal_scores(halves), folded, ordered)

    ordered, order = _sort(pool(halves))
    folded = _scatter_scores(*_fold(ordered, order))
    bulk = _scatter_scores(ordered, order)
    return Scores(bulk.reshape(halves.shape), folded.reshape(halves.shape), ordered)


def _fold(ordered: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Like `_sort`, for distances from the median. Read outwards, they only need merging."""
    middle = ordered.shape[-1] // 2

    def outwards(rows: np.ndarray) -> np.ndarray:
        return np.concatenate([rows[:, middle - 1 :: -1], rows[:, middle:]], axis=-1)

    distances = outwards(ordered)
    distances -= (ordered[:, middle - 1, None] + ordered[:, middle, None]) / 2
    merge = _flat_argsort(np.abs(distances, out=distances), stable=True)
    distances = distances.take(merge)
    return distances, outwards(order).take(merge)


def _score(rank: AnyArray, size: int) -> AnyArray:
    if isinstance(rank, jax.Array):
        from jax.scipy.special import ndtri

        # From the nearer end, since float32 cannot tell a probability from 1.
        nearer = jnp.minimum(rank, size + 1 - rank)
        return jnp.sign(size + 1 - 2 * rank) * ndtri((nearer - 3 / 8) / (size + 1 / 4))
    from scipy import special

    return special.ndtri((rank - 3 / 8) / (size + 1 / 4))


@functools.lru_cache(maxsize=4)
def _score_table(size: int) -> np.ndarray:
    """The scores of the ranks 1, 1.5, 2, ..., size."""
    return _score(np.arange(2, 2 * size + 1) / 2, size)


def _scatter_scores(ordered: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Score sorted rows, and return each score to the flat index that `order` gives it."""
    size = ordered.shape[-1]
    if size <= _SMALL_SAMPLE:
        ranked, tie = _ties(ordered)
        ranked = _score_table(size).take(ranked)
        ranked = ranked.take(tie)
        scores = np.empty(ordered.size)
        scores[order] = ranked
    else:  # to save memory, in stretches that cut no tie
        scores = np.empty(ordered.size)
        for row, places in zip(ordered, order, strict=True):
            cuts = np.unique([0, *np.searchsorted(row, row[::_SMALL_SAMPLE]), size])
            for start, stop in itertools.pairwise(cuts):
                doubled_ranks, tie = _ties(row[None, start:stop])
                scores[places[start:stop]] = _score(start + 1 + doubled_ranks / 2, size).take(
                    tie[0]
                )
    return scores.reshape(ordered.shape)


def _ties(ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Twice the mean rank, from 0, of each run of equal numbers; and the run of each number."""
    size = ordered.shape[-1]
    starts_run = np.ones(ordered.shape, bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=starts_run[:, 1:])
    if starts_run.all():
        return np.arange(0, 2 * size, 2), np.arange(size)[None]
    first = np.flatnonzero(starts_run)
    doubled_ranks = np.append(first[1:], ordered.size)
    doubled_ranks += first - 1
    doubled_ranks -= first // size * (2 * size)  # from the start of each row
    del first
    starts_run[0, 0] = False  # so that runs are counted from 0
    return doubled_ranks, starts_run.cumsum(dtype=np.int32).reshape(ordered.shape)


def _flat_argsort(rows: np.ndarray, *, stable: bool) -> np.ndarray:
    order = np.argsort(rows, axis=-1, stable=stable)
    order += np.arange(0, rows.size, rows.shape[-1])[:, None]
    return order


def _sort(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted rows, and the flat index from which each number came.

    NumPy sorts 16-bit integers in linear time. Two such passes put the numbers in order to
    float32 precision, and a merge sort, quick on nearly sorted rows, settles the rest.
    """
    if rows.shape[-1] > _SMALL_SAMPLE:
        order = _flat_argsort(rows, stable=False)
        return rows.take(order), order.astype(np.min_scalar_type(rows.size))
    bits = (rows - rows[:, -1:]).astype(np.float32).view(np.int32)
    bits ^= (bits >> 31) | np.int32(-(2**31))  # unsigned order is now numerical order
    order = _flat_argsort(bits.astype(np.uint16), stable=True)
    order = order.take(_flat_argsort((bits >> 16).astype(np.uint16).take(order), stable=True))
    ordered = rows.take(order)
    if np.any(ordered[:, 1:] < ordered[:, :-1]):
        repair = _flat_argsort(ordered, stable=True)
        return ordered.take(repair), order.take(repair)
    return ordered, order

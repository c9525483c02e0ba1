"""What makes a filter sequential quasi-Monte Carlo (Gerber and Chopin, 2015).

The particles are put in order before they are resampled, so the ith offspring's ancestor lies about
i / n of the way through their distribution. That offspring is moved by the ith Sobol' point, and
the pairs of i / n and those points fill the unit cube evenly.
"""

import jax
import jax.numpy as jnp
from jax import lax

from manychains.distributions.uniforms import to_unit
from manychains.independent.functions import as_columns
from manychains.independent.sobol import scrambled_sobol
from manychains.particles.state_space import in_rows
from manychains.utils.pytrees import PyTree

MOST_UNIFORMS = 21_201  # the dimensions of SciPy's Sobol' sequence
_BITS = 30  # of a place along the curve, shared among the numbers of a state
_MOST_PACKED = 14  # bits of an index that leave a word 16 places for each particle


def even_uniforms(key: jax.Array, particles: int, size: int) -> jax.Array:
    """A column of `size` uniforms for each particle."""
    indices, bits = jnp.arange(particles, dtype=jnp.uint32), (particles - 1).bit_length()
    return to_unit(scrambled_sobol(key, indices, size, max(bits, 1)).T, jnp.result_type(float))


def in_order(xs: PyTree) -> jax.Array:
    """The indices that put like particles side by side. Any order leaves the filter unbiased."""
    rows = lax.stop_gradient(as_columns(in_rows(xs))).T[:_BITS]
    known = jnp.isfinite(rows)
    centred = rows - rows.mean(axis=1, keepdims=True, where=known)
    scores = jnp.nan_to_num(centred / centred.std(axis=1, keepdims=True, where=known))
    bits = _BITS // len(rows)
    cells = jnp.clip((jax.nn.sigmoid(scores) * 2**bits).astype(jnp.uint32), 0, 2**bits - 1)
    places = cells[0] if len(cells) == 1 else hilbert_index(cells, bits)
    if (index_bits := (places.size - 1).bit_length()) > _MOST_PACKED:
        return jnp.argsort(places).astype(jnp.int32)
    # On a CPU, sorting words that end in their own index is five times as fast as `argsort`.
    words = places << (32 - bits * len(cells)) >> index_bits << index_bits
    words = lax.sort(words | jnp.arange(places.size, dtype=jnp.uint32), is_stable=False)
    return (words & (2**index_bits - 1)).astype(jnp.int32)


def hilbert_index(cells: jax.Array, bits: int) -> jax.Array:
    """How far along the Hilbert curve each column lies, in a grid of side 2^bits.

    Source: Skilling (2004), "Programming the Hilbert curve".
    """

    def orient(step: jax.Array, rows: list[jax.Array]) -> list[jax.Array]:
        """Reflect or exchange the lower digits, as the digits at one level require."""
        digit = jnp.uint32(1 << (bits - 1)) >> step.astype(jnp.uint32)
        rows = list(rows)
        for axis in range(len(rows)):
            reflected = rows[axis] & digit != 0
            exchanged = jnp.where(reflected, 0, (rows[0] ^ rows[axis]) & (digit - 1))
            rows[axis] ^= exchanged
            rows[0] ^= jnp.where(reflected, digit - 1, exchanged)
        return rows

    rows = lax.fori_loop(0, bits - 1, orient, list(cells))
    # Interleaved, the digits are the index in Gray code.
    index = jnp.zeros_like(rows[0])
    for level in reversed(range(bits)):
        for row in rows:
            index = index << 1 | (row >> level) & 1
    for shift in (1, 2, 4, 8, 16):
        index ^= index >> shift
    return index

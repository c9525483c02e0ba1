"""Sobol' points with nested scrambling, made inside `jit`.

Sources: Owen (1995), "Randomly permuted (t,m,s)-nets and (t,s)-sequences", for the scrambling;
Burley (2020), "Practical hash-based Owen scrambling", for doing it with a hash.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_ROUNDS = 4


def scrambled_sobol(key: Array, indices: Array, dimension: int, bits: int) -> Array:
    """Points `indices`, each below 2^bits, as 32-bit words. Every point is exactly uniform."""
    # With the digits reversed, adding and multiplying let a digit depend only on those that
    # were before it, which is what nested scrambling asks.
    digits = jnp.zeros((indices.size, dimension), jnp.uint32)
    for bit, direction in enumerate(_reverse_bits(_directions(dimension, bits))):
        digits ^= ((indices[:, None] >> bit) & 1) * direction[None]
    for shift, factor in jax.random.bits(key, (_ROUNDS, 2, 1, dimension), jnp.uint32):
        digits += shift
        digits ^= digits * (factor << 1)
    return _reverse_bits(digits)


@functools.cache
def _directions(dimension: int, bits: int) -> np.ndarray:
    """SciPy's direction numbers. It counts in Gray code, so the jth is its point 2^(j+1) - 1."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(dimension, scramble=False, bits=32)
    sequence.random(1)
    rows = [
        sequence.fast_forward(2 ** (j + 1) - 1 - sequence.num_generated).random(1)
        for j in range(bits)
    ]
    return (np.reshape(rows, (bits, dimension)) * 2.0**32).astype(np.uint32)


def _reverse_bits(words: Array | np.ndarray) -> Array:
    for width in (1, 2, 4, 8, 16):
        mask = np.uint32(0xFFFFFFFF // (2**width + 1))
        words = ((words >> width) & mask) | ((words & mask) << width)
    return words  # type: ignore[return-value]

"""Random streams."""

import jax
import jax.numpy as jnp


def fast_key(key: jax.Array) -> jax.Array:
    """A Philox key derived from `key`: cheaper than Threefry both to run and to compile."""
    if jax.random.key_impl(key) == "philox4x32":
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="philox4x32")

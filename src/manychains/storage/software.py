"""The software that makes a run. The kernels' saved state means something to it alone."""

import functools
import importlib.metadata

import jax

# Raise this when a kernel's or an adapter's saved state changes its meaning, or a key its draws,
# between releases. A run that was saved with another goes on from its positions alone.
_STATE_VERSION = 1


def software() -> dict[str, str]:
    return _installed() | {"backend": jax.default_backend()}


def in_words(used: dict[str, str]) -> str:
    release = f"manychains {used['manychains']} (source {used['source']})"
    return f"{release} with JAX {used['jax']} on {used['backend']}"


@functools.cache
def _installed() -> dict[str, str]:
    versions = {name: importlib.metadata.version(name) for name in ("manychains", "jax")}
    return versions | {"source": f"state {_STATE_VERSION}"}

"""Models written for other libraries."""

from manychains.interop.numpyro import from_numpyro

__all__ = ["from_numpyro"]

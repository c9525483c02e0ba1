"""Models from NumPyro, PyMC and Bambi, and the model files of the command line."""

from manychains.interop.numpyro import from_numpyro
from manychains.interop.pymc import from_pymc

__all__ = ["from_numpyro", "from_pymc"]

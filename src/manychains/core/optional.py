"""Packages that only some functions need."""

import contextlib
import importlib
import sys
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or say how to get it."""
    try:
        found = importlib.import_module(module)
    except ModuleNotFoundError as error:
        missing = error.name or module
        raise ImportError(f'{purpose} needs {missing}: pip install "manychains[{extra}]"') from None
    # ArviZ 1 leaves a lazy stand-in for NumPyro, which breaks it if a submodule is imported next.
    with contextlib.suppress(Exception):  # a NumPyro that cannot load is no concern of this call
        getattr(sys.modules.get("numpyro"), "__version__", None)
    return found

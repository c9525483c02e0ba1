"""Training a kernel's settings by gradient."""

from manychains.tuning.objectives import Transition
from manychains.tuning.training import Tuned, tune

__all__ = ["Transition", "Tuned", "tune"]

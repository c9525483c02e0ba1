"""Tests that a kernel, Gibbs conditionals or a whole method draw from the right distribution."""

from manychains.testing.ranks import calibration
from manychains.testing.stationarity import geweke, invariance
from manychains.testing.verdicts import Verdict

__all__ = ["Verdict", "calibration", "geweke", "invariance"]

import numpy as np
import pytest
from scipy.signal import lfilter


@pytest.fixture(scope="session")
def ar1():
    """Stationary autoregressive chains with a standard normal marginal."""

    def simulate(coefficient, shape, seed=0):
        noise = np.random.default_rng(seed).normal(size=shape)
        noise[:, 1:] *= np.sqrt(1 - coefficient**2)
        return lfilter([1], [1, -coefficient], noise, axis=1)

    return simulate

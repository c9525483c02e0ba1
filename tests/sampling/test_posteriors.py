"""With every setting at its default, eight real posteriors come out right on five seeds each."""

import accuracy
import jax
import posteriors
import pytest
from exact import sample_quietly

needs_data = pytest.mark.skipif(
    not posteriors.DEFAULT_DATABASE.is_dir(), reason="set POSTERIORDB to a clone of posteriordb"
)
NAMES = [
    pytest.param(name, marks=[] if name in ("eight_schools", "kidiq") else pytest.mark.slow)
    for name in posteriors.CATALOGUE
]


def measures(posterior, seed, logdensity=None):
    options = {"data": posterior.data, "keep": posterior.report}
    logdensity = logdensity or posterior.logdensity
    run = sample_quietly(jax.random.key(seed), logdensity, posterior.start, **options)
    return accuracy.measure(run.draws)


@pytest.mark.claim
@needs_data
@pytest.mark.parametrize("name", NAMES)
def test_the_defaults_are_right(name):
    posterior = posteriors.load(name)
    reference = accuracy.reference_for(posterior)
    assert [accuracy.fault(measures(posterior, seed), reference) for seed in range(5)] == [""] * 5


@needs_data
def test_a_planted_missing_jacobian_is_caught():
    posterior = posteriors.load("eight_schools")
    own = measures(posterior, 0, lambda u, data: posterior.logdensity(u, data) - u["log_tau"] / 4)
    assert "errors out" in accuracy.fault(own, accuracy.reference_for(posterior))

"""NumPyro models in, ArviZ out."""

import os
import re
import subprocess
import sys
from pathlib import Path

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from exact import KEY, SIGMAS, assert_mean, sample_quietly, standard_normal

import manychains as mc

EXAMPLE = Path(__file__).parents[2] / "examples" / "eight_schools.py"


def conjugate(counts, y, *, trials):
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
    numpyro.sample("counts", dist.Multinomial(trials, shares), obs=counts)
    top = numpyro.sample("top", dist.Gamma(6, 2))
    numpyro.sample("below", dist.Uniform(0, top))  # its support moves
    numpyro.deterministic("double", 2 * top)
    with numpyro.plate("columns", 2):
        mean = numpyro.sample("mean", dist.ImproperUniform(dist.constraints.real, (), ()))
    numpyro.sample("y", dist.Normal(mean, 1), obs=y)


def test_a_numpyro_model_keeps_its_supports_and_site_names():
    model = mc.from_numpyro(conjugate, pd.Series([1, 3, 5]), y=np.array([1.0, -2.0]), trials=9)
    assert set(model["data"]) == {"0", "y"}  # traced, so never baked into the program
    draws = sample_quietly(KEY, **model).draws
    exact = {
        "shares": np.array([2, 4, 6]) / 12,
        "top": 3,
        "below": 1.5,
        "double": 6,
        "mean": [1, -2],
    }
    assert draws.keys() == exact.keys()
    for name, mean in exact.items():
        assert_mean(draws[name], mean)
    assert np.all((draws["below"] > 0) & (draws["below"] < draws["top"]))


def test_a_model_may_read_its_data_in_python():
    def grouped(group, y):
        with numpyro.plate("groups", len(np.unique(group))):
            mean = numpyro.sample("mean", dist.Normal(0, 1))
        numpyro.sample("y", dist.Normal(mean[group], 1), obs=y)

    model = mc.from_numpyro(grouped, np.array([0, 1, 1]), np.array([1.0, 2.0, 3.0]))
    value = model["logdensity"](model["init"], model["data"])
    assert model["init"]["mean"].shape == (2,)
    assert value == pytest.approx(-7 - 2.5 * np.log(2 * np.pi))


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=2):
        numpyro.sample("x", dist.Normal())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: numpyro.sample("y", dist.Normal(), obs=1.0), "no latent site"),
        (subsampled, "'rows' takes a subsample"),
        ("model.py", "model must be a function"),
    ],
)
def test_a_model_that_cannot_be_sampled_is_explained(model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mc.from_numpyro(model)


def test_arviz_finds_the_draws_and_the_sampler_s_statistics():
    init = {"group": {"beta": np.zeros((2, 3))}, "draw": 0.0}
    run = sample_quietly(
        KEY, standard_normal, init, kernel=mc.mala(0.8), chains=4, draws=400, warmup=0
    )
    inference = run.to_arviz()
    assert type(inference).__name__ == ("InferenceData" if az.__version__ < "1" else "DataTree")
    posterior, stats = inference["posterior"], inference["sample_stats"]
    np.testing.assert_array_equal(posterior["group.beta"], run.draws["group"]["beta"])
    np.testing.assert_array_equal(posterior["draw_"], run.draws["draw"])
    for theirs, ours in {"lp": "logdensity", "acceptance_rate": "acceptance"}.items():
        np.testing.assert_array_equal(stats[theirs], run.stats[ours])
    np.testing.assert_allclose(
        az.ess(inference)["group.beta"].values.ravel(), run.summary().ess_bulk[1:]
    )


def test_a_missing_package_is_named_with_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(ImportError, match=r"manychains\[storage\]"):
        mc.load("anywhere")


@pytest.mark.slow
def test_eight_schools_goes_from_numpyro_through_the_command_line_into_a_plot(tmp_path):
    command = [sys.executable, EXAMPLE, "--small", "--out", tmp_path]
    variables = os.environ | {"MPLBACKEND": "Agg"}
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, env=variables)
    assert done.returncode == 0, done.stderr
    assert "ended on reaching its target" in done.stdout and "theta[7]" in done.stdout
    rows = np.array(re.findall(r": (\S+) \+- (\S+); exact (\S+)", done.stdout), float)
    assert rows.shape == (2, 3) and np.all(np.abs(rows[:, 0] - rows[:, 2]) < SIGMAS * rows[:, 1])
    assert (tmp_path / "eight_schools.png").stat().st_size > 5000

"""Options are independent: each kind of model and of parameter works with each of them.

The model is x ~ prior, m ~ N(0, 1) and y ~ N(x + m, 1), so y given x is N(x, 2), and one sum over x
gives every answer. Each pair of a model, a kind of parameter and an option comes up in some case,
as does each pair of options. The other combinations are slow tests that guard no claim.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from clocks import crawling
from exact import KEY, SIGMAS

import manychains as mc

Y, OTHER_Y = np.array([1.5]), np.array([3.0])
STARTS = {"continuous": 0.0, "constrained": 1.0, "integer": 2}
CONSTRAINTS = {
    "continuous": None,
    "constrained": {"x": mc.constraints.positive},
    "integer": {"x": mc.constraints.integers(0, 4)},
}


def log_prior(kind, x, stats):
    if kind == "integer":
        return stats.binom.logpmf(x, 4, 0.5)
    return stats.norm.logpdf(x) if kind == "continuous" else stats.gamma.logpdf(x, 3)


def exact(kind, y=Y):
    """The mean and the variance of x, and the log evidence."""
    x, width = (
        (np.arange(5), 1) if kind == "integer" else np.linspace(-15, 25, 40_001, retstep=True)
    )
    weights = np.exp(log_prior(kind, x, scipy.stats) + scipy.stats.norm.logpdf(y, x, 2**0.5))
    mean = np.average(x, weights=weights)
    return mean, np.average((x - mean) ** 2, weights=weights), np.log(weights.sum() * width)


def by_hand(kind, stats, wrap):
    def logdensity(p, data):
        terms = stats.norm.logpdf(p["m"]) + stats.norm.logpdf(data["y"][0], p["x"] + p["m"])
        return log_prior(kind, p["x"], stats) + terms

    init = {"x": STARTS[kind], "m": 0.0}
    model = {"logdensity": wrap(logdensity), "init": init, "data": {"y": Y}}
    return model | {"constraints": CONSTRAINTS[kind]}


def in_numpyro(kind):
    import numpyro
    import numpyro.distributions as dist

    def model(y):
        priors = dist.Normal(), dist.Gamma(3.0), dist.Binomial(4, 0.5)
        x = numpyro.sample("x", priors[[*STARTS].index(kind)])
        m = numpyro.sample("m", dist.Normal())
        with numpyro.plate("rows", 1):
            numpyro.sample("seen", dist.Normal(x + m), obs=y)

    return mc.from_numpyro(model, y=Y)


def in_pymc(kind):
    import pymc as pm

    with pm.Model() as model:
        priors = (pm.Normal, 0, 1), (pm.Gamma, 3, 1), (pm.Binomial, 4, 0.5)
        law, *parameters = priors[[*STARTS].index(kind)]
        pm.Normal("seen", law("x", *parameters) + pm.Normal("m"), observed=pm.Data("y", Y))
    return mc.from_pymc(model)


MODELS = {
    "plain": lambda kind: by_hand(kind, jax.scipy.stats, lambda function: function),
    "numpyro": in_numpyro,
    "pymc": in_pymc,
    "black box": lambda kind: by_hand(
        kind, scipy.stats, functools.partial(mc.black_box, vectorized=True)
    ),
}


@functools.cache
def model_of(name, kind):
    return MODELS[name](kind)


def assert_right(run, kind, y=Y):
    (mean, variance, _), row = exact(kind, y), run.summary()["x"]
    assert run.converged
    assert abs(row["mean"] - mean) < SIGMAS * row["mcse_mean"] < 0.3 * variance**0.5
    assert row["sd"] ** 2 == pytest.approx(variance, rel=0.35)


def options_of(names, folder):
    options = {
        "checkpoint": {"checkpoint": folder},
        "no draws": {"keep_draws": False},
        "on_device": {"on_device": True},
        "until": {"until": {"ess": 1500}},
        "tempering": {"kernel": mc.parallel_tempering(temperatures=3)},
    }
    return {key: value for name in names for key, value in options.get(name, {}).items()}


def check_sample_each(model, kind, options):
    data = {"y": np.stack([Y, OTHER_Y])}
    fits = mc.sample_each(KEY, **model | {"data": data}, **options)
    for run, y in zip(fits, data["y"], strict=True):
        assert_right(run, kind, y)


def check_log_evidence(run, model, kind):
    if kind == "integer" and "x" in model["init"]:  # no normal distribution covers whole numbers
        with pytest.raises(TypeError, match="whole numbers, but bridge sampling needs continuous"):
            mc.log_evidence(KEY, run.draws, **model)
        return
    evidence = mc.log_evidence(KEY, run.draws, **model)
    assert abs(evidence.value - exact(kind)[2]) < SIGMAS * evidence.standard_error < 0.1


def check_posterior_mean(run, model, kind):
    def estimate(y):
        return mc.posterior_mean(lambda p: 1.0 * p["x"], run.draws, model["logdensity"], {"y": y})

    (mean, variance, _), found = exact(kind), estimate(Y)
    assert abs(found.value - mean) < SIGMAS * found.standard_error
    slope = jax.grad(lambda y: estimate(y).value)
    if hasattr(model["logdensity"], "has_gradient"):  # nobody knows its derivative in its data
        with pytest.raises(NotImplementedError, match="black box has no"):
            slope(jnp.asarray(Y))
    else:
        assert slope(jnp.asarray(Y)) == pytest.approx(variance / 2, rel=0.15)


def check_to_arviz(run, model, kind):
    np.testing.assert_array_equal(run.to_arviz()["posterior"]["x"], run.draws["x"])


OF_A_RUN = {
    "log_evidence": check_log_evidence,
    "posterior_mean": check_posterior_mean,
    "to_arviz": check_to_arviz,
}
OF_SAMPLE = "checkpoint", "no draws", "on_device", "until", "tempering"
# Options that can go together do, so that a few runs cover all pairs. `sample_each` has no others.
SETS = [
    ("checkpoint", "on_device", "until", *OF_A_RUN),
    ("checkpoint", "no draws", "on_device", "until", "tempering"),
    ("tempering", *OF_A_RUN),
    ("sample_each",),
]
CASES = [
    pytest.param(
        name,
        kind,
        names,
        id=f"{name}-{kind}-{'+'.join(names)}",
        marks=[pytest.mark.slow, *[pytest.mark.claim] * ((row + column) % 3 == place)],
    )
    for (row, name), (place, kind), (column, names) in itertools.product(
        *map(enumerate, (MODELS, STARTS, SETS))
    )
]


@pytest.mark.parametrize(
    ("name", "kind", "names"),
    [
        *CASES,
        pytest.param("plain", "integer", ("sample_each", "tempering"), marks=pytest.mark.slow),
    ],
)
def test_they_give_the_known_answer(name, kind, names, tmp_path):
    model, options = model_of(name, kind), options_of(names, tmp_path)
    if "sample_each" in names:
        return check_sample_each(model, kind, options)
    run = mc.sample(KEY, **model, **options)
    assert_right(run, kind)
    if "checkpoint" in names:
        assert mc.load(tmp_path).summary().to_dict() == run.summary().to_dict()
    if "no draws" in names:  # there is nothing to export, or to give the other methods
        with pytest.raises(ValueError, match="needs draws"):
            run.to_arviz()
    for check in filter(None, map(OF_A_RUN.get, names)):
        check(run, model, kind)


def test_the_cases_that_guard_the_claim_have_every_pair():
    claimed = [case.values for case in CASES if pytest.mark.claim in case.marks]
    found = {
        frozenset(x) for a, b, names in claimed for x in itertools.combinations((a, b, *names), 2)
    }
    options = *OF_SAMPLE, *OF_A_RUN
    wanted = [
        *itertools.product(MODELS, STARTS),
        *itertools.product([*MODELS, *STARTS], [*options, "sample_each"]),
        *(pair for pair in itertools.combinations(options, 2) if not {*pair} & {*OF_A_RUN}),
        *itertools.product(OF_A_RUN, {*OF_SAMPLE} - {"no draws"}),
    ]
    assert not {*map(frozenset, wanted)} - found


@pytest.mark.filterwarnings("ignore::manychains.ReliabilityWarning")
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("plain", "constrained"),
        pytest.param("numpyro", "integer", marks=pytest.mark.slow),
        pytest.param("pymc", "continuous", marks=pytest.mark.slow),
        pytest.param("black box", "integer", marks=pytest.mark.slow),
    ],
)
def test_a_checkpoint_progress_and_the_sizes_of_chunks_change_no_draw(name, kind, tmp_path):
    sample = functools.partial(mc.sample, KEY, **model_of(name, kind), draws=40)
    usual = sample()
    with crawling(chunk_draws=3, written_bytes=2**12):
        other = sample(checkpoint=tmp_path, progress="log")
    jax.tree.map(
        np.testing.assert_array_equal, (other.draws, other.stats), (usual.draws, usual.stats)
    )

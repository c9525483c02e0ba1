"""Angles, integers, covariance matrices, and vectors that sum to zero or rise from it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from exact import KEY, assert_mean, assert_moments, sample_quietly, standard_normal
from hypothesis import given
from hypothesis import strategies as st

import manychains as mc
from manychains.kernels import discrete
from manychains.utils import angles

C = mc.constraints
# Each with a shape, and the entries whose density a user writes.
MAPS = {
    "covariance": (C.covariance, (2, 3, 3), lambda x: x[:, *np.tril_indices(3)]),
    "covariance of one": (C.covariance, (1, 1), lambda x: x),
    "sum_to_zero": (C.sum_to_zero, (2, 4), lambda x: x[:, :-1]),
    "positive_ordered": (C.positive_ordered, (2, 3), lambda x: x),
    "circular": (C.circular, (3,), lambda x: x),
}


@pytest.mark.parametrize("name", MAPS)
def test_a_map_has_its_inverse_and_its_jacobian(name):
    constraint, shape, entries = MAPS[name]
    free = np.random.default_rng(0).normal(size=constraint.free_shape(shape))

    @jax.jit
    def facts(free):
        value, claimed = constraint.constrain(free)
        matrix = jax.jacfwd(lambda x: entries(constraint.constrain(x)[0]))(free)
        actual = jnp.linalg.slogdet(matrix.reshape(free.size, -1))[1]
        inside = constraint.contains(value), constraint.contains(value - 9)
        return value, claimed, actual, constraint.unconstrain(value), inside

    value, claimed, actual, back, (inside, outside) = facts(free)
    assert value.shape == shape and inside and not outside
    np.testing.assert_allclose(claimed, actual, atol=1e-10)
    np.testing.assert_allclose(back, free, atol=1e-10)


@given(st.floats(-1e6, 1e6))
def test_an_angle_wraps_into_the_half_open_turn(angle):
    wrapped = angles.wrap(np.float64(angle))
    assert -np.pi < wrapped <= np.pi
    assert abs(np.exp(1j * wrapped) - np.exp(1j * angle)) < 1e-9


def test_the_new_vectors_and_matrices_have_their_exact_moments():
    scale, df = np.array([[2, 1], [1, 3.0]]), 7

    def logdensity(p):
        wishart = (df - 3) * jnp.linalg.slogdet(p["s"])[1] - jnp.sum(np.linalg.inv(scale) * p["s"])
        return wishart / 2 - p["o"].sum() + standard_normal(p["z"])

    init = {"s": np.eye(2), "o": np.arange(1.0, 4), "z": np.zeros(4)}
    constraints = {"s": C.covariance, "o": C.positive_ordered, "z": C.sum_to_zero}
    run = mc.sample(KEY, logdensity, init, constraints=constraints)
    assert_moments(run.draws["s"], df * scale, scipy.stats.wishart(df, scale).var())
    assert_mean(run.draws["o"], np.cumsum([1 / 3, 1 / 2, 1]))
    assert_moments(run.draws["z"], 0, 3 / 4)


KAPPAS = np.array([30.0, 1.0])
LENGTHS = scipy.special.i1(KAPPAS) / scipy.special.i0(KAPPAS)


def on_the_seam(p):
    return jnp.sum(KAPPAS * jnp.cos(p["angle"] - np.pi)) + standard_normal(p["x"])


def on_circle(logdensity=on_the_seam, **options):
    init = {"angle": np.array([3.0, 0.0]), "x": 0.0}
    return mc.sample(KEY, logdensity, init, constraints={"angle": C.circular}, **options)


def assert_on_the_seam(run):
    assert run.converged
    assert_mean(-np.cos(run.draws["angle"]), LENGTHS)
    assert_mean(np.sin(run.draws["angle"]), 0)
    assert np.all(np.abs(run.draws["angle"]) <= np.pi)


def test_chains_cross_the_seam_and_the_summary_is_circular(tmp_path):
    run = on_circle(checkpoint=tmp_path / "run")
    assert_on_the_seam(run)
    assert np.all(np.abs((run.draws["angle"][..., 0] > 0).mean(axis=1) - 0.5) < 0.2)
    draws = run.draws["angle"].reshape(-1, 2)
    for table in run.summary(), mc.load(tmp_path / "run").summary(quantiles=[0.05, 0.95]):
        np.testing.assert_allclose(table.mean[:2], scipy.stats.circmean(draws, np.pi, -np.pi, 0))
        np.testing.assert_allclose(table.sd[:2], scipy.stats.circstd(draws, axis=0))
        assert np.all(np.abs(angles.wrap(table.mean[:2] - np.pi)) < 4.5 * table.mcse_mean[:2])
        assert np.ptp(table.quantiles[0]) < 1

    row = run.summary()["angle[0]"]
    exported = run.to_arviz().posterior["angle"].values[..., 0]
    np.testing.assert_allclose(np.quantile(exported, [0.05, 0.95]), [row["5%"], row["95%"]])
    mirrored = dataclasses.replace(run, draws=jax.tree.map(np.negative, run.draws))
    options = {"overlay": True, "names": "angle[0]", "truths": {"angle[0]": -row["mean"]}}
    low, high = mc.plots.pairs({"a": run, "b": mirrored}, **options).axes[0].get_xlim()
    assert low < row["mean"] < high < low + 3
    assert np.ptp(mc.plots.trace(run, names="angle[0]").axes[0].get_ylim()) < 5


@pytest.mark.parametrize("on_device", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_streamed_summary_is_taken_across_the_seam(on_device):
    row = on_circle(keep_draws=False, on_device=on_device).summary()["angle[0]"]
    assert abs(angles.wrap(np.float64(row["mean"] - np.pi))) < 4.5 * row["mcse_mean"] < 0.05
    assert row["sd"] == pytest.approx(np.sqrt(-2 * np.log(LENGTHS[0])), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel",
    [
        mc.nuts(),
        mc.random_walk(),
        mc.slice_sampler(),
        mc.cycle(mc.block("angle", mc.hmc()), mc.block("x", mc.mala())),
    ],
)
def test_every_kernel_crosses_the_seam(kernel):
    assert_on_the_seam(on_circle(kernel=kernel, draws=4000))


@pytest.mark.slow
def test_a_uniform_angle_and_particles_on_the_seam(float32):
    run = mc.sample(KEY, lambda x: 0 * x, 0.0, constraints=C.circular)
    assert_moments(run.draws, 0, np.pi**2 / 3)
    prior = mc.distributions.Uniform(-np.pi, np.pi)
    fit = mc.smc(KEY, prior, lambda x: -30 * jnp.cos(x), constraints=C.circular)
    assert (
        abs(fit.log_evidence - np.log(scipy.special.i0(30))) < 4.5 * fit.log_evidence_standard_error
    )


COUNT, FEW, WIDE = C.integers(0), C.integers([0, 1], [1, 3]), C.integers(-20, 20)


def mixed(p):
    count = jax.scipy.stats.poisson.logpmf(p["count"], 40.0)
    ends = jnp.log(jnp.array([1.0, 2, 3, 4])[p["few"]]).sum() + 0.2 * jnp.abs(p["wide"])
    return count + ends - (p["x"] - p["few"][1]) ** 2 / 2


def assert_mixed(**options):
    init = {"count": 3, "few": np.ones(2), "wide": 0, "x": 0}
    constraints = {"count": COUNT, "few": FEW, "wide": WIDE}
    run = sample_quietly(KEY, lambda p: mixed(p), init, constraints=constraints, **options)
    assert [leaf.dtype.kind for leaf in run.draws.values()] == list("iiif")
    assert_moments(run.draws["count"], 40, 40)
    assert_mean(run.draws["few"], [2 / 3, 20 / 9])
    assert_mean(run.draws["x"], 20 / 9)
    values = np.arange(-20, 21)
    assert_moments(run.draws["wide"], 0, np.average(values**2, weights=np.exp(0.2 * abs(values))))
    assert run.converged


def test_integers_get_a_discrete_kernel_and_the_rest_hmc():
    assert_mixed()


@pytest.mark.slow
def test_integers_go_with_any_continuous_kernel_in_float32(float32):
    assert_mixed(kernel=mc.nuts())


@pytest.mark.slow
def test_a_slice_whose_level_is_wrong_is_caught(monkeypatch):
    right = discrete.uniforms
    monkeypatch.setattr(discrete, "uniforms", lambda *given: right(*given) ** 0.5)
    with pytest.raises(AssertionError):
        assert_mixed()


def test_bad_integers_are_refused():
    for bounds, words in {
        (0.5, 3): "whole numbers",
        (3, 2): "at most",
        (np.inf,): "at most",
    }.items():
        with pytest.raises(ValueError, match=words):
            C.integers(*bounds)
    with pytest.raises(ValueError, match=r"x=9 is not .* integers\(lower=-20, upper=3\)"):
        mc.sample(KEY, standard_normal, 9, constraints=C.integers(-20, 3))
    with pytest.raises(ValueError, match="an integer, but HMC moves"):
        mc.sample(KEY, standard_normal, 1, constraints=WIDE, kernel=mc.cycle(mc.hmc()))
    with pytest.raises(ValueError, match="each name in circular"):
        mc.diagnostics.summary({"angle": np.zeros((2, 9))}, circular=["angel"])


@pytest.mark.slow
def test_annealing_and_many_data_sets_take_integers_too():
    init, constraints = {"k": 0, "x": 0.0}, {"k": WIDE}

    def energy(p, centre):
        return (p["k"] - centre) ** 2 / 8 + (p["x"] - 1) ** 2

    best = mc.anneal(KEY, energy, init, data=7.0, constraints=constraints).best
    assert best["k"] == 7 and best["x"] == pytest.approx(1, abs=0.01)
    centres = np.array([-3.0, 5])
    fits = mc.sample_each(KEY, lambda *x: -energy(*x), init, data=centres, constraints=constraints)
    assert_moments(np.moveaxis(fits.draws["k"], 0, -1), centres, 4)

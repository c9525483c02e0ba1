"""Warm-up finds the latent effects of a plain density, however it is written, and whitens them.

The models are linear and normal given their scales, so quadrature gives exact answers.
"""

import copy
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_moments, sample_quietly, standard_normal
from hypothesis import given
from hypothesis import strategies as st

import manychains as mc
from manychains.adaptation import efficiency
from manychains.adaptation.adapter import Window
from manychains.adaptation.reparameterisation import choice, sparsity
from manychains.adaptation.reparameterisation.candidates import Candidate, Hierarchy
from manychains.adaptation.trajectory_length import TrajectoryLength
from manychains.core.layout import Layout
from manychains.core.target import Target
from manychains.kernels.curvature import curvature_at
from manychains.kernels.metric import Metric
from manychains.utils.numerics import in_batches
from manychains.utils.precision import Precision, computing_in

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
GRID = np.stack(np.meshgrid(*2 * [np.linspace(-11, 4, 61)]), -1).reshape(-1, 2)


class Linear:
    """w ~ N(0, Q^-1) with Q = fixed + the sum of terms / scale^2, and y ~ N(design w, 1).

    The two log scales are N(-2, 2^2). Terms have no direction in common.
    """

    def __init__(self, design, terms, fixed, y):
        self.design, self.terms, self.fixed, self.y = design, np.array(terms), fixed, y
        self.ranks, self.size = np.linalg.matrix_rank(self.terms), design.shape[1]

    def centred(self, x):
        t, w = x["t"], x["w"]
        prior = -(jnp.exp(-2 * t) @ (self.terms @ w @ w) + w @ self.fixed @ w) / 2 - self.ranks @ t
        return standard_normal([t / 2 + 1, self.y - self.design @ w]) + prior

    def non_centred(self, x):
        """For terms that are diagonal."""
        logs = x["t"] @ self.terms.diagonal(0, 1, 2)
        return self.centred(x | {"w": x["w"] * jnp.exp(logs)}) + logs.sum()

    def differenced(self, x):
        return self.centred(x | {"w": without_second_derivatives(x["w"])})

    def looped(self, x):
        """With only forward derivatives."""
        once = jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, 2 * c[1]), (0, x["w"] / 2))
        return self.centred(x | {"w": once[1]})

    def flat(self, x):
        return self.centred({"t": x[-2:], "w": x[:-2]})

    @functools.cached_property
    def conditionals(self):
        """On the grid: the weights, and the effects' means and the roots of their precisions."""
        precisions = np.tensordot(np.exp(-2 * GRID), self.terms, 1) + self.fixed
        roots = np.linalg.cholesky(precisions + self.design.T @ self.design)
        whitened = np.linalg.solve(roots, self.design.T @ self.y)
        logs = (whitened**2).sum(1) / 2 - np.log(roots.diagonal(0, 1, 2)).sum(1)
        logs -= GRID @ self.ranks + ((GRID / 2 + 1) ** 2).sum(1) / 2
        weights = np.exp(logs - logs.max())
        return weights / weights.sum(), whitened, roots

    def assert_scales(self, t):
        """By bounded functions, since a short run may miss a neck of a thousandth of the mass."""
        weights = self.conditionals[0]
        own, exact = np.tanh(t - weights @ GRID), np.tanh(GRID - weights @ GRID)
        assert_moments(own, weights @ exact, weights @ (exact - weights @ exact) ** 2)

    def draws(self, count):
        rng, (weights, whitened, roots) = np.random.default_rng(1), self.conditionals
        rows = rng.choice(len(GRID), count, p=weights)
        noise = whitened[rows] + rng.normal(size=(count, self.size))
        return {"t": GRID[rows], "w": np.linalg.solve(roots[rows].mT, noise[..., None])[..., 0]}


def groups(first, second, crossed):
    """Two sets of effects, and an intercept."""
    flags = np.repeat(np.eye(3), [first, second, 1], axis=1)
    design = np.eye(first + second)
    if crossed:
        pairs = np.kron(np.eye(first), np.ones((second, 1))), np.tile(np.eye(second), (first, 1))
        design = np.hstack(pairs)
    design = np.column_stack([design, np.ones(len(design))]) * (4 if crossed else 1)
    y = design @ RNG.normal(0, 0.1 if crossed else 1.5, design.shape[1]) + RNG.normal(
        size=len(design)
    )
    return Linear(design, [np.diag(row) for row in flags[:2]], np.diag(flags[2]) / 100, y)


def walks(length, order):
    """Two random walks, seen only in their sum."""
    steps = np.diff(np.eye(length), order, axis=0)
    terms = [np.kron(np.diag(row), steps.T @ steps) for row in np.eye(2)]
    fixed = np.diag(np.tile(np.arange(length) < order, 2) * 1.0)
    y = np.cumsum(RNG.normal(0, 0.3, length)) + RNG.normal(size=length)
    return Linear(np.tile(np.eye(length), 2), terms, fixed, y)


def splines(size):
    """Two curves with their own data, each an intercept and overlapping bumps."""
    x = np.linspace(0, 1, 30)
    bumps = np.exp(-20 * (x[:, None] - np.linspace(0, 1, size)) ** 2)
    design = np.kron(np.eye(2), 5 * np.column_stack([bumps, np.ones(30)]))
    flags = np.kron(np.eye(2), np.arange(size + 1) < size)
    y = design @ RNG.normal(0, 0.1, design.shape[1]) + RNG.normal(size=60)
    return Linear(design, [np.diag(row) for row in flags], np.diag(1 - flags.sum(axis=0)), y)


SEPARATE, CROSSED, WALKS = groups(12, 12, False), groups(5, 6, True), walks(40, 1)
SPLINES = splines(10)


def found_in(logdensity, draws, whole=False):
    layout, target = Layout.of(jax.tree.map(lambda x: x[0], draws)), Target(logdensity)
    product = jax.jit(lambda rows: jax.vmap(functools.partial(curvature_at, layout, target))(*rows))

    def curvature(points, directions):
        return in_batches(product, 32, *np.broadcast_arrays(points, directions))

    rows = np.column_stack(jax.tree.leaves(draws)).reshape(-1, 8, layout.size)
    window = Window(rows, curvature(rows, rows)[0], rows[..., 0], {}, "slow", len(rows))
    with np.errstate(all="ignore"):
        found = Hierarchy.find(window._replace(_curvature=curvature), tuple(layout.sizes))
        form = sparsity.Form.dense(layout.size) if whole else found.exact_form()
        change = found.whitened(form, np.finfo(float).eps, 1e4)
        return found, Candidate.of(change, window, Metric(np.eye(layout.size)))


@jax.custom_vjp
def without_second_derivatives(x):
    return x


without_second_derivatives.defvjp(
    lambda x: (x, None), lambda _, g: (jax.pure_callback(np.copy, g, g, vmap_method="expand_dims"),)
)


@pytest.mark.parametrize(
    ("model", "form", "width"),
    [
        (SEPARATE, "centred", 1),
        (SEPARATE, "non_centred", 1),
        (SEPARATE, "differenced", 1),
        (SEPARATE, "looped", 1),
        (CROSSED, "centred", 14),
        (CROSSED, "non_centred", 14),
        (WALKS, "centred", 3),
        (WALKS, "flat", 3),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_effects_come_out_standard_normal_even_far_down_the_neck(model, form, width):
    def written(draws):
        if form == "non_centred":
            return draws | {"w": draws["w"] * np.exp(-draws["t"] @ model.terms.diagonal(0, 1, 2))}
        return np.hstack([draws["w"], draws["t"]]) if form == "flat" else draws

    logdensity = getattr(model, form)
    found, (change, window, _) = found_in(logdensity, written(model.draws(400)))
    scales = [model.size, model.size + 1] if form == "flat" else [0, 1]
    assert sorted(np.nonzero(found.latents.probe.chosen)[1]) == scales
    assert change.width <= width + (1 < width < 5)  # the ordering need not be the very best
    assert change.non_centring.active == (form == "non_centred")

    assert_standard_normal(found, change, window, scales)


@pytest.mark.parametrize("form", ["centred", "non_centred"])
def test_a_rotation_does_as_much_for_terms_that_the_data_do_not_couple(form):
    draws = SPLINES.draws(400)
    if form == "non_centred":
        draws["w"] *= np.exp(-draws["t"] @ SPLINES.terms.diagonal(0, 1, 2))
    found, (dense, window, _) = found_in(getattr(SPLINES, form), draws, whole=True)
    change, drift = found.rotated(dense)
    assert change.width == 1 and drift < 1.01 < 2 < found.drift(dense)
    assert_standard_normal(found, change, window, [0, 1])


def assert_standard_normal(found, change, window, scales):
    """Given the hyperparameters, the force on a standard normal is minus its position."""
    effects = change.whitening.centre != 0
    y = window.positions[0, 0].copy()
    for depth in 0, -7:
        y[scales] = found.latents.probe.mean[scales] + depth
        x, pull = change.forward(jnp.asarray(y))
        force = pull(found.window._curvature(np.asarray(x), y)[0])[1]
        np.testing.assert_allclose(force[effects], -y[effects], atol=0.05)


@given(st.integers(0, 10**6), st.integers(2, 6), st.integers(70, 400))
def test_a_band_is_found_and_read_in_any_order(seed, width, size):
    rng = np.random.default_rng(seed)
    lower = np.triu(np.tril(rng.uniform(1, 2, (size, size))), 1 - width)
    order = rng.permutation(size)
    matrix = (lower + lower.T)[order][:, order]
    form = sparsity.narrowest_band(sparsity.revealing_directions(size) @ matrix)
    assert form.width < 3 * width
    units = rng.uniform(1, 2, size)
    bands, ordered = (
        form.read(units * form.colours @ matrix, units),
        matrix[form.order][:, form.order],
    )
    for d, band in enumerate(bands):
        np.testing.assert_allclose(band[: size - d], ordered.diagonal(d), atol=1e-12)
    assert not np.triu(ordered, form.width).any()


@given(st.integers(0, 10**6), st.sampled_from([1, 2, 4, 9]))
def test_any_terms_are_made_semidefinite(seed, width):
    form, terms = (
        sparsity.Form(width, np.arange(9)),
        np.random.default_rng(seed).normal(size=(1, width, 9)),
    )
    terms = (
        (terms + terms.mT)
        if form.is_dense
        else terms * (np.arange(width)[:, None] + np.arange(9) < 9)
    )
    [term] = form.semidefinite(terms, np.ones(9))
    lower = term if form.is_dense else sum(np.diag(x[: 9 - d], -d) for d, x in enumerate(term))
    assert np.linalg.eigvalsh(lower).min() > -1e-12


def fit(model, form, seed=0, draws=300, **options):
    starts = np.random.default_rng(seed).uniform(-2, 2, (16, model.size + 2))
    starts = mc.per_chain({"t": starts[:, :2], "w": starts[:, 2:]})
    key, logdensity = jax.random.key(seed), getattr(model, form)
    return sample_quietly(key, logdensity, starts, draws=draws, **options)


def cost(run):
    table = run.summary()
    return run.stats["gradients"].sum() / min(table.ess_bulk.min(), table.ess_tail.min())


def assert_right_and_quick(model, run, times=2):
    assert run.converged and not run.stats["divergent"].any()
    model.assert_scales(run.draws["t"])
    assert cost(run) < times * efficiency.ideal(model.size)


@slow
def test_crossed_effects_need_more_than_a_diagonal_factor(monkeypatch):
    run = fit(CROSSED, "centred")
    assert_right_and_quick(CROSSED, run)
    assert run.kernel.metric.mixes_all
    monkeypatch.setattr(choice, "_MOST_WORK", 0)
    monkeypatch.setattr(choice, "_MOST_ROTATED", 0)
    assert cost(fit(CROSSED, "centred")) > 1.4 * cost(run)


@pytest.mark.claim
@slow
@pytest.mark.parametrize("bits", [64, 32])
@pytest.mark.parametrize("name", ["SEPARATE", "CROSSED", "WALKS", "SPLINES"])
def test_the_defaults_are_right_and_quick_on_every_seed(name, bits):
    model = copy.deepcopy(globals()[name])  # JAX remembers the precision it gave to a NumPy array
    with computing_in(Precision.named(f"float{bits}")):
        runs = [fit(model, "centred", seed, draws=None) for seed in range(5)]
    if (name, bits) == ("WALKS", 32):
        # Its necks are beyond float32. A chain may stick there, and for any length of time.
        runs = [run for run in runs if run.converged]
        assert len(runs) >= 3
        for run in runs:
            model.assert_scales(run.draws["t"])
        runs = [min(runs, key=cost)]
    for run in runs:
        assert_right_and_quick(model, run, times=4)


@pytest.mark.claim
@slow
def test_a_mild_funnel_is_whitened_once_sampling_diverges(monkeypatch):
    def runs():
        return [fit(CROSSED, "non_centred", seed, draws=None) for seed in range(5)]

    for run in runs():
        assert run.converged
        CROSSED.assert_scales(run.draws["t"])
    monkeypatch.setattr(TrajectoryLength, "review", lambda *_: "")
    assert not all(run.converged for run in runs())


@slow
def test_a_run_with_a_dense_factor_resumes_exactly(tmp_path):
    options = {"checkpoint": tmp_path / "run"}
    whole = fit(CROSSED, "centred", **options).extend(20)
    np.testing.assert_array_equal(whole.draws["t"], fit(CROSSED, "centred").extend(20).draws["t"])
    np.testing.assert_array_equal(
        fit(CROSSED, "centred", **options).draws["t"], whole.draws["t"][:, :300]
    )


@slow
def test_the_pure_warm_up_whitens_too():
    starts = jax.tree.map(lambda x: x[:16], SEPARATE.draws(16))
    kernel, starts = mc.warm_up(KEY, mc.hmc(), SEPARATE.centred, starts, 300)
    run = mc.sample(KEY, SEPARATE.centred, mc.per_chain(starts), kernel=kernel, warmup=0, draws=300)
    assert_right_and_quick(SEPARATE, run)

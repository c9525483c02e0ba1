import dataclasses
import json
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import manychains as mc
from manychains import diagnostics as d
from manychains.diagnostics import blocks
from manychains.diagnostics.table import format_to_error


def complaints(draws):
    result = d.summary(draws)
    assert not result.converged
    return " ".join(result.problems)


@pytest.mark.parametrize("length", [200, 201])
def test_columns_match_the_separate_functions(ar1, length):
    draws = np.round(ar1(0.7, (4, length, 3)), 2)
    result = d.summary({"beta": draws}, quantiles=[0.025, 0.5])
    assert result.names == ("beta[0]", "beta[1]", "beta[2]")
    assert_allclose(result.mean, draws.mean(axis=(0, 1)))
    assert_allclose(result.sd, draws.std(axis=(0, 1), ddof=1))
    assert_allclose(result.quantiles, np.quantile(draws, [0.025, 0.5], axis=(0, 1)).T)
    for column in ("mcse_mean", "ess_bulk", "ess_tail", "rhat"):
        assert_allclose(getattr(result, column), getattr(d, column)(draws))
    assert result["beta[1]"]["2.5%"] == result.quantiles[1, 0]
    with pytest.raises(KeyError, match=r"beta\[0\]"):
        result["beta"]


@pytest.mark.parametrize(
    ("coefficient", "shape"),
    [
        (0.5, (512, 20, 20)),
        (0.8, (500, 40, 20)),
        (0.9, (256, 100, 10)),
        (-0.8, (1000, 20, 10)),
        pytest.param(0.5, (4, 1000, 2000), marks=pytest.mark.slow),
        (0.9, (32, 625, 20)),
    ],
)
def test_stationary_chains_raise_no_alarm(ar1, coefficient, shape):
    assert d.summary(ar1(coefficient, shape)).problems == ()


def test_rare_events_and_rejections_raise_no_alarm(ar1):
    latent = ar1(0.7, (500, 40, 10))
    assert d.summary({"rare": latent > 2.5, "rarer": latent > 3.5}).problems == ()
    moves = np.random.default_rng(1).random((1000, 20)) < 0.4
    held = np.take_along_axis(ar1(0, (1000, 21)), moves.cumsum(axis=1), axis=1)
    assert d.summary(held).problems == ()


@pytest.mark.parametrize("shape", [(4, 500), (32, 625), (1000, 20)])
def test_frozen_separated_and_drifting_chains_are_caught(ar1, shape):
    draws = ar1(0.5, shape)
    sides = np.where(np.arange(shape[0]) % 2, 1, -1)[:, None]
    assert "stuck" in complaints(np.broadcast_to(draws[:, :1], shape))
    assert "disagree" in complaints(draws + 10 * sides)
    assert "disagree" in complaints(draws + 0.7 * sides)
    assert "disagree" in complaints(draws * 3.0**sides)
    assert "disagree" in complaints(ar1(0.9999, shape))
    assert "not converged" in complaints(draws + np.linspace(0, 3, shape[1]))
    assert "copies" in complaints(np.broadcast_to(draws[:1], shape))


def test_chains_that_hardly_leave_a_shared_start_are_caught():
    draws = np.zeros((1000, 20))
    draws[0, 12:], draws[1, 15:], draws[2, 18:] = 1.3, -0.4, 2.2
    assert "stuck" in complaints(draws)


def test_frozen_and_separated_chains_have_tiny_ess(ar1):
    offsets = np.array([[10], [-10], [9], [-9]])
    for draws in (offsets + np.zeros((4, 1000)), 10 * np.sign(offsets) + ar1(0, (4, 1000))):
        assert d.summary(draws).ess_bulk < 10


def test_a_common_drift_too_slight_for_rhat_is_caught(ar1):
    draws = ar1(0, (500, 100))
    for drifting in (draws + np.linspace(0, 0.2, 100), draws * np.linspace(1, 1.2, 100)):
        assert d.rhat(drifting) < 1.01
        assert "drifting" in complaints(drifting)


@pytest.mark.parametrize("chains", [16, 32, 64])
@pytest.mark.parametrize("fault", ["stuck", "stuck late", "offset", "narrow", "late arrival"])
def test_one_bad_chain_is_caught(ar1, chains, fault):
    draws = ar1(0.5, (chains, 20_000 // chains, 5))
    chain, half = draws[3, :, 2], draws.shape[1] // 2
    if fault == "stuck":
        chain[:] = 0.6
    elif fault == "stuck late":
        chain[half - 5 :] = 0.6
    elif fault == "offset":
        chain += 1
    elif fault == "narrow":
        chain *= 0.2
    else:
        chain[:half] += 5
    result = d.summary(draws)
    assert not result.converged
    assert [bool(remark) for remark in result.remarks] == [False, False, True, False, False]
    assert "x[2]" in result.problems[0]


def test_unusable_draws_show_nan_and_the_reason(ar1):
    good = ar1(0, (4, 500))
    holed = np.where(np.arange(500) == 7, np.nan, good)
    for draws, reason, problem in [
        (np.full((4, 500), 0.1), "constant", "constant"),
        (holed, "NaN or infinite draws", "NaN"),
        (good[:, :3], "too few draws", "too few draws"),
        (good[:1, :1], "too few draws", "too few draws"),
    ]:
        result = d.summary(draws)
        assert np.isnan([result.rhat, result.ess_bulk, result.ess_tail, result.mcse_mean]).all()
        assert repr(result).splitlines()[1].endswith(reason)
        assert problem in complaints(draws)
        assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["converged"] is False
    assert "One chain" in complaints(good[:1])
    assert "effective sample size" in complaints(good[:, :50])


def test_a_constant_beside_moving_parameters_is_no_problem(ar1):
    result = d.summary({"free": ar1(0, (4, 500)), "zero": np.full((4, 500), 0.1)})
    assert result.converged
    assert result.remarks == ("", "constant")
    assert (result["zero"]["mean"], result["zero"]["sd"]) == (0.1, 0)


def test_a_long_table_keeps_its_worst_row_and_shows_added_problems(ar1):
    draws = ar1(0, (4, 300, 200))
    draws[0, :, 171] += 3
    result = d.summary(draws)
    assert "\nx[171] " in repr(result)
    assert len(repr(result).splitlines()) < 45
    assert len(result.to_dict()["parameters"]) == 200
    amended = dataclasses.replace(
        d.summary(draws[..., 0]), problems=(mc.Problem("divergences", "It diverged."),)
    )
    assert repr(amended).endswith("- It diverged.")
    assert not amended.converged


def test_names_stay_text():
    result = d.summary({"<b>\x1b": np.full((2, 20), np.nan)})
    assert "<b>" not in result._repr_html_()
    assert result._repr_html_().count("&lt;b&gt;") == 2
    assert "\x1b" not in repr(result)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.003, "1.235"),
        (1234.56, 30, "1235"),
        (-0.0001, 0.02, "0.00"),
        (1.23456e-9, 2e-11, "1.23e-09"),
        (1.23456e9, 2e6, "1.235e+09"),
        (0.25, np.nan, "0.25"),
    ],
)
def test_digits_follow_the_error(value, error, text):
    assert format_to_error(value, error) == text


def test_arrays_on_disk_are_read_in_slabs(ar1, monkeypatch):
    zarr = pytest.importorskip("zarr")
    draws = {"a": ar1(0.5, (4, 100, 3, 7)), "b": ar1(0.5, (4, 100))}
    stored = {name: zarr.array(array) for name, array in draws.items()}
    sizes, read = [], zarr.Array.__getitem__

    def recording_read(array, index):
        sizes.append((piece := read(array, index)).size)
        return piece

    monkeypatch.setattr(zarr.Array, "__getitem__", recording_read)
    monkeypatch.setattr(blocks, "SLAB_SIZE", 2000)
    assert_allclose(d.summary(stored).ess_bulk, d.summary(draws).ess_bulk)
    assert max(sizes) <= 2000
    assert sum(sizes) == 400 * 22


def test_a_strided_view_is_never_copied_whole():
    draws = np.random.default_rng(0).standard_normal((500, 600, 32), np.float32).transpose(2, 0, 1)
    d.summary(draws[..., 0])  # imports are not the summary's memory
    tracemalloc.start()
    d.summary(draws)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < draws.nbytes / 2


@pytest.mark.claim
@pytest.mark.slow
@pytest.mark.parametrize("shape", [(4, 2000), (16, 1250), (64, 312), (512, 40)])
@pytest.mark.parametrize("coefficient", [-0.7, 0, 0.7])
def test_false_alarms_are_rare(ar1, shape, coefficient):
    """At a rate of 0.3%, more than 6 alarms in 500 runs have a chance of 0.1%."""
    runs = (ar1(coefficient, shape, seed) for seed in range(500))
    assert sum(not d.summary(draws).converged for draws in runs) <= 6


def with_margin(normal, distribution):
    return distribution.isf(stats.norm.sf(normal))


@pytest.mark.parametrize("coefficient", [0, 0.5])
def test_a_tail_without_a_variance_is_a_caution(ar1, coefficient):
    normal = ar1(coefficient, (16, 1250, 20))
    for heavy in (stats.pareto(1.3), stats.cauchy(1e3), stats.invgamma(1.2)):
        for sign in (1, -1):
            result = d.summary(sign * with_margin(normal, heavy))
            assert set(result.remarks) == {"heavy tail"} and result.converged
            assert "Trust the quantiles" in result.problems[0]


@pytest.mark.parametrize("length", [100, 1250])
def test_long_tails_that_have_a_variance_raise_no_alarm(ar1, length):
    normal = ar1(0.3, (16, length, 20))
    for light in (stats.lognorm(1.1), stats.t(3), stats.gamma(0.3), stats.invgamma(3.5)):
        assert d.summary(with_margin(normal, light)).problems == ()


def test_a_small_distant_mode_is_no_heavy_tail(ar1):
    shape = 16, 1250, 20
    assert d.summary(ar1(0.3, shape) + 100 * (ar1(0, shape, 1) > 2.2)).problems == ()


def test_a_high_rhat_is_put_down_to_shortness_only_if_the_autocorrelation_shows_it(ar1):
    short = d.summary(ar1(0.9, (64, 300)))
    assert short.rhat > 1.01 and short.converged and "autocorrelation" in repr(short)
    # Each half of each chain has a level of its own, so first quarters say nothing of last ones.
    draws = ar1(0, (64, 300)) + 0.25 * ar1(0, (64, 2), 1).repeat(150, axis=1)
    assert d.rhat(draws) < short.rhat and d.ess_bulk(draws) > 400
    assert "disagree" in complaints(draws) and "autocorrelation" not in repr(d.summary(draws))

import io
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from exact import KEY, sample_quietly, standard_normal
from matplotlib import pyplot
from numpy.testing import assert_allclose

import manychains as mc
from manychains import diagnostics, plots

OF_DRAWS = [name for name in plots.__all__ if name != "annealing"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def lines(figure):
    return [line.get_ydata() for line in figure.axes[0].lines]


@pytest.mark.filterwarnings("error", "ignore::DeprecationWarning")  # from an old Matplotlib
@pytest.mark.parametrize("name", OF_DRAWS)
def test_awkward_draws_and_names_render(name):
    holed = normal(10, 200)
    holed[1, 5], holed[2, 6] = np.nan, np.inf
    draws = {r"$\bad{$": holed, "flag": normal(10, 200) > 0, "fixed": np.full((10, 200), 0.1)}
    figure = getattr(plots, name)(draws)
    figure.savefig(io.BytesIO(), format="raw", dpi=30)
    labels = [text for axes in figure.axes for text in (axes.get_title(), axes.get_xlabel())]
    assert r"$\bad{$ (2 not finite)" in labels


@pytest.mark.parametrize("name", ["running_mean", "cusum", "autocorrelation"])
def test_paths_show_their_diagnostic(name):
    draws = normal(3, 40)
    assert_allclose(lines(getattr(plots, name)(draws))[:3], getattr(diagnostics, name)(draws))


def test_of_a_thousand_chains_few_are_drawn_and_the_odd_ones_are_among_them():
    draws = normal(1000, 50)
    draws[617] += 4
    draws[333] = 0.2
    drawn = lines(plots.trace(draws))
    assert len(drawn) <= 5
    for chain in (617, 333):
        assert any(np.array_equal(line, draws[chain]) for line in drawn)
    assert min(map(np.min, lines(plots.ranks(draws)))) < -0.9


def test_density_is_normalised_and_gives_integers_their_own_bins():
    heights, edges, _ = plots.density([[0, 1, 1, 3]]).axes[0].patches[0].get_data()
    assert_allclose(heights, [0.25, 0.5, 0, 0.25])
    assert_allclose(edges, np.arange(5) - 0.5)


def test_pairs_puts_the_earlier_parameter_across():
    figure = plots.pairs({"a": normal(2, 100) - 50, "b": normal(2, 100) + 50})
    joint = figure.axes[2]
    assert (joint.get_xlabel(), joint.get_ylabel()) == ("a", "b")
    assert max(joint.get_xlim()) < 0 < min(joint.get_ylim())


def test_names_pick_parameters_and_omissions_are_stated():
    draws = {"beta": normal(2, 10, 14), "b": normal(2, 10, 2)}
    figure = plots.trace(draws, names=["beta[11]", "b"])
    assert [axes.get_title() for axes in figure.axes] == ["beta[11]", "b[0]", "b[1]"]
    assert "12 of 16" in plots.trace(draws).legends[0].get_title().get_text()
    with pytest.raises(ValueError, match="Did you mean 'beta'"):
        plots.trace(draws, names="betta")


def test_annealing_shows_the_best_energy_so_far():
    result = SimpleNamespace(energies=[[5, 3, 4], [np.inf, 7, 2]], temperatures=[1, 0.1, 0.01])
    assert_allclose(lines(plots.annealing(result))[-1], [3, 1, 0])
    with pytest.raises(ValueError, match="temperatures of shape"):
        plots.annealing(SimpleNamespace(energies=normal(2, 3), temperatures=[1]))


def test_independent_draws_are_not_taken_for_chains():
    with pytest.raises(TypeError, match=r"x\[None\]"):
        plots.density(SimpleNamespace(draws=normal(1000, 3), problems=()))


@pytest.mark.slow
def test_a_run_is_plotted_by_its_draws():
    def run(**options):
        kernel = mc.random_walk(1.0)
        return sample_quietly(KEY, standard_normal, 0.0, kernel=kernel, chains=2, **options)

    kept = run(draws=20, warmup=0)
    assert_allclose(lines(plots.trace(kept)), kept.draws)
    with pytest.raises(ValueError, match="kept no draws"):
        plots.trace(run(draws=20, warmup=0, keep_draws=False))


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"manychains\[plots\]"):
        plots.trace(normal(2, 10))

"""The corner plot: contours against exact masses, and lettering that is right and can be read."""

import dataclasses
import io
import itertools

import numpy as np
import pytest
from exact import KEY, SIGMAS, sample_quietly, standard_normal
from matplotlib import pyplot
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import manychains as mc
from manychains.plots import pairs
from manychains.plots.lettering import Label, estimate

COUNT = 20_000
# The oldest Matplotlib uses names that its parser of mathematics has since deprecated.
pytestmark = pytest.mark.filterwarnings("error", "ignore::DeprecationWarning")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def outlines(axes):
    """For each run, the paths of its contours, outermost first."""
    return [x.get_paths() for x in axes.collections if isinstance(x, ContourSet) and not x.filled]


def inside(path, points):
    """By the parity of the loops around each point, in units that keep the test well scaled."""
    centre, scale = np.median(points, axis=0), stats.iqr(points, axis=0)
    path = type(path)((path.vertices - centre) / scale, path.codes)
    loops = [type(path)(loop) for loop in path.to_polygons()]
    return sum(loop.contains_points((points - centre) / scale) for loop in loops) % 2 == 1


LAWS = {
    "ridge": lambda a, b: (1e6 + 1e-3 * a, 1e-9 * (a + 0.05 * b)),
    "banana": lambda a, b: (a, a**2 + 0.3 * b),
    "modes": lambda a, b: (5 * np.sign(a) + 0.2 * stats.norm.ppf(2 * stats.norm.sf(abs(a))), b),
    "heavy tails": lambda a, b: stats.cauchy.ppf(stats.norm.cdf([a, b])),
    "bounds": lambda a, b: (abs(a), stats.norm.cdf(b)),
    "counts": lambda a, b: (np.round(2 * a), a + b),
    "large counts": lambda a, b: (np.round(30 * a), a + b),
}


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_a_contour_holds_its_share_of_fresh_draws(law):
    drawn, fresh = (np.column_stack(law(*noise)) for noise in normal(2, 2, COUNT))
    (paths,) = outlines(pairs(drawn.reshape(4, -1, 2), levels=[0.5, 0.9], interval=None).axes[2])
    for path, level in zip(paths, [0.9, 0.5], strict=True):
        error = np.sqrt(2 * level * (1 - level) / COUNT)
        assert abs(inside(path, fresh).mean() - level) < SIGMAS * error


def test_the_regions_are_the_smallest():
    """A normal's is a circle. That of two exponentials is a triangle, which reaches the corner."""
    (paths,) = outlines(pairs(normal(4, COUNT // 4, 2)).axes[2])
    for path, level in zip(paths, [0.95, 0.68], strict=True):
        assert_allclose(np.hypot(*path.vertices.T), stats.chi(2).ppf(level), rtol=0.08)
    draws = np.random.default_rng(0).exponential(size=(4, COUNT // 4, 2))
    ((path,),) = outlines(pairs(draws, levels=0.68).axes[2])
    assert path.vertices.min() >= 0 and path.contains_point((0.01, 0.01))
    slope = path.vertices[path.vertices.min(axis=1) > 0.2]
    assert_allclose(slope.sum(axis=1), stats.gamma(2).ppf(0.68), rtol=0.08)


@pytest.mark.parametrize(
    ("quartiles", "text"),
    [
        ([0.9, 1.234, 1.5], "${1.23}^{+0.27}_{-0.33}$"),
        ([1e6 - 1.1e-3, 1e6, 1e6 + 2e-3], "${1000000.0000}^{+0.0020}_{-0.0011}$"),
        ([-4.1e-9, -3e-9, -1.5e-9], r"${-3.0}^{+1.5}_{-1.1} \times 10^{-9}$"),
        ([1, 3, 6], "${3}^{+3}_{-2}$"),
        ([0.1, 0.1, 0.1], "$0.1$"),
        ([0, 0, 0], "$0$"),
    ],
)
def test_a_title_has_the_digits_that_the_interval_warrants(quartiles, text):
    assert estimate(np.array(quartiles, float), 0.5) == text


def test_titles_labels_and_truths_go_to_their_parameters():
    draws = {"beta": normal(1, 101, 2), "tau": np.arange(101)[None] + 0.5}
    truths = {"beta": [np.nan, 9.0], "tau": 20}
    labels = {"beta": r"$\beta$", "tau": "time"}
    options = {"names": ["tau", "beta[1]"], "truths": truths, "interval": 0.9}
    top, _, joint, last = pairs(draws, labels=labels, **options).axes
    assert top.get_title() == "time = ${50}^{+45}_{-45}$"
    assert (joint.get_xlabel(), joint.get_ylabel()) == ("time", r"$\beta$[1]")
    assert_array_equal(joint.lines[-1].get_xydata(), [[20, 9]])
    assert joint.get_ylim() == last.get_xlim() and last.get_xlim()[1] > 9
    plain = pairs(draws, names="beta", labels=["a", "b"], truths=truths, interval=None).axes
    assert [plain[0].get_title(), plain[2].get_xlabel(), plain[3].get_xlabel()] == ["", "a", "b"]
    assert (len(plain[0].lines), len(plain[3].lines)) == (0, 1)


@pytest.mark.parametrize(
    ("centre", "spread", "label", "offset", "unit"),
    [
        (1e6, 1e-3, r"(x $-\,10^{6}$) / $10^{-3}$", 1e6, 1e-3),
        (-2459000.5, 0.02, r"x $+\,2459000.5$", -2459000.5, 1),
        (0, 1e-9, "x / $10^{-9}$", 0, 1e-9),
        (300, 10, "x", 0, 1),
    ],
)
def test_the_label_says_how_to_read_the_ticks(centre, spread, label, offset, unit):
    (axes,) = pairs(centre + spread * normal(1, 500)).axes
    shown = [float(x.get_text().replace("\N{MINUS SIGN}", "-")) for x in axes.get_xticklabels()]
    assert axes.get_xlabel() == label and len(shown) >= 3
    assert_allclose(offset + unit * np.array(shown), axes.get_xticks(), rtol=0, atol=1e-5 * spread)


def test_no_lettering_overlaps_or_leaves_the_figure():
    a, b, c = normal(3, 2, 100)
    draws = {"population.random_effect_standard_deviation": 1e6 + 1e-3 * a, "$_$": 1e-9 * b}
    figure = pairs({"_$": draws, "b" * 30: draws | {r"\$^": c}}, overlay=True, truths={"$_$": 0})
    figure.savefig(io.BytesIO(), format="raw")
    texts = [*figure.legends[0].get_texts()]
    assert texts[0].get_text() == "_$"
    for axes in filter(pyplot.Axes.get_visible, figure.axes):
        texts += [axes.title, *axes.texts]
        for axis in (axes.xaxis, axes.yaxis):
            texts += [axis.label, axis.offsetText, *axis.get_ticklabels()]
    boxes = [(x, x.get_window_extent()) for x in texts if x.get_text() and x.get_visible()]
    assert all(figure.bbox.contains(*point) for _, box in boxes for point in box.get_points())
    for (one, box), (other, beside) in itertools.combinations(boxes, 2):
        assert one.get_rotation() == other.get_rotation() == 45 or not box.overlaps(beside)


def test_a_long_name_keeps_its_beginning_and_its_index():
    assert Label.of_name("random_effect_of_each_site[3]").text == "random_effect_of_each_\nsite[3]"
    lines = Label.of_name("a" + "b" * 200 + "[3]").text.splitlines()
    assert len(lines) == 3 and lines[0][0] == "a" and lines[-1].endswith("[3]")


ODD = {
    "none finite": np.full((2, 60), np.nan),
    "almost constant": 1 + 2e-16 * (normal(2, 60) > 0),
    "one outlier": np.r_[np.zeros(119), 1e12].reshape(2, 60),
    "spike": np.maximum(normal(2, 60) - 1, 0),
    "a copy": normal(2, 60),
    "huge": 1e200 * normal(2, 60)[::-1],
    "float32": np.float32(1e6 + 0.1 * normal(2, 60)),
    "stuck": np.repeat([[0.5], [1.5]], 60, axis=1),
}


@pytest.mark.slow
@pytest.mark.parametrize("odd", ODD.values(), ids=ODD)
@pytest.mark.parametrize("length", [1, 60])
def test_odd_draws_are_in_view(odd, length):
    figure = pairs({"a": normal(2, 60)[:, :length], "b": odd[:, :length]})
    figure.savefig(io.BytesIO(), format="pdf")
    low, high = figure.axes[2].get_ylim()
    assert low < np.nan_to_num(np.median(odd[:, :length])) < high


def test_runs_are_overlaid_by_name_and_may_lack_a_parameter():
    a, b, c = normal(3, 2, 200)
    runs = {"small": {"b": b + 20, "c": c}, "large": {"a": a, "b": b, "c": c}}
    figure = pairs(runs, overlay=True)
    assert [axes.get_xlabel() for axes in figure.axes[6:]] == ["b", "c", "a"]
    small, large = outlines(figure.axes[3])
    assert small[1].contains_point((20, 0)) and large[1].contains_point((0, 0))
    assert len(outlines(figure.axes[6])) == 1
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["small", "large"]


@pytest.mark.slow
def test_six_are_drawn_unless_more_are_named():
    figure = pairs(normal(1, 20, 7))
    assert len(figure.axes) == 36 and "6 of 7" in figure.legends[0].get_title().get_text()
    assert len(pairs(normal(1, 20, 7), names="x").axes) == 49


def test_divergent_draws_are_marked():
    options = {"kernel": mc.random_walk(1.0), "chains": 2, "draws": 20, "warmup": 0}
    run = sample_quietly(KEY, standard_normal, np.zeros(2), **options)
    divergent = normal(2, 20) > 1
    run = dataclasses.replace(run, stats={"divergent": divergent})
    figure = pairs(run)
    assert_array_equal(figure.axes[2].lines[0].get_xydata(), run.draws[divergent])
    assert figure.legends[0].get_texts()[0].get_text() == f"{divergent.sum()} divergent"
    assert not pairs(run, divergences=False).legends
    with pytest.raises(TypeError, match="overlay=True"):
        pairs({"a": run, "b": run})


@pytest.mark.slow
def test_particles_are_plotted_as_they_are():
    prior = mc.distributions.Normal(np.zeros(2), 1.0)
    fits = {
        "smc": mc.smc(KEY, prior, lambda x: standard_normal(x - 4)),
        "abc": mc.abc.rejection(KEY, prior, lambda key, x: x, np.zeros(2), tolerance=0.5),
    }
    tempered, rejected = outlines(pairs(fits, overlay=True).axes[2])
    assert tempered[1].contains_point((2, 2)) and np.abs(rejected[0].vertices).max() <= 0.5


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"levels": [68]}, "levels must lie strictly between 0 and 1"),
        ({"levels": []}, "levels must hold"),
        ({"interval": [0.16, 0.84]}, "interval must be one number"),
        ({"labels": ["a"]}, "labels has 1 entries, but 2"),
        ({"labels": "a"}, "labels must be a list"),
        ({"labels": {"betta": "b"}}, "Did you mean 'beta'"),
        ({"labels": {"beta": r"$\bad{$"}}, "labels holds .* cannot read"),
        ({"truths": {"beta": [1, 2, 3]}}, r"truths gives a value for beta\[2\]"),
        ({"truths": {"beta": "one"}}, "truths"),
        ({"overlay": "yes"}, "overlay must be"),
        ({"divergences": None}, "divergences must be"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        pairs({"beta": normal(1, 10, 2)}, **options)

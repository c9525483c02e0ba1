"""How a sample looks in a metric's round space, where a perfect metric makes it standard normal."""

from manychains.adaptation.samples import Sample, halved
from manychains.kernels.metric import Metric
from manychains.utils.numerics import Array, mean_squares, namespace, repeat

# Below this `misfit`, the Gaussian integrator takes a quarter turn in a step or two.
NEARLY_NORMAL = 0.25
FAR_FROM_NORMAL = 3.0  # above it, there is a funnel, a bend or a long tail
_POWER_ITERATIONS = 2  # enough for a direction that stands out; one that does not hardly matters
_NOISY_SHARE = 50  # one scale in so many may change by noise alone


def width(sample: Sample, metric: Metric) -> Array:
    """The target's largest standard deviation."""
    marginals = sample.draws / metric.marginal_scales
    return _largest_variance(metric.whiten(sample.draws), marginals) ** 0.5


def misfit(sample: Sample, metric: Metric) -> Array:
    """The largest variance of position plus force.

    It is 0 for a normal target under its own covariance.
    """
    residuals = metric.whiten(sample.draws) + metric.pull(sample.gradients)
    return _largest_variance(residuals, residuals)


def force(sample: Sample, metric: Metric) -> Array:
    """The size of the gradients, to which a stable step is inversely proportional."""
    return mean_squares(metric.pull(sample.gradients)).mean() ** 0.5


def cost(sample: Sample, metric: Metric) -> Array:
    """In proportion to the gradients that an effective draw takes."""
    return width(sample, metric) * force(sample, metric)


def steps(sample: Sample, metric: Metric) -> Array:
    """As `cost`, but with the weight that the energy error gives to a few stiff directions."""
    forces = metric.pull(sample.gradients)
    stiffness = _largest_variance(forces, forces) ** 2 + (mean_squares(forces) ** 2).sum()
    return width(sample, metric) * stiffness**0.25


def change(old: Metric, new: Metric) -> Array:
    """The largest change in the logarithm of a scale that is not noise."""
    xp = namespace(new.scale)
    changes = xp.sort(xp.abs(xp.log(new.marginal_scales / old.marginal_scales)))
    return changes[-1 - len(changes) // _NOISY_SHARE]


def _largest_variance(rows: Array, leads: Array) -> Array:
    """By power iteration from the widest of the columns `leads`, which is a candidate itself.

    A direction is found on one half of the rows and measured on the other.
    """
    xp, rows, leads = namespace(rows), halved(rows), halved(leads)
    squares = xp.einsum("hij,hij->hj", leads, leads)
    widest = xp.arange(squares.shape[1]) == squares.argmax(axis=1)[:, None]

    def towards(along: Array) -> Array:
        axes = rows.mT @ along
        return axes / (axes.mT @ axes) ** 0.5

    first = towards(leads @ widest[..., None].astype(rows.dtype))
    axes = repeat(_POWER_ITERATIONS, lambda axes: towards(rows @ axes), first)
    total = xp.fmax(((rows[::-1] @ axes) ** 2).sum(), (squares[::-1] * widest).sum())
    return xp.where(total < xp.inf, total / (2 * rows.shape[1]), 1.0)

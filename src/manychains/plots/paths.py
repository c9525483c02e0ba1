"""Plots that follow each chain through time."""

import math
from typing import Any

import numpy as np

from manychains import diagnostics
from manychains.plots.panels import (
    Axes,
    Figure,
    Names,
    caption,
    draw_fan,
    draw_level,
    new_figure,
    panels,
)
from manychains.utils.checks import check_count, check_numbers


def trace(draws: Any, *, names: Names = None) -> Figure:
    """The draws in order. Converged chains overlap in one level, featureless band.

    `draws` is a run or has axes (chain, draw, ...); `names` picks parameters.
    """

    def paint(axes: Axes, x: np.ndarray) -> None:
        draw_fan(axes, np.arange(x.shape[1]), x, x)

    return panels(draws, names, paint, "draw", "value")


def running_mean(draws: Any, *, names: Names = None) -> Figure:
    """Each chain's mean so far. All should close in on the dashed mean of all draws.

    `draws` is a run or has axes (chain, draw, ...); `names` picks parameters.
    """

    def paint(axes: Axes, x: np.ndarray) -> None:
        draw_fan(axes, np.arange(x.shape[1]), diagnostics.running_mean(x), x)
        draw_level(axes, np.nanmean(x))

    return panels(draws, names, paint, "draw", "running mean")


def cusum(draws: Any, *, names: Names = None) -> Figure:
    """Each chain's summed deviations from its mean. Long, smooth excursions show slow mixing.

    `draws` is a run or has axes (chain, draw, ...); `names` picks parameters.
    """

    def paint(axes: Axes, x: np.ndarray) -> None:
        draw_fan(axes, np.arange(x.shape[1]), diagnostics.cusum(x), x)
        draw_level(axes, 0)

    return panels(draws, names, paint, "draw", "CUSUM")


def autocorrelation(draws: Any, *, names: Names = None, max_lag: int = 50) -> Figure:
    """Each chain's autocorrelation up to `max_lag`. The sooner it falls to 0, the better.

    `draws` is a run or has axes (chain, draw, ...); `names` picks parameters.
    """
    check_count("max_lag", max_lag)

    def paint(axes: Axes, x: np.ndarray) -> None:
        correlation = diagnostics.autocorrelation(x, max_lag=max_lag)
        draw_fan(axes, np.arange(correlation.shape[1]), correlation, x)
        draw_level(axes, 0)

    return panels(draws, names, paint, "lag", "autocorrelation")


def ks_path(draws: Any, *, names: Names = None, thin: int | None = None) -> Figure:
    """`diagnostics.ks_path`, which a stationary chain keeps mostly under the dashed line.

    By default `thin` is the autocorrelation time, but leaves no fewer than 60 draws a chain.
    `draws` is a run or has axes (chain, draw, ...); `names` picks parameters.
    """

    def paint(axes: Axes, x: np.ndarray) -> None:
        step = _thinning(x) if thin is None else thin
        path = diagnostics.ks_path(x, thin=step)
        draw_fan(axes, path.lengths, path.statistic, x)
        draw_level(axes, path.threshold(), "95% limit")
        axes.set_title(f"thin={step}", loc="right", fontsize=8)

    return panels(draws, names, paint, "draws used", "Kolmogorov-Smirnov statistic")


def _thinning(draws: np.ndarray) -> int:
    if (most := draws.shape[1] // 60) < 2:
        return 1
    time = np.nan_to_num(draws.size / diagnostics.ess_bulk(draws))
    return max(1, min(math.ceil(time), most))


def annealing(result: Any) -> Figure:
    """How far the chains' energies lie above the best found, over a plot of the temperature.

    `result` has `energies` of shape (chain, step) and `temperatures` of shape (step,).
    """
    if not (hasattr(result, "energies") and hasattr(result, "temperatures")):
        raise TypeError("result must have .energies and .temperatures, as that of mc.anneal does")
    energies = check_numbers("result.energies", result.energies)
    temperatures = check_numbers("result.temperatures", result.temperatures)
    if energies.ndim != 2 or energies.size == 0 or temperatures.shape != energies.shape[1:]:
        raise ValueError(
            "result must have energies of shape (chain, step) and temperatures of shape (step,); "
            f"got {energies.shape} and {temperatures.shape}"
        )
    energies = np.where(np.isfinite(energies), energies, np.nan)
    steps = np.arange(len(temperatures))
    figure, grid = new_figure(2, 1, (7.5, 2), sharex=True, height_ratios=[3, 1])
    above, below = grid.flat
    best = np.fmin.accumulate(np.fmin.reduce(energies))
    excess = energies - best[-1]
    draw_fan(above, steps, excess, excess[:, -max(1, len(steps) // 10) :])
    above.plot(steps, best - best[-1], color="navy", linewidth=2, label="best so far")
    # Energies fluctuate by about the temperature, so finer differences are not worth the room.
    finest = np.fmax.reduce([temperatures.min(), 1e-6 * np.fmax.reduce(excess, axis=None)])
    above.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(finest)) if finest > 0 else 1)
    above.set_ylim(bottom=0)
    above.set_ylabel(f"energy above the best, {best[-1]:.6g}")
    below.plot(steps, temperatures, color="black")
    scale = "log" if np.all(temperatures > 0) else "linear"
    below.set(xlabel="step", ylabel="temperature", yscale=scale)
    caption(figure)
    return figure

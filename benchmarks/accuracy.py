"""Whether draws are right: they have mixed, and their moments match a reference's."""

import numpy as np
from scipy.stats import norm

# ArviZ judges, so that no sampler marks its own work; but on thousands of parameters it would take
# longer than the samplers. There our own diagnostics serve, which the tests hold to ArviZ's values.
MOST_FOR_ARVIZ = 500


def columns(draws):
    """From {name: (chain, draw, ...)} to (chain, draw, parameter), in the order of the names."""
    return np.concatenate(
        [np.reshape(draws[k], (*np.shape(draws[k])[:2], -1)) for k in sorted(draws)], -1
    )


def least_ess(own):
    return float(np.minimum(own["bulk"], own["tail"]).min())


def measure(draws):
    """Moments and diagnostics, each with a value a parameter."""
    x = columns(draws)
    measures = by_arviz(x) if x.shape[-1] <= MOST_FOR_ARVIZ else by_manychains(x)
    return measures | {"mean": x.mean(axis=(0, 1)), "sd": x.std(axis=(0, 1))}


def by_arviz(x):
    import arviz as az
    import xarray

    if az.__version__.startswith("0."):  # whose compiled mcse fails under NumPy 2.4
        az.Numba.disable_numba()
    dataset = xarray.Dataset({"x": (("chain", "draw", "parameter"), x)})
    results = {
        "rhat": az.rhat(dataset),
        "bulk": az.ess(dataset),
        "tail": az.ess(dataset, method="tail", prob=(0.05, 0.95)),
        "mean_error": az.mcse(dataset),
        "sd_error": az.mcse(dataset, method="sd"),
    }
    return {name: result["x"].values for name, result in results.items()}


def by_manychains(x):
    from manychains import diagnostics

    table = diagnostics.summary(x)
    measures = {"rhat": table.rhat, "bulk": table.ess_bulk, "tail": table.ess_tail}
    return measures | {"mean_error": table.mcse_mean, "sd_error": diagnostics.mcse_sd(x)}


def fault(own, reference):
    """What is wrong with the measures `own`, or "". A right run fails one time in a thousand."""
    return unmixed(own) or disagreement(own, reference)


def unmixed(own):
    return "" if np.max(own["rhat"]) < 1.01 else f"R-hat {np.max(own['rhat']):.3f}"


def disagreement(own, reference):
    limit = norm.isf(0.001 / (4 * len(own["mean"])))
    for moment in ("mean", "sd"):
        error = np.hypot(own[f"{moment}_error"], reference[f"{moment}_error"])
        if not (worst := np.max(np.abs(own[moment] - reference[moment]) / error)) < limit:
            return f"a {moment} is {worst:.1f} errors out"
    return ""


def reference_for(posterior):
    """The measures of the published draws or the exact moments, or else of a long NumPyro run."""
    if posterior.reference is not None:
        return measure(posterior.reference)
    if posterior.moments is not None:
        mean, sd = posterior.moments
        return {"mean": mean, "sd": sd, "mean_error": 0 * sd, "sd_error": 0 * sd}
    import samplers

    run = samplers.numpyro_nuts(None, posterior, dense=False, draws=60_000, acceptance=0.9)
    return measure(run(999)()[0])

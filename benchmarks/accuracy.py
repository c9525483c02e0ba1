"""Whether draws are right: they have mixed, and their moments match a reference's."""

import numpy as np
from scipy.stats import norm


def columns(draws):
    """From {name: (chain, draw, ...)} to (chain, draw, parameter), in the order of the names."""
    return np.concatenate(
        [np.reshape(draws[k], (*np.shape(draws[k])[:2], -1)) for k in sorted(draws)], -1
    )


def measure(draws):
    """By ArviZ, so that no sampler marks its own work. Entries have a value a parameter."""
    import arviz as az
    import xarray

    x = columns(draws)
    dataset = xarray.Dataset({"x": (("chain", "draw", "parameter"), x)})
    results = {
        "rhat": az.rhat(dataset),
        "bulk": az.ess(dataset),
        "tail": az.ess(dataset, method="tail", prob=(0.05, 0.95)),
        "mean_error": az.mcse(dataset),
        "sd_error": az.mcse(dataset, method="sd"),
    }
    moments = {"mean": x.mean(axis=(0, 1)), "sd": x.std(axis=(0, 1))}
    return moments | {name: result["x"].values for name, result in results.items()}


def fault(own, reference):
    """What is wrong with the measures `own`, or "". A right run fails one time in a thousand."""
    if not np.max(own["rhat"]) < 1.01:
        return f"R-hat {np.max(own['rhat']):.3f}"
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

"""Two large posteriors, and four on which the defaults were never tuned. All data are simulated,
but for the coal-mining disasters."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid
from posteriors import Posterior, cauchy, exponentiate, normal, student


def ill_conditioned():
    """1,000 dimensions with scales from 0.01 to 100, and three long oblique directions."""
    scales = np.logspace(-2, 2, 1000)
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(1000, 3)))[0]

    def logdensity(u, data):
        z = u["x"] / data["scales"]
        return normal(z - 0.9 * data["directions"] @ (z @ data["directions"]), 0, 1)

    sd = scales * np.sqrt(1 + 99 * np.sum(directions**2, axis=1))
    data = {"scales": scales, "directions": directions}
    return Posterior(logdensity, exponentiate, {"x": (1000,)}, data, moments=(0 * sd, sd))


def volatility(days=2000):
    """Stochastic volatility over so many days, with the log variances as parameters."""
    rng, path = np.random.default_rng(1), np.zeros(days)
    for day in range(1, days):
        path[day] = 0.9 * path[day - 1] + 0.5 * rng.normal()

    def report(u):
        own = {"h": u["h"], "mu": u["mu"], "sigma": jnp.exp(u["log_sigma"])}
        return own | {"phi": jnp.tanh(u["atanh_phi"])}

    def logdensity(u, y):
        p = report(u)
        h, phi, sigma = p["h"] - p["mu"], p["phi"], p["sigma"]
        prior = cauchy(p["mu"], 10) + cauchy(sigma, 5) + u["log_sigma"] + jnp.log1p(-(phi**2))
        prior += normal(h[0], 0, sigma / jnp.sqrt(1 - phi**2)) + normal(h[1:], phi * h[:-1], sigma)
        return prior - jnp.sum(p["h"] + y**2 * jnp.exp(-p["h"])) / 2

    shapes = {"h": (days,), "mu": (), "log_sigma": (), "atanh_phi": ()}
    return Posterior(logdensity, report, shapes, np.exp(path / 2) * rng.normal(size=days))


def logistic():
    """Logistic regression on 1,000 rows of 20 correlated predictors."""
    rng = np.random.default_rng(2)
    x = rng.normal(size=(1000, 20)) + rng.normal(size=(1000, 1))
    signs = np.sign(x @ rng.normal(0, 0.4, 20) + rng.logistic(size=1000))

    def logdensity(u, signed):
        return normal(u["beta"], 0, 2.5) + jnp.sum(log_sigmoid(signed @ u["beta"]))

    return Posterior(logdensity, exponentiate, {"beta": (20,)}, signs[:, None] * x)


def robust():
    """Regression with Student errors of unknown degrees of freedom, on 100 rows."""
    from jax.scipy.special import gammaln

    rng = np.random.default_rng(3)
    x = np.column_stack([np.ones(100), rng.normal(10, 3, size=(100, 2))])

    def logdensity(u, data):
        p = exponentiate(u)
        df, sigma = p["df"], p["sigma"]
        prior = (
            normal(u["beta"], 0, 10) + cauchy(sigma, 5) + u["log_sigma"] + 2 * u["log_df"] - df / 10
        )
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - u["log_df"] / 2 - u["log_sigma"]
        return prior + 100 * constant + student(data["y"], df, data["x"] @ u["beta"], sigma)

    data = {"x": x, "y": x @ [1, 2, -1] + rng.standard_t(4, 100)}
    return Posterior(logdensity, exponentiate, {"beta": (3,), "log_sigma": (), "log_df": ()}, data)


def counts():
    """Poisson counts in 40 groups, whose log rates are centred effects."""
    rng = np.random.default_rng(4)

    def logdensity(u, y):
        tau = jnp.exp(u["log_tau"])
        prior = normal(u["mu"], 0, 5) + normal(tau, 0, 1) + u["log_tau"]
        return prior + normal(u["eta"], u["mu"], tau) + jnp.sum(y * u["eta"] - jnp.exp(u["eta"]))

    y = 1.0 * rng.poisson(np.exp(rng.normal(1.5, 0.7, 40)))
    return Posterior(logdensity, exponentiate, {"eta": (40,), "mu": (), "log_tau": ()}, y)


def coal_trend():
    """The log rate of coal-mining disasters as a random walk over 112 years, non-centred."""
    path = Path(__file__).parents[1] / "examples/data/coal_disasters.csv"

    def logdensity(u, y):
        sigma = jnp.exp(u["log_sigma"])
        level = u["first"] + sigma * jnp.cumsum(u["steps"])
        prior = normal(u["steps"], 0, 1) + normal(u["first"], 0, 2) + normal(sigma, 0, 0.5)
        return prior + u["log_sigma"] + jnp.sum(y * level - jnp.exp(level))

    y = np.genfromtxt(path, delimiter=",", names=True)["disasters"]
    return Posterior(logdensity, exponentiate, {"steps": (112,), "first": (), "log_sigma": ()}, y)


LARGE = {"ill_conditioned": ill_conditioned, "volatility": volatility}
UNSEEN = {"logistic": logistic, "robust": robust, "counts": counts, "coal_trend": coal_trend}

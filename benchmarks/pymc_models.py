"""The eight posteriors in PyMC, for nutpie. Names match the `report` of each JAX density."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt


def eight_schools(data):
    u, mu, tau = pm.Normal("u", shape=8), pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
    pm.Normal("y", pm.Deterministic("theta", mu + tau * u), data["sigma"], observed=data["y"])


def kidiq(data):
    mean = pt.dot(data["X"], pm.Flat("beta", shape=4))
    pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=data["y"])


def ark(data):
    beta = pm.Normal("beta", 0, 10, shape=data["X"].shape[1])
    mean = pm.Normal("alpha", 0, 10) + pt.dot(data["X"], beta)
    pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=data["y"])


def diamonds(data):
    b = pm.Normal("b", shape=data["X"].shape[1])
    mean = pm.StudentT("Intercept", nu=3, mu=8, sigma=10) + pt.dot(data["X"], b)
    pm.Normal("y", mean, pm.HalfStudentT("sigma", nu=3, sigma=10), observed=data["y"])


def mixture(data):
    ordered = pm.distributions.transforms.ordered
    mu = pm.Normal("mu", 0, 2, shape=2, transform=ordered, initval=np.array([-1.0, 1.0]))
    sigma, theta = pm.HalfNormal("sigma", 2, shape=2), pm.Beta("theta", 5, 5)
    first, second = (
        pt.log(weight) - pt.log(sigma[k]) - 0.5 * ((data["y"] - mu[k]) / sigma[k]) ** 2
        for k, weight in enumerate([theta, 1 - theta])
    )
    pm.Potential("y", pt.sum(pt.logaddexp(first, second)))


def garch(data):
    mu, alpha0, alpha1 = pm.Flat("mu"), pm.HalfFlat("alpha0"), pm.Uniform("alpha1")
    beta1 = pm.Deterministic("beta1", (1 - alpha1) * pm.Uniform("share"))
    pm.Potential("jacobian", pt.log1p(-alpha1))
    first = pt.as_tensor(np.float64(data["sigma1"] ** 2))
    later, _ = pytensor.scan(
        lambda shock, variance, beta1: shock + beta1 * variance,
        sequences=alpha0 + alpha1 * (data["y"][:-1] - mu) ** 2,
        outputs_info=first,
        non_sequences=beta1,
    )
    pm.Normal("y", mu, pt.sqrt(pt.concatenate([first[None], later])), observed=data["y"])


def radon(data):
    u, b = pm.Normal("u", shape=int(data["county"].max()) + 1), pm.Normal("b", 0, 10, shape=2)
    mean = (pm.Normal("mu", 0, 10) + pm.HalfNormal("sigma_a") * u)[data["county"]]
    mean += b[0] * data["uranium"] + b[1] * data["floor"]
    pm.Normal("y", mean, pm.HalfNormal("sigma_y"), observed=data["y"])


def irt(data):
    items, people = data["y"].shape
    theta = pm.Normal("theta", 0, pm.HalfCauchy("sigma_t", 2), shape=people)
    a = pm.LogNormal("a", 0, pm.HalfCauchy("sigma_a", 2), shape=items)
    b = pm.Normal("b", pm.Normal("mu", 0, 5), pm.HalfCauchy("sigma_b", 2), shape=items)
    logits = a[:, None] * (theta - b[:, None])
    pm.Potential("y", -pt.sum(pt.softplus((1 - 2 * data["y"]) * logits)))


def build(name, data):
    with pm.Model() as model:
        globals()[name.lower()](data)
    return model

"""Eight posteriors from posteriordb, as JAX densities on an unconstrained space.

Every JAX sampler in the benchmarks gets these same functions.
"""

import json
import os
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, sigmoid

DEFAULT_DATABASE = Path(
    os.environ.get("POSTERIORDB", Path(__file__).parents[2] / "shared" / "posteriordb")
)


@dataclass(frozen=True, eq=False)
class Posterior:
    """`logdensity(u, data)` includes Jacobians; `report(u)` gives the model's own parameters."""

    logdensity: Callable
    report: Callable
    shapes: dict
    data: dict
    reference: dict | None = None  # draws by name, (chain, draw, ...)
    moments: tuple | None = None  # the exact means and standard deviations

    def start(self, key):
        """Uniform on (-2, 2)."""
        sizes = [int(np.prod(shape)) for shape in self.shapes.values()]
        flat = jax.random.uniform(key, (sum(sizes),), minval=-2, maxval=2)
        parts = jnp.split(flat, np.cumsum(sizes)[:-1])
        return {
            name: part.reshape(shape)
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }


def normal(x, mean, scale):
    return jnp.sum(-0.5 * ((x - mean) / scale) ** 2 - jnp.log(scale))


def student(x, df, mean, scale):
    return jnp.sum(-0.5 * (df + 1) * jnp.log1p(((x - mean) / scale) ** 2 / df))


def cauchy(x, scale):
    return student(x, 1, 0, scale)


def exponentiate(u):
    """Turn each `log_name` into `name`."""
    return {
        name.removeprefix("log_"): jnp.exp(value) if name.startswith("log_") else value
        for name, value in u.items()
    }


def eight_schools(data):
    def report(u):
        tau = jnp.exp(u["log_tau"])
        return {"mu": u["mu"], "tau": tau, "theta": u["mu"] + tau * u["u"]}

    def logdensity(u, data):
        p = report(u)
        prior = normal(u["u"], 0, 1) + normal(p["mu"], 0, 5) + cauchy(p["tau"], 5) + u["log_tau"]
        return prior + normal(data["y"], p["theta"], data["sigma"])

    shapes = {"u": (8,), "mu": (), "log_tau": ()}
    return logdensity, report, shapes, {"y": 1.0 * data["y"], "sigma": 1.0 * data["sigma"]}


def kidiq(data):
    def logdensity(u, data):
        sigma = jnp.exp(u["log_sigma"])
        return cauchy(sigma, 2.5) + u["log_sigma"] + normal(data["y"], data["X"] @ u["beta"], sigma)

    school, iq = data["mom_hs"], data["mom_iq"]
    design = np.column_stack([np.ones_like(iq), school, iq, school * iq])
    shapes = {"beta": (4,), "log_sigma": ()}
    return logdensity, exponentiate, shapes, {"X": design, "y": 1.0 * data["kid_score"]}


def ark(data):
    def logdensity(u, data):
        sigma = jnp.exp(u["log_sigma"])
        prior = normal(u["alpha"], 0, 10) + normal(u["beta"], 0, 10) + cauchy(sigma, 2.5)
        return prior + u["log_sigma"] + normal(data["y"], u["alpha"] + data["X"] @ u["beta"], sigma)

    y, order = data["y"], int(data["K"])
    lags = np.column_stack([y[order - k : -k] for k in range(1, order + 1)])
    shapes = {"alpha": (), "beta": (order,), "log_sigma": ()}
    return logdensity, exponentiate, shapes, {"X": lags, "y": y[order:]}


def diamonds(data):
    def logdensity(u, data):
        sigma = jnp.exp(u["log_sigma"])
        prior = normal(u["b"], 0, 1) + student(u["Intercept"], 3, 8, 10) + student(sigma, 3, 0, 10)
        mean = u["Intercept"] + data["X"] @ u["b"]
        return prior + u["log_sigma"] + normal(data["y"], mean, sigma)

    design = data["X"][:, 1:] - data["X"][:, 1:].mean(0)
    shapes = {"b": design.shape[1:], "Intercept": (), "log_sigma": ()}
    return logdensity, exponentiate, shapes, {"X": design, "y": data["Y"]}


def mixture(data):
    def report(u):
        mu = jnp.stack([u["low"], u["low"] + jnp.exp(u["log_gap"])])
        return {"mu": mu, "sigma": jnp.exp(u["log_sigma"]), "theta": sigmoid(u["logit"])}

    def logdensity(u, data):
        p = report(u)
        log_weights = log_sigmoid(u["logit"]), log_sigmoid(-u["logit"])
        first, second = (
            log_weights[k]
            - u["log_sigma"][k]
            - 0.5 * ((data["y"] - p["mu"][k]) / p["sigma"][k]) ** 2
            for k in range(2)
        )
        prior = normal(p["mu"], 0, 2) + normal(p["sigma"], 0, 2) + 4 * sum(log_weights)
        jacobian = u["log_gap"] + jnp.sum(u["log_sigma"]) + sum(log_weights)
        return prior + jacobian + jnp.sum(jnp.logaddexp(first, second))

    shapes = {"low": (), "log_gap": (), "log_sigma": (2,), "logit": ()}
    return logdensity, report, shapes, {"y": data["y"]}


def garch(data):
    def report(u):
        alpha1 = sigmoid(u["a"])
        beta1 = (1 - alpha1) * sigmoid(u["b"])
        return {"mu": u["mu"], "alpha0": jnp.exp(u["log_alpha0"]), "alpha1": alpha1, "beta1": beta1}

    def logdensity(u, data):
        p = report(u)

        def advance(variance, y):
            return p["alpha0"] + p["alpha1"] * (y - p["mu"]) ** 2 + p["beta1"] * variance, variance

        _, variances = jax.lax.scan(advance, data["sigma1"] ** 2, data["y"])
        jacobian = u["log_alpha0"] + log_sigmoid(u["a"]) + 2 * log_sigmoid(-u["a"])
        jacobian += log_sigmoid(u["b"]) + log_sigmoid(-u["b"])
        return jacobian + normal(data["y"], p["mu"], jnp.sqrt(variances))

    shapes = {"mu": (), "log_alpha0": (), "a": (), "b": ()}
    return logdensity, report, shapes, {"y": data["y"], "sigma1": 1.0 * data["sigma1"]}


def radon(data):
    def logdensity(u, data):
        p = exponentiate(u)
        prior = normal(p["u"], 0, 1) + normal(p["sigma_a"], 0, 1) + normal(p["sigma_y"], 0, 1)
        prior += (
            normal(p["mu"], 0, 10) + normal(p["b"], 0, 10) + u["log_sigma_a"] + u["log_sigma_y"]
        )
        mean = (p["mu"] + p["sigma_a"] * p["u"])[data["county"]]
        mean += p["b"][0] * data["uranium"] + p["b"][1] * data["floor"]
        return prior + normal(data["y"], mean, p["sigma_y"])

    shapes = {"u": (int(data["J"]),), "mu": (), "b": (2,), "log_sigma_a": (), "log_sigma_y": ()}
    columns = {"county": data["county_idx"] - 1, "y": data["log_radon"]}
    columns |= {"uranium": data["log_uppm"], "floor": 1.0 * data["floor_measure"]}
    return logdensity, exponentiate, shapes, columns


def irt(data):
    def logdensity(u, data):
        p = exponentiate(u)
        prior = normal(p["theta"], 0, p["sigma_t"]) + normal(u["log_a"], 0, p["sigma_a"])
        prior += normal(p["b"], p["mu"], p["sigma_b"]) + normal(p["mu"], 0, 5)
        prior += sum(cauchy(p[f"sigma_{k}"], 2) + u[f"log_sigma_{k}"] for k in "tab")
        logits = p["a"][:, None] * (p["theta"] - p["b"][:, None])
        return prior + jnp.sum(log_sigmoid((2 * data["y"] - 1) * logits))

    items, people = data["y"].shape
    shapes = {"theta": (people,), "log_a": (items,), "b": (items,), "mu": ()}
    shapes |= {f"log_sigma_{k}": () for k in "tab"}
    return logdensity, exponentiate, shapes, {"y": 1.0 * data["y"]}


# name: (builder, data set, model with reference draws)
CATALOGUE = {
    "eight_schools": (eight_schools, "eight_schools", "eight_schools_noncentered"),
    "kidiq": (kidiq, "kidiq", "kidscore_interaction"),
    "arK": (ark, "arK", "arK"),
    "diamonds": (diamonds, "diamonds", "diamonds"),
    "mixture": (mixture, "low_dim_gauss_mix", "low_dim_gauss_mix"),
    "garch": (garch, "garch", "garch11"),
    "radon": (radon, "radon_mn", None),
    "irt": (irt, "irt_2pl", None),
}


def load(name, database=DEFAULT_DATABASE):
    build, data_name, model_name = CATALOGUE[name]
    root = Path(database) / "posterior_database"
    data = read_zipped_json(root / "data" / "data" / f"{data_name}.json.zip")
    reference = None
    if model_name:
        folder = root / "reference_posteriors" / "draws" / "draws"
        reference = stack_chains(read_zipped_json(folder / f"{data_name}-{model_name}.json.zip"))
    return Posterior(*build({key: np.array(value) for key, value in data.items()}), reference)


def read_zipped_json(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(path.stem))


def stack_chains(chains):
    """From a list of {"beta[1]": draws, ...} to {"beta": (chain, draw, index)}."""
    columns = {}
    for label in chains[0]:
        name = label.partition("[")[0]
        columns.setdefault(name, []).append([chain[label] for chain in chains])
    return {
        name: np.array(values[0]) if name in chains[0] else np.stack(values, axis=-1)
        for name, values in columns.items()
    }

"""Probability distributions, each with `sample(key, shape)` and `log_prob(x)`."""

from manychains.distributions.constructions import FromCdf, FromQuantile, Mixture, Transformed
from manychains.distributions.counts import Bernoulli, Binomial, Geometric, Poisson
from manychains.distributions.location_scale import Cauchy, Logistic, Normal, Student, Uniform
from manychains.distributions.multivariate_normal import MultivariateNormal
from manychains.distributions.positive import (
    Exponential,
    Gamma,
    GeneralizedGamma,
    InverseGamma,
    Weibull,
)
from manychains.distributions.proportions import Beta, Dirichlet
from manychains.distributions.tables import Categorical, FromTable
from manychains.distributions.truncation import Truncated

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Cauchy",
    "Dirichlet",
    "Exponential",
    "FromCdf",
    "FromQuantile",
    "FromTable",
    "Gamma",
    "GeneralizedGamma",
    "Geometric",
    "InverseGamma",
    "Logistic",
    "Mixture",
    "MultivariateNormal",
    "Normal",
    "Poisson",
    "Student",
    "Transformed",
    "Truncated",
    "Uniform",
    "Weibull",
]

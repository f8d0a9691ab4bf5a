"""Random inputs: marginals, dependence, other libraries' distributions and random fields."""

from .conditional import Conditional
from .dependence.archimedean import ClaytonCopula, FrankCopula, GumbelCopula
from .dependence.elliptical import GaussianCopula, StudentCopula
from .extremes import Maximum, Minimum
from .fields.random_field import RandomField
from .joint import Inputs
from .marginals.base import Marginal
from .marginals.bounded import Beta, Triangular, Uniform
from .marginals.discrete import Bernoulli, Binomial, Discrete, Poisson
from .marginals.positive import Exponential, Frechet, Gamma, LogNormal, Rayleigh, Weibull
from .marginals.unbounded import (
    GEV,
    GeneralizedPareto,
    Gumbel,
    GumbelMin,
    Logistic,
    Normal,
    Student,
)
from .mixture import Mixture
from .truncated import Truncated

__all__ = [
    "GEV",
    "Bernoulli",
    "Beta",
    "Binomial",
    "ClaytonCopula",
    "Conditional",
    "Discrete",
    "Exponential",
    "FrankCopula",
    "Frechet",
    "Gamma",
    "GaussianCopula",
    "GeneralizedPareto",
    "Gumbel",
    "GumbelCopula",
    "GumbelMin",
    "Inputs",
    "LogNormal",
    "Logistic",
    "Marginal",
    "Maximum",
    "Minimum",
    "Mixture",
    "Normal",
    "Poisson",
    "RandomField",
    "Rayleigh",
    "Student",
    "StudentCopula",
    "Triangular",
    "Truncated",
    "Uniform",
    "Weibull",
]

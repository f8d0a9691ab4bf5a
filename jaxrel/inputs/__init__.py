"""Random inputs: marginals, dependence, other libraries' distributions and random fields."""

from .archimedean import ClaytonCopula, FrankCopula, GumbelCopula
from .bounded import Beta, Triangular, Uniform
from .elliptical import GaussianCopula, StudentCopula
from .extreme_value import GEV, Frechet, Weibull
from .field import RandomField
from .joint import Inputs
from .location_scale import Gumbel, GumbelMin, Logistic, Normal
from .marginal import Marginal
from .positive import Exponential, Gamma, LogNormal, Rayleigh
from .student import Student
from .truncated import Truncated

__all__ = [
    "GEV",
    "Beta",
    "ClaytonCopula",
    "Exponential",
    "FrankCopula",
    "Frechet",
    "Gamma",
    "GaussianCopula",
    "Gumbel",
    "GumbelCopula",
    "GumbelMin",
    "Inputs",
    "LogNormal",
    "Logistic",
    "Marginal",
    "Normal",
    "RandomField",
    "Rayleigh",
    "Student",
    "StudentCopula",
    "Triangular",
    "Truncated",
    "Uniform",
    "Weibull",
]

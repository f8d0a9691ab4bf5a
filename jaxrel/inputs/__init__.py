"""Random inputs: marginals, dependence, other libraries' distributions and random fields."""

from .bounded import Uniform
from .joint import Inputs
from .location_scale import Gumbel, GumbelMin, Logistic, Normal
from .marginal import Marginal
from .positive import Exponential, LogNormal

__all__ = [
    "Exponential",
    "Gumbel",
    "GumbelMin",
    "Inputs",
    "LogNormal",
    "Logistic",
    "Marginal",
    "Normal",
    "Uniform",
]

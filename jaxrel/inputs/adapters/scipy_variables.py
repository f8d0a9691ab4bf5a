"""SciPy's newer random variables, as members of its classic families.

SciPy has no public way to ask what a variable was made from. Where the private attributes read
here are missing, nothing is recognised, and SciPy itself computes the variable.
"""

import sys
from typing import Any, NamedTuple

import numpy as np

# The family of −y, for the standard member y of each.
_MIRRORS = {"norm": "norm", "logistic": "logistic", "t": "t"}
_MIRRORS |= {"gumbel_r": "gumbel_l", "gumbel_l": "gumbel_r"}
# The family of exp(y), and the power of y's scale that is its shape.
_EXPONENTIALS = {"norm": ("lognorm", 1), "gumbel_l": ("weibull_min", -1)}
_EXPONENTIALS |= {"gumbel_r": ("invweibull", -1)}


class Member(NamedTuple):
    """A member of one of SciPy's classic families, given that it lies between two bounds."""

    family: str
    shapes: tuple[Any, ...] = ()
    loc: Any = 0.0
    scale: Any = 1.0
    low: Any = -np.inf
    high: Any = np.inf


def read_variable(variable: Any) -> Member | None:
    """What a random variable is; None if that cannot be told."""
    kind = type(variable)
    if not kind.__module__.startswith("scipy.stats"):
        return None
    match kind.__name__:
        case "Normal" | "StandardNormal":
            return Member("norm", (), variable.mu, variable.sigma)
        case "Uniform":
            return Member("uniform", (), variable.a, variable.b - variable.a)
        case "Logistic":
            return Member("logistic")
        case "CustomDistribution":
            return _made_from_family(variable)
    inner = read_variable(getattr(variable, "_dist", None))
    if inner is None:
        return None
    match kind.__name__:
        case "ShiftedScaledDistribution":
            return _shifted_and_scaled(inner, variable.loc, variable.scale)
        case "TruncatedDistribution":
            low, high = np.maximum(inner.low, variable.lb), np.minimum(inner.high, variable.ub)
            return inner._replace(low=low, high=high)
        case "MonotonicTransformedDistribution" if getattr(variable, "_g", None) is np.exp:
            return _exponential(inner)
    return None


def _made_from_family(variable: Any) -> Member | None:
    """What ``make_distribution`` made keeps the methods of the family that it was given."""
    family: Any = getattr(vars(type(variable)).get("_pdf_formula"), "__self__", None)
    name = getattr(family, "name", "")
    if not name or family is not vars(sys.modules["scipy.stats"]).get(name):
        return None
    shapes = (getattr(family, "shapes", None) or "").replace(",", " ").split()
    return Member(name, tuple(getattr(variable, shape) for shape in shapes))


def _shifted_and_scaled(member: Member, loc: Any, scale: Any) -> Member | None:
    family, shapes, centre, spread, low, high = member
    if np.all(scale < 0) and family == "uniform":
        centre, low, high = centre + spread, high, low
    elif np.all(scale < 0) and family in _MIRRORS:
        family, low, high = _MIRRORS[family], high, low
    elif not np.all(scale > 0):
        return None
    centre, low, high = (loc + scale * value for value in (centre, low, high))
    return Member(family, shapes, centre, abs(scale) * spread, low, high)


def _exponential(member: Member) -> Member | None:
    if member.family not in _EXPONENTIALS:
        return None
    family, power = _EXPONENTIALS[member.family]
    low = np.where(member.low > -np.inf, np.exp(member.low), -np.inf)
    shape = np.float_power(member.scale, power)
    return Member(family, (shape,), 0.0, np.exp(member.loc), low, np.exp(member.high))

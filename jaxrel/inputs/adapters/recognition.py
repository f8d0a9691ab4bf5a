"""Other libraries' distributions as marginals.

One that jaxrel also has becomes jaxrel's, with its exact tails; the rest keep their library's
functions. A library is recognised by its classes, so that none is imported for this.
"""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrel import options
from jaxrel.inputs.arrays import Parameter, as_parameter, labelled, namespace
from jaxrel.inputs.marginals.base import Marginal
from jaxrel.inputs.marginals.bounded import Beta, Triangular, Uniform
from jaxrel.inputs.marginals.discrete import Bernoulli, Binomial, Discrete, Poisson
from jaxrel.inputs.marginals.positive import (
    Exponential,
    Frechet,
    Gamma,
    LogNormal,
    Rayleigh,
    Weibull,
)
from jaxrel.inputs.marginals.truncation import Truncation
from jaxrel.inputs.marginals.unbounded import (
    GEV,
    GeneralizedPareto,
    Gumbel,
    GumbelMin,
    Logistic,
    Normal,
    Student,
)

from .foreign_jax import JaxForeign
from .foreign_scipy import Host, ScipyMarginal
from .scipy_variables import Member, read_variable
from .tabulated import Tabulated, tabulate


def _normal(loc: Parameter, scale: Parameter) -> Marginal:
    return Normal(mean=loc, std=scale)


# NumPyro and TensorFlow Probability name these classes and their parameters alike.
_JAX_TWINS: dict[str, Callable[..., Marginal]] = {
    "Normal": _normal,
    "LogNormal": lambda loc, scale: LogNormal.from_log(mu=loc, sigma=scale),
    "Gumbel": Gumbel.from_loc_scale,
    "Logistic": Logistic.from_loc_scale,
    "Uniform": lambda low, high: Uniform(low=low, high=high),
    "Exponential": lambda rate: Exponential.from_rate(rate=rate),
    "Gamma": lambda concentration, rate: Gamma.from_shape_scale(
        shape=concentration, scale=1 / rate
    ),
    "Chi2": lambda df: Gamma.from_shape_scale(shape=df / 2, scale=2.0),
    "Beta": lambda concentration1, concentration0: Beta.from_shapes(
        a=concentration1, b=concentration0
    ),
    "Weibull": lambda concentration, scale: Weibull.from_shape_scale(
        shape=concentration, scale=scale
    ),
    "StudentT": lambda df, loc, scale: Student.from_loc_scale(loc=loc, scale=scale, dof=df),
    "GeneralizedExtremeValue": lambda loc, scale, concentration: GEV.from_loc_scale(
        loc=loc, scale=scale, shape=concentration
    ),
    "Triangular": lambda low, high, peak: Triangular(low=low, mode=peak, high=high),
    "TruncatedNormal": lambda loc, scale, low, high: Truncation(
        _normal(loc, scale), {"low": low, "high": high}
    ),
}


def _shift(loc: Parameter) -> Parameter | None:
    return loc if np.any(loc != 0) else None


def _shape_scale(family: Any) -> Callable[..., Marginal]:
    return lambda k, loc, scale: family.from_shape_scale(shape=k, scale=scale, shift=_shift(loc))


# Each takes SciPy's shapes in order, then loc and scale.
_SCIPY_TWINS: dict[str, Callable[..., Marginal]] = {
    "norm": _normal,
    "lognorm": lambda s, loc, scale: LogNormal.from_log(
        mu=np.log(scale), sigma=s, shift=_shift(loc)
    ),
    "gumbel_r": lambda loc, scale: Gumbel.from_loc_scale(loc=loc, scale=scale),
    "gumbel_l": lambda loc, scale: GumbelMin.from_loc_scale(loc=loc, scale=scale),
    "logistic": lambda loc, scale: Logistic.from_loc_scale(loc=loc, scale=scale),
    "uniform": lambda loc, scale: Uniform(low=loc, high=loc + scale),
    "triang": lambda c, loc, scale: Triangular(low=loc, mode=loc + c * scale, high=loc + scale),
    "expon": lambda loc, scale: Exponential.from_rate(rate=1 / scale, shift=_shift(loc)),
    "rayleigh": lambda loc, scale: Rayleigh.from_scale(scale=scale, shift=_shift(loc)),
    "gamma": _shape_scale(Gamma),
    "weibull_min": _shape_scale(Weibull),
    "invweibull": _shape_scale(Frechet),
    "genextreme": lambda c, loc, scale: GEV.from_loc_scale(loc=loc, scale=scale, shape=-c),
    "genpareto": lambda c, loc, scale: GeneralizedPareto(loc=loc, scale=scale, shape=c),
    "beta": lambda a, b, loc, scale: Beta.from_shapes(a=a, b=b, low=loc, high=loc + scale),
    "t": lambda df, loc, scale: Student.from_loc_scale(loc=loc, scale=scale, dof=df),
    "truncnorm": lambda a, b, loc, scale: Truncation(
        _normal(loc, scale), {"low": loc + a * scale, "high": loc + b * scale}
    ),
}


def adapt(value: Any, label: str) -> Marginal | None:
    """The marginal that a value stands for; None if it is no distribution."""
    if isinstance(value, Marginal):
        if value._is_derived():
            with labelled(label):
                value = jax.tree.map(lambda leaf: as_parameter(leaf, "a field"), value)
                value._check()
        return value
    modules = [base.__module__ for base in type(value).__mro__]
    readers = {
        "numpyro.distributions": _from_numpyro,
        "tensorflow_probability.substrates.jax.distributions": _from_tfp,
        "scipy.stats": _from_scipy,
    }
    for package, read in readers.items():
        if any(module.startswith(package) for module in modules):
            with labelled(label):
                return read(value)
    if any(module.startswith("tensorflow_probability") for module in modules):
        raise TypeError(f"{label}: take it from tensorflow_probability.substrates.jax")
    return None


def as_marginal(value: Any, label: str) -> Marginal:
    """Like `adapt`, for a value that must be a distribution."""
    marginal = adapt(value, label)
    if marginal is None:
        raise TypeError(
            f"{label} must be a marginal, or a SciPy, NumPyro or TensorFlow "
            f"Probability distribution; got {value!r}"
        )
    return marginal


def _refuse(name: str, multivariate: bool, discrete: bool = False) -> None:
    if discrete:
        raise TypeError(
            f"{name} is discrete: use Discrete, Bernoulli, Binomial or Poisson, or SciPy's or "
            "NumPyro's version"
        )
    if multivariate:
        raise TypeError(f"{name} is multivariate: give its marginals, with correlation= or copula=")


def _from_numpyro(distribution: Any) -> Marginal:
    shape = tuple(distribution.shape())
    while type(distribution).__name__ in ("ExpandedDistribution", "Independent"):
        distribution = distribution.base_dist
    family = type(distribution)
    name = f"numpyro.{family.__name__}"
    _refuse(name, bool(distribution.event_shape))
    if distribution.is_discrete:
        return _discrete_from_numpyro(distribution, name, shape)
    if family.__name__.endswith("TruncatedDistribution"):
        bounds = {key: _spread(getattr(distribution, key), shape) for key in family.arg_constraints}
        return Truncation(_from_numpyro(distribution.base_dist), bounds)
    names = set(inspect.signature(family.__init__).parameters) - {"self", "validate_args"}
    plain = all(key in distribution.arg_constraints and hasattr(distribution, key) for key in names)
    values = {key: getattr(distribution, key) for key in names} if plain else None
    return _from_jax(distribution, name, values, shape)


def _discrete_from_numpyro(distribution: Any, name: str, shape: tuple[int, ...]) -> Marginal:
    match type(distribution).__name__.removesuffix("Probs").removesuffix("Logits"):
        case "Poisson":
            return Poisson(mean=_spread(distribution.rate, shape))
        case "Bernoulli":
            return Bernoulli(p=_spread(distribution.probs, shape))
        case "Binomial":
            return Binomial(n=distribution.total_count, p=_spread(distribution.probs, shape))
        case "Categorical" if not shape:
            return Discrete(
                values=np.arange(len(distribution.probs)), probabilities=distribution.probs
            )
    low = getattr(distribution.support, "lower_bound", 0)
    high = getattr(distribution.support, "upper_bound", np.inf)
    return tabulate(
        lambda k: distribution.log_prob(np.asarray(k, int)), low, high, low, shape, name
    )


def _discrete_from_scipy(distribution: Any, name: str, stem: str) -> Marginal:
    low, high = distribution.support()
    if np.isnan(low).any():
        raise ValueError(f"the parameters of {name} are outside their range")
    family = getattr(distribution, "dist", None)
    if hasattr(family, "xk"):
        return Tabulated(family.xk + (low - family.xk[0]), family.pk, name)  # type: ignore[union-attr]
    twin = {"poisson": Poisson, "binom": Binomial, "bernoulli": Bernoulli}.get(stem)
    if twin is not None and np.all(low == 0):
        names = inspect.signature(twin.__init__).parameters  # type: ignore[misc]
        return twin(**dict(zip(list(names)[1:], _scipy_arguments(distribution), strict=False)))
    return tabulate(distribution.logpmf, low, high, distribution.median(), np.shape(low), name)


def _from_tfp(distribution: Any) -> Marginal:
    shape = (*distribution.batch_shape, *distribution.event_shape)
    while type(distribution).__name__.lstrip("_") in ("Independent", "Sample"):
        distribution = distribution.distribution
    name = f"tfp.{type(distribution).__name__}"
    bases = {base.__name__ for base in type(distribution).__mro__}
    atomic = {"DiscreteDistributionMixin", "Deterministic", "Empirical", "QuantizedDistribution"}
    parts = [getattr(distribution, "components_distribution", distribution)]
    bases |= {base.__name__ for part in parts for base in type(part).__mro__}
    discrete = bool(bases & atomic) or np.dtype(distribution.dtype).kind != "f"
    _refuse(name, len(distribution.event_shape) > 0, discrete)
    # The arguments as they were given: the distribution itself rounds plain numbers to float32.
    given = {key: value for key, value in distribution.parameters.items() if value is not None}
    values = {key: given[key] for key in distribution.parameter_properties() if key in given}
    settings = {key for key, value in given.items() if key not in values and value is not False}
    plain = settings <= {"name", "validate_args", "allow_nan_stats"} and not any(
        hasattr(leaf, "parameters") or (type(leaf) is list and hasattr(leaf[0], "parameters"))
        for leaf in values.values()
    )
    return _from_jax(distribution, name, values if plain else None, shape)


def _spread(value: Any, shape: tuple[int, ...]) -> Parameter:
    value = as_parameter(value, "a parameter")
    return namespace(value).broadcast_to(value, shape)


def _from_jax(distribution: Any, name: str, values: dict | None, shape: tuple) -> Marginal:
    family = type(distribution)
    if values:
        values = {key: _spread(value, shape) for key, value in values.items()}
        stock = family.__module__.startswith(("numpyro.", "tensorflow_probability."))
        twin = _JAX_TWINS.get(family.__name__) if stock else None
        if twin is not None and set(values) == set(inspect.signature(twin).parameters):
            return twin(**values)
        return JaxForeign(values, family, None, name)
    leaves, structure = jax.tree.flatten(distribution)
    numbered = {str(i): as_parameter(leaf, name) for i, leaf in enumerate(leaves)}
    return JaxForeign(numbered, structure, shape, name)


def _from_scipy(distribution: Any) -> Marginal:
    stats = sys.modules["scipy.stats"]
    if isinstance(distribution, stats.rv_continuous | stats.rv_discrete):
        if distribution.numargs:
            raise TypeError(f"scipy.{distribution.name} must be frozen: call it with its shapes")
        distribution = distribution()
    family = getattr(distribution, "dist", distribution)
    stem = getattr(family, "name", type(family).__name__)
    name = f"scipy.{stem}"
    bases = {base.__name__ for base in type(family).__mro__}
    _refuse(name, not hasattr(distribution, "support"))
    stock = type(family) is type(getattr(stats, stem, None))
    if bases & {"rv_discrete", "DiscreteDistribution"}:
        return _discrete_from_scipy(distribution, name, stem if stock else "")
    values = _scipy_arguments(distribution) if stock else []
    key = (stem, *((v.shape, v.tobytes()) for v in values)) if stock else id(distribution)
    host = Host(distribution, name, key)
    if not np.all(host.spread > 0):
        raise ValueError(f"the parameters of {name} are outside their range")
    member = (
        Member(stem, tuple(values[:-2]), *values[-2:]) if stock else read_variable(distribution)
    )
    if member is None or member.family not in _SCIPY_TWINS:
        return ScipyMarginal(host)
    twin = _SCIPY_TWINS[member.family](*member.shapes, member.loc, member.scale)
    ends = {"low": member.low, "high": member.high}
    bounds = {name: as_parameter(end, name) for name, end in ends.items() if np.isfinite(end).any()}
    return Truncation(twin, bounds) if bounds else twin


def _scipy_arguments(frozen: Any) -> list[np.ndarray]:
    """The shapes in order, then loc and scale."""
    order = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(order, frozen.args, strict=False)), **frozen.kwds}
    if options.is_traced(given):
        raise TypeError(
            "SciPy's parameters cannot be traced or differentiated: use a jaxrel marginal"
        )
    return [as_parameter(given[name], name) for name in order]

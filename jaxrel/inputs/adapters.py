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

from .arrays import Parameter, as_parameter, namespace
from .bounded import Beta, Triangular, Uniform
from .extreme_value import GEV, Frechet, Weibull
from .foreign_jax import Constructor, JaxForeign, NumPyroMarginal, TfpMarginal, Unflattener
from .foreign_scipy import Host, ScipyMarginal
from .location_scale import Gumbel, GumbelMin, Logistic, Normal
from .marginal import Marginal
from .positive import Exponential, Gamma, LogNormal, Rayleigh
from .student import Student
from .truncated import Truncated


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
    "TruncatedNormal": lambda loc, scale, low, high: Truncated(
        _normal(loc, scale), low=low, high=high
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
    "beta": lambda a, b, loc, scale: Beta.from_shapes(a=a, b=b, low=loc, high=loc + scale),
    "t": lambda df, loc, scale: Student.from_loc_scale(loc=loc, scale=scale, dof=df),
    "truncnorm": lambda a, b, loc, scale: Truncated(
        _normal(loc, scale), low=loc + a * scale, high=loc + b * scale
    ),
}


def adapt(value: Any, label: str) -> Marginal | None:
    """The marginal that a value stands for; None if it is no distribution."""
    if isinstance(value, Marginal):
        return value
    modules = [base.__module__ for base in type(value).__mro__]
    readers = {
        "numpyro.distributions": _from_numpyro,
        "tensorflow_probability.substrates.jax.distributions": _from_tfp,
        "scipy.stats": _from_scipy,
    }
    for package, read in readers.items():
        if any(module.startswith(package) for module in modules):
            try:
                return read(value)
            except (TypeError, ValueError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"{label}: {error}") from error
    if any(module.startswith("tensorflow_probability") for module in modules):
        raise TypeError(f"{label}: take it from tensorflow_probability.substrates.jax")
    return None


def as_marginal(value: Any, label: str) -> Marginal:
    """The marginal that a value stands for."""
    marginal = adapt(value, label)
    if marginal is None:
        raise TypeError(
            f"{label} must be a marginal, or a continuous SciPy, NumPyro or TensorFlow "
            f"Probability distribution; got {value!r}"
        )
    return marginal


def _refuse(name: str, discrete: bool, multivariate: bool) -> None:
    if discrete:
        raise TypeError(
            f"{name} is discrete, and inputs must be continuous: analyse each of its values as a "
            "constant, or derive it inside g from a Uniform"
        )
    if multivariate:
        raise TypeError(f"{name} is multivariate: give its marginals, with correlation= or copula=")


def _from_numpyro(distribution: Any) -> Marginal:
    shape = tuple(distribution.shape())
    while type(distribution).__name__ in ("ExpandedDistribution", "Independent"):
        distribution = distribution.base_dist
    family = type(distribution)
    name = f"numpyro.{family.__name__}"
    _refuse(name, distribution.is_discrete, bool(distribution.event_shape))
    if family.__name__.endswith("TruncatedDistribution"):
        bounds = {key: _spread(getattr(distribution, key), shape) for key in family.arg_constraints}
        return Truncated(_from_numpyro(distribution.base_dist), **bounds)
    names = set(inspect.signature(family.__init__).parameters) - {"self", "validate_args"}
    plain = all(key in distribution.arg_constraints and hasattr(distribution, key) for key in names)
    values = {key: getattr(distribution, key) for key in names} if plain else None
    return _from_jax(NumPyroMarginal, distribution, name, values, shape)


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
    _refuse(name, discrete, len(distribution.event_shape) > 0)
    # The arguments as they were given: the distribution itself rounds plain numbers to float32.
    given = {key: value for key, value in distribution.parameters.items() if value is not None}
    values = {key: given[key] for key in distribution.parameter_properties() if key in given}
    settings = {key for key, value in given.items() if key not in values and value is not False}
    plain = settings <= {"name", "validate_args", "allow_nan_stats"} and not any(
        hasattr(leaf, "parameters") or (type(leaf) is list and hasattr(leaf[0], "parameters"))
        for leaf in values.values()
    )
    return _from_jax(TfpMarginal, distribution, name, values if plain else None, shape)


def _spread(value: Any, shape: tuple[int, ...]) -> Parameter:
    value = as_parameter(value, "a parameter")
    return namespace(value).broadcast_to(value, shape)


def _from_jax(
    kind: type[JaxForeign],
    distribution: Any,
    name: str,
    values: dict[str, Any] | None,
    shape: tuple[int, ...],
) -> Marginal:
    family = type(distribution)
    if values:
        values = {key: _spread(value, shape) for key, value in values.items()}
        stock = family.__module__.startswith(("numpyro.", "tensorflow_probability."))
        twin = _JAX_TWINS.get(family.__name__) if stock else None
        if twin is not None and set(values) == set(inspect.signature(twin).parameters):
            return twin(**values)
        marginal = kind(values, Constructor(family), name)
    else:
        leaves, structure = jax.tree.flatten(distribution)
        numbered = {str(i): as_parameter(leaf, name) for i, leaf in enumerate(leaves)}
        marginal = kind(numbered, Unflattener(structure, shape), name)
    if not marginal.offers_cdf():
        raise TypeError(f"{name} implements no CDF, which the map from a standard normal needs")
    marginal._check()
    return marginal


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
    discrete = bool(bases & {"rv_discrete", "DiscreteDistribution"})
    _refuse(name, discrete, not hasattr(distribution, "support"))
    stock = type(family) is type(getattr(stats, stem, None))
    values = _scipy_arguments(distribution) if stock else []
    key = (stem, *((v.shape, v.tobytes()) for v in values)) if stock else id(distribution)
    host = Host(distribution, name, key)
    if not np.all(host.spread > 0):
        raise ValueError(f"the parameters of {name} are outside their range")
    return _SCIPY_TWINS[stem](*values) if stock and stem in _SCIPY_TWINS else ScipyMarginal(host)


def _scipy_arguments(frozen: Any) -> list[np.ndarray]:
    """The shapes in order, then loc and scale."""
    order = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(order, frozen.args, strict=False)), **frozen.kwds}
    if options.is_traced(given):
        raise TypeError(
            "SciPy's parameters cannot be traced or differentiated: use a jaxrel marginal"
        )
    return [as_parameter(given[name], name) for name in order]

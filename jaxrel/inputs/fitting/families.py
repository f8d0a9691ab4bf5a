"""The families that can be fitted, each with free parameters that are near 0 at a good fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.inputs.marginals.bounded import Beta
from jaxrel.inputs.marginals.family import Family
from jaxrel.inputs.marginals.positive import (
    Exponential,
    Frechet,
    Gamma,
    LogNormal,
    Rayleigh,
    Weibull,
)
from jaxrel.inputs.marginals.unbounded import (
    GEV,
    GeneralizedPareto,
    Gumbel,
    GumbelMin,
    Logistic,
    Normal,
    Student,
)


class Form(NamedTuple):
    """How a family is written: by a place, a spread and a shape, as far as it has them."""

    family: type[Family]
    constructor: str
    support: str
    """It says what the place and spread are of: x, log x, its logit, or log(x − threshold)."""
    size: int
    parameters: Callable[..., dict[str, Any]]


def _plain(place: Any, spread: Any, _: Any) -> dict[str, Any]:
    return {"loc": place, "scale": spread}


def _power(place: Any, spread: Any, _: Any) -> dict[str, Any]:
    return {"shape": 1 / spread, "scale": jnp.exp(place)}


def _tail_index(free: Any) -> Any:
    """Below −1 the likelihood has no maximum."""
    return jnp.expm1(free)


_LIST = [
    *(
        Form(kind, ".from_loc_scale", "real", 2, _plain)
        for kind in (Normal, Gumbel, GumbelMin, Logistic)
    ),
    Form(
        GEV,
        ".from_loc_scale",
        "real",
        3,
        lambda m, s, k: _plain(m, s, k) | {"shape": _tail_index(k)},
    ),
    # From Cauchy's law to one that no sample tells from the normal.
    Form(
        Student,
        ".from_loc_scale",
        "real",
        3,
        lambda m, s, k: _plain(m, s, k) | {"dof": 1 + 999 * jax.nn.sigmoid(k - 5)},
    ),
    Form(LogNormal, ".from_log", "positive", 2, lambda m, s, _: {"mu": m, "sigma": s}),
    Form(Weibull, ".from_shape_scale", "positive", 2, _power),
    Form(Frechet, ".from_shape_scale", "positive", 2, _power),
    Form(
        Gamma,
        ".from_shape_scale",
        "positive",
        2,
        lambda m, s, _: {"shape": s**-2, "scale": jnp.exp(m) * s**2},
    ),
    Form(Exponential, ".from_rate", "positive", 1, lambda m, *_: {"rate": jnp.exp(-m)}),
    Form(Rayleigh, ".from_scale", "positive", 1, lambda m, *_: {"scale": jnp.exp(m)}),
    Form(
        Beta,
        ".from_shapes",
        "unit",
        2,
        lambda m, s, _: {"a": (1 + jnp.exp(m)) / s**2, "b": (1 + jnp.exp(-m)) / s**2},
    ),
]
FORMS = {form.family.__name__: form for form in _LIST}
PEAKS = {
    "GeneralizedPareto": Form(
        GeneralizedPareto,
        "",
        "peaks",
        2,
        lambda m, s, _: {"scale": jnp.exp(m), "shape": _tail_index(jnp.log(s))},
    ),
    "Exponential": FORMS["Exponential"]._replace(support="peaks"),
}


class Model(NamedTuple):
    """A family in the units of one sample. It is a pytree whose numbers are data."""

    name: str
    centre: float
    unit: float
    threshold: float | None

    @property
    def form(self) -> Form:
        return (FORMS if self.threshold is None else PEAKS)[self.name]

    def parameters(self, free: Any) -> dict[str, Any]:
        """The keywords of the family's constructor; ``free`` may have further axes."""
        own = [*free, 0.0, 0.0]
        found = self.form.parameters(
            self.centre + self.unit * own[0], self.unit * jnp.exp(own[1]), own[2]
        )
        if self.threshold is None:
            return found
        return found | {"shift" if self.name == "Exponential" else "loc": self.threshold}

    def marginal(self, parameters: dict[str, Any]) -> Any:
        """The member with those keywords."""
        family, constructor = self.form[:2]
        return (getattr(family, constructor[1:]) if constructor else family)(**parameters)

    def at(self, free: Any) -> Any:
        """The member with these free parameters."""
        return self.marginal(self.parameters(free))

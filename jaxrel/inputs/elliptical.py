"""The Gaussian and Student copulas."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from . import normal_tails
from .arrays import Parameter, as_float, as_parameter, known, namespace, nan_unless
from .dependence import (
    MOST_CORRELATED,
    Copula,
    clip_scores,
    fill_matrix,
    gaussian_log_density,
    score_limit,
    upper_entries,
    whiten,
)
from .student import half_logit_from_normal, half_logit_log_prob, half_logit_to_normal


class Elliptical(Copula):
    """A copula with a correlation matrix, held as one number or as its upper triangle."""

    def _read_correlation(self, correlation: Any, tau: Any) -> Parameter:
        if (correlation is None) == (tau is None):
            raise TypeError(f"{type(self).__name__} takes exactly one of correlation= and tau=")
        name = "correlation" if tau is None else "tau"
        label = f"{type(self).__name__}: {name}"
        value = as_parameter(correlation if tau is None else tau, label)
        value = value if value.ndim == 0 else upper_entries(value, label)
        self._require(name, value, lambda r: abs(r) < 1, "lie strictly between -1 and 1")
        xp = namespace(value)
        value = value * xp.where(abs(value) < 1, 1.0, np.nan)
        return xp.asarray(value if tau is None else xp.sin(math.pi / 2 * value))

    @property
    def tau(self) -> Array:
        """Kendall's τ, 2 asin(r) / π; for a matrix, of each pair above its diagonal, row by row."""
        return 2 / math.pi * jnp.arcsin(as_float(self.given["correlation"]))

    def _check(self, size: int) -> None:
        name, entries = type(self).__name__, self.given["correlation"]
        if size > MOST_CORRELATED:
            raise ValueError(f"{name} may join at most {MOST_CORRELATED:,} variables, got {size:,}")
        if entries.shape not in ((), (size * (size - 1) // 2,)):
            raise ValueError(f"{name} joins {size} variables, so its matrix must be {size}×{size}")
        if (values := known(entries)) is not None:
            matrix = np.eye(size)
            matrix[np.triu_indices(size, 1)] = values
            if not (np.isfinite(values).all() and np.linalg.eigvalsh(matrix, "U")[0] > 1e-14):
                raise ValueError(f"{name}: the correlation matrix is not positive definite")

    def _factor(self, size: int) -> Array:
        above = np.triu_indices(size, 1)
        return jnp.linalg.cholesky(fill_matrix(size, *above, self.given["correlation"]))


class GaussianCopula(Elliptical):
    """The copula under which the normal scores Φ⁻¹(F(x)) are jointly normal.

    Args:
        correlation: That of the scores: a matrix, or one number for every pair. To set the
            correlation of the physical variables, use ``Inputs(correlation=)``.
        tau: Kendall's τ, in place of ``correlation`` = sin(π τ / 2).
        variables: The inputs that it joins, in order; by default all.

    >>> import jaxrel as rel
    >>> print(f"{rel.GaussianCopula(correlation=0.5).tau:.4f}")
    0.3333
    """

    def __init__(
        self,
        *,
        correlation: ArrayLike | None = None,
        tau: ArrayLike | None = None,
        variables: Sequence[str | int] | None = None,
    ) -> None:
        self.given = {"correlation": self._read_correlation(correlation, tau)}
        self.variables = self._read_variables(variables)

    @property
    def tail_dependence(self) -> tuple[Array, Array]:
        """(0, 0): far enough out, extremes do not come together."""
        zero = jnp.zeros(self.given["correlation"].shape)
        return zero, zero

    def _couple(self, u: Array) -> Array:
        return u @ self._factor(u.shape[-1]).T

    def _uncouple(self, v: Array) -> Array:
        return whiten(self._factor(v.shape[-1]), v)

    def _log_density(self, v: Array) -> Array:
        return gaussian_log_density(self._factor(v.shape[-1]), v)


class StudentCopula(Elliptical):
    """The copula of the multivariate Student distribution, dependent in both tails.

    It takes ``dof``, at least 1, and the arguments of `GaussianCopula`. In a spherical Student
    vector, component k given the earlier ones is a scaled Student variable with dof + k − 1
    degrees of freedom, which gives the Rosenblatt transform in closed form.

    >>> import jaxrel as rel
    >>> print(f"{rel.StudentCopula(correlation=0.5, dof=4).tail_dependence[1]:.4f}")
    0.2532
    """

    def __init__(
        self,
        *,
        correlation: ArrayLike | None = None,
        tau: ArrayLike | None = None,
        dof: ArrayLike,
        variables: Sequence[str | int] | None = None,
    ) -> None:
        entries = self._read_correlation(correlation, tau)
        self.given = {"correlation": entries, "dof": self._read_number("dof", dof)}
        self.variables = self._read_variables(variables)
        self._check_dof()

    @property
    @jax.jit
    def tail_dependence(self) -> tuple[Array, Array]:
        """2 T(−√((dof + 1)(1 − r) / (1 + r))) in both tails, with T Student's CDF at dof + 1."""
        r = as_float(self.given["correlation"])
        score = half_logit_to_normal(jnp.arcsinh(jnp.sqrt((1 - r) / (1 + r))), self._dof() + 1)
        both = 2 * normal_tails.tail(score)
        return both, both

    def _check_dof(self) -> None:
        demand = "be finite and at least 1"
        self._require("dof", self.given["dof"], lambda dof: 1 <= dof < np.inf, demand)

    def _check(self, size: int) -> None:
        super()._check(size)
        self._check_dof()

    def _trusted_range(self) -> float:
        # At one degree of freedom the square of a Student variable is Φ(−u)⁻², and must be a float.
        return score_limit() / math.sqrt(2)

    def _dof(self) -> Array:
        dof = as_float(self.given["dof"])
        return nan_unless(dof >= 1, dof)

    def _conditional_dofs(self, like: Array) -> Array:
        return self._dof() + jnp.arange(like.shape[-1])

    def _couple(self, u: Array) -> Array:
        h = half_logit_from_normal(clip_scores(u), self._conditional_dofs(u))
        growth = jnp.log(jnp.cosh(h))
        spherical = jnp.tanh(h) * jnp.exp(jnp.cumsum(growth, axis=-1))
        y = spherical @ self._factor(u.shape[-1]).T
        return half_logit_to_normal(jnp.arcsinh(y), self._dof())

    def _conditionals(self, v: Array) -> tuple[Array, Array, Array]:
        """The half logits of the marginals and of the conditionals, and the latter's scales."""
        marginal = half_logit_from_normal(clip_scores(v), self._dof())
        spherical = whiten(self._factor(v.shape[-1]), jnp.sinh(marginal))
        earlier = jnp.concatenate([jnp.ones_like(v[..., :1]), spherical[..., :-1]], axis=-1)
        scale = jnp.sqrt(jnp.cumsum(earlier**2, axis=-1))
        return marginal, jnp.arcsinh(spherical / scale), scale

    def _uncouple(self, v: Array) -> Array:
        return half_logit_to_normal(self._conditionals(v)[1], self._conditional_dofs(v))

    def _log_density(self, v: Array) -> Array:
        marginal, conditional, scale = self._conditionals(v)
        joint = half_logit_log_prob(conditional, self._conditional_dofs(v)) - jnp.log(scale)
        joint -= jnp.log(jnp.diag(self._factor(v.shape[-1])))
        return (joint - half_logit_log_prob(marginal, self._dof())).sum(-1)

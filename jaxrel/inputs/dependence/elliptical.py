"""Dependence by a correlation matrix: the Gaussian and Student copulas."""

import abc
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxrel.inputs.arrays import (
    Omissible,
    Parameter,
    as_float,
    as_parameter,
    fails,
    known,
    namespace,
    nan_unless,
)
from jaxrel.inputs.marginals.law import Law
from jaxrel.inputs.marginals.log_concave import LogGamma, law, student
from jaxrel.options import is_traced
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.modules import replace

from .base import Copula, Dependence, Names, clip_scores, score_limit
from .singular import cholesky, conflict, live_variables, nearest_valid

Measure = Omissible | Mapping[tuple[Any, Any], Any]

# The factor is dense, and compiled programs hold several copies of it.
MOST_CORRELATED = 3000
# A matrix that was computed in float32 is this far from symmetric.
_ROUNDING = 1e-6


def _whiten(factor: Array, v: Array) -> Array:
    """The w with v = factor @ w on the last axis, for a lower triangular factor."""
    # A variable that the earlier ones fix is left with a residual of 0.
    factor += jnp.diag(as_float(jnp.diag(factor) == 0))
    return solve_triangular(factor, v.reshape(-1, len(factor)).T, lower=True).T.reshape(v.shape)


class Gaussian(Dependence):
    """Scores that are jointly normal."""

    @abc.abstractmethod
    def _factor(self, size: int) -> Array:
        """The Cholesky factor of their correlation matrix."""

    def _couple(self, u: Array) -> Array:
        return u @ self._factor(u.shape[-1]).T

    def _uncouple(self, v: Array) -> Array:
        return _whiten(self._factor(v.shape[-1]), v)

    def _log_density(self, v: Array) -> Array:
        factor = self._factor(v.shape[-1])
        w = _whiten(factor, v)
        return ((v - w) * (v + w)).sum(-1) / 2 - jnp.log(jnp.diag(factor)).sum()


def fill_matrix(size: int, rows: np.ndarray, columns: np.ndarray, values: Parameter) -> Parameter:
    """The correlation matrix with these entries above its diagonal."""
    if namespace(values) is np:
        upper: Any = np.zeros((size, size))
        upper[rows, columns] = values
    else:
        upper = jnp.zeros((size, size)).at[rows, columns].set(as_float(values))
    return namespace(upper).eye(size) + upper + upper.T


def upper_entries(matrix: Parameter, label: str) -> Parameter:
    """The entries above the diagonal of a correlation matrix, row by row."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{label} must be a square matrix, got shape {matrix.shape}")
    if len(matrix) > MOST_CORRELATED:
        raise ValueError(f"{label} may have at most {MOST_CORRELATED:,} rows, got {len(matrix):,}")
    xp, above = namespace(matrix), np.triu_indices(len(matrix), 1)
    unit = xp.all(abs(xp.diag(matrix) - 1) <= _ROUNDING)
    symmetric = ~xp.any(abs(matrix - matrix.T) > _ROUNDING)
    for holds, demand in ((unit, "have ones on its diagonal"), (symmetric, "be symmetric")):
        if fails(holds):
            raise ValueError(f"{label} must {demand}, got\n{known(matrix)}")
    return nan_unless(unit & symmetric, ((matrix + matrix.T) / 2)[above])


class Elliptical(Copula):
    """A copula with a correlation matrix, held as one number or as its upper triangle."""

    def _read(self, variables: Names, dof: Any = None, **measures: Any) -> None:
        kind, given = type(self).__name__, {k: v for k, v in measures.items() if v is not None}
        if len(given) != 1:
            raise TypeError(f"{kind} takes exactly one of correlation=, tau= and spearman=")
        ((name, value),) = given.items()
        self.variables = self._read_variables(variables)
        if isinstance(value, Mapping):
            self.variables, value = _matrix_of_pairs(value, self.variables, f"{kind}: {name}")
        value = as_parameter(value, f"{kind}: {name}")
        value = value if value.ndim == 0 else upper_entries(value, f"{kind}: {name}")
        self._require(name, value, abs(value) <= 1, "lie between -1 and 1")
        xp, value = namespace(value), nan_unless(abs(value) <= 1, value)
        if name == "tau":
            value = xp.sin(math.pi / 2 * value)
        elif name == "spearman":
            found = (
                2 * xp.sin(math.pi / 6 * value) if dof is None else _student_correlation(value, dof)
            )
            found = as_parameter(found, name)
            value = namespace(found, value).where(abs(value) == 1, value, found)
        self.given = {"correlation": namespace(value).asarray(value)} | (
            {} if dof is None else {"dof": dof}
        )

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

    def _joining(self, labels: Sequence[str], nearest: bool = False) -> Self:
        size, entries = len(labels), self.given["correlation"]
        self._check(size)
        if (values := known(entries)) is None:
            return self
        self._require("correlation", values, abs(values) <= 1, "lie between -1 and 1")
        above = np.triu_indices(size, 1)
        matrix = fill_matrix(size, *above, values)
        live = live_variables(matrix)
        if live is None and np.isfinite(cholesky(matrix, None)).all():
            return self
        if is_traced(entries) or (live is None and not nearest):
            name = type(self).__name__
            raise ValueError(
                f"{name}: the matrix is not positive definite: {conflict(matrix, labels)}"
            )
        matrix = nearest_valid(matrix) if live is None else matrix
        given = self.given | {"correlation": matrix[above]}
        return replace(self, given=given, live=live_variables(matrix))

    def _factor(self, size: int) -> Array:
        matrix = fill_matrix(size, *np.triu_indices(size, 1), self.given["correlation"])
        return cholesky(as_float(matrix), self.live)


def _matrix_of_pairs(pairs: Mapping, variables: Any, label: str) -> tuple[tuple, Parameter]:
    """The variables, by default in the order in which they are named, and their matrix."""
    if not pairs or not all(isinstance(p, tuple) and len(set(p)) == len(p) == 2 for p in pairs):
        raise TypeError(f"{label}: the keys must be pairs of different names, got {list(pairs)}")
    if len({frozenset(pair) for pair in pairs}) < len(pairs):
        raise ValueError(f"{label} gives a pair twice")
    named = tuple(dict.fromkeys(name for pair in pairs for name in pair))
    places = {name: i for i, name in enumerate(variables or named)}
    if missing := [name for name in named if name not in places]:
        raise ValueError(f"{label} names {missing}, which variables= leaves out")
    rows, columns = np.array([[places[name] for name in pair] for pair in pairs]).T
    values = as_parameter(list(pairs.values()), label)
    return tuple(places), fill_matrix(len(places), rows, columns, values)


@compiled
def _student_correlation(spearman: Array, dof: Array) -> Array:
    """The r at which Spearman's ρ = (6/π) E[asin(r √(B₁ B₂))], by interpolation.

    Here Bᵢ = Gᵢ / (G + Gᵢ), of three independent gamma variables with shape dof / 2.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    logs, weights = law(LogGamma(dof / 2)).from_normal(as_float(nodes)), weights / weights.sum()
    roots = jnp.sqrt(jax.nn.sigmoid(logs - logs[:, None]))
    products = (roots[:, :, None] * roots[:, None, :]).ravel()
    # Crowded toward 1, where the curve bends most.
    r = as_float(np.sin(np.linspace(0, math.pi / 2, 257)))
    masses = np.einsum("i,j,k->ijk", weights, weights, weights).ravel()
    rho = jax.lax.map(lambda r: jnp.arcsin(r * (1 - 1e-7) * products) @ masses, r)
    rho = rho / rho[-1]
    return jnp.interp(spearman, jnp.append(-rho[:0:-1], rho), jnp.append(-r[:0:-1], r))


class GaussianCopula(Elliptical, Gaussian):
    """The copula under which the normal scores Φ⁻¹(F(x)) are jointly normal.

    Args:
        correlation: That of the scores: a matrix, a dict of pairs, or one number for every
            pair. To set the correlation of the physical variables, use ``Inputs(correlation=)``.
        tau: Kendall's τ, in place of ``correlation`` = sin(π τ / 2).
        variables: The inputs that it joins, in order; by default those of the pairs, or all.
        spearman: Spearman's ρ, in place of ``correlation`` = 2 sin(π ρ / 6).

    >>> import jaxrel as rel
    >>> print(f"{rel.GaussianCopula(correlation=0.5).tau:.4f}")
    0.3333
    """

    def __init__(
        self,
        *,
        correlation: Measure = None,
        tau: Measure = None,
        variables: Names = None,
        spearman: Measure = None,
    ) -> None:
        self._read(variables, correlation=correlation, tau=tau, spearman=spearman)

    @property
    def tail_dependence(self) -> tuple[Array, Array]:
        """(0, 0): far enough out, extremes do not come together."""
        zero = jnp.zeros(self.given["correlation"].shape)
        return zero, zero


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
        correlation: Measure = None,
        tau: Measure = None,
        dof: ArrayLike,
        variables: Names = None,
        spearman: Measure = None,
    ) -> None:
        dof = self._read_number("dof", dof)
        self._read(variables, dof, correlation=correlation, tau=tau, spearman=spearman)
        self._check_dof()

    @property
    @compiled
    def tail_dependence(self) -> tuple[Array, Array]:
        """2 T(−√((dof + 1)(1 − r) / (1 + r))) in both tails, with T Student's CDF at dof + 1."""
        r = as_float(self.given["correlation"])
        both = 2 * student(self._dof() + 1).cdf(-jnp.sqrt((1 - r) / (1 + r)))
        return both, both

    def _check_dof(self) -> None:
        dof = self.given["dof"]
        self._require("dof", dof, (dof >= 1) & (dof < np.inf), "be finite and at least 1")

    def _check(self, size: int) -> None:
        super()._check(size)
        self._check_dof()

    def _trusted_range(self) -> float:
        # At one degree of freedom the square of a Student variable is Φ(−u)⁻², and must be a float.
        return score_limit() / math.sqrt(2)

    def _dof(self) -> Array:
        dof = as_float(self.given["dof"])
        return nan_unless(dof >= 1, dof)

    def _conditional_law(self, like: Array) -> Law:
        return student(self._dof() + jnp.arange(like.shape[-1]))

    def _couple(self, u: Array) -> Array:
        y = self._conditional_law(u).from_normal(clip_scores(u))
        growth = jnp.hypot(1, y)
        spherical = y / growth * jnp.exp(jnp.cumsum(jnp.log(growth), axis=-1))
        return student(self._dof()).to_normal(spherical @ self._factor(u.shape[-1]).T)

    def _conditionals(self, v: Array) -> tuple[Array, Array, Array]:
        """The Student variables, the standardised conditional ones, and the latter's scales."""
        marginal = student(self._dof()).from_normal(clip_scores(v))
        spherical = _whiten(self._factor(v.shape[-1]), marginal)
        earlier = jnp.concatenate([jnp.ones_like(v[..., :1]), spherical[..., :-1]], axis=-1)
        scale = jnp.sqrt(jnp.cumsum(earlier**2, axis=-1))
        return marginal, spherical / scale, scale

    def _uncouple(self, v: Array) -> Array:
        return self._conditional_law(v).to_normal(self._conditionals(v)[1])

    def _log_density(self, v: Array) -> Array:
        marginal, conditional, scale = self._conditionals(v)
        joint = self._conditional_law(v).log_prob(conditional) - jnp.log(scale)
        joint -= jnp.log(jnp.diag(self._factor(v.shape[-1])))
        return (joint - student(self._dof()).log_prob(marginal)).sum(-1)

"""The regression part of a kriging model."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}


class Trend(eqx.Module):
    """Basis functions, of which the first is the constant."""

    @abc.abstractmethod
    def __call__(self, x: jax.Array, standard: jax.Array) -> jax.Array:
        """One row a point, from the points as given and centred and scaled by the design."""


class Monomials(Trend):
    """Every monomial up to a total degree of 0, 1 or 2."""

    degree: int = eqx.field(static=True)

    def size(self, dim: int) -> int:
        """The number of monomials in ``dim`` variables."""
        return (1, dim + 1, (dim + 1) * (dim + 2) // 2)[self.degree]

    def __call__(self, x: jax.Array, standard: jax.Array) -> jax.Array:
        columns = [jnp.ones_like(standard[:, :1]), standard][: self.degree + 1]
        if self.degree == 2:
            first, second = np.triu_indices(standard.shape[1])
            columns.append(standard[:, first] * standard[:, second])
        return jnp.concatenate(columns, axis=1)

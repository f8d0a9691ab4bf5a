"""What the methods built on design points return."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.inputs.layout import Layout
from jaxrel.result import Result
from jaxrel.search.design_points import MATTERS, DesignPoints
from jaxrel.search.look import POINTS
from jaxrel.status import Status


class DesignPointResult(Result):
    """An estimate that rests on design points. They are NaN if the search for them failed."""

    _: dataclasses.KW_ONLY
    modes: DesignPoints
    physical: Any
    layout: Layout = eqx.field(static=True)

    @property
    def n_points(self) -> jax.Array:
        """How many design points were found."""
        return self.modes.found.sum(axis=-1)

    @property
    def design_point(self) -> Any:
        """The most probable design point, in the form that ``g`` receives."""
        return self._first(self.physical)

    @property
    def design_point_u(self) -> jax.Array:
        """The most probable design point in standard normal space."""
        return self._first(self.modes.u)

    @property
    def alpha(self) -> jax.Array:
        """The unit vector into the failure region there: ``design_point_u`` is β α."""
        return self._first(self.modes.alpha)

    @property
    def design_points(self) -> Any:
        """Every design point, most probable first; padded with NaN under ``jit`` or ``vmap``."""
        return self._each(self.physical)

    @property
    def design_points_u(self) -> jax.Array:
        """Every design point in standard normal space."""
        return self._each(self.modes.u)

    @property
    def betas(self) -> jax.Array:
        """The signed distance of each design point from the origin."""
        return self._each(self.modes.beta)

    @property
    def noise(self) -> jax.Array:
        """The scatter seen in g at ``design_point``, as an error of β; 0 if none mattered."""
        return self._first(self.modes.noise)

    def _masked(self, leaf: jax.Array) -> jax.Array:
        found = self.modes.found
        return jnp.where(jnp.expand_dims(found, range(found.ndim, leaf.ndim)), leaf, jnp.nan)

    def _first(self, rows: Any) -> Any:
        axis = self.modes.used.ndim - 1
        return self._in_order(jax.tree.map(lambda leaf: self._masked(leaf).take(0, axis), rows))

    def _each(self, rows: Any) -> Any:
        if options.is_traced(self.modes.used) or self.modes.used.ndim > 1:
            return self._in_order(jax.tree.map(self._masked, rows))
        return self._in_order(jax.tree.map(lambda leaf: leaf[self.modes.found], rows))

    def _in_order(self, x: Any) -> Any:
        """JAX sorts the keys of a dict; this puts them back as the user gave them."""
        return {e.name: x[e.name] for e in self.layout.entries} if isinstance(x, dict) else x

    def _figures(self) -> dict[str, Any]:
        figures = super()._figures() | {"design_point": self.design_point}
        if np.nan_to_num(self.noise).any():
            figures |= {"noise": self.noise}
        if self.modes.used.shape[-1] > 1:
            figures |= {"n_points": self.n_points, "betas": self.betas}
        return figures


class FormResult(DesignPointResult):
    """A first-order approximation. It has no sampling error, so ``cov`` is NaN."""

    _: dataclasses.KW_ONLY
    index: jax.Array
    log_bounds: jax.Array
    importance: jax.Array
    """The importance factor of each coordinate, in the order of ``inputs.labels``."""
    origin_fails: jax.Array
    step: jax.Array | None
    """The step of the finite differences, if one was given."""
    looked_around: jax.Array
    """Whether points around the origin were tried for a nearer design point."""
    left_out: jax.Array
    """The distance of the nearest design point that was found but is not counted in pf."""

    @property
    def message(self) -> str:
        """The status in words, with what the search could not rule out."""
        if not (self._is_plain and self.status == Status.CONVERGED):
            return super().message
        if not self.looked_around:
            return (
                "converged, with no check for a nearer design point: look_around=True makes one "
                f"in {POINTS} more calls, and multi_form a wider one"
            )
        if (other := float(self.left_out)) < abs(float(self.index)) + MATTERS:
            return f"converged, but pf leaves out a design point at {other:.3g}: use multi_form"
        return super().message

    @property
    def beta(self) -> jax.Array:
        """The reliability index, −Φ⁻¹(pf): negative if the origin fails."""
        return jnp.where(jnp.isnan(self.log_pf), jnp.nan, self.index)

    @property
    def bounds(self) -> tuple[jax.Array, jax.Array]:
        """Ditlevsen's bounds on the combined approximation; not bounds on the true pf."""
        bounds = jnp.exp(self.log_bounds)
        return bounds[..., 0], bounds[..., 1]

    @property
    def importance_factors(self) -> Any:
        """Each input's share of the variance of the linearised g, in the form that ``g`` receives.

        They sum to 1. A constant has 0, and a random field one number for all its terms.
        """
        batch = self.importance.shape[:-1]
        shares = {}
        for entry in self.layout.entries:
            own = self.importance[..., entry.start : entry.start + entry.dim]
            if entry.kind == "marginal":
                shares[entry.name] = own.reshape(batch + entry.shape)
            else:
                shape = entry.shape if entry.kind == "constant" else ()
                shares[entry.name] = own.sum(-1).reshape(batch + (1,) * len(shape)) + np.zeros(
                    shape
                )
        if self.layout.named:
            return shares
        return jnp.concatenate([share.reshape(*batch, -1) for share in shares.values()], axis=-1)

    def _figures(self) -> dict[str, Any]:
        figures = super()._figures() | {"importance_factors": self.importance_factors}
        return figures | ({"bounds": self.bounds} if self.modes.used.shape[-1] > 1 else {})

    def _rows(self) -> list[tuple[str, str]]:
        return [row for row in super()._rows() if row[0] not in ("cov", "95% interval")]

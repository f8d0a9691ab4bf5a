"""Values, gradients and Hessians of a cut set's components, exact or by finite differences."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.gradients.autodiff import block_size, differentiator, map_in_blocks
from jaxrel.model.limit_state import LimitState
from jaxrel.model.systems import cut_sets
from jaxrel.result import Tally

MAX_DIFFERENCED_HESSIAN = 300


def is_single_precision() -> bool:
    """Whether JAX computes in float32."""
    return jnp.result_type(float) == jnp.float32


class Cut(NamedTuple):
    """The components of one cut set, in arrays as long as the largest set."""

    members: jax.Array
    present: jax.Array


def cut_table(limit_state: LimitState) -> Cut:
    """Every cut set, one a row. A limit state that is no system is one set of one component."""
    sets = cut_sets(limit_state.system, limit_state.model.n_components)
    width = max(map(len, sets))
    members = [cut + cut[:1] * (width - len(cut)) for cut in sets]
    present = np.arange(width) < np.array([len(cut) for cut in sets])[:, None]
    return Cut(jnp.array(members), jnp.array(present))


class Slopes:
    """The derivatives of a limit state in standard normal space, each counted in the tally.

    They are exact unless ``step`` is given or JAX cannot differentiate the model. Finite
    differences go to the model as one batch, so that a black box can run them side by side.
    """

    def __init__(self, limit_state: LimitState, step: jax.Array | None) -> None:
        self.limit_state = limit_state
        self.jacobian: Callable[..., Any] | None = None
        if step is None:
            self.jacobian = differentiator(limit_state)
        self.step = (2e-2 if is_single_precision() else 1e-3) if step is None else step

    @property
    def exact(self) -> bool:
        """Whether the derivatives come from autodiff."""
        return self.jacobian is not None

    @property
    def cost(self) -> int:
        """The most calls that a value with its gradient can take."""
        return 1 if self.exact else 1 + 2 * self.limit_state.dim

    def values(
        self, u: jax.Array, cut: Cut, tally: Tally, wanted: Any = True
    ) -> tuple[jax.Array, Tally]:
        """The components' values at ``u``; a black box skips the run unless it is ``wanted``."""
        values, tally = self.limit_state.probe(u[None], tally, jnp.full(1, wanted))
        return values[0, cut.members], tally

    def linearise(self, u: jax.Array, cut: Cut, tally: Tally) -> tuple[jax.Array, jax.Array, Tally]:
        """The components' values and their gradients, one a row."""
        if self.jacobian is None:
            values, tally = self.values(u, cut, tally)
            return values, *self.differences(u, values, cut, tally)

        def twice(u: jax.Array) -> tuple[jax.Array, jax.Array]:
            values = self.limit_state.components(u)[cut.members]
            return values, values

        gradients, values = self.jacobian(twice, has_aux=True)(u)
        return values, gradients, tally.add(calls=1, gradients=1)

    def differences(
        self,
        u: jax.Array,
        values: jax.Array,
        cut: Cut,
        tally: Tally,
        wanted: Any = True,
        central: Any = False,
    ) -> tuple[jax.Array, Tally]:
        """Gradients by differences; one-sided ones cost a black box half as many runs."""
        dim = len(u)
        central = central | is_single_precision() | self.limit_state.model.differentiable
        shifts = self.step * jnp.eye(dim)
        active = jnp.repeat(jnp.array([wanted, wanted & central]), dim)
        nearby, tally = self.limit_state.probe(u + jnp.vstack([shifts, -shifts]), tally, active)
        ahead, behind = nearby[:dim, cut.members], nearby[dim:, cut.members]
        rise = jnp.where(central & jnp.isfinite(behind), (ahead - behind) / 2, ahead - values)
        rise = jnp.where(central & ~jnp.isfinite(ahead), values - behind, rise)
        return rise.T / self.step, tally

    def hessian(
        self, u: jax.Array, cut: Cut, weights: jax.Array, tally: Tally
    ) -> tuple[jax.Array, Tally]:
        """The Hessian of Σ weights · components. An exact one counts as a gradient a row."""
        if self.jacobian is None:
            return self._differenced_hessian(u, cut, weights, tally)
        slope = self.jacobian(lambda u: weights @ self.limit_state.components(u)[cut.members])
        rows = map_in_blocks(
            lambda direction: jax.jvp(slope, (u,), (direction,))[1],
            jnp.eye(len(u)),
            block_size(self.limit_state),
        )
        return (rows + rows.T) / 2, tally.add(gradients=len(u))

    def _differenced_hessian(
        self, u: jax.Array, cut: Cut, weights: jax.Array, tally: Tally
    ) -> tuple[jax.Array, Tally]:
        dim = len(u)
        if dim > MAX_DIFFERENCED_HESSIAN:
            raise ValueError(
                f"curvatures by finite differences are limited to {MAX_DIFFERENCED_HESSIAN} random "
                f"variables, and {dim} would take {dim * (dim + 1):,} runs of g"
            )
        # Second differences divide noise by the square of the step, so theirs is longer.
        step = jnp.sqrt(self.step)
        i, j = np.triu_indices(dim)
        shifts = step * jnp.maximum(jnp.eye(dim)[i], jnp.eye(dim)[j])
        points = u + jnp.vstack([shifts, -shifts, jnp.zeros(dim)])
        values, tally = self.limit_state.probe(points, tally, jnp.ones(len(points), bool))
        rises = (values[:-1] - values[-1])[:, cut.members] @ weights
        along = rises.reshape(2, -1).sum(axis=0) / step**2
        pairs = jnp.zeros((dim, dim)).at[i, j].set(along).at[j, i].set(along)
        axes = jnp.diag(pairs)
        mixed = (pairs - axes[:, None] - axes) / 2
        return jnp.where(jnp.eye(dim, dtype=bool), pairs, mixed), tally

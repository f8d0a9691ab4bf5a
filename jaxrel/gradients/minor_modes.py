"""More failure points, in the modes that are too unlikely for a sample of pf to hold.

A parameter may act on such a mode alone. Widened draws reach a mode at a rate that does not depend
on the dimension, and show where it lies; unit normals about those places then sample it. The new
points and the old share each region by the power heuristic, so together they are unbiased.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike

from jaxrel.gradients.autodiff import length, linearised_at, unit
from jaxrel.gradients.error import Resolution
from jaxrel.model.limit_state import LimitState
from jaxrel.result import FailureSample
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.loops import scan
from jaxrel.runtime.tally import Tally
from jaxrel.sampling.draws import normal
from jaxrel.sampling.population import normalised, systematic

SEARCH_STEPS = 6
"""Of HL-RF. A centre is wanted to a fraction of a deviation only."""
BATCHES_DRAWN = 2
"""The widened draws, and those about the centres."""

# Room for a series system of some dozens of like components.
_CENTRES = 64
# Modes with no gradient are sought from this many draws.
_CLUSTERS, _CLUSTER_STEPS = 16, 4
# In standard deviations: a search has arrived, or a plane explains a failure, to within this.
_SLACK = 0.3
# A mode this much further out than β has under 1e-10 of pf, and g may not bear going there.
_FURTHEST = 5.0
# A mode that has this many points in the old sample needs few more.
_AMPLE = 100
# Of the new points: widened draws, which serve where no centre was found; and those about centres.
_SHARES = np.array([0.25, 0.75])


class _Draws(NamedTuple):
    u: jax.Array
    value: jax.Array


class Partition(NamedTuple):
    """How the new points and the old share the failure region."""

    centres: jax.Array
    resolution: Resolution
    is_new: jax.Array
    """For each row of the joined sample."""

    def log_ratio(self, u: jax.Array) -> jax.Array:
        """The log of the two kinds of draws' summed densities, over the density given failure."""
        scale = self.resolution.beta
        of_wide = jnp.sum(u**2, axis=1) * (1 - scale**-2) / 2 - u.shape[1] * jnp.log(scale)
        of_each = u @ self.centres.T - jnp.sum(self.centres**2, axis=1) / 2
        of_near = logsumexp(of_each, axis=1) - np.log(_CENTRES)
        return jnp.logaddexp(of_wide, of_near) + self.resolution.log_pf

    def log_share(self, log_ratio: jax.Array, is_new: ArrayLike) -> jax.Array:
        """At places with these ratios, the log of the share of the new points, or of the old."""
        log_odds = 2 * (log_ratio + jnp.log(self.is_new.sum() * self.resolution.share))
        return jax.nn.log_sigmoid(jnp.where(is_new, log_odds, -log_odds))


def with_minor_modes(
    key: jax.Array,
    limit_state: LimitState,
    failures: FailureSample,
    resolution: Resolution,
    added: int,
    drawn: int,
    may_jump: bool,
) -> tuple[FailureSample, Partition]:
    """The sample with ``added`` more rows, chosen from batches of ``drawn`` points."""
    z = normal(key, (drawn, limit_state.dim))

    def evaluated(u: jax.Array) -> _Draws:
        return _Draws(u, limit_state.evaluate(u, Tally.empty(limit_state.dim))[0].value)

    def search(state: tuple[jax.Array, jax.Array]) -> tuple[tuple[jax.Array, jax.Array], None]:
        return _nearest_on_tangent(state[0], *linearised_at(limit_state, state[0])), None

    wide = evaluated(_widened(z, resolution))
    start = _failures_first(wide, added), jax.device_put(np.zeros(added, bool))
    (ends, arrived), _ = scan(search, start, SEARCH_STEPS)
    centres = _centres(wide if may_jump else None, ends, arrived, resolution)
    near = evaluated(_about(z, centres))
    return _joined(failures, wide, near, centres, resolution, added)


@compiled
def _widened(z: jax.Array, resolution: Resolution) -> jax.Array:
    """Of deviation β, so that a mode twice as far out still gets one draw in 44."""
    reach = resolution.beta + _FURTHEST
    return jnp.clip(resolution.beta * z, -reach, reach)


@compiled
def _failures_first(draws: _Draws, n: int) -> jax.Array:
    return draws.u[jnp.argsort(draws.value > 0)[:n]]


@compiled
def _nearest_on_tangent(
    u: jax.Array, gradients: jax.Array, values: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """One step of HL-RF from each point, and whether it was short."""
    steepness = length(gradients)
    normals = gradients / steepness[:, None]
    distance = jnp.sum(normals * u, axis=1) - values / steepness
    target = distance[:, None] * normals
    step = jnp.linalg.norm(target - u, axis=1)
    return jnp.where(jnp.isfinite(step)[:, None], target, u), step < _SLACK


@compiled
def _centres(
    wide: _Draws | None, ends: jax.Array, arrived: jax.Array, resolution: Resolution
) -> jax.Array:
    """Design points, drawn so that each mode which the old sample lacks gets as many.

    Given the ``wide`` draws, the failures that no design point explains get centres too.
    """
    candidates, usable = ends, arrived
    if wide is not None:
        shortfall = length(ends) - wide.u @ unit(ends).T
        explained = (arrived & (shortfall < _SLACK)).any(axis=1)
        clusters, found = _clusters(wide.u, (wide.value <= 0) & ~explained, resolution.beta)
        candidates, usable = jnp.vstack([ends, clusters]), jnp.append(arrived, found)
    squares = jnp.sum(candidates**2, axis=1)
    usable &= squares < (resolution.beta + _FURTHEST) ** 2
    candidates, squares = jnp.where(usable[:, None], candidates, 0.0), jnp.where(usable, squares, 0)
    apart = squares[:, None] + squares - 2 * candidates @ candidates.T
    crowding = jnp.exp(-apart / 2) @ usable.astype(float)
    known_points = jnp.exp((resolution.beta**2 - squares) / 2) / resolution.share
    need = jnp.where(usable, 1 / (crowding * (1 + known_points / _AMPLE)), 0.0)
    return candidates[systematic(need, _CENTRES)]


def _clusters(u: jax.Array, chosen: jax.Array, scale: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Design points of half-spaces that hold the chosen draws, by mean shift; and which exist."""
    starts = jnp.argsort(~chosen)[:_CLUSTERS]

    def shifted(_: int, means: jax.Array) -> jax.Array:
        members = chosen & (unit(means) @ u.T > scale)
        return normalised(members.astype(float)) @ u

    means = jax.lax.fori_loop(0, _CLUSTER_STEPS, shifted, u[starts])
    # The mean of a normal tail lies about scale² / (itself + scale / 2) behind the tail's edge.
    depth = length(means)
    edge = depth - scale**2 / (depth + scale / 2)
    return edge[:, None] * unit(means), chosen[starts] & (depth > 0)


@compiled
def _about(z: jax.Array, centres: jax.Array) -> jax.Array:
    return centres[jnp.arange(len(z)) % _CENTRES] + z


@compiled
def _joined(
    failures: FailureSample,
    wide: _Draws,
    near: _Draws,
    centres: jax.Array,
    resolution: Resolution,
    added: int,
) -> tuple[FailureSample, Partition]:
    """The old points and some of the new, with weights that add up to 1."""
    drawn, old_rows = len(wide.u), len(failures.u)
    partition = Partition(centres, resolution, jnp.arange(old_rows + added) >= old_rows)
    u = jnp.vstack([wide.u, near.u])
    fails = jnp.append(wide.value, near.value) <= 0
    of_old, log_ratio = jnp.split(partition.log_ratio(jnp.vstack([failures.u, u])), [old_rows])
    log_weights = partition.log_share(log_ratio, True) - log_ratio - np.log(drawn)
    log_weights = jnp.where(fails, log_weights, -jnp.inf)

    # Weights differ by orders between modes, so a draw is judged beside its own centre.
    own_centre = jnp.sum(centres**2, axis=1)[jnp.arange(drawn) % _CENTRES] / 2
    merits = (log_weights.reshape(2, drawn) + jnp.outer(jnp.arange(2), own_centre)) / 2
    within_kind = jnp.nan_to_num(jax.nn.softmax(merits, axis=1))
    chances = normalised((_SHARES[:, None] * within_kind).ravel())
    kept = systematic(chances, added)
    new = jnp.where(fails[kept], jnp.exp(log_weights[kept]) / (added * chances[kept]), 0.0)
    old = failures.weights * jnp.exp(partition.log_share(of_old, False))
    weights = jnp.append(old, new)
    joined = failures._replace(
        u=jnp.vstack([failures.u, jnp.where(fails[kept, None], u[kept], failures.u[0])]),
        weights=weights / weights.sum(),
        group=jnp.append(failures.group, kept.astype(failures.group.dtype)),
    )
    return joined, partition

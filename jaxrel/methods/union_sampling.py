"""Importance sampling of a series system, inside the half-spaces of its components."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.inputs.normal_tails import from_log_tails, log_cdf
from jaxrel.methods.driver import analyse
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.runtime.compiling import compiled, recipe
from jaxrel.runtime.progress import shows_progress
from jaxrel.sampling.checked import Demand, importance_sample
from jaxrel.sampling.draws import normal, split, uniform
from jaxrel.sampling.goal import DEFAULT_TARGET, counted, read_goal
from jaxrel.sampling.history import SimulationResult
from jaxrel.search.component_planes import SystemPlanes, component_planes
from jaxrel.search.modes import as_series
from jaxrel.search.slopes import Slopes

MOST_NUMBERS = 2**27
"""In the components' normals: a gigabyte."""

_LOOSE_IF_FLAT, _LOOSE_IF_CURVED = 0.1, 0.7
"""The share of draws from a unit normal about a design point, which can fall anywhere."""
_EVEN_SHARE = 0.1
"""Spread by the square roots of the probabilities, in case curvature makes those mislead."""


@shows_progress
def union_sampling(
    key: jax.Array,
    problem: Problem,
    *,
    target_cov: float = DEFAULT_TARGET,
    max_calls: int | None = None,
    gradient: str = "auto",
    progress: bool = False,
) -> SimulationResult:
    """pf = Σ pⱼ · mean(1/S) for a series system, where S half-spaces hold a point drawn in one.

    Au and Beck, "First excursion probabilities for linear systems by very efficient importance
    sampling", and Owen, Maximov and Chertkov, "Importance sampling the union of rare events". A
    curved component is stood for by the tangent plane at its design point. Some draws fall outside
    every half-space and all are weighted by the true g, so the estimate is unbiased.

    Args:
        key: A JAX random key.
        problem: A series system: by ``system="series"``, or a formula that is recognised as one.
        target_cov: The standard error over pf to reach.
        max_calls: The most evaluations of ``g``, the search's included.
        gradient: How ``jax.grad`` differentiates pf: ``"auto"``, ``"score"`` or ``"pathwise"``.
        progress: Show a line of progress.

    >>> import jax, jaxrel as rel
    >>> result = rel.union_sampling(jax.random.key(0), rel.catalog.get("weakest-of-50").problem)
    >>> print(f"{result.pf:.1e}", result.recognised)
    1.7e-04 series system of 50 components
    """
    key = options.as_key(key)

    def run(limit_state: LimitState) -> SimulationResult:
        goal = read_goal(limit_state, None, options.positive("target_cov", target_cov), max_calls)
        system = as_series(limit_state)
        if system.system not in ("series", None):
            raise ValueError(
                f"union_sampling needs a series system, not system={system.system!r}: use estimate"
            )
        if system.dim * system.model.n_components > MOST_NUMBERS:
            raise ValueError(
                f"union_sampling takes at most {MOST_NUMBERS:,} components times variables, not "
                f"{system.model.n_components:,} times {system.dim:,}: use subset"
            )
        search_key, sample_key = split(key)
        G = counted(system, goal, progress, None)
        found, G = component_planes(search_key, Slopes.of(G))
        result = sample_union(sample_key, G, found, Demand.of(goal, system), np.True_)
        return result._replace(recognised=system.recognised)

    return analyse(run, problem, gradient, max_calls)


@recipe
def sample_union(
    key: jax.Array, G: CountedLimitState, found: SystemPlanes, demand: Demand, wanted: Any
) -> SimulationResult:
    """The estimate, from the planes."""
    proposal, trouble, plain = _HalfSpaces.of(found)
    checked, G = importance_sample(key, G, proposal, demand, wanted)
    return checked.result("union_sampling", G.tally, trouble, plain)


class _HalfSpaces(NamedTuple):
    alpha: jax.Array
    beta: jax.Array
    log_tails: jax.Array
    shares: jax.Array
    loose: jax.Array
    log_guess: jax.Array

    @staticmethod
    @compiled
    def of(found: SystemPlanes) -> tuple["_HalfSpaces", jax.Array, jax.Array]:
        """The proposal, what went wrong in the search, and whether the draws are plain ones."""
        alpha, beta = found.planes
        # With nothing to guide them, draws come from a half-space that holds everything.
        plain = found.origin_fails | jnp.isinf(beta).all()
        alpha = jnp.vstack([jnp.zeros(alpha.shape[1]), alpha])
        used = jnp.append(plain, jnp.isfinite(beta) & ~plain)
        beta = jnp.where(used, jnp.append(-10.0, beta), 0.0)
        log_tails = log_cdf(-beta)
        shares, even = (jax.nn.softmax(log_tails * power, where=used) for power in (1, 0.5))
        shares += _EVEN_SHARE * ~found.flat * (even - shares)
        loose = jnp.where(found.flat, _LOOSE_IF_FLAT, _LOOSE_IF_CURVED)
        least = jnp.max(log_tails, where=used, initial=-jnp.inf)
        proposal = _HalfSpaces(alpha, beta, log_tails, shares, loose, least)
        return proposal, found.code * ~plain, 1.0 * plain

    def draw(self, key: jax.Array, n: int) -> tuple[jax.Array, jax.Array]:
        z, (pick, kind, depth) = normal(key, (n, self.alpha.shape[1])), uniform(key, (3, n), 1)
        bounds, shift = jnp.cumsum(self.shares), jnp.maximum(self.beta, 0)
        row = jnp.searchsorted(bounds, pick * bounds[-1])
        along = jnp.sum(self.alpha[row] * z, axis=1)
        log_above = self.log_tails[row] + jnp.log(depth)
        inside = from_log_tails(jnp.log(-jnp.expm1(log_above)), log_above)
        u = z + jnp.where(kind < self.loose, shift[row], inside - along)[:, None] * self.alpha[row]
        # Each term is share · density / φ, in units of the largest half-space's 1 / p.
        t, log_shares = u @ self.alpha.T, jnp.log(self.shares) + self.log_guess
        tight = (t >= self.beta) @ jnp.exp(log_shares - self.log_tails)
        loose = jnp.exp(shift * (t - shift / 2) + log_shares).sum(axis=1)
        return u, jnp.log((1 - self.loose) * tight + self.loose * loose) - self.log_guess

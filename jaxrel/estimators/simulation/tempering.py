"""The smoothed failure indicator Φ(−G/σ), and the choice of its next width."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel import options
from jaxrel.estimators.simulation.chains import Particles, log_indicator
from jaxrel.estimators.simulation.record import MAX_LEVELS, History
from jaxrel.result import Tally
from jaxrel.sampling.population import relative

WEIGHT_COV = 1.5
_HALVINGS = 16


class Level(NamedTuple):
    """Weighted points that stand for Φ(−G/σ) φ, where σ is infinite at first."""

    particles: Particles
    log_weights: jax.Array
    log_sharpness: jax.Array
    """−log σ."""
    log_factor: jax.Array
    """log Φ(−G/σ) at the points."""
    log_probability: jax.Array
    history: History

    @classmethod
    def first(cls, particles: Particles) -> "Level":
        """The level of the inputs themselves."""
        zeros, blunt = jnp.zeros(len(particles.ancestor)), jnp.full((), -jnp.inf, float)
        return cls(particles, zeros, blunt, zeros, jnp.zeros(()), History.empty())

    def reweight(self, log_factor: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The points' log weights for another factor, and the log probability of that level."""
        log_weights = self.log_weights + self._log_step(log_factor)
        gain = jax.nn.logsumexp(log_weights) - jax.nn.logsumexp(self.log_weights)
        return log_weights, self.log_probability + gain

    def overlap(self, log_factor: jax.Array) -> jax.Array:
        """1 / (1 + cov²) of the weights that lead to another factor; 0 if they all vanish."""
        weights, log_step = relative(self.log_weights), self._log_step(log_factor)
        step = relative(log_step)
        first, second, total = jnp.stack([weights * step, weights * step**2, weights]).sum(axis=1)
        return jnp.where(second > 0, first**2 / (second * total), 0.0)

    @property
    def log_failed(self) -> jax.Array:
        """The factor of the last level, which is the failure region itself."""
        return log_indicator(self.particles.points.value <= 0)

    def _log_step(self, log_factor: jax.Array) -> jax.Array:
        counts = (self.log_factor > -jnp.inf) & (self.log_weights > -jnp.inf)
        return jnp.where(counts, log_factor - self.log_factor, -jnp.inf)


def read_overlap(weight_cov: Any) -> float:
    """Check ``weight_cov``, and give the overlap of neighbouring levels that it stands for."""
    if not 0.25 <= options.number("weight_cov", weight_cov) <= 10:
        raise ValueError(f"weight_cov must lie from 0.25 to 10, not {weight_cov}")
    return 1 / (1 + float(weight_cov) ** 2)


def log_smoothed(value: jax.Array, log_sharpness: jax.Array) -> jax.Array:
    """log Φ(−G/σ), to 0.3% of Φ.

    The levels only guide the search, so this cheap form serves (Börjesson and Sundberg, "Simple
    approximations of the error function Q(x) for communications applications").
    """
    x = jnp.abs(value) * jnp.exp(log_sharpness)
    rough = jnp.minimum(x, 1e15).astype(jnp.float32)
    mills = math.sqrt(2 * math.pi) * (0.661 * rough + 0.339 * jnp.sqrt(rough**2 + 5.51))
    likely = 1 - jnp.exp(-(rough**2) / 2) / mills
    return jnp.log(jnp.where(value > 0, 1 / mills, likely)) - jnp.where(value > 0, x**2 / 2, 0.0)


def sharpen(level: Level, overlap: Any) -> jax.Array:
    """The next −log σ: the one whose level has that overlap with this one. It costs no calls."""
    value = level.particles.points.value
    size = jnp.abs(value)
    sized = (size > 0) & jnp.isfinite(size)
    largest = jnp.where(sized.any(), jnp.max(size, where=sized, initial=0), 1.0)
    smallest = jnp.min(size, where=sized, initial=largest)
    low = jnp.maximum(level.log_sharpness, -jnp.log(largest) - 3)
    high = jnp.minimum(
        jnp.maximum(low, -jnp.log(smallest)) + 16,
        jnp.log(jnp.finfo(jnp.result_type(float)).max) - 1,
    )

    def halve(_: jax.Array, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (bracket[0] + bracket[1]) / 2
        close = level.overlap(log_smoothed(value, middle)) > overlap
        return jnp.where(close, middle, bracket[0]), jnp.where(close, bracket[1], middle)

    return jax.lax.fori_loop(0, _HALVINGS, halve, (low, high))[1]


def can_go_on(level: Level, overlap: Any, tally: Tally, max_calls: Any) -> jax.Array:
    """Whether failure is still too rare in this level, and another level could help."""
    n, dim = level.particles.points.u.shape
    weights = relative(level.log_weights)
    radius = jnp.sum(weights[:, None] * level.particles.points.u**2) / weights.sum()
    return (
        (level.overlap(level.log_failed) < overlap)
        & ~is_flat(level)
        # Further out lies no probability worth finding.
        & (radius < (math.sqrt(dim) + 8) ** 2 + 100)
        & (level.history.n_levels < MAX_LEVELS - 1)
        # One batch is kept for the estimate itself.
        & (tally.calls + 2 * n <= max_calls)
        & ~tally.halted
    )


def is_flat(level: Level) -> jax.Array:
    """Whether g has one value throughout the level."""
    value, counts = level.particles.points.value, level.log_weights > -jnp.inf
    lowest = jnp.min(value, where=counts, initial=jnp.inf)
    return lowest >= jnp.max(value, where=counts, initial=-jnp.inf)

"""The one tempering loop: a factor Φ(−G/σ), or a likelihood's power, grows sharper by levels."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel import options
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.loops import while_loop
from jaxrel.runtime.roots import find_root
from jaxrel.sampling.draws import split
from jaxrel.sampling.history import MAX_LEVELS, History
from jaxrel.sampling.moments import Moments
from jaxrel.sampling.population import Population, first_population, log_indicator, relative

# The SIS paper's choice: less gives more levels, and more gives fewer useful seeds.
WEIGHT_COV = 1.5


class Smoothed(NamedTuple):
    """The level Φ(−G/σ), given by −log σ."""

    log_sharpness: jax.Array

    def __call__(self, value: jax.Array) -> jax.Array:
        """log Φ(−G/σ), to 0.3% of Φ.

        Any smooth step serves if it is used throughout, so this cheap one does (Börjesson and
        Sundberg, "Simple approximations of the error function Q(x) for communications
        applications").
        """
        x = jnp.abs(value) * jnp.exp(self.log_sharpness)
        rough = jnp.minimum(x, 1e15).astype(jnp.float32)
        mills = math.sqrt(2 * math.pi) * (0.661 * rough + 0.339 * jnp.sqrt(rough**2 + 5.51))
        likely = 1 - jnp.exp(-(rough**2) / 2) / mills
        return jnp.log(jnp.where(value > 0, 1 / mills, likely)) - jnp.where(value > 0, x**2 / 2, 0)

    @staticmethod
    def whole(value: jax.Array) -> jax.Array:
        """The logarithm of the factor that the levels lead to: the indicator of failure."""
        return log_indicator(value <= 0)


class Powered(NamedTuple):
    """The level Lᵖ of a likelihood, given by log p. The points' value is −log L."""

    log_sharpness: jax.Array

    def __call__(self, value: jax.Array) -> jax.Array:
        """log Lᵖ, where p is at most 1."""
        return -value * jnp.exp(jnp.minimum(self.log_sharpness, 0))

    @staticmethod
    def whole(value: jax.Array) -> jax.Array:
        """log L."""
        return -value


class Level(NamedTuple):
    """Weighted points that stand for Φ(−G/σ) φ, where σ is infinite at first."""

    population: Population
    log_weights: jax.Array
    target: Smoothed | Powered
    log_factor: jax.Array
    """log Φ(−G/σ) at the points."""
    history: History
    unfinished: jax.Array
    """Failure is still too rare here, and another level could help."""

    @staticmethod
    @compiled
    def first(population: Population, overlap: Any, powered: bool = False) -> "Level":
        """The level of these equally weighted points, before the factor has any effect."""
        zeros = jnp.zeros(len(population.ancestor))
        blunt = (Powered if powered else Smoothed)(jnp.full((), -jnp.inf, float))
        return Level(population, zeros, blunt, zeros, History.empty(), zeros[0] == 0).judged(
            overlap
        )

    @compiled
    def then(
        self, population: Population, log_weights: Any, target: Any, calls: Any, overlap: Any
    ) -> "Level":
        """The next level, from its points and their weights."""
        width, log_probability = jnp.exp(-target.log_sharpness), population.log_probability
        history = self.history.append(width, log_probability, calls, population.acceptance)
        factor = target(population.points.value)
        level = Level(population, log_weights, target, factor, history, self.unfinished)
        return level.judged(overlap)

    @compiled
    def sharpened(self, overlap: Any) -> tuple[Any, Population, jax.Array]:
        """The σ whose level has that overlap with this one, and these points weighted for it."""
        value, kind = self.population.points.value, type(self.target)
        size = jnp.abs(value)
        sized = (size > 0) & jnp.isfinite(size)
        largest = jnp.where(sized.any(), jnp.max(size, where=sized, initial=0), 1.0)
        smallest = jnp.min(size, where=sized, initial=largest)
        # Outside these bounds the factor is all but constant, or all but the indicator.
        low = jnp.maximum(self.target.log_sharpness, -jnp.log(largest) - 3)
        high = jnp.maximum(low, -jnp.log(smallest)) + 16
        high = jnp.minimum(high, jnp.log(jnp.finfo(value.dtype).max) - 1)

        def shortfall(log_sharpness: jax.Array) -> jax.Array:
            return overlap - self.overlap(kind(log_sharpness)(value))

        # Unless the weights are all one size, a thousandth of σ changes their spread by less.
        target = kind(find_root(shortfall, low, high, tolerance=1e-3, implicit=False))
        log_weights, log_probability = self.reweight(target(value))
        return target, self.population._replace(log_probability=log_probability), log_weights

    def reweight(self, log_factor: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The points' log weights for another factor, and the log probability of that level."""
        log_weights = self.log_weights + self._log_step(log_factor)
        gain = jax.nn.logsumexp(log_weights) - jax.nn.logsumexp(self.log_weights)
        return log_weights, self.population.log_probability + gain

    def overlap(self, log_factor: jax.Array) -> jax.Array:
        """1 / (1 + cov²) of the weights that lead to another factor; 0 if they all vanish."""
        weights, log_step = relative(self.log_weights), self._log_step(log_factor)
        step = relative(log_step)
        first, second = weights @ step, (weights * step) @ step
        return jnp.where(second > 0, first**2 / (second * weights.sum()), 0.0)

    @property
    def log_failed(self) -> jax.Array:
        """The factor of the last level, which is the failure region itself."""
        return self.target.whole(self.population.points.value)

    @compiled
    def cov(self) -> jax.Array:
        """The error of the levels' own estimate of pf, from the points' ancestry."""
        terms = self.population.by_ancestor(self.reweight(self.log_failed)[0])
        return Moments.empty().add(terms).cov

    @property
    def is_flat(self) -> jax.Array:
        """Whether g has one value throughout the level."""
        value, counts = self.population.points.value, self.log_weights > -jnp.inf
        lowest = jnp.min(value, where=counts, initial=jnp.inf)
        return lowest >= jnp.max(value, where=counts, initial=-jnp.inf)

    def judged(self, overlap: Any) -> "Level":
        """The level, with whether another should follow."""
        u, weights = self.population.points.u, relative(self.log_weights)
        radius = jnp.sum(weights[:, None] * u**2) / weights.sum()
        return self._replace(
            unfinished=(self.overlap(self.log_failed) < overlap)
            & ~self.is_flat
            # Further out lies no probability worth finding.
            & (radius < (math.sqrt(u.shape[1]) + 8) ** 2 + 100)
            & (self.history.n_levels < MAX_LEVELS - 1)
        )

    def _log_step(self, log_factor: jax.Array) -> jax.Array:
        counts = (self.log_factor > -jnp.inf) & (self.log_weights > -jnp.inf)
        return jnp.where(counts, log_factor - self.log_factor, -jnp.inf)


def read_overlap(weight_cov: Any) -> float:
    """Check ``weight_cov``, and give the overlap of neighbouring levels that it stands for."""
    if not 0.25 <= options.number("weight_cov", weight_cov) <= 10:
        raise ValueError(f"weight_cov must lie from 0.25 to 10, not {weight_cov}")
    return 1 / (1 + float(weight_cov) ** 2)


def temper(
    key: jax.Array, G: Any, n: int, overlap: Any, renew: Callable[..., tuple]
) -> tuple[Level, Any]:
    """`sharpen`, from ``n`` independent points."""
    key, first_key = split(key)
    population, G = first_population(first_key, G, n)
    return sharpen(key, G, Level.first(population, overlap), overlap, renew)


def sharpen(
    key: jax.Array, G: Any, level: Level, overlap: Any, renew: Callable[..., tuple]
) -> tuple[Level, Any]:
    """Shrink σ level by level, until failure is common among the points.

    ``renew(key, G, population, log_weights, target)`` gives the next level's points, their log
    weights, and the new G.
    """

    def unfinished(state: tuple) -> Any:
        # One batch is kept for the estimate itself.
        return state[1].unfinished & state[2].can_afford(2 * len(level.log_weights))

    def next_level(state: tuple) -> tuple:
        (key, level_key), (_, level, G) = split(state[0]), state
        target, population, log_weights = level.sharpened(overlap)
        population, log_weights, G = renew(level_key, G, population, log_weights, target)
        if G.progress:
            G.report(width=jnp.exp(-target.log_sharpness))
        return key, level.then(population, log_weights, target, G.calls, overlap), G

    return while_loop(unfinished, next_level, (key, level, G))[1:]

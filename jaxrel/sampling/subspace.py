"""A proposal that differs from φ in a few directions at each design point, and learns as it goes.

Each mode has a frame: its direction α and the axes of its largest curvatures. Outside the frame one
scale serves every direction. A mode draws from three layers:

0. just behind the paraboloid that the curvatures describe, which is nearly exact if g is smooth;
1. from a Gaussian in the frame, fitted to the failures seen so far;
2. from that Gaussian made at least as wide as φ, which bounds the weights near the mode.

A last component, about the origin, covers every direction.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.inputs.normal_tails import log_cdf
from jaxrel.runtime.compiling import compiled
from jaxrel.sampling.draws import normal, uniform
from jaxrel.sampling.population import normalised

_FIRST_SHARES = np.array([0.4, 0.3, 0.3])
_LEAST_SHARES = np.array([0.01, 0.02, 0.12])
"""Of each mode's draws, whatever the sample says: the wide layer guards against what it has not."""
_ORIGIN_SHARE, _EVEN_SHARE = 0.03, 0.1
_WIDEST = 2.0
"""Of the deviations 1 / √(1 + θκ), which are infinite where the limit state follows a sphere."""
_MARGIN = 0.1
"""The first layer starts this many of its own lengths before the paraboloid."""
_PRIOR_POINTS = 2.0
"""The effective failures, for each axis of a frame, that count as much as the curvatures do."""
_WIDENING = 1.6
"""Of the wide layer's variances over the fitted ones."""


class Paraboloids(NamedTuple):
    """Failure is near α · u ≥ β + ½ Σ κ (axis · u)², with a row for each mode; used rows first."""

    frame: jax.Array
    """α, then the axes. Rows of zeros fill it up."""
    beta: jax.Array
    curvatures: jax.Array
    """For each row of the frame, and last for all other directions."""

    @property
    def counts(self) -> jax.Array:
        """How many directions each of the curvatures stands for."""
        live = self.frame.any(axis=-1).astype(float)
        rest = self.frame.shape[-1] - live.sum(axis=-1, keepdims=True)
        return jnp.concatenate([live, rest], axis=-1)


class _Gaussians(NamedTuple):
    mean: jax.Array
    rotation: jax.Array
    variances: jax.Array
    """Of layers 1 and 2: along the rotation's columns, and last outside the frame."""


class _Seen(NamedTuple):
    """Each mode's weighted sums over its failures, in units of the second-order estimate."""

    squares: jax.Array
    products: jax.Array
    """Of the vector (1, coordinates in the frame) with itself."""
    outside: jax.Array


class SubspaceMixture(NamedTuple):
    """The proposal. `about` builds it, and `learnt` improves it."""

    shape: Paraboloids
    rate: jax.Array
    """θ: how fast φ falls behind the paraboloid."""
    variances: jax.Array
    """1 / (1 + θκ)."""
    log_masses: jax.Array
    shares: jax.Array
    gaussians: _Gaussians
    seen: _Seen

    @staticmethod
    @compiled
    def about(shape: Paraboloids) -> "SubspaceMixture":
        """The proposal that the curvatures alone suggest."""
        used, counts = jnp.isfinite(shape.beta), shape.counts
        beta = jnp.where(used, shape.beta, 0.0)

        def balance(_: Any, state: tuple) -> tuple:
            rate = (state[0] + _hazard(state[1])) / 2
            variances = variances_across(rate, shape.curvatures)
            return rate, beta + (counts * shape.curvatures * variances).sum(axis=1) / 2, variances

        # θ belongs to the mean depth of the paraboloid, which many small curvatures can move far.
        rate, depth, variances = jax.lax.fori_loop(0, 8, balance, (_hazard(beta), beta, counts))
        log_masses = (
            log_cdf(-depth) + rate * (depth - beta) + (counts * jnp.log(variances)).sum(1) / 2
        )
        log_masses, (rows, size, _) = jnp.where(used, log_masses, -jnp.inf), shape.frame.shape
        seen = _Seen(jnp.zeros(rows), jnp.zeros((rows, size + 1, size + 1)), jnp.zeros(rows))
        unit = _Gaussians(counts[:, 1:], seen.products[:, 1:, 1:], jnp.ones((rows, 2, size + 1)))
        layers = jnp.tile(jnp.asarray(_FIRST_SHARES, float), (rows, 1))
        return SubspaceMixture(shape, rate, variances, log_masses, layers, unit, seen)._fitted()

    @property
    def log_guess(self) -> jax.Array:
        """The second-order estimate of log pf; −inf with no mode."""
        return jax.nn.logsumexp(self.log_masses)

    @compiled
    def draw(self, key: jax.Array, n: int) -> tuple[jax.Array, jax.Array]:
        """``n`` independent points, and log(q / φ) at each."""
        z, (pick, depth) = normal(key, (n, self.shape.frame.shape[2])), uniform(key, (2, n), 1)
        bounds = jnp.cumsum(self.shares.ravel())
        mode, layer = jnp.divmod(jnp.searchsorted(bounds, pick, method="scan_unrolled"), 3)

        def place(k: jax.Array, u: jax.Array) -> jax.Array:
            frame, (mean, rotation, variances) = self.shape.frame[k], self._row(self.gaussians, k)
            own = z @ frame.T
            scales = jnp.sqrt(jnp.vstack([self.variances[k], variances]))[layer]
            outside = scales[:, -1] ** 2 * ((z**2).sum(axis=1) - (own**2).sum(axis=1))
            tight = own * scales[:, :-1]
            root = self._root(k, tight, outside) - jnp.log(depth) / self.rate[k]
            tight = jnp.where(jnp.arange(len(frame)) == 0, root[:, None], tight)
            loose = mean + (own @ rotation * scales[:, :-1]) @ rotation.T
            inside = jnp.where(layer[:, None] == 0, tight, loose) - scales[:, -1:] * own
            return jnp.where(mode[:, None] == k, scales[:, -1:] * z + inside @ frame, u)

        u = jax.lax.fori_loop(0, self._count, place, self._origin_scale * z)
        dim, scale = u.shape[1], self._origin_scale
        at_origin = (u**2).sum(axis=1) * (1 - scale**-2) / 2 - dim * jnp.log(scale)

        def add(k: jax.Array, total: jax.Array) -> jax.Array:
            return jax.nn.logsumexp(jnp.vstack([total, self._log_ratios(k, u)[0]]), axis=0)

        return u, jax.lax.fori_loop(0, self._count, add, at_origin + jnp.log(1 - bounds[-1]))

    @compiled
    def learnt(self, u: jax.Array, log_ratio: jax.Array, values: jax.Array) -> "SubspaceMixture":
        """The proposal after a batch of its own draws.

        The Gaussians move as in the cross-entropy method. A layer gains draws where the weights
        are large, which lowers their variance.
        """
        weights = jnp.where(values <= 0, jnp.exp(jnp.minimum(-log_ratio - self.log_guess, 20)), 0)

        def add(k: jax.Array, state: tuple) -> tuple:
            log_ratios, own, outside = self._log_ratios(k, u)
            parts = jnp.exp(log_ratios - log_ratio)
            mine, rows = weights * parts.sum(axis=0), jnp.column_stack([jnp.ones(len(u)), own])
            new = _Seen(mine @ mine, (mine * rows.T) @ rows, mine @ outside), parts @ weights**2
            return jax.tree.map(lambda whole, row: whole.at[k].add(row), state, new)

        seen, needs = jax.lax.fori_loop(0, self._count, add, (self.seen, 0 * self.shares))
        layers = jnp.sqrt(self.shares * (normalised(needs) + 0.1 * normalised(self.shares)))
        return self._replace(seen=seen, shares=layers)._fitted()

    def _fitted(self) -> "SubspaceMixture":
        """With Gaussians and shares that weigh what was seen against what the curvatures say."""
        used, counts, seen = jnp.isfinite(self.shape.beta), self.shape.counts, self.seen
        mass = seen.products[:, 0, 0]
        effective = mass**2 / jnp.maximum(seen.squares, 1e-30)

        def fit(k: jax.Array, gaussians: _Gaussians) -> _Gaussians:
            live, first = counts[k, :-1], jnp.arange(counts.shape[1] - 1) == 0
            trust = effective[k] / (effective[k] + _PRIOR_POINTS * (live.sum() + 2))
            bends = self.shape.curvatures[k] * self.variances[k]
            prior_mean = first * (self.shape.beta[k] + counts[k] @ bends / 2 + 1 / self.rate[k])
            along = self.rate[k] ** -2 + counts[k] @ bends**2 / 2
            prior = jnp.diag(jnp.where(first, jnp.minimum(along, 1), self.variances[k, :-1]))
            moments = seen.products[k] / jnp.maximum(mass[k], 1e-30)
            mean = trust * moments[0, 1:] + (1 - trust) * prior_mean
            second = trust * moments[1:, 1:] + (1 - trust) * (
                prior + jnp.outer(prior_mean, prior_mean)
            )
            covariance = live * (second - jnp.outer(mean, mean)) * live[:, None] + jnp.diag(
                1 - live
            )
            inside, rotation = jnp.linalg.eigh(covariance)
            outside = seen.outside[k] / jnp.maximum(mass[k] * counts[k, -1], 1e-30)
            outside = jnp.where(
                counts[k, -1] > 0, trust * outside + (1 - trust) * self.variances[k, -1], 1
            )
            fitted = jnp.append(jnp.maximum(inside, 1e-6), outside)
            # Only a direction that stands out is widened, since each one costs efficiency.
            wide = jnp.maximum(fitted, 1) + (_WIDENING - 1) * jnp.clip(2 * (fitted - 1), 0, fitted)
            wide = wide.at[-1].set(jnp.maximum(outside, 1))
            row = _Gaussians(mean, rotation, jnp.stack([fitted, wide]))
            return jax.tree.map(lambda whole, part: whole.at[k].set(part), gaussians, row)

        trust = effective.sum() / (effective.sum() + 5 * self._count + 1)
        guessed = jnp.where(used, jnp.exp(self.log_masses - self.log_guess), 0)
        modes = trust * normalised(mass) + (1 - trust) * guessed
        modes = (1 - _EVEN_SHARE) * modes + _EVEN_SHARE * normalised(1.0 * used)
        layers = _LEAST_SHARES + (1 - _LEAST_SHARES.sum()) * normalised(self.shares)
        return self._replace(
            shares=(1 - _ORIGIN_SHARE) * modes[:, None] * layers.astype(float),
            gaussians=jax.lax.fori_loop(0, self._count, fit, self.gaussians),
        )

    def _log_ratios(self, k: jax.Array, u: jax.Array) -> tuple[jax.Array, ...]:
        """log(share · density / φ) of one mode's layers; u in its frame; and |u|² outside it."""
        own, (mean, rotation, variances) = u @ self.shape.frame[k].T, self._row(self.gaussians, k)
        counts, whole, rate = self.shape.counts[k], (u**2).sum(axis=1), self.rate[k]
        outside = whole - (own**2).sum(axis=1)
        behind = own[:, 0] - self._root(k, own, outside)
        across = own[:, 1:] ** 2 @ (1 / self.variances[k, 1:-1]) + outside / self.variances[k, -1]
        tight = jnp.log(math.sqrt(2 * math.pi) * rate) - rate * behind
        tight -= (across + counts @ jnp.log(self.variances[k])) / 2
        squares = jnp.column_stack([((own - mean) @ rotation) ** 2, outside])
        volumes = jnp.log(variances) @ counts.at[:-1].set(1)
        loose = -((1 / variances) @ squares.T + volumes[:, None]) / 2
        layers = jnp.vstack([jnp.where(behind >= 0, tight, -jnp.inf), loose])
        return layers + whole / 2 + jnp.log(self.shares[k])[:, None], own, outside

    def _root(self, k: jax.Array, own: jax.Array, outside: jax.Array) -> jax.Array:
        curvatures = self.shape.curvatures[k]
        rise = (own**2 @ curvatures[:-1] + outside * curvatures[-1]) / 2
        return self.shape.beta[k] + rise - _MARGIN / self.rate[k]

    @property
    def _count(self) -> jax.Array:
        return jnp.isfinite(self.shape.beta).sum()

    @property
    def _origin_scale(self) -> jax.Array:
        beta = jnp.where(self._count > 0, self.shape.beta[0], 0)
        return jnp.sqrt(1 + beta**2 / self.shape.frame.shape[2])

    @staticmethod
    def _row(tree: Any, k: jax.Array) -> Any:
        return jax.tree.map(lambda leaf: leaf[k], tree)


def variances_across(rate: jax.Array, curvatures: jax.Array) -> jax.Array:
    """1 / (1 + θκ): of failure along the axes of paraboloids behind which φ falls at the rate θ."""
    return 1 / jnp.maximum(1 + rate[:, None] * curvatures, _WIDEST**-2)


def _hazard(beta: jax.Array) -> jax.Array:
    """About φ(β) / Φ(−β), and never so small that the first layer reaches far out."""
    return jnp.maximum((beta + jnp.sqrt(beta**2 + 2.5)) / 2, 0.8)

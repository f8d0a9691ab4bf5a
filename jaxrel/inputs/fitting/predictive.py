"""The law of the next value, with the uncertainty of the fitted parameters in it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from jaxrel.inputs.fitting.families import Model
from jaxrel.inputs.fitting.likelihood import Maximum, Sample, log_likelihood
from jaxrel.inputs.marginals.base import Marginal
from jaxrel.runtime.compiling import compiled

_WARM_UP, _KNOTS, _REACH = 500, 257, 8.0
# A tail that fewer effective draws make up has an error of over a fifth.
_FEWEST_EFFECTIVE = 25
# A flat prior on a shape can leave the posterior improper. These cover the tails seen in practice.
_SHAPE_PRIORS = {"GEV": (2, 0.3), "GeneralizedPareto": (1, 0.3), "Student": (2, 1.5)}


class Predictive(Marginal):
    """A posterior predictive law, as a cubic through its quantiles. It has no parameters."""

    knots: tuple[tuple[float, ...], tuple[float, ...]] = eqx.field(static=True, repr=False)
    """The warped quantiles and their slopes, at evenly spaced scores out to ``reach``."""
    reach: float = eqx.field(static=True)
    warp: tuple[str, float, float] = eqx.field(static=True, repr=False)

    def from_normal(self, u: Any) -> jax.Array:
        """Past the scores that the draws can resolve, the cubic goes on as a line."""
        y, slopes = (jnp.asarray(row, float) for row in self.knots)
        u, width = jnp.asarray(u, float), 2 * self.reach / (len(y) - 1)
        place = (u + self.reach) / width
        k = jnp.clip(jnp.floor(place).astype(int), 0, len(y) - 2)
        t = jnp.where(place < 0, 0.0, jnp.where(place > len(y) - 1, 1.0, place - k))
        rise, first, last = y[k + 1] - y[k], width * slopes[k], width * slopes[k + 1]
        cubic = y[k] + t * (
            first + t * (3 * rise - 2 * first - last + t * (first + last - 2 * rise))
        )
        return _unwarp(cubic + (place - k - t) * jnp.where(t > 0, last, first), self.warp, jnp)

    def _trusted_range(self) -> Any:
        return self.reach

    def __repr__(self) -> str:
        return f"Predictive(trusted to a score of {self.reach:.1f})"


def _unwarp(y: Any, warp: tuple, xp: Any) -> Any:
    support, centre, unit = warp
    if support == "unit":
        return 1 / (1 + xp.exp(-y))
    return centre + unit * (xp.sinh(y) if support == "real" else xp.exp(y))


def predictive(key: jax.Array, best: Maximum, sample: Sample, n: int, draws: int) -> Predictive:
    """The mean of the family's laws over the posterior, with a flat prior on place and log spread.

    The far tail is made by unlikely parameters. So NUTS samples a power of the posterior, which is
    wider, and the draws are weighted back.
    """
    model = best.model
    # With fewer than five values' worth of likelihood, that power might not be a density.
    power = min(max(0.25, (3 + model.form.size) / n), 1.0)
    free, log_posterior = map(
        np.asarray, _draw(key, best.free, model, sample, power, float(n), draws)
    )
    log_weights = (1 - power) * log_posterior
    log_weights -= logsumexp(log_weights)

    real = model.form.support == "real"
    warp = (
        model.form.support,
        model.centre if real else model.threshold or 0.0,
        model.unit if real else 1.0,
    )
    # Dense about the data, and out to where a law as heavy as Student's with 3 degrees ends.
    middle, spread = (0.0, 1.0) if real else (model.centre, model.unit)
    y = middle + spread * np.sinh(np.linspace(-1, 1, 501) * (3.2 if real else 5.0))
    y = y[np.abs(y) < 300]
    scores = np.asarray(_to_normal(free, model, _unwarp(y, warp, np)))
    below, above = (log_ndtr(sign * scores) + log_weights for sign in (1, -1))
    terms = np.where((lower := logsumexp(below, axis=1) < -np.log(2))[:, None], below, above)
    with np.errstate(invalid="ignore"):
        tail = logsumexp(terms, axis=1)
        effective = np.exp(2 * tail - logsumexp(2 * terms, axis=1))
    u = np.where(lower, 1, -1) * ndtri_exp(tail)
    kept = (effective >= _FEWEST_EFFECTIVE) & (np.abs(u) < 1.5 * _REACH)
    kept[kept] &= np.append(True, np.diff(u[kept]) > 0)
    # Toward a bound of the support, no tail is left to be uncertain.
    bounded = model.form.support == "peaks"
    reach = float(min(_REACH, u[kept].max(), np.inf if bounded else -u[kept].min()))
    curve, grid = PchipInterpolator(u[kept], y[kept]), np.linspace(-reach, reach, _KNOTS)
    inside = grid.clip(min=u[kept].min())
    slopes = curve(inside, 1)
    knots = curve(inside) + slopes * (grid - inside)
    return Predictive((tuple(knots.tolist()), tuple(slopes.tolist())), reach, warp)


@compiled
def _draw(
    key: jax.Array, start: Any, model: Model, sample: Sample, power: float, n: float, draws: int
) -> tuple[jax.Array, jax.Array]:
    from numpyro.infer.hmc import hmc

    def potential(free: jax.Array) -> jax.Array:
        which, deviation = _SHAPE_PRIORS.get(model.name, (0, np.inf))
        prior = -((free[which] / deviation) ** 2) / 2
        return -power * jnp.nan_to_num(prior + log_likelihood(free, model, sample), nan=-jnp.inf)

    begin, step = hmc(potential)
    own = {"step_size": 1 / jnp.sqrt(n), "dense_mass": True, "rng_key": key}
    state = begin(jnp.clip(start, -3, 3), _WARM_UP, **own)

    def advance(state: Any, _: None) -> tuple[Any, tuple]:
        return step(state), (state.z, -state.potential_energy / power)

    return jax.tree.map(
        lambda a: a[_WARM_UP:], jax.lax.scan(advance, state, length=_WARM_UP + draws)[1]
    )


@compiled
def _to_normal(free: Any, model: Model, x: jax.Array) -> jax.Array:
    law = model.at(free.T)._law()
    return jax.lax.map(law.to_normal, x)

"""The law of the next value, with the uncertainty of the family and its parameters in it."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from jaxrel.inputs.fitting.averaging import Member
from jaxrel.inputs.fitting.families import Model
from jaxrel.inputs.fitting.interpolated import REACH, Interpolated, Warp, find_knots, unwarp
from jaxrel.inputs.fitting.likelihood import Sample
from jaxrel.inputs.fitting.posterior import draw_posterior
from jaxrel.runtime.compiling import compiled

# The mean law is computed at so many points: about one to each 0.15 of the normal score.
_POINTS = 101
# A tail that fewer effective draws make up has an error of over a fifth.
_FEWEST_EFFECTIVE = 25
# For one family, however many share the draws.
_FEWEST_DRAWS = 1000
_WIDEST_FIRST = ("real", "positive", "unit", "peaks")


class Predictive(Interpolated):
    """A posterior predictive law, out to the scores that the draws can resolve."""

    def __repr__(self) -> str:
        return f"Predictive(trusted to a score of {self.reach:.1f})"


def predictive(key: jax.Array, members: Sequence[Member], sample: Sample, draws: int) -> Predictive:
    """The mean of the families' laws over their weights, and over the posterior of each."""
    keys = jax.random.split(key, len(members))
    each = max(draws // len(members), _FEWEST_DRAWS)
    posteriors = [
        draw_posterior(own, member.best, sample, each)
        for own, member in zip(keys, members, strict=True)
    ]
    log_weights = np.concatenate(
        [own.log_weights + np.log(one.weight) for own, one in zip(posteriors, members, strict=True)]
    )
    warp, y = _warp_and_grid([member.best.model for member in members])

    def resolved(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = unwarp(y, warp, np)
        scores = np.hstack([_to_normal(own.free, own.model, x) for own in posteriors])
        return _resolved_scores(y, scores, log_weights)

    # Each pass shows where the next one's points must lie for their scores to be evenly spaced.
    y, u = resolved(y)
    for _ in range(2):
        even = np.interp(np.linspace(u[0], u[-1], _POINTS - 2), u, y)
        y, u = resolved(np.r_[2 * even[0] - even[2], even, 2 * even[-1] - even[-3]])
    # Toward a bound of the support, no tail is left to be uncertain.
    reach = float(min(REACH, u[-1], np.inf if warp[0] == "peaks" else -u[0]))
    return Predictive(find_knots(u, y, reach), reach, warp)


def _warp_and_grid(models: list[Model]) -> tuple[Warp, np.ndarray]:
    """A scale that covers every family's support, and points on it for a first look."""
    model = min(models, key=lambda own: _WIDEST_FIRST.index(own.form.support))
    # Dense about the data, and out to where a law as heavy as Student's with 3 degrees ends.
    steps = np.linspace(-1, 1, _POINTS)
    if model.form.support == "real":
        return ("real", model.centre, model.unit), np.sinh(3.2 * steps)
    y = model.centre + model.unit * np.sinh(5.0 * steps)
    return (model.form.support, model.threshold or 0.0, 1.0), y.clip(-300, 300)


def _resolved_scores(
    y: np.ndarray, scores: np.ndarray, log_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points whose tail enough draws make up, and their normal scores under the mean law."""
    below, above = (log_ndtr(sign * scores) + log_weights for sign in (1, -1))
    is_lower = logsumexp(below, axis=1) < -np.log(2)
    terms = np.where(is_lower[:, None], below, above)
    with np.errstate(invalid="ignore"):
        tail = logsumexp(terms, axis=1)
        effective = np.exp(2 * tail - logsumexp(2 * terms, axis=1))
    u = np.where(is_lower, 1, -1) * ndtri_exp(tail)
    # The run of such points about the median: one beyond a gap says nothing of the gap.
    poor = np.flatnonzero(~((effective >= _FEWEST_EFFECTIVE) & (np.abs(u) < 1.5 * REACH)))
    middle = np.nanargmin(np.abs(u))
    kept = slice(max(poor[poor < middle], default=-1) + 1, min(poor[poor > middle], default=len(u)))
    rising = np.unique(u[kept], return_index=True)[1]
    return y[kept][rising], u[kept][rising]


@compiled
def _to_normal(free: ArrayLike, model: Model, x: jax.Array) -> jax.Array:
    law = model.at(jnp.transpose(free))._law()
    return jax.lax.map(law.to_normal, x)

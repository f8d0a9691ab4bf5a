"""The fresh sample of `sis`, for several events at once and under any likelihood."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from jaxrel.questions.account import Account
from jaxrel.questions.proposal import Part, draw, log_weights
from jaxrel.runtime.compiling import compiled
from jaxrel.sampling.goal import DEFAULT_TARGET, Plan
from jaxrel.sampling.importance import Estimates, FreshSample, Known, Stage
from jaxrel.sampling.mixture_fit import ROWS_A_DIMENSION
from jaxrel.sampling.moments import Moments
from jaxrel.sampling.population import systematic, take
from jaxrel.sampling.reservoir import Reservoir
from jaxrel.sampling.until import WeightedSample

# A new fit repays when the draws still needed are so many times those of its trial.
_REPAYS = 4
# The failure samples have up to so many rows, and 32 MB.
_KEPT_ROWS, _KEPT_ELEMENTS = 20_000, 2**22


class Draws(NamedTuple):
    """Points, with their weights and a column for each event."""

    u: Any
    log_weights: Any
    values: Any
    """At most 0 where an event occurs."""
    notes: Any
    """Columns that the caller keeps beside them."""

    def weights(self, event: int) -> np.ndarray:
        """The points' weights given an event; all 0 if it was not seen."""
        logs = np.where(self.values[:, event] <= 0, self.log_weights, -np.inf)
        return softmax(logs) if np.isfinite(logs).any() else np.zeros(len(logs))


class Witness(NamedTuple):
    """Equally weighted points that follow one event, and were found by other means."""

    event: int
    u: np.ndarray
    log_density: Any = 0.0
    """That of the measure over φ."""
    faithful: bool = True
    """Whether each region has its true share of them."""

    @classmethod
    def of(cls, event: int, failures: Any) -> "Witness":
        """From a failure sample, of which 512 points show any region with a percent of pf."""
        return cls(event, np.asarray(failures.u)[systematic(np.asarray(failures.weights), 512)])


class Sample(NamedTuple):
    """Some of the draws, and for each event its estimate and whether that met the target."""

    kept: Draws
    log_pf: Any
    cov: Any
    dof: Any
    effective: Any
    precise: Any


class _Events(FreshSample):
    """Its terms have a row for each event, and then one for each complement."""

    normalised: bool = True
    first_stage: int = 1
    """0 makes the first proposal a trial, for one whose shares of the modes are a guess."""

    def add(self, key: jax.Array, sample: WeightedSample, batch: Draws) -> WeightedSample:
        """Safe draws are kept too, since a derivative needs both sides of an edge."""
        occurs = batch.values.T <= 0
        terms = jnp.where(jnp.vstack([occurs, ~occurs]), batch.log_weights, -jnp.inf)
        return sample.add(key, batch, jnp.zeros(len(batch.u)), terms)

    def read(self, moments: Moments, cov: jax.Array) -> Estimates:
        """If the measure is normalised, a likely event is measured against its complement."""
        halves = [jnp.split(part, 2) for part in super().read(moments, cov)]
        own, rest = map(Estimates._make, zip(*halves, strict=True))
        log_share = -jnp.logaddexp(0, rest.log_pf - own.log_pf.clip(-1e4))
        cov = -jnp.expm1(log_share) * jnp.hypot(own.cov, jnp.minimum(rest.cov, 1.0))
        as_share = Estimates(log_share, cov, jnp.minimum(own.dof, rest.dof), own.effective)
        likely = self.normalised & (own.log_pf > -math.log(2))
        return jax.tree.map(lambda a, b: jnp.where(likely, a, b), as_share, own)

    @compiled
    def empty(self, known: Known, plan: Plan, columns: tuple[int, int]) -> Stage:
        """The stage before the first."""
        shapes = known.u.shape[1:], (), columns[:1], columns[1:]
        example = Draws(*(jnp.zeros((plan.n, *shape)) for shape in shapes))
        sample = WeightedSample.empty(example, plan.batches_kept)
        return self.blank(
            self.first_stage - 1, sample._replace(moments=Moments.empty(2 * columns[0])), known
        )


def probabilities(
    account: Account,
    weigh: Callable[[np.ndarray, np.ndarray], Draws],
    parts: Sequence[Part],
    target: float,
    sizes: tuple[int, int, int],
    witnesses: Sequence[Witness],
    **fields: Any,
) -> Sample:
    """Sample the proposal, beside a fit to its own draws if it proves inefficient.

    ``weigh(u, log φ/q)`` evaluates a batch. ``sizes`` are its rows, events and notes.
    """
    frame, (batch, events, notes) = parts[0].frame, sizes
    dim, total = len(frame.mean), sum(part.share for part in parts)
    trial = max(2 * batch, ROWS_A_DIMENSION * dim)
    fresh = _Events(efficient=_REPAYS * trial * DEFAULT_TARGET**2, **fields)
    rows = min(_KEPT_ROWS, _KEPT_ELEMENTS // max(dim, events))
    plan = Plan(batch, -(-rows // batch), target, np.False_)
    known, log_density = _known(witnesses, dim)

    def propose(key: jax.Array, before: Stage) -> tuple[Sequence[Part], np.ndarray]:
        proposal = parts
        if np.isfinite(log_pf := np.asarray(before.estimates.log_pf)).any():
            kept = jax.device_get(before.sample.kept)
            lessons = kept.particles.u, _lessons(kept, log_pf)
            u, logs, group = fresh.teaching(known, before.missed, *lessons)
            proposal = [Part.fitted(key, 3 * total, u, softmax(logs), group, frame), *parts]
        return proposal, log_weights(proposal, known.u) + log_density

    def weighed(key: jax.Array, account: Account, proposal: Any) -> tuple[Draws, Account]:
        u = draw(key, proposal, batch)
        return weigh(u, log_weights(proposal, u)), account

    account.require(batch)
    blank = fresh.empty(known, plan, (events, notes))
    stage, _ = fresh.sample(account.key(), account, known, blank, plan, (propose, weighed))
    kept, found = jax.tree.map(
        lambda part: np.asarray(part, np.float64), (stage.sample.kept, stage.estimates)
    )
    filled = take(kept.particles, np.isfinite(kept.log_weights))
    return Sample._make((filled, *found, fresh.is_precise(found, target)))


def _known(witnesses: Sequence[Witness], dim: int) -> tuple[Known, np.ndarray]:
    """The witnesses' points, and the measure's log density at each. With none, one of no weight."""
    listed = witnesses or [Witness(0, np.zeros((1, dim)))]
    sizes = np.array([len(own.u) for own in listed])
    source = np.repeat(np.arange(len(listed)), sizes)
    weights = (source == np.arange(len(listed))[:, None]) / sizes[:, None] * bool(witnesses)
    event, group = np.array([own.event for own in listed])[source], np.arange(len(source))
    u = np.concatenate([own.u for own in listed])
    log_density = np.concatenate([np.zeros(len(own.u)) + own.log_density for own in listed])
    return Known(
        u, weights, group.astype(np.int32), np.array([own.faithful for own in listed]), event
    ), log_density


def _lessons(kept: Reservoir, log_pf: np.ndarray) -> np.ndarray:
    """Log weights toward the proposal with the least sum of the events' squared errors."""
    draws = kept.particles
    logs = (kept.log_weights + draws.log_weights)[:, None] - np.nan_to_num(log_pf, neginf=np.inf)
    return np.logaddexp.reduce(2 * np.where(draws.values <= 0, logs, -np.inf), axis=1) / 2

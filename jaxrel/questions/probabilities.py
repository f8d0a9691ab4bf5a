"""The probabilities of several events from one importance sample, each to the target."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import softmax

from jaxrel.questions.account import Account
from jaxrel.questions.proposal import Part, draw, log_weights, systematic
from jaxrel.runtime.compiling import compiled
from jaxrel.sampling.mixture_fit import ROWS_A_DIMENSION, truncated
from jaxrel.sampling.moments import Moments
from jaxrel.sampling.until import sample_until

# As in `FreshSample`: with fewer effective draws, the error of the error is over a tenth.
_FEWEST_EFFECTIVE = 50
# Each doubles its trial. A fit repays when the draws still needed are a few times a trial.
_REFITS, _REPAYS = 3, 4
# The failure samples have up to so many rows, and 32 MB.
_KEPT_ROWS, _KEPT_ELEMENTS = 20_000, 2**22


class Draws(NamedTuple):
    """Points, with their weights and a column for each event."""

    u: np.ndarray
    log_weights: np.ndarray
    values: np.ndarray
    """At most 0 where an event occurs."""
    notes: np.ndarray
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

    @classmethod
    def of(cls, event: int, failures: Any) -> "Witness":
        """From a failure sample, of which 512 points show any region with a percent of pf."""
        return cls(event, np.asarray(failures.u)[systematic(np.asarray(failures.weights), 512)])


class Sample(NamedTuple):
    """The estimates from one proposal."""

    parts: Sequence[Part]
    kept: Any = None
    moments: Any = None
    size: int = 0
    log_pf: Any = -np.inf
    cov: Any = np.inf
    dof: Any = 1.0
    effective: Any = 0.0

    def shortfall(self, target: float) -> np.ndarray:
        """For each event, the factor by which the sample must grow."""
        few = _FEWEST_EFFECTIVE / np.maximum(self.effective, 1e-3)
        return np.maximum((self.cov / target) ** 2, few)

    def figures(self) -> dict[str, Any]:
        return {"cov": np.max(self.cov)}


def probabilities(
    account: Account,
    weigh: Callable[[np.ndarray, np.ndarray], Draws],
    parts: Sequence[Part],
    target: float,
    sizes: tuple[int, float],
    witnesses: Sequence[Witness] = (),
    normalised: bool = True,
) -> Sample:
    """Try the proposal, fit it again while that helps, and sample the best one.

    ``weigh(u, log φ/q)`` evaluates a batch. ``sizes`` are a batch, and the most draws worth making.
    If the measure is ``normalised``, a likely event is measured against its complement.
    """
    batch, most = sizes

    def grown(sample: Sample, unfinished: Callable[[Sample], Any]) -> Sample:
        seen = [(w.event, log_weights(sample.parts, w.u) + w.log_density) for w in witnesses]

        def add_batch(key: jax.Array, sample: Sample, account: Account) -> tuple[Sample, Account]:
            u = draw(key, sample.parts, batch)
            return _with(sample, weigh(u, log_weights(sample.parts, u)), seen, normalised), account

        arguments = (account.key(), account, sample, add_batch)
        return sample_until(*arguments, lambda sample, _: unfinished(sample), batch)[0]

    def needs(sample: Sample) -> float:
        """The draws for the worst event, but no more than would be made."""
        return float(min(sample.size * np.max(sample.shortfall(target)), most))

    def variance(sample: Sample) -> float:
        return float(sample.size * np.mean(np.minimum(sample.cov, 1.0) ** 2))

    best = grown(Sample(parts), lambda sample: sample.size == 0)
    for refit in range(_REFITS):
        size, teaching = batch << refit, _teaching(best)
        # A fit to fewer rows is seldom better than the proposal that they came from.
        trial_size = max(2 * size, ROWS_A_DIMENSION * len(parts[0].frame.mean))
        if needs(best) <= _REPAYS * trial_size or not teaching.any():
            break
        rows, total = np.arange(len(teaching)), sum(part.share for part in parts)
        fitted = Part.fitted(account.key(), 3 * total, best.kept.u, teaching, rows, parts[0].frame)
        trial = grown(Sample([fitted, *parts]), lambda sample, size=2 * size: sample.size < size)  # type: ignore[misc]
        if not trial.size or variance(trial) > variance(best):
            # Draws that were chosen for their small variance would run low.
            best = Sample(best.parts) if account.can_afford(4 * size) else best
            break
        best = trial
    return grown(best, lambda s: s.size < most and np.any(s.shortfall(target) > 1))


def _with(sample: Sample, new: Draws, seen: list, normalised: bool) -> Sample:
    occurs = new.values.T <= 0
    terms = np.where(np.vstack([occurs, ~occurs]), new.log_weights, -np.inf)
    moments, figures = _summed(sample.moments, terms)
    (log_pf, log_rest), (cov, rest_cov), (dof, rest_dof), (effective, _) = (
        np.asarray(part, np.float64).reshape(2, -1) for part in figures
    )
    size, kept = sample.size + len(new.u), sample.kept or new
    if 0 < sample.size < min(_KEPT_ROWS, _KEPT_ELEMENTS // max(new.u.shape[1], len(occurs))):
        kept = Draws(*map(np.concatenate, zip(kept, new, strict=True)))
    # What the witnesses show of the weights' tail holds for their neighbours too.
    floors = [_witnessed_cov(logs - log_pf[event], size) for event, logs in seen]
    cov = np.maximum(cov, max(floors, default=0.0))
    if normalised:
        likely, log_share = log_pf > -math.log(2), -np.logaddexp(0, log_rest - log_pf.clip(-1e4))
        ratio_cov = -np.expm1(log_share) * np.hypot(cov, np.minimum(rest_cov, 1.0))
        log_pf, cov = np.where(likely, log_share, log_pf), np.where(likely, ratio_cov, cov)
        dof = np.where(likely, np.minimum(dof, rest_dof), dof)
    return Sample(sample.parts, kept, moments, size, log_pf, cov, dof, effective)


@compiled
def _summed(moments: Moments | None, terms: Any) -> tuple[Moments, tuple]:
    def one(moments: Any, terms: jax.Array) -> tuple[Moments, tuple]:
        moments = (moments or Moments.empty()).add(terms)
        return moments, (moments.log_mean, moments.cov, moments.dof, moments.effective)

    return jax.vmap(one)(moments, terms)


def _witnessed_cov(log_terms: np.ndarray, size: int) -> float:
    """The check of `FreshSample`: a share that the sample is too thin to reach is an error."""
    influence = np.exp(np.minimum(log_terms - math.log(size), 0.0))
    reached = influence < 0.25
    return math.sqrt(max(np.mean(influence * reached) - 1 / size, 0) + np.mean(~reached) ** 2)


def _teaching(sample: Sample) -> np.ndarray:
    """Weights toward the proposal with the least sum of the events' squared errors."""
    if not sample.size:
        return np.zeros(0)
    kept, seen = sample.kept, np.isfinite(sample.log_pf)
    logs = kept.log_weights[:, None] - np.where(seen, sample.log_pf, np.inf)
    logs = np.logaddexp.reduce(2 * np.where(kept.values <= 0, logs, -np.inf), axis=1) / 2
    if not np.isfinite(logs).any():
        return np.zeros(0)
    return softmax(np.asarray(truncated(logs, kept.u.shape[1]), np.float64))

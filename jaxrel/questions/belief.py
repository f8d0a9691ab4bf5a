"""A posterior, and the probability of an event under it: by sampling, or through a surrogate."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.special import chdtrc

from jaxrel.active.classification import FreeModel
from jaxrel.design.budget import BudgetSpentError
from jaxrel.errors import ModelError
from jaxrel.gradients.autodiff import differentiator, gradients_at
from jaxrel.inputs import Normal
from jaxrel.methods.ak_mcs import ak_mcs
from jaxrel.model.limit_state import LimitState, Points, lower
from jaxrel.model.restated import Relay
from jaxrel.questions.account import Account
from jaxrel.questions.levels import Factor, Given, informed_span, population_size
from jaxrel.questions.probabilities import Draws, Sample, Witness, probabilities
from jaxrel.questions.proposal import Frame, Part
from jaxrel.runtime.tally import Tally
from jaxrel.sampling.draws import normal
from jaxrel.sampling.exploration import Exploration
from jaxrel.sampling.population import systematic

# Of the target. The evidence costs no call of g, and so takes the smaller part.
_EVIDENCE_SHARE, _FAILURE_SHARE = 0.3, 0.95
# Sound data are taken for a conflict this seldom: it is 4.4 deviations of one measurement.
_SURPRISE = 1e-5
# What the surrogate puts this many deviations on the safe side is taken to be safe.
_BAND = 3.0
# Each round adds its runs to the surrogate; one that eight cannot mend does not fit.
_ROUNDS = 8
# Finding a posterior and its evidence never takes fewer batches.
_FEWEST_BATCHES = 3


def values_of(account: Account, G: LimitState, u: np.ndarray, strict: bool = True) -> np.ndarray:
    return account.observe(G, u, strict=strict).value  # type: ignore[return-value]


class _WithData:
    """An account whose every point also costs a call of each of the data's functions."""

    def __init__(self, account: Account, data: Account, functions: int) -> None:
        self._account, self._data = account, data
        self._calls_a_point = functions + (data.partner is account)
        self.key, self.report, self.progress = account.key, account.report, account.progress

    @property
    def calls(self) -> int:
        return self._account.calls

    def can_afford(self, points: Any) -> np.bool:
        return self._account.can_afford(points) & self._data.can_afford(
            points * self._calls_a_point
        )

    def require(self, points: int) -> None:
        if not self.can_afford(points):
            raise BudgetSpentError


class Belief:
    """The posterior: a population of it, a proposal for it, and the evidence."""

    def __init__(
        self, account: Account, data: dict[str, LimitState], dim: int, target: float
    ) -> None:
        self.account, self._data = account, data
        factors = {
            "observed": Factor(lambda u: self._at("observed", u), True),
            "log_likelihood": Factor(lambda u: -self._at("log_likelihood", u), False),
        }
        self._factors = [factors[name] for name in data]
        self._prior = Part.normals(0.03, np.zeros((1, dim)), np.ones(1))
        points = normal(account.key(), (max(64, min(2 * dim, 512)), dim))
        self._span = informed_span([self._gradients(part, points) for part in data.values()], dim)
        self._batch = population_size(len(self._span))
        # A budget that cannot do is refused before a solver has run.
        account.require(_FEWEST_BATCHES * self._batch * len(data))
        self.level = self._given_data(self._first_level())
        self.parts = [self._prior]
        if self.level is not None:
            self.parts.insert(0, self._fitted(1.0, self.level))
        own = self._with_data(account)
        self.evidence = self._sample(own, None, self.parts, _EVIDENCE_SHARE * target, [])

    def probability(self, account: Account, G: Callable[..., Any], target: float) -> Sample:
        """The posterior probability of G ≤ 0.

        Failure is sought from the posterior, and the posterior from the prior's failures: those can
        lead to a mode that has little of the posterior and most of its pf.
        """
        assert self.level is not None
        found = [self.level.also(account.key(), Factor(G, True))]
        if (both := self._with_data(account)).can_afford(4 * account.calls):
            found.append(self._given_data(self._first_level().also(account.key(), Factor(G, True))))
        levels = [level for level in found if level is not None]
        parts = [self._fitted(share, own) for share, own in zip((6, 3), levels, strict=False)]
        scale = self.evidence.log_pf[0]
        witnesses = [Witness(0, own.u, own.log_density - scale) for own in levels[:1]]
        if levels and (other := self._explored(both, G, levels[0].beta)) is not None:
            parts.append(self._fitted(4, other))
            witnesses.append(Witness(0, other.u, other.log_density - scale, faithful=False))
        return self._sample(both, G, parts + self.parts, _FAILURE_SHARE * target, witnesses)

    def _with_data(self, account: Account) -> Any:
        return _WithData(account, self.account, len(self._data))

    def _gradients(self, limit_state: LimitState, u: jax.Array) -> np.ndarray | None:
        if not differentiator(limit_state):
            return None
        self.account.require(len(u))
        self.account.count(Tally.empty(0).add(calls=len(u)))
        return np.asarray(gradients_at(limit_state, u), np.float64)

    def _explored(self, account: Account, G: Callable[..., Any], beta: Any) -> Given | None:
        """Failures that the search of `sis` finds in the frame, since levels can lose a mode."""
        frame, search = self.level.frame, Exploration()  # type: ignore[union-attr]
        dim = len(frame.mean)
        if not account.can_afford(search.calls(self._batch, dim) + 4 * self._batch):
            return None

        def observe(v: Any) -> Points:
            values: Any = G(frame.outward(v), strict=False)
            return Points(v, values, values[:, None])

        explored, _ = search.search(account.key(), FreeModel(dim, observe), self._batch, beta)
        v, found, chain = jax.device_get(explored)
        if not found.any():
            return None
        rows = systematic(found, len(found))
        u = frame.outward(v[rows])
        return Given(u, frame, sum(own.log(own.values(u)) for own in self._factors), chain[rows])  # type: ignore[arg-type]

    @property
    def is_surprising(self) -> bool:
        """For normal data the posterior's mean along an axis has the variance 1 − scale²."""
        if self.level is None:
            return True
        mean, axes, scales = self.level.frame
        along = axes @ mean
        # A wide axis has modes on both sides; on one that is barely narrowed, noise would dominate.
        variances = np.where(scales > 1, 1.0, np.maximum(1 - scales**2, 0.25))
        squares = np.sum((along**2 + np.maximum(scales**2 - 1, 0)) / variances)
        return bool(chdtrc(len(self._span), squares + mean @ mean - along @ along) < _SURPRISE)

    def _at(self, name: str, u: np.ndarray) -> np.ndarray:
        if name not in self._data:
            return np.zeros(len(u))
        try:
            values = values_of(self.account, self._data[name], u)
        except ModelError as error:
            raise ModelError(name + str(error).removeprefix("g").split(". If such")[0]) from error
        if name == "log_likelihood" and np.isposinf(values).any():
            raise ModelError("log_likelihood returned +inf: give each measurement an error")
        return values

    def _first_level(self) -> Given:
        return Given.nothing(normal(self.account.key(), (self._batch, self._span.shape[1])))

    def _given_data(self, level: Given | None) -> Given | None:
        for factor in self._factors:
            level = level and level.also(self.account.key(), factor, self._span)
        return level

    def _fitted(self, share: float, level: Given) -> Part:
        frame = self.level.frame  # type: ignore[union-attr]
        return Part.fitted(
            self.account.key(), share, level.u, np.ones(len(level.u)), level.group, frame
        )

    def _sample(
        self, account: Account, G: Any, parts: Any, target: float, witnesses: Any
    ) -> Sample:
        scale = 0.0 if G is None else self.evidence.log_pf[0]

        def weigh(u: np.ndarray, log_weights: np.ndarray) -> Draws:
            zeros = np.zeros(len(u))
            log_weights = log_weights - scale + self._at("log_likelihood", u)
            seen, values = self._at("observed", u), zeros if G is None else G(u)
            notes = np.column_stack([log_weights, seen])
            return Draws(u, np.where(seen <= 0, log_weights, -np.inf), values[:, None], notes)

        # With no level in the event, more draws would not find it either.
        lost = self.level is None or (G is not None and not witnesses)
        fields: Any = {"refits": 1, "tolerable": 0.0} if lost else {"first_stage": int(G is None)}
        arguments = weigh, parts, target, (self._batch, 1, 2), witnesses
        return probabilities(account, *arguments, normalised=G is not None, **fields)


def by_surrogate(account: Account, G: LimitState, belief: Belief, target: float) -> Sample:
    """The probability of what a surrogate may fail, times the share of it that fails in fresh runs.

    It learns in the posterior's frame. Runs that fall outside its band send it back to learn more.
    """
    frame: Frame = belief.level.frame  # type: ignore[union-attr]
    relay = Relay(G, points=lambda v: G.inputs.from_normal(frame.outward(v)))
    framed = relay.problem([Normal(mean=np.zeros(G.dim), std=1.0)])
    # If all of them fail, the error is one run's share.
    runs = max(30, math.ceil(1.5 / target))
    belief.account.reserved = runs  # The data may share their budget with g.
    for _ in range(_ROUNDS):
        data_calls = belief.account.calls
        own: Any = {"design": relay.design(), "target_cov": target, "share": 0.6}
        surrogate = account.run(ak_mcs, account.key(), framed, **own).surrogate

        def edge(u: np.ndarray, band: float = -_BAND, of: Any = surrogate, **_: Any) -> Any:
            mean, variance = map(np.asarray, of.predict(frame.inward(u)))
            return mean + band * np.sqrt(variance)

        sample = belief.probability(Account(account.key(), None), edge, 0.4 * target)
        weights, n = sample.kept.weights(0), int(min(runs, account.remaining))
        if not weights.any():
            break
        u = sample.kept.u[systematic(weights, n)]
        values = values_of(account, lower(framed), frame.inward(u))
        failed = int(np.sum(values <= 0))
        # A failure where the band allows none would lie past its low edge.
        refuted = np.mean(values < edge(u) - 1e-3 * np.abs(values[np.isfinite(values)]).std()) > 0.1
        error = math.sqrt(((n - failed) * failed / n + 1) / max(failed, 1) ** 2)
        with np.errstate(divide="ignore"):
            log_pf = sample.log_pf + np.log(failed / n)
        cov = np.hypot(sample.cov, np.inf if refuted or not failed else error)
        kept = sample.kept._replace(values=edge(sample.kept.u, band=0.0)[:, None])
        sample = sample._replace(log_pf=log_pf, cov=cov, kept=kept)
        data_calls = belief.account.calls - data_calls
        affordable = account.can_afford(2 * runs) and belief.account.can_afford(2 * data_calls)
        if cov <= _FAILURE_SHARE * target or not affordable:
            break
    return sample

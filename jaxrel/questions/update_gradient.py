"""The derivative of a posterior pf, from the draws of its two factors.

With the physical point held, a marginal's parameter acts through its score, which stays quiet
however sharp the data. With the normal point held, any parameter acts through the likelihood, and
through the edges of the events, which a kernel measures: the lines of the pathwise estimator assume
the density φ. In each factor, each parameter takes the estimate with the smaller error.
"""

import collections
import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from scipy.special import logsumexp

from jaxrel.gradients.attachment import Perturbation, attach, require
from jaxrel.gradients.autodiff import block_size, has_gradients, no_slope
from jaxrel.gradients.choice import PATHWISE_ERROR, by_score, speed_by_size
from jaxrel.gradients.error import Gradient, Resolution
from jaxrel.gradients.noise import warn_of_noise
from jaxrel.gradients.parameters import Parameters, along
from jaxrel.gradients.plan import moving_steps
from jaxrel.gradients.score import score_batches, seen_by_score
from jaxrel.gradients.terms import Batches, Terms, batches_for, total
from jaxrel.gradients.verification import (
    Probes,
    Verdict,
    calls_a_probe,
    parameter_gradients,
    probes_within,
    verify_parameters,
)
from jaxrel.model.limit_state import LimitState
from jaxrel.questions.account import Account
from jaxrel.questions.probabilities import Draws
from jaxrel.result import FailureSample
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.tally import Tally
from jaxrel.sampling.population import systematic

# Of the mean depth in an event. A kernel of the fourth order then has a bias under 1% in a tail.
_WIDTH = 0.25
# A step of a hundredth of a deviation carries a jump across about ten of so many draws.
_PROBES = 2048

_CONTRADICTED = (
    "this derivative needs {} to vary continuously, with the slope that JAX gives it, and it jumps "
    "or has another slope. State the bounds of a log_likelihood that is -inf as observed=, or take "
    "differences of pf with one key"
)
_STARVED = "this derivative needs more evaluations of {} than its budget leaves: raise max_calls"


@dataclasses.dataclass
class _Record:
    """The calls that the kernel has made of each function, and why it had to give any up."""

    accounts: dict[str, Account]
    calls: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    gradients: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    complaint: str = "pf has no derivative, for the score is not finite at some point"

    def count(self, name: str, calls: int, gradients: int) -> None:
        self.accounts[name].count(Tally.empty(0).add(calls, gradients=gradients))
        self.calls[name] += calls
        self.gradients[name] += gradients


class _Functions(NamedTuple):
    """g and the data, which share their inputs."""

    whole: Parameters
    """Of one limit state whose model is a dict of theirs."""
    parts: dict[str, Parameters]
    """Of each function in which something moves."""

    @classmethod
    def of(cls, perturbation: Perturbation) -> "_Functions":
        limit_states: Any = perturbation.limit_state
        moves = perturbation.moves
        parts = {name: Parameters.of(own, moves[name]) for name, own in limit_states.items()}
        whole = Parameters.of(_together(limit_states), _together(moves))
        return cls(whole, {name: own for name, own in parts.items() if own.size})

    def columns(self, name: str) -> np.ndarray:
        """Which of all the parameters are that function's."""
        flags = jax.tree.map(lambda _: True, self.whole.limit_state)
        models: Any = flags.model
        own = {n: jax.tree.map(lambda _, n=n: n == name, model) for n, model in models.items()}
        return self.whole.within(dataclasses.replace(flags, model=own))  # type: ignore[arg-type]


@dataclasses.dataclass
class _Factor:
    """The numerator of the posterior pf, or the evidence."""

    functions: _Functions
    names: list[str]
    """The functions that take part in it, and in which something moves."""
    draws: Draws
    resolution: Resolution

    def __post_init__(self) -> None:
        whole = self.functions.whole
        self.batches = batches_for(whole.size)
        self.takes_part = np.zeros(whole.size, bool)
        for name in self.names:
            self.takes_part |= self.functions.columns(name)
        self.speed = speed_by_size(whole.values, self.resolution)
        # With a power of two of rows, a design loop compiles few programs.
        self.rows = np.arange(1 << (len(self.draws.u) - 1).bit_length())

    def by_score(self) -> Gradient:
        """It makes no call. A parameter that takes no part has the derivative 0."""
        whole = self.functions.whole
        seen = seen_by_score(whole.limit_state)
        gradient = Gradient.unknown(whole.size, self.batches)
        if (flags := whole.within(seen)).any():
            sums = score_batches(whole.only(seen), self._sample(), self.batches)
            gradient, self.speed = by_score(sums, flags, self.resolution, self.speed)
        return jax.tree.map(lambda part: np.where(self.takes_part, part, 0.0), gradient)

    def by_kernel(self, record: _Record) -> Gradient:
        """The estimate with the normal points held."""
        whole, sample = self.functions.whole, self._sample()
        totals, sound = np.zeros((self.batches, whole.size)), ~moving_steps(whole)
        for name in self.names:
            columns = self.functions.columns(name)
            if sound[columns].any():
                own_totals, own_sound = self._through(name, sample, record)
                totals[:, columns] += own_totals
                sound[columns] &= own_sound
        shares = np.bincount(sample.group % self.batches, sample.weights, self.batches)
        sums = Batches(*jax.device_put((totals, shares)))
        return _gradient(sums, self.resolution, self.speed, sound)

    def _through(self, name: str, sample: Any, record: _Record) -> tuple[np.ndarray, np.ndarray]:
        """One function's part of each batch's sum, and for which parameters that is sound."""
        own = self.functions.parts[name]
        coefficients, scale = _coefficients(name, self.draws, float(self.resolution.beta))
        n_probes = probes_within(_PROBES, own.size)
        checks = calls_a_probe(own.size) * n_probes
        troubles = {
            str(no_slope()): not has_gradients(*own),
            _CONTRADICTED.format(name): math.isnan(scale),
            # Blocks of rows are filled up, to less than twice as many.
            _STARVED.format(name): not record.accounts[name].can_afford(
                2 * len(self.rows) + checks
            ),
        }
        if any(troubles.values()):
            record.complaint = next(words for words, holds in troubles.items() if holds)
            return np.zeros(own.size), np.zeros(own.size, bool)
        terms = Terms(sample.u, self._padded(coefficients), sample.weights, sample.group, True)
        probes = self._probes(terms, scale, n_probes)
        sums, summed, verdict = jax.device_get(_summed(own, terms, probes, self.batches))
        record.count(name, int(summed) + checks, int(summed) + n_probes)
        sound = verdict.confirmed & verdict.continuous
        if not sound.all():
            record.complaint = _CONTRADICTED.format(name)
        return sums.totals, sound

    def _sample(self) -> Any:
        u: Any = self.draws.u[self.rows % len(self.draws.u)]
        return FailureSample(u, None, self._padded(self.draws.weights(0)), u[:, :0], self.rows)  # type: ignore[arg-type]

    def _padded(self, entries: np.ndarray) -> Any:
        return np.pad(entries, (0, len(self.rows) - len(entries)))

    def _probes(self, terms: Terms, scale: float, n: int) -> Probes:
        """Half at the event's edge, and half all over the event, where a jump may lie."""
        at_edge = np.abs(terms.coefficients)
        chances = terms.weights + at_edge / (at_edge.sum() or 1.0)
        return Probes(terms.points[systematic(chances, n)], jax.device_put(np.full(n, scale)))


def attach_posterior_gradient(
    result: Any,
    parts: dict[str, LimitState],
    of_failure: Draws,
    of_evidence: Draws,
    accounts: dict[str, Account],
) -> Any:
    """Make ``result`` a function of the numbers in the limit state ``"g"`` and in the data.

    The draws' notes are their log weights without ``observed``, and its values. ``accounts`` holds
    each function's budget.
    """
    record = _Record(accounts)

    def rule(result: Any, perturbation: Perturbation) -> dict[str, Any]:
        require(np.isfinite(result.log_pf), "pf has no derivative, for no failure was seen")
        functions = _Functions.of(perturbation)
        data = [name for name in functions.parts if name != "g"]
        # A mode is missed as a sample of 1 / cov² points would miss it, however many were kept.
        resolution = Resolution.of(result.log_pf, result.cov, _PROBES)
        factors = [
            _Factor(functions, list(functions.parts), of_failure, resolution),
            _Factor(functions, data, of_evidence, resolution),
        ]
        gradient, of_log_evidence = _best(factors, result.cov, record)
        spread = functions.whole.spread
        warn_of_noise(spread(gradient.value), spread(gradient.error), parts["g"])
        tangents = jax.tree.leaves(_together(perturbation.tangent))
        return {
            "log_pf": along(gradient.value, tangents),
            "log_evidence": along(of_log_evidence.value, tangents),
            "cost": (np.int32(record.calls["g"]), np.int32(record.gradients["g"])),
        }

    # An update is eager, so a derivative's rule has run by the time that this returns.
    result = attach(result, parts, rule)  # type: ignore[arg-type]
    of_data = record.calls.total() - record.calls["g"]
    return result._replace(n_data_calls=result.n_data_calls + of_data) if of_data else result


def _best(factors: list[_Factor], cov: jax.Array, record: _Record) -> tuple[Gradient, Gradient]:
    """The gradients of log pf and of the log of the evidence."""
    failure, evidence = (factor.by_score() for factor in factors)
    if not failure.less(evidence).is_precise(PATHWISE_ERROR, cov).all():
        failure = failure.or_better(factors[0].by_kernel(record))
        evidence = evidence.or_better(factors[1].by_kernel(record))
    gradient = failure.less(evidence)
    require(np.isfinite(gradient.error).all(), record.complaint)
    return gradient, evidence


def _together(parts: Any) -> LimitState:
    return dataclasses.replace(parts["g"], model={name: own.model for name, own in parts.items()})


def _coefficients(name: str, draws: Draws, beta: float) -> tuple[np.ndarray, float]:
    """What the logarithm of the factor gains, at each draw, as a function rises by 1 there.

    With them comes the function's change over a standard deviation, or NaN if it has no slope.
    """
    weights, failed, (unobserved, seen) = draws.weights(0), draws.values[:, 0] <= 0, draws.notes.T
    if name == "log_likelihood":
        return weights, 1.0 if np.isfinite(unobserved).all() else math.nan
    values, logs = draws.values[:, 0], draws.log_weights
    if name == "observed":
        values, logs = seen, np.where(failed, unobserved, -np.inf)
    depth = weights @ -np.where(np.isfinite(values), values, 0.0)
    width = _WIDTH * depth
    t = np.minimum(np.abs(values) / width, 30.0) if width else np.full(len(values), 30.0)
    crosses = np.any(t < 1) or np.all(values <= 0)
    kernel = (3 - t**2) / 2 * np.exp(-(t**2) / 2) / math.sqrt(2 * math.pi) / (width or 1.0)
    shares = np.exp(logs - logsumexp(draws.log_weights[failed]))
    return np.where(t < 6, -kernel * shares, 0.0), beta * depth if crosses else math.nan


@compiled
def _summed(
    parameters: Parameters, terms: Terms, probes: Probes, batches: int
) -> tuple[Batches, jax.Array, Verdict]:
    """Σ coefficients · ∂G, the gradients that it took, and whether the values bear them out."""
    block = block_size(parameters.limit_state)
    sums, summed = total(terms, lambda u: parameter_gradients(parameters, u), block, batches)
    return sums, summed, verify_parameters(parameters, probes)


@compiled
def _gradient(
    sums: Batches, resolution: Resolution, speed: jax.Array, sound: ArrayLike
) -> Gradient:
    return Gradient.of(sums, resolution, speed).where(sound)

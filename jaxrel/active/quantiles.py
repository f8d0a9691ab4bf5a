"""A quantile by active learning: AK-MCS whose limit state is the surrogate's own quantile."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax

from jaxrel import options
from jaxrel.active import integration
from jaxrel.active.ak_mcs import BandRefinement
from jaxrel.active.corrections import MarginCorrection
from jaxrel.active.integration import PILOT_REPLICATES, Integrals, Record
from jaxrel.active.learning import Candidates
from jaxrel.active.results import QuantileResult
from jaxrel.active.state import Side, State
from jaxrel.active.stopping import restated
from jaxrel.runtime.loops import while_loop
from jaxrel.runtime.namespace import choose, is_on_host, on_host_unless_traced, outside, xp
from jaxrel.sampling.population import systematic, take
from jaxrel.surrogates.base import BAND, Prediction
from jaxrel.surrogates.learner import Learner

LEVEL_POINTS = 256
"""The points on the quantile's level set over which its derivative is averaged."""
SMALLEST_TAIL = 1e-12
"""Splitting goes no deeper."""

# Of the tail's probability. It moves a quantile by far less than the default tolerance does.
_SAMPLING_COV = 0.005


class _Output(NamedTuple):
    """The surrogate's output over all inputs, turned so that the tail of interest is the lower."""

    prediction: Prediction
    weights: Any

    @classmethod
    def of(cls, record: Record) -> "_Output":
        prediction, log_weights = jax.tree.map(xp.ravel, record)
        output = cls(prediction, xp.exp(log_weights))
        return take(output, output.weights > 0) if is_on_host() else output

    def quantile(self, p: Any, column: int = 0) -> Any:
        values = xp.where(self.weights > 0, self.prediction[column], xp.inf)
        order = xp.argsort(values)
        return xp.interp(p, xp.cumsum(self.weights[order]), values[order])

    def bounds(self, p: Any) -> Any:
        """The quantiles of the mean, and of the two edges of the band."""
        return xp.stack([self.quantile(p, column) for column in range(3)])


@dataclasses.dataclass(frozen=True, kw_only=True)
class ActiveQuantile(BandRefinement):
    """`quantile` as a state machine, which is used as `MetaIS` is."""

    alpha: float

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        super().__post_init__()

    @property
    def _tail(self) -> float:
        return min(self.alpha, 1 - self.alpha)

    @property
    def _side(self) -> Side:
        return Side(is_upper=self.alpha > 0.5)

    @functools.cached_property
    def learner(self) -> Learner:
        learner = Learner.of(self._option("surrogate"), self.system, self.on_nan, self.is_noisy)
        return dataclasses.replace(learner, around_zero=False)

    def _pf(self, state: State) -> Any:
        return xp.asarray(self._tail)

    def _screens(self, state: State) -> Any:
        """Until the first fit, nothing says which runs lie in the tail."""
        return xp.asarray(False)

    def _columns(self) -> list[str]:
        return []

    def _assess(self, state: State) -> tuple[State, dict[str, Any]]:
        output, state = self._output(state)
        bounds, (prediction, weights) = output.bounds(self._tail), output
        values = xp.where(weights > 0, prediction.mean, 0.0)
        centred = values - xp.average(values, weights=weights)
        deviation = xp.sqrt(xp.average(centred**2, weights=weights))
        # No band is narrow beside the deviation of a constant.
        varies = xp.nanmax(state.ledger.runs.value) > xp.nanmin(state.ledger.runs.value)
        figures = self._in_g(bounds) | {"scale": xp.where(varies, deviation, xp.inf)}
        return state._replace(threshold=figures["estimate"]), figures

    def _output(self, state: State) -> tuple[_Output, State]:
        """By splitting down to the tail, unless a wide sample shows that it lost a region."""
        classifier, p = state._replace(threshold=0.0).classifier(), self._tail
        split_key, state = state.next_key()
        wide_key, state = state.next_key()
        arguments = classifier, MarginCorrection(), 1, p, True
        found = outside(integration.by_splitting, split_key, *arguments)
        widened = outside(integration.by_widening, wide_key, classifier, found, 1, True)
        output, wide = _Output.of(found.record), _Output.of(widened.record)
        beyond = wide.weights * (wide.prediction.mean < output.quantile(p))
        return choose(integration.exceeds(beyond.sum(), beyond, p), wide, output), state

    def _explored(self, state: State, replicates: int) -> tuple[Integrals, State]:
        key, state = state.next_key()
        arguments = state.classifier(), MarginCorrection(), replicates, self._failed_runs(state)
        return outside(integration.explore, key, *arguments), state

    def _candidates(self, state: State) -> tuple[Candidates, State]:
        found, state = self._explored(state, 1)
        return Candidates.of(found), state

    def _in_g(self, turned: Any) -> dict[str, Any]:
        value, *ends = self._side.sign * turned
        return {"estimate": value, "lower": xp.minimum(*ends), "upper": xp.maximum(*ends)}

    @on_host_unless_traced
    def result(self, state: State) -> QuantileResult:
        """What `quantile` returns."""
        return self.result_and_level(state)[0]

    @on_host_unless_traced
    def result_and_level(self, state: State) -> tuple[QuantileResult, Any]:
        """The result, and points at which the surrogate equals the quantile.

        One pass gives the shape of the tail, and a precise probability at one value moves it.
        """
        self._outcome(state)
        output, state = self._output(state)

        def moved(carry: tuple) -> tuple:
            target, p, key, *_ = carry
            at = state._replace(key=key, threshold=self._side.sign * output.quantile(p))
            pilot, at = self._explored(at, PILOT_REPLICATES)
            own_key, at = at.next_key()
            found = outside(integration.to_target, own_key, at.classifier(), pilot, target, True)
            mass, error = found.probabilities.mean, found.errors.mean
            p *= xp.where(mass > 0, xp.clip(self._tail / mass, 0.25, 4.0), 1.0)
            return target / 4, p, at.key, xp.where(mass > 0, error / mass, 1.0), _level_set(found)

        level = xp.zeros((LEVEL_POINTS, state.inputs.dim))
        start = xp.asarray(4 * _SAMPLING_COV), xp.asarray(self._tail), state.key, xp.ones(()), level
        _, p, _, cov, level = while_loop(lambda carry: carry[0] > _SAMPLING_COV / 2, moved, start)

        value, low, high = bounds = output.bounds(p)
        state = state._replace(history=restated(state.history, self._in_g(bounds)))
        # The gradient of the quantile in log p, from a span wide enough to be smooth.
        gradient = (output.quantile(1.5 * p) - output.quantile(p / 1.5)) / math.log(1.5**2)
        noise = BAND * gradient * xp.hypot(cov, _SAMPLING_COV)
        ends = value - xp.hypot(value - low, noise), value + xp.hypot(high - value, noise)
        figures = self._in_g(xp.stack([value, *ends])) | {"code": self._status(state, {})}
        figures["value"] = figures.pop("estimate")
        figures = self._voided(state, figures) | self._outcome(state)
        figures |= self._search_figures(state, self._pf(state))
        return QuantileResult(method="quantile", alpha=self.alpha, **figures), level


def check_alpha(alpha: Any) -> float:
    """``alpha``, if its tail can be reached."""
    alpha = options.fraction("alpha", alpha)
    if min(alpha, 1 - alpha) < SMALLEST_TAIL:
        raise ValueError(f"alpha must be at least {SMALLEST_TAIL} from 0 and 1, not {alpha}")
    return alpha


def _level_set(found: Integrals) -> Any:
    """Points of the tail, drawn by weight from the tenth of it that is nearest the quantile."""
    ((u, prediction), _), log_weights = found.failure
    order = xp.argsort(xp.abs(prediction.mean))
    weights = xp.exp(log_weights[order] - xp.maximum(log_weights.max(), -1e30))
    return u[order[systematic(weights, 10 * LEVEL_POINTS)[:LEVEL_POINTS]]]

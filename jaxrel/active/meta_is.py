"""Meta-IS as it was published, and with our safeguards around the same steps.

Sections and equations are those of Dubourg, Deheeger and Sudret, "Metamodel-based importance
sampling for structural reliability analysis".
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxrel import options
from jaxrel.active import correction_sample as sampling
from jaxrel.active.classification import CHAINS
from jaxrel.active.correction_sample import Estimate, Sample
from jaxrel.active.corrections import Correction, read_correction
from jaxrel.active.failures import failures_of
from jaxrel.active.first_design import wide_size
from jaxrel.active.integration import Integrals, by_splitting, explore, figures_of, to_target
from jaxrel.active.machine import LEAST_CALLS, Step
from jaxrel.active.results import MetaISResult
from jaxrel.active.samplers import SAMPLERS
from jaxrel.active.state import RUNNING, Purpose, State
from jaxrel.active.steps import ActiveLearning
from jaxrel.active.stopping import CheapCorrection, restated
from jaxrel.inputs import Inputs
from jaxrel.model.limit_state import Points
from jaxrel.runtime.loops import step_if
from jaxrel.runtime.namespace import (
    choose,
    is_on_host,
    off_host,
    on_host_unless_traced,
    outside,
    special,
    xp,
)
from jaxrel.sampling.goal import DEFAULT_TARGET
from jaxrel.sampling.population import take
from jaxrel.status import Status
from jaxrel.surrogates.automatic import AutomaticKriging
from jaxrel.surrogates.observations import capacity_for

MOST_CORRECTION, DEFAULT_BUDGET = 10**5, 5000

PUBLISHED_KRIGING = AutomaticKriging(
    kernel="squared_exponential",
    trend="constant",
    variables="normal",
    warp=False,
    rotate=False,
    max_affine=None,
    noisy=False,
    pooling=0.0,
    local_variance=False,
)
"""Section 2: a length scale for each variable, by maximum likelihood."""

# Past this size, a prediction costs more time than the correction runs that it would save.
_MOST_ROWS = 768
# The correction keeps this share of the calls.
_CORRECTION_SHARE = 0.4
_MOST_CLUSTERS, _MOST_DOUBLINGS = 100, 4
_USELESS_VARIANCE = 1e12


class Stage(NamedTuple):
    """The correction of one fit, and those of earlier fits that are pooled with it."""

    start: Any = 0
    """Its first row of the ledger."""
    wanted: Any = 0
    run_weight: Any = 0.0
    """What each of its runs counts for."""
    latest: Any = None
    """The estimate from its runs alone."""
    earlier: Any = None
    earlier_weight: Any = 0.0
    refutations: Any = 0

    @property
    def weight(self) -> Any:
        return self.run_weight * self.latest.runs

    @property
    def pooled(self) -> Estimate:
        share = xp.nan_to_num(self.earlier_weight / (self.earlier_weight + self.weight))
        return self.latest.pooled(self.earlier, share)

    def closed(self, pf: Any, limit: float, is_refuted: Any) -> "Stage":
        """With its runs among the earlier ones, which a refutation discards.

        Their weight was fixed beforehand, unless their variance proved ``limit`` times greater.
        """
        weight = xp.fmin(self.earlier_weight + self.weight, limit * (pf / self.pooled.error) ** 2)
        return self._replace(
            earlier=self.pooled,
            earlier_weight=xp.where(is_refuted, 0.0, weight),
            refutations=self.refutations + is_refuted,
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class PublishedMetaIS(ActiveLearning):
    """The algorithm of the paper's figure 4: refine until α_LOO is near 1, and then correct."""

    target_cov: float | None = None
    n: int | None = None
    sampler: Any = "conditional"
    correction: Any = "published"

    inspects_model: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.target_cov is not None:
            options.positive("target_cov", self.target_cov)
        if self.n is not None:
            options.count("n", self.n, LEAST_CALLS, MOST_CORRECTION)
        super().__post_init__()
        if self.n and self.max_calls is not None:
            options.count("max_calls", self.max_calls, self.n + LEAST_CALLS)
        if self.learner.is_foreign and getattr(self._sampler, "traces", False):
            raise ValueError("sampler needs a surrogate written in JAX: use sampler='conditional'")
        _ = self._sampler

    def _steps(self) -> Sequence[Step]:
        return (
            self._estimate,  # Equations 31 to 33, once correction runs have been made,
            self._correct,  # which go on until the target is met.
            self._fit,  # Section 2: kriging; equation 18: π; equation 40: α_LOO.
            self._refine,  # Section 4.1: run g at the K-means centres of a sample of π f,
            self._begin_correction,  # until section 4.2 is content. Equation 30: E[π].
        )

    def _defaults(self) -> dict[str, Any]:
        return {
            "surrogate": PUBLISHED_KRIGING,
            "learning": "centres",
            "stop": "leave_one_out",
            "look_elsewhere": self._correction.look_elsewhere,
        }

    def _batch_size(self, state: State) -> Any:
        """K, which in table 1 is the number of variables."""
        return min(max(state.inputs.dim, 2), _MOST_CLUSTERS)

    def _first_size(self, inputs: Inputs) -> int:
        """K again. The paper does not say where they lie, so they are spread widely."""
        return max(self.batch or min(inputs.dim, _MOST_CLUSTERS), self._least_design(inputs))

    def _most_rows(self, dim: int) -> int:
        """Section 4.2."""
        return max(1000, 2 * wide_size(dim))

    def _assess(self, state: State) -> tuple[State, dict[str, Any]]:
        key, state = state.next_key()
        found = self._sampled(key, state)
        figures = figures_of(found.probabilities) | {"pf_epsilon": found.probabilities.augmented}
        run_cov = outside(sampling.run_cov, found)
        figures["correction_runs"] = sampling.expected_runs(run_cov, self._target)
        if not self.learner.is_foreign:
            # Equation 40, with the paper's floor on π.
            design, pi = self._fitter(state).design(state), special.ndtr(-state.learnt.left_out.z)
            ratios = xp.where(design.value <= 0, 1 / xp.maximum(pi, 1e-16), 0.0)
            figures["alpha_loo"] = ratios.sum() / design.used.sum()
        return state._replace(found=found), figures

    def _sampled(self, key: jax.Array, state: State) -> Integrals:
        """Equation 38, by splitting."""
        return outside(by_splitting, key, state.classifier(), self._correction)

    def _integrated(self, key: jax.Array, state: State, runs: Any) -> Integrals:
        """Equation 30, to the target over √2 (section 5)."""
        precision = min(self._target, DEFAULT_TARGET if self.n else math.inf) / math.sqrt(2)
        return outside(to_target, key, state.classifier(), state.found, precision)

    def _begin_correction(self, state: State) -> State:
        key, state = state.next_key()
        wanted, stage = self._first_runs(state), state.own or Stage()
        found = self._integrated(key, state, wanted)
        figures = figures_of(found.probabilities) | {"pf_epsilon": found.probabilities.augmented}
        state = state._replace(
            found=found,
            history=restated(state.history, figures),
            own=stage._replace(start=state.size, wanted=wanted, run_weight=self._run_weight(found)),
        )
        return self._draw(state)

    def _draw(self, state: State) -> State:
        """Plan runs at points of the instrumental density (equation 25, section 3.4)."""
        key, state = state.next_key()
        points = outside(sampling.draw, key, state.classifier(), state.found, self._sampler)
        count = xp.minimum(state.own.start + state.own.wanted - state.size, CHAINS)
        return state.planning(Purpose.CORRECT, points.u, count)

    def _estimate(self, state: State) -> State:
        def step(state: State) -> State:
            latest, stage = outside(sampling.estimate, state.found, self._sample(state)), state.own
            earlier = latest if stage.earlier is None else stage.earlier
            return state._replace(own=stage._replace(latest=latest, earlier=earlier))

        return step_if(state.queue.purpose == Purpose.CORRECT, step, state)

    def _correct(self, state: State) -> State:
        def step(state: State) -> State:
            stage, more = state.own, self._more_runs(state)
            made = state.size - stage.start
            # A tenth more than seems needed, but at most as many again, as that is itself unsure.
            more = xp.where(more > 0, self._in_rounds(xp.clip(1.1 * more, made / 10, made)), 0)
            more = xp.minimum(more, self._calls_left(state))
            wanted = xp.where(made < stage.wanted, stage.wanted, made + more)
            state = state._replace(
                own=stage._replace(wanted=wanted),
                code=xp.where(wanted > made, RUNNING, Status.CONVERGED.value),
            )
            return step_if(wanted > made, self._draw, state)

        return step_if(state.queue.purpose == Purpose.CORRECT, step, state)

    def _more_runs(self, state: State) -> Any:
        """What the target still needs; 0 if the analysis is over."""
        pooled, latest = state.own.pooled, state.own.latest
        more = pooled.more_runs_for(self._target, latest.run_variance * latest.runs)
        more = xp.maximum(more, self._least_runs(state) - pooled.runs)
        is_blind = ~self._has_failed(state) & (pooled.error >= pooled.pf)
        is_over = is_blind | (self._calls_left(state) <= 0) | (self.n is not None)
        return xp.where(is_over, 0.0, xp.maximum(more, 0.0))

    def _first_runs(self, state: State) -> Any:
        wanted = self.n or self._in_rounds(self._least_runs(state))
        return xp.maximum(xp.minimum(wanted, self._calls_left(state)), 1)

    def _least_runs(self, state: State) -> Any:
        return self._correction.least_runs

    def _run_weight(self, found: Integrals) -> Any:
        return 1.0

    def _sample(self, state: State) -> Sample:
        ledger, made = state.ledger, state.size - state.own.start
        # Eagerly the arrays grow fourfold at a time, so that the estimate seldom compiles.
        blocks = math.ceil(made / CHAINS) if is_on_host() else 1
        size = CHAINS * 4 ** math.ceil((blocks - 1).bit_length() / 2)
        place = xp.arange(size if is_on_host() else len(ledger.score))
        rows = state.own.start + xp.minimum(place, made - 1)
        points = Points(ledger.runs.u, ledger.runs.value, ledger.runs.components)
        return Sample(*take((points, ledger.forecast), rows), place < made)

    @on_host_unless_traced
    def result(self, state: State) -> MetaISResult:
        """What `meta_is` returns."""
        outcome, found, pooled = self._outcome(state), state.found, state.own.pooled
        has_failed, troubles = self._has_failed(state), self._troubles(state)
        figures = off_host(sampling.verdict, found, pooled, self._target, has_failed, troubles)
        failures = off_host(
            failures_of, state.classifier(), self.components, found, self._sample(state)
        )
        return MetaISResult(
            method="meta_is",
            failures=failures,
            **self._voided(state, figures),
            **self._search_figures(state, pooled.pf.clip(min=0)),
            **outcome,
        )

    def _with_own_blanks(self, state: State) -> State:
        state = state._replace(own=Stage())
        estimate = sampling.estimate(state.found, self._sample(state))
        return state._replace(own=Stage(latest=estimate, earlier=estimate))

    def _has_failed(self, state: State) -> Any:
        return xp.any(state.ledger.runs.value <= 0)

    def _calls_left(self, state: State) -> Any:
        return self._budget(state.inputs.dim) - state.calls

    def _budget(self, dim: int) -> int:
        return self.max_calls or DEFAULT_BUDGET + (self.n or 0)

    def refining_budget(self, dim: int) -> int:
        budget = self._budget(dim)
        return int(budget - (self.n or _CORRECTION_SHARE * budget))

    def _columns(self) -> list[str]:
        return ["unsure", "correction_runs"] + ["alpha_loo"] * (not self.learner.is_foreign)

    @property
    def _calibrates(self) -> bool:
        return self._correction.calibrates and not self.is_noisy

    @property
    def _target(self) -> float:
        return self.target_cov or (math.inf if self.n else DEFAULT_TARGET)

    @functools.cached_property
    def _correction(self) -> Correction:
        return read_correction(self.correction)

    @functools.cached_property
    def _sampler(self) -> Any:
        return options.part("sampler", self.sampler, SAMPLERS)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MetaIS(PublishedMetaIS):
    """`meta_is` as a state machine: the published steps, and ours between them.

    It looks for other modes, and its correction runs also teach the surrogate. Each fit's
    correction is unbiased by itself, and is pooled with a weight that was fixed before its runs.
    With a poor surrogate it is therefore adaptive importance sampling.

    >>> import jax, jaxrel as rel
    >>> inputs = rel.Inputs([rel.Normal(mean=0.0, std=1.0)] * 2)
    >>> method = rel.parts.MetaIS(target_cov=0.05)
    >>> state = method.init(jax.random.key(0), inputs)
    >>> while not method.done(state):
    ...     u, state = method.ask(state)
    ...     state = method.tell(state, u, 3.0 - inputs.from_normal(u)[:, 0])
    >>> print(f"{method.result(state).beta:.1f}")
    3.0
    """

    correction: Any = "margin"

    inspects_model: ClassVar[bool] = True

    def _steps(self) -> Sequence[Step]:
        return (
            self._estimate,
            self._close_stage,
            self._correct,
            self._follow_up,
            self._fit,
            self._follow_up_first_design,
            self._refine,
            self._probe,
            self._begin_correction,
        )

    def _defaults(self) -> dict[str, Any]:
        least = max(self._correction.least_runs, self.workers)
        return super()._defaults() | {
            "surrogate": AutomaticKriging(),
            "learning": "margin",
            "stop": CheapCorrection(self.n, 0.0) if self.n else CheapCorrection(least),
        }

    def _batch_size(self, state: State) -> Any:
        refined = state.made_to(Purpose.REFINE).sum()
        return xp.maximum(2 if self.use_gradients else 4, xp.minimum(state.size // 8, 2 * refined))

    def _most_rows(self, dim: int) -> int:
        return max(_MOST_ROWS, capacity_for(2 * wide_size(dim)))

    def _first_size(self, inputs: Inputs) -> int:
        return ActiveLearning._first_size(self, inputs)

    def _sampled(self, key: jax.Array, state: State) -> Integrals:
        failed = self._failed_runs(state)
        return outside(explore, key, state.classifier(), self._correction, 1, failed)

    def _integrated(self, key: jax.Array, state: State, runs: Any) -> Integrals:
        """It costs no runs, so it takes less of the target."""
        arguments = state.classifier(), state.found, 1.0 * runs, self._target
        return outside(sampling.augmented, key, *arguments)

    def _close_stage(self, state: State) -> State:
        """If much is left to do, fit again first. If the runs refute the surrogate, begin anew."""

        def step(state: State) -> State:
            stage, more = state.own, self._more_runs(state)
            latest, limit = stage.latest, self._correction.contradiction
            is_belied = latest.observed_variance > limit * latest.expected_variance
            is_belied &= more > stage.pooled.runs
            is_contradicted = self._is_contradicted(state) & (self.n is None)
            is_refuted = (is_belied | is_contradicted) & (self._room(state) > 0)
            is_worth_a_fit = (more > latest.runs) & (self._calls_left(state) >= latest.runs)
            closes = (latest.runs >= stage.wanted) & (is_refuted | is_worth_a_fit)
            closed = stage.closed(state.found.probabilities.augmented, limit, is_refuted)
            purpose = xp.where(closes, Purpose.REFINE.value, Purpose.CORRECT.value)
            return state._replace(
                own=choose(closes, closed, stage), queue=state.queue._replace(purpose=purpose)
            )

        return step_if(state.queue.purpose == Purpose.CORRECT, step, state)

    def _first_runs(self, state: State) -> Any:
        """What the surrogate expects to need; but if that is many, it is soon fitted again."""
        if self.n:
            return super()._first_runs(state)
        needed = xp.nan_to_num(state.history.correction_runs[-1], nan=np.inf)
        is_affordable = needed < self._calls_left(state)
        most = xp.where(is_affordable, state.size / 2, state.size / 8)
        wanted = self._in_rounds(xp.maximum(xp.minimum(needed, most), self._least_runs(state)))
        return xp.maximum(xp.minimum(wanted, self._calls_left(state)), 1)

    def _least_runs(self, state: State) -> Any:
        """Each refutation doubles them, or a lucky stage would sooner or later be believed."""
        doublings = 0 if state.own is None else xp.minimum(state.own.refutations, _MOST_DOUBLINGS)
        return self._correction.least_runs * 2**doublings

    def _run_weight(self, found: Integrals) -> Any:
        """The inverse of the relative variance that a run is expected to leave."""
        masses = found.probabilities
        # Where the mean fails far less than π does, pf is the smaller, and the error the greater.
        excess = xp.clip(masses.augmented / masses.mean, 1.0, 100.0)
        variance = (outside(sampling.run_cov, found) * excess) ** 2
        # No surrogate is believed to meet the target with under half the least runs.
        least = self._correction.least_runs / 2 * self._target**2
        return 1 / xp.fmin(xp.maximum(variance, least), _USELESS_VARIANCE)

"""Active learning of a failure probability: AK-MCS, with kriging or PC-Kriging."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from jaxrel import options
from jaxrel.estimators.active import selection
from jaxrel.estimators.active.candidates import Descents, FixedSample, Population
from jaxrel.estimators.active.classifier import Classifier, as_type
from jaxrel.estimators.active.integration import surrogate_failures
from jaxrel.estimators.active.refinement import (
    Assessment,
    Refinement,
    Steps,
    read_batch,
    read_budget,
    read_surrogate,
    require_host,
)
from jaxrel.estimators.active.survey import Masses, Survey
from jaxrel.estimators.driver import analyse, failure_sample
from jaxrel.inputs import normal_tails
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.progress import shows_progress
from jaxrel.result import FailureSample, Result
from jaxrel.status import Status
from jaxrel.surrogates.base import BAND, Surrogate
from jaxrel.surrogates.kernels import KERNELS
from jaxrel.surrogates.learner import Learner

_SAMPLING_COV, _COARSEST = 0.007, 0.02
_SAMPLING_SHARE = 0.4
_MOST_CANDIDATES = 10**9
_FEWEST_FAILURES = 10


class ActiveResult(Result):
    """An estimate from a surrogate alone. Its interval holds only if the surrogate's band does."""

    _: dataclasses.KW_ONLY
    lower: jax.Array
    upper: jax.Array
    """The probabilities that the edges of the surrogate's 95% band give."""
    surrogate: Surrogate
    history: Steps

    @property
    def message(self) -> str:
        """The status in words, and what the interval rests on."""
        return f"{super().message}; the interval trusts the surrogate, which meta_is can correct"

    def _figures(self) -> dict[str, Any]:
        return super()._figures() | {"bounds": (self.lower, self.upper)}


@shows_progress
def ak_mcs(
    key: jax.Array,
    problem: Problem,
    *,
    surrogate: str | Surrogate = "kriging",
    kernel: str = "squared_exponential",
    batch: int | None = None,
    learning: str = "u",
    stop: str = "bounds",
    tolerance: float | None = None,
    n: int | None = None,
    target_cov: float | None = None,
    max_calls: int | None = None,
    design: tuple[Any, Any] | None = None,
    gradient: str = "auto",
    progress: bool = False,
) -> ActiveResult:
    """Run g where a surrogate is least sure of its sign, and take pf from the surrogate.

    Schöbi, Sudret and Marelli, "Rare event estimation using Polynomial-Chaos Kriging".

    Args:
        key: A JAX random key.
        problem: The limit state and its inputs.
        surrogate: ``"kriging"``, ``"pck"``, or a fitted one whose runs start the design.
        kernel: As for ``kriging.fit``. A Matérn kernel is more cautious, and takes more runs.
        batch: The runs a step; 1, or a black box's workers, by default.
        learning: ``"u"`` takes the least |μ|/σ; ``"eff"``, the greatest expected feasibility.
        stop: ``"bounds"`` ends when (upper − lower) / pf ≤ ``tolerance`` twice running; ``"u"``,
            when |μ|/σ ≥ 2 at every candidate.
        tolerance: For ``stop="bounds"``; 0.05 by default.
        n: A fixed number of Monte Carlo candidates. By default they come from splitting, which
            reaches any probability.
        target_cov: A coefficient of variation to reach, the surrogate's band included.
        max_calls: The most runs of g; by default 500 more than the first design.
        design: Runs already made, ``(x, y)``, with ``x`` as g receives it and a leading axis.
        gradient: How ``jax.grad`` differentiates pf: ``"auto"``, ``"score"`` or ``"pathwise"``.
        progress: Show a line of progress.

    >>> import jax, jaxrel as rel
    >>> result = rel.ak_mcs(jax.random.key(0), rel.catalog.get("capacity-demand").problem)
    >>> print(f"{result.beta:.1f}", result.n_calls < 30)
    4.2 True
    """
    key, (kind, fitted) = options.as_key(key), read_surrogate(surrogate)
    options.choice("kernel", kernel, KERNELS)
    learning = selection.read_learning(learning)
    by_bounds = options.choice("stop", stop, ("bounds", "u")) == "bounds"
    if tolerance is not None and not by_bounds:
        raise ValueError("tolerance belongs to stop='bounds'")
    target = math.inf if target_cov is None else options.positive("target_cov", target_cov)
    # A band this wide leaves 0.8 of the target, and the sampling takes 0.4.
    widest = 0.8 * 2 * BAND * target
    if tolerance is not None or target_cov is None:
        widest = min(
            widest, options.positive("tolerance", 0.05 if tolerance is None else tolerance)
        )
    size = None if n is None else options.count("n", n, 100, _MOST_CANDIDATES)

    def is_narrow(masses: Masses) -> bool:
        sure = by_bounds or masses.unsure == 0
        return sure and masses.mean > 0 and masses.upper - masses.lower <= widest * masses.mean

    def method(limit_state: LimitState) -> ActiveResult:
        require_host("ak_mcs", (key, limit_state, fitted))
        learner = Learner(limit_state.inputs, limit_state.system, kind, kernel)
        budget, count = read_budget(max_calls, limit_state), read_batch(batch, limit_state)
        state = Refinement(key, limit_state, learner, budget, progress)
        population: Population
        if size is None:
            sampling = min(_SAMPLING_SHARE * target, _COARSEST) if target_cov else _SAMPLING_COV
            population = Descents(state.next_key(), sampling)
        else:
            population = FixedSample(state.next_key(), size, limit_state.dim)
        streak = 0

        def assess() -> Assessment:
            nonlocal streak
            look = functools.partial(population.look, state.classifier(), state.design.size)
            masses, candidates = look(exact=False)
            if not population.is_exact and (is_narrow(masses) or masses.unsure == 0):
                masses, candidates = look(exact=True)
            streak = streak + 1 if is_narrow(masses) else 0
            done = streak >= (2 if by_bounds else 1) and state.is_tested
            choose = functools.partial(
                selection.choose, state.next_key(), candidates, state.design.u, learning=learning
            )
            bounds = (masses.mean, masses.lower, masses.upper)
            # A fixed sample can be too small to hold a failure, even after a run has failed.
            empty = masses.upper == 0 and size is not None and state.is_tested
            return Assessment(bounds, done or empty, choose, masses.mean > 0, masses.upper > 0)

        state.start(design, fitted, budget)
        status = state.refine(assess, lambda: count, budget)
        return _conclude(state, *population.conclude(state.classifier()), status, target, size)

    return analyse(method, problem, gradient)


def _conclude(
    state: Refinement, found: Survey, error: float, status: Status, target: float, size: int | None
) -> ActiveResult:
    masses, limit_state = jax.tree.map(float, found.masses), state.limit_state
    pf = masses.mean
    state.restate((pf, masses.lower, masses.upper))
    cov = math.hypot(error, (masses.upper - masses.lower) / (2 * BAND)) / pf if pf > 0 else math.inf
    if pf == 0:
        status = Status.NO_FAILURE
    elif status == Status.CONVERGED and cov > target:
        status = Status.TARGET_NOT_MET
    elif status == Status.CONVERGED and size is not None and pf * size < _FEWEST_FAILURES:
        status = Status.UNRELIABLE
    # If nothing fails, the bound is the band's, or what the population could not have resolved.
    finest = (
        1 / size if size else np.exp(found.focus.ladder.log_masses.min()) / len(found.deepest.u)
    )
    width = 0 if limit_state.system is None else limit_state.model.n_components
    return ActiveResult(
        method="ak_mcs",
        code=as_type(status.value, int),
        tally=state.tally,
        log_pf=as_type(math.log(pf) if pf > 0 else -math.inf),
        cov=as_type(cov),
        resolution=as_type(max(finest, masses.upper - masses.lower)),
        failures=_failures(found, state.classifier(), width),
        lower=found.masses.lower,
        upper=found.masses.upper,
        surrogate=state.emulator.with_inputs(limit_state.inputs),
        history=state.history,
    )


@functools.partial(jax.jit, static_argnames="width")
def _failures(found: Survey, classifier: Classifier, width: int) -> FailureSample:
    points, weights, group = surrogate_failures(found, classifier, classifier.inputs, width)
    z = found.failure.particles[0].belief.z
    weights *= (z <= 0) / normal_tails.tail(z.clip(max=0.0))
    return failure_sample(classifier.inputs, points, weights, group)

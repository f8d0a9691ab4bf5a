"""AK-MCS: a failure probability from a surrogate that is refined where its sign is in doubt."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrel import options
from jaxrel.active.candidates import MonteCarloPopulation, Population, SplitPopulation, figures_of
from jaxrel.active.elsewhere import read_share
from jaxrel.active.experiment import Experiment
from jaxrel.active.failures import failures_of
from jaxrel.active.integration import BLOCK
from jaxrel.active.learning import LearningFunction, read_learning
from jaxrel.active.refinement import (
    Refinement,
    as_components,
    check_refinable,
    read_batch,
    read_budget,
)
from jaxrel.active.results import ActiveResult
from jaxrel.active.stopping import StoppingRule, read_stop
from jaxrel.methods.driver import analyse
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.runtime.progress import shows_progress
from jaxrel.status import Status
from jaxrel.surrogates.base import BAND, FittedSurrogate, Surrogate
from jaxrel.surrogates.kernels import Kernel
from jaxrel.surrogates.learner import Learner, read_surrogate
from jaxrel.surrogates.trends import Trend


@shows_progress
def ak_mcs(
    key: jax.Array,
    problem: Problem,
    *,
    surrogate: str | Surrogate | FittedSurrogate = "auto",
    kernel: str | Kernel | Callable | None = None,
    trend: str | Trend | Callable | None = None,
    batch: int | None = None,
    learning: str | LearningFunction | Callable = "u",
    stop: str | StoppingRule | Callable = "bounds",
    tolerance: float | None = None,
    n: int | None = None,
    target_cov: float | None = None,
    max_calls: int | None = None,
    design: tuple[Any, Any] | None = None,
    use_gradients: bool | None = None,
    look_elsewhere: float = 0.0,
    gradient: str = "auto",
    progress: bool = False,
) -> ActiveResult:
    """Run g where a surrogate is least sure of its sign, and take pf from the surrogate.

    Schöbi, Sudret and Marelli, "Rare event estimation using Polynomial-Chaos Kriging", section 4.

    Args:
        key: A JAX random key.
        problem: The limit state and its inputs.
        surrogate: ``"auto"``, ``"kriging"``, ``"pck"``, any object with ``fit`` and ``predict``,
            or a fitted one whose runs start the design.
        kernel: As for ``kriging.fit``; ``"squared_exponential"`` by default. A Matérn kernel is
            more cautious, and takes more runs.
        trend: As for ``kriging.fit``; ``"linear"`` by default.
        batch: The runs a step; 1, or a black box's workers, by default.
        learning: ``"u"`` takes the least |μ|/σ; ``"eff"``, the greatest expected feasibility; a
            function of ``mean`` and ``std``, its highest score.
        stop: ``"bounds"`` ends when (upper − lower) / pf ≤ ``tolerance`` twice running; ``"u"``,
            when |μ|/σ ≥ 2 at every candidate; a function of the history, when it is true.
        tolerance: For ``stop="bounds"``; 0.05 by default.
        n: A fixed number of Monte Carlo candidates. By default they come from splitting, which
            reaches any probability.
        target_cov: A coefficient of variation to reach, the surrogate's band included.
        max_calls: The most runs of g; by default 500 more than the initial design.
        design: Runs already made, ``(x, y)``, with ``x`` as g receives it and a leading axis.
        use_gradients, look_elsewhere: As for ``meta_is``, but by default it does not look.
        gradient: How ``jax.grad`` differentiates pf: ``"auto"``, ``"score"`` or ``"pathwise"``.
        progress: Show a line of progress.

    >>> import jax, jaxrel as rel
    >>> result = rel.ak_mcs(jax.random.key(0), rel.catalog.get("capacity-demand").problem)
    >>> print(f"{result.beta:.1f}", result.n_calls < 30)
    4.2 True
    """
    key, chooser, batch = options.as_key(key), read_learning(learning), read_batch(batch)
    model, fitted = read_surrogate(surrogate, kernel, trend, interpolating=True)
    n = None if n is None else options.count("n", n, 100, 10**9)
    target = math.inf if target_cov is None else options.positive("target_cov", target_cov)
    # Of a target, the band takes 0.8 and the sampling 0.4, whose squares add to under 1. With none,
    # the sampling error is half that of the default band.
    sampling_cov = 0.007 if target_cov is None else min(0.4 * target, 0.02)
    if target_cov is not None and stop == "bounds":
        widest = math.inf if tolerance is None else options.positive("tolerance", tolerance)
        tolerance = min(0.8 * 2 * BAND * target, widest)
    rule, share = read_stop(stop, ["unsure"], tolerance), read_share(look_elsewhere)

    def run(limit_state: LimitState) -> ActiveResult:
        check_refinable("ak_mcs", limit_state, (key, fitted))
        limit_state = as_components(limit_state, model, design, fitted)
        experiment = Experiment(CountedLimitState.of(limit_state, progress=progress), use_gradients)
        learner = Learner(model, limit_state.inputs, limit_state.system)
        budget, count = read_budget(max_calls, limit_state), batch or experiment.in_rounds(1)

        # Step 1, the initial experimental design; and step 3, the candidates.
        loop = Refinement.start(key, experiment, learner, (design, fitted), budget, True, share)
        pool: Population = SplitPopulation(loop.next_key(), sampling_cov)
        loop.population = pool if n is None else MonteCarloPopulation(loop.next_key(), n)
        # Steps 2 to 8: fit, bound pf, rank by the learning function, run g, until the rule holds.
        status = loop.refine(
            lambda: loop.population.assess(loop), chooser, rule, lambda: count, budget
        )
        # Equations 32 and 33, from a sample large enough for the target.
        found, error = loop.population.conclude(loop)
        loop.restate(figures := figures_of(found.probabilities))

        pf, width = figures["estimate"], figures["upper"] - figures["lower"]
        cov = math.hypot(error, width / (2 * BAND)) / pf if pf > 0 else math.inf
        if pf == 0 and status != Status.POOR_SURROGATE:
            status = Status.NO_FAILURE
        elif status == Status.CONVERGED and cov > target:
            status = Status.TARGET_NOT_MET
        elif status == Status.CONVERGED and n is not None and pf * n < 10:
            status = Status.UNRELIABLE
        # If nothing fails, the bound is the band's, or what the candidates could not have resolved.
        finest = 1 / n if n else math.exp(found.log_depth) / BLOCK
        # The sampling error is itself estimated, from as few as sixteen replicates.
        sampled = (error / (cov * pf)) ** 4 if n is None and pf * error > 0 else 0.0
        numbers = {
            "code": np.int32(status),
            "log_pf": math.log(pf) if pf else -math.inf,
            "cov": cov,
            "dof": (int(found.replicates) - 1) / sampled if sampled else math.inf,
        }
        return ActiveResult(
            method="ak_mcs",
            tally=experiment.G.tally,
            **jax.device_put(numbers | {"resolution": np.float64(max(finest, width))}),
            failures=failures_of(limit_state, loop.classifier(), found),
            lower=found.probabilities.lower,
            upper=found.probabilities.upper,
            recognised=limit_state.recognised,
            **loop.outcome(),
        )

    return analyse(run, problem, gradient, max_calls, slopes=bool(use_gradients))

"""Metamodel-based importance sampling."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel import options
from jaxrel.estimators.active import correction as correcting
from jaxrel.estimators.active.classifier import Classifier
from jaxrel.estimators.active.correction import Estimate
from jaxrel.estimators.active.integration import integrate, pilot
from jaxrel.estimators.active.meta_loop import LEAST_RUNS, MetaLoop, MetaSteps, Settings
from jaxrel.estimators.active.refinement import (
    LEAST_CALLS,
    MOST_BATCH,
    Refinement,
    is_compiled,
    read_surrogate,
    require_host,
)
from jaxrel.estimators.driver import analyse
from jaxrel.estimators.simulation.goal import DEFAULT_TARGET
from jaxrel.estimators.simulation.record import first_status
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.progress import shows_progress, update
from jaxrel.result import FailureSample, Result, Tally
from jaxrel.sampling.draws import split
from jaxrel.sampling.kernels import SAMPLERS
from jaxrel.status import Status
from jaxrel.surrogates.base import Surrogate
from jaxrel.surrogates.learner import Learner

_DEFAULT_BUDGET = 5000
_MOST_CORRECTION = 10**5


class MetaISResult(Result):
    """An estimate by Meta-IS: ``pf`` is ``pf_epsilon`` times ``correction``."""

    _: dataclasses.KW_ONLY
    pf_epsilon: jax.Array
    """The augmented probability E[π], from the surrogate alone."""
    n_correction: jax.Array
    """The runs behind the correction."""
    surrogate: Surrogate
    history: MetaSteps | None
    """None if the surrogate was not refined."""

    @property
    def correction(self) -> jax.Array:
        """The factor by which the runs of the real model changed ``pf_epsilon``."""
        return self.pf / self.pf_epsilon

    def _figures(self) -> dict[str, Any]:
        parts = {"pf_epsilon": self.pf_epsilon, "correction": self.correction}
        return super()._figures() | parts | {"n_correction": self.n_correction}


@shows_progress
def meta_is(
    key: jax.Array,
    problem: Problem,
    *,
    target_cov: float | None = None,
    max_calls: int | None = None,
    n: int | None = None,
    batch: int | None = None,
    sampler: str = "conditional",
    correction: str = "margin",
    surrogate: str | Surrogate = "kriging",
    design: tuple[Any, Any] | None = None,
    gradient: str = "auto",
    progress: bool = False,
) -> MetaISResult:
    """Estimate pf from few runs of g: learn a surrogate, then correct its error with fresh runs.

    With π(x) the surrogate's probability that x fails, pf = E[π] + E[1[g ≤ 0] − π]. The first term
    costs no runs, and the second is small. Dubourg, Deheeger and Sudret, "Metamodel-based
    importance sampling for structural reliability analysis".

    Args:
        key: A JAX random key.
        problem: The limit state and its inputs.
        target_cov: The coefficient of variation to reach; 0.05 unless ``n`` is given.
        max_calls: The most runs of g; 5,000 by default.
        n: A fixed number of correction runs. A fitted ``surrogate`` is then used as it is, and the
            call works under ``jit`` and ``vmap``, where ``max_calls`` can stand for ``n``.
        batch: The runs of one refinement. By default it grows with the design, in multiples of a
            black box's workers.
        sampler: The kernel that moves the correction's points: ``"conditional"``, ``"nuts"`` or
            ``"slice"``.
        correction: ``"margin"``, or ``"published"`` for the paper's estimator and refinement.
        surrogate: ``"kriging"``, ``"pck"``, or a fitted one whose runs start the design.
        design: Runs already made, ``(x, y)``, with ``x`` as g receives it and a leading axis.
        gradient: How ``jax.grad`` differentiates pf: ``"auto"``, ``"score"`` or ``"pathwise"``.
        progress: Show a line of progress.

    >>> import jax, jaxrel as rel
    >>> result = rel.meta_is(jax.random.key(0), rel.catalog.get("capacity-demand").problem)
    >>> print(f"{result.beta:.1f}", result.n_calls < 70)
    4.2 True
    """
    key, (kind, fitted) = options.as_key(key), read_surrogate(surrogate)
    target = DEFAULT_TARGET if n is None else math.inf
    settings = Settings(
        target_cov=target if target_cov is None else options.positive("target_cov", target_cov),
        n=None if n is None else options.count("n", n, LEAST_CALLS, _MOST_CORRECTION),
        batch=None if batch is None else options.count("batch", batch, most=MOST_BATCH),
        sampler=options.choice("sampler", sampler, SAMPLERS),
        published=options.choice("correction", correction, ("margin", "published")) == "published",
    )
    budget = _DEFAULT_BUDGET + (settings.n or 0)
    if max_calls is not None:
        least = LEAST_CALLS if n is None else (settings.n or 0) + (0 if fitted else LEAST_CALLS)
        budget = options.count("max_calls", max_calls, least)

    def method(limit_state: LimitState) -> MetaISResult:
        traced = is_compiled((key, limit_state, fitted))
        size = settings.n or (min(budget, _MOST_CORRECTION) if traced and max_calls else None)
        if fitted is not None and size is not None:
            if batch is not None or design is not None:
                raise ValueError(
                    "batch and design refine a surrogate, but with n it stays as it is"
                )
            fixed = settings._replace(
                n=size, target_cov=math.inf if target_cov is None else settings.target_cov
            )
            frozen = jax.lax.stop_gradient(fitted) if options.is_traced(fitted) else fitted
            result = _correct_as_it_is(key, limit_state, frozen, fixed)
            update(progress, result.tally.calls, pf=result.pf, cov=result.cov)
            return result
        require_host(
            "meta_is", (key, limit_state, fitted), ", or give it a fitted surrogate= and n="
        )
        learner = Learner(limit_state.inputs, limit_state.system, kind, noisy=True)
        refinement = Refinement(key, limit_state, learner, budget, progress)
        loop = MetaLoop(refinement, settings, progress)
        outcome = loop.analyse(design, fitted)
        surrogate = refinement.emulator.with_inputs(limit_state.inputs)
        verdict = _verdict(outcome.estimate, settings.target_cov, refinement.looked_widely)
        return _result(
            verdict, outcome.pf_epsilon, outcome.failures, refinement.tally, surrogate, loop.history
        )

    return analyse(method, problem, gradient)


def _correct_as_it_is(
    key: jax.Array, limit_state: LimitState, fitted: Surrogate, settings: Settings
) -> MetaISResult:
    """Spend a fifth of the runs on learning how far to trust the surrogate, and the rest on pf."""
    assert settings.n is not None
    keys, inputs, tally = split(key, 5), limit_state.inputs, Tally.empty(limit_state.dim)
    classifier, n_trial = (
        Classifier.of(fitted, inputs),
        0 if settings.published else max(3, settings.n // 5),
    )
    if n_trial:
        trial = correcting.trial_points(keys[0], pilot(keys[1], classifier), n_trial)
        runs, tally = _evaluate(limit_state, trial.u, tally)
        classifier = Classifier.of(fitted, inputs, correcting.doubt_after(trial.belief, runs.value))
    n = settings.n - n_trial
    first = pilot(keys[2], classifier, settings.published)
    found = integrate(
        keys[3], classifier, first, correcting.integration_target(first, n, settings.target_cov)
    )
    points = correcting.draw(keys[4], classifier, found.focus, found.margin, n, settings.sampler)
    runs, tally = _evaluate(limit_state, points.u, tally)
    used = jnp.ones(n, bool)
    estimate = correcting.estimate(found, points.belief, runs.value, used)
    failures = correcting.corrected_failures(found, classifier, points.belief, runs, used)
    verdict = _verdict(estimate, settings.target_cov, True)
    return _result(verdict, found.masses.augmented, failures, tally, fitted, None)


_evaluate = jax.jit(LimitState.evaluate)


class _Verdict(NamedTuple):
    code: jax.Array
    log_pf: jax.Array
    cov: jax.Array
    dof: jax.Array
    resolution: jax.Array
    n_correction: jax.Array


@jax.jit
def _verdict(estimate: Estimate, target_cov: float, looked_widely: bool) -> _Verdict:
    pf, error = estimate.pf, estimate.error
    # A correction can overshoot, and a surrogate alone is no evidence of a failure.
    empty = (pf <= 0) | (~estimate.any_failed & (error >= pf))
    cov = jnp.where(empty, jnp.inf, error / pf)
    code = first_status(
        {
            Status.NO_FAILURE: empty & ~estimate.any_failed,
            Status.TARGET_NOT_MET: (cov > target_cov) | ~jnp.asarray(looked_widely),
            Status.UNRELIABLE: ~(cov < 1) | (estimate.runs < LEAST_RUNS // 2),
        }
    )
    log_pf = jnp.log(jnp.where(empty, 0.0, pf))
    return _Verdict(code, log_pf, cov, estimate.dof, estimate.resolution, estimate.runs)


def _result(
    verdict: _Verdict,
    pf_epsilon: jax.Array,
    failures: FailureSample,
    tally: Tally,
    surrogate: Surrogate,
    history: MetaSteps | None,
) -> MetaISResult:
    return MetaISResult(
        method="meta_is",
        tally=tally,
        failures=failures,
        pf_epsilon=pf_epsilon,
        surrogate=surrogate,
        history=history,
        **verdict._asdict(),
    )

"""Meta-IS: importance sampling from a surrogate's classification function.

Sections and equations are those of Dubourg, Deheeger and Sudret, "Metamodel-based importance
sampling for structural reliability analysis".
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.special import ndtr

from jaxrel import options
from jaxrel.active import correction_sample as sampling
from jaxrel.active.candidates import figures_of
from jaxrel.active.corrections import Correction, read_correction
from jaxrel.active.elsewhere import read_share
from jaxrel.active.experiment import Experiment, wide_size
from jaxrel.active.failures import failures_of
from jaxrel.active.integration import Integrals, explore
from jaxrel.active.learning import Candidates, LearningFunction, read_learning
from jaxrel.active.refinement import (
    LEAST_CALLS,
    Assessment,
    Refinement,
    as_components,
    check_refinable,
    is_compiled,
    read_batch,
)
from jaxrel.active.results import MetaISResult
from jaxrel.active.samplers import SAMPLERS, Sampler
from jaxrel.active.stopping import StoppingRule, read_stop
from jaxrel.active.unrefined import correct_unrefined
from jaxrel.methods.driver import analyse
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.runtime.progress import shows_progress
from jaxrel.sampling.goal import DEFAULT_TARGET
from jaxrel.status import Status
from jaxrel.surrogates.base import FittedSurrogate, Surrogate
from jaxrel.surrogates.kernels import Kernel
from jaxrel.surrogates.learner import Learner, read_surrogate
from jaxrel.surrogates.trends import Trend

_MOST_CORRECTION, _DEFAULT_BUDGET = 10**5, 5000
# Past this size, a prediction costs more time than the correction runs that it would save.
_MOST_DESIGN = 768


@shows_progress
def meta_is(
    key: jax.Array,
    problem: Problem,
    *,
    target_cov: float | None = None,
    max_calls: int | None = None,
    n: int | None = None,
    batch: int | None = None,
    sampler: str | Sampler | Callable = "conditional",
    correction: str | Correction = "margin",
    surrogate: str | Surrogate | FittedSurrogate = "auto",
    kernel: str | Kernel | Callable | None = None,
    trend: str | Trend | Callable | None = None,
    learning: str | LearningFunction | Callable | None = None,
    stop: str | StoppingRule | Callable | None = None,
    design: tuple[Any, Any] | None = None,
    use_gradients: bool | None = None,
    look_elsewhere: float | None = None,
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
        sampler: What moves the correction's points: ``"conditional"``, ``"nuts"`` or ``"slice"``.
        correction: ``"margin"``, or ``"published"`` for the paper's estimator and refinement.
        surrogate, kernel, trend: As for ``ak_mcs``, but the kernel is ``"matern52"`` by default.
        learning, stop: As for ``ak_mcs``. By default they are those that suit ``correction``.
        design: Runs already made, ``(x, y)``, with ``x`` as g receives it and a leading axis.
        use_gradients: Fit the surrogate to the gradient of g too. By default, only if it comes
            from a ``BlackBox(gradient=True)``.
        look_elsewhere: The runs, as a share of the design, that seek a failure mode where the
            surrogate sees none; 0.1 by default. Any share above 0 is at least 8 runs.
        gradient: How ``jax.grad`` differentiates pf: ``"auto"``, ``"score"`` or ``"pathwise"``.
        progress: Show a line of progress.

    >>> import jax, jaxrel as rel
    >>> result = rel.meta_is(jax.random.key(0), rel.catalog.get("capacity-demand").problem)
    >>> print(f"{result.beta:.1f}", result.n_calls < 70)
    4.2 True
    """
    key, (model, fitted) = options.as_key(key), read_surrogate(surrogate, kernel, trend)
    target = math.inf if target_cov is None else options.positive("target_cov", target_cov)
    n = None if n is None else options.count("n", n, LEAST_CALLS, _MOST_CORRECTION)
    least = LEAST_CALLS if n is None else n + (0 if fitted else LEAST_CALLS)
    budget = _DEFAULT_BUDGET + (n or 0)
    budget = budget if max_calls is None else options.count("max_calls", max_calls, least)
    estimator, move = read_correction(correction), options.part("sampler", sampler, SAMPLERS)
    batch, aim = read_batch(batch), target if target_cov or n else DEFAULT_TARGET
    share = read_share(estimator.look_elsewhere if look_elsewhere is None else look_elsewhere)

    def run(limit_state: LimitState) -> MetaISResult:
        G = CountedLimitState.of(limit_state, budget, progress)
        traced = max_calls and is_compiled((key, limit_state, fitted))
        if fitted and (size := n or (traced and min(budget, _MOST_CORRECTION))):
            refining: Any = {"kernel": kernel, "trend": trend, "learning": learning, "stop": stop}
            refining |= {"batch": batch, "design": design, "use_gradients": use_gradients or None}
            options.refuse(refining | {"look_elsewhere": look_elsewhere}, "an unrefined surrogate")
            frozen = jax.lax.stop_gradient(fitted) if options.is_traced(fitted) else fitted
            figures = correct_unrefined(key, G, frozen, estimator, move, size, target)
            return MetaISResult(method="meta_is", surrogate=frozen, **figures)
        remedy = ", or give it a fitted surrogate= and n="
        check_refinable("meta_is", limit_state, (key, fitted), remedy)
        limit_state = as_components(limit_state, model, design, fitted)
        experiment = Experiment(CountedLimitState.of(limit_state, budget, progress), use_gradients)
        result = refine_and_correct(
            experiment, Learner(model, limit_state.inputs, limit_state.system)
        )
        return result._replace(recognised=limit_state.recognised)

    def refine_and_correct(experiment: Experiment, learner: Learner) -> MetaISResult:
        own_learning, own_stop = estimator._refinement(n, experiment.in_rounds(1))
        chooser = read_learning(own_learning if learning is None else learning)
        columns = ["unsure", "correction_runs"] + ["alpha_loo"] * (not learner.is_foreign)
        rule = read_stop(own_stop if stop is None else stop, columns)
        if learner.is_foreign and getattr(move, "traces", False):
            raise ValueError("sampler needs a surrogate written in JAX: use sampler='conditional'")
        # The correction keeps two fifths of the calls.
        most, known = int(budget - (n or 0.4 * budget)), (design, fitted)
        loop = Refinement.start(key, experiment, learner, known, most, estimator.calibrates, share)
        first, largest = loop.design.size, max(_MOST_DESIGN, 2 * wide_size(learner.inputs.dim))
        most = min(most, experiment.calls + max(largest - first, largest // 2))

        @functools.lru_cache(1)
        def augmented(_design_size: int) -> sampling.Augmented:
            return sampling.Augmented(loop.next_key(), loop.classifier(), estimator)

        def assessed(found: Integrals, confirm: Any = None) -> Assessment:
            figures = figures_of(found.probabilities, pf_epsilon=True)
            figures["correction_runs"] = sampling.expected_runs(found, aim)
            if not learner.is_foreign:  # Equation 40.
                pi = np.maximum(ndtr(-learner.left_out_z.astype(float)), 1e-300)
                figures["alpha_loo"] = np.sum(1 / pi[loop.design.value <= 0]) / loop.design.size
            doubt = sampling.expected_runs(found, max(aim, DEFAULT_TARGET)) / _DEFAULT_BUDGET
            step = figures, loop.classifier(), lambda: Candidates.of(found), confirm
            return Assessment(*step, doubt=doubt)

        # One pass can miss a part of the margin that would cost the correction a thousand runs.
        def assess() -> Assessment:
            return assessed(explore(loop.next_key(), loop.classifier(), estimator), again)

        def again() -> Assessment:
            sums, room = augmented(loop.design.size), n or budget - experiment.calls
            return assessed(sums.pilot, lambda: assessed(sums.fine(room, aim)))

        def batch_size() -> int:
            least, size = 2 if experiment.uses_gradients else 4, loop.design.size
            return batch or experiment.in_rounds(max(least, min(size // 8, 2 * (size - first))))

        while True:
            # Section 4: enrich the design until the stopping rule holds.
            ending = loop.refine(assess, chooser, rule, batch_size, most)
            # Equation 30: the augmented probability, from the surrogate alone.
            classifier, room = loop.classifier(), n or budget - experiment.calls
            if ending == Status.POOR_SURROGATE:  # Runs that cannot meet the target are not spent.
                room = n or min(room, experiment.in_rounds(estimator.least_runs))
            sums = augmented(loop.design.size)
            pilot, found = sums.pilot, sums.fine(room, aim)
            loop.restate(figures_of(found.probabilities, pf_epsilon=True))
            # Equations 31 and 32: run g on draws of the instrumental density.
            wanted = sampling.expected_runs(pilot, aim)
            resumable = 0 if n or ending in (Status.TARGET_NOT_MET, Status.POOR_SURROGATE) else most
            # Where refinement gave up, a first few runs may still show it the way.
            trial = loop.design.size if resumable and ending != Status.CONVERGED else budget
            wanted = max(min(wanted, trial), estimator.least_runs)
            sizes = n or min(experiment.in_rounds(wanted), room), room
            corrected = sampling.correct(loop, found, move, sizes, aim, resumable)
            if not corrected.refutes:
                break
            # Beyond the paper: runs that contradict the surrogate join its design.
            loop.learn(corrected.runs, classifier)

        G = experiment.G
        figures = sampling.verdict(found, corrected.estimate, aim, np.bool(loop.looked_widely))
        if trouble := ending if ending == Status.POOR_SURROGATE else loop.lookout.trouble:
            figures["code"] = jax.device_put(np.asarray(trouble, figures["code"].dtype))
        figures["failures"] = failures_of(G.limit_state, classifier, found, corrected.sample)
        return MetaISResult(method="meta_is", tally=G.tally, **figures, **loop.outcome())

    return analyse(run, problem, gradient, max_calls, slopes=bool(use_gradients))

"""Meta-IS: importance sampling from a surrogate's classification function."""

import math
from collections.abc import Callable
from typing import Any

import jax

from jaxrel import options
from jaxrel.active.corrections import Correction, PublishedCorrection, read_correction
from jaxrel.active.driver import Given, drive, is_compiled
from jaxrel.active.learning import LearningFunction
from jaxrel.active.machine import LEAST_CALLS
from jaxrel.active.meta_is import MOST_CORRECTION, PUBLISHED_KRIGING, MetaIS, PublishedMetaIS
from jaxrel.active.results import MetaISResult
from jaxrel.active.samplers import SAMPLERS, Sampler
from jaxrel.active.stopping import StoppingRule
from jaxrel.active.unrefined import correct_unrefined
from jaxrel.methods.driver import analyse
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.runtime.progress import shows_progress
from jaxrel.surrogates.base import FittedSurrogate, Surrogate
from jaxrel.surrogates.choices import read_surrogate, with_parts
from jaxrel.surrogates.kernels import Kernel
from jaxrel.surrogates.trends import Trend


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
    reach: float | None = None,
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
        max_calls: The most runs of g; 5,000 by default. Under ``jit`` and ``vmap`` it must be
            given, and fixes the size of the analysis.
        n: A fixed number of correction runs. A fitted ``surrogate`` is then used as it is; under
            ``jit`` and ``vmap``, ``max_calls`` can stand for ``n``.
        batch: The runs of one refinement. By default it grows with the design, in multiples of a
            black box's workers.
        sampler: What moves the correction's points: ``"conditional"``, ``"nuts"`` or ``"slice"``.
        correction: ``"margin"``, or ``"published"`` for the paper's algorithm as printed.
        surrogate, kernel, trend: As for ``ak_mcs``.
        learning, stop: As for ``ak_mcs``. By default they are those that suit ``correction``.
        design: Runs already made, ``(x, y)``, with ``x`` as g receives it and a leading axis.
        use_gradients: Fit the surrogate to the gradient of g too. By default, only if it comes
            from a ``BlackBox(gradient=True)``.
        look_elsewhere: The runs, as a share of the design, that seek a failure mode where the
            surrogate sees none; 0.1 by default, but up to a dozen runs in any case.
        reach: How many deviations out that search and the first design may go, in any variable. By
            default the search goes to 1.35 (β + 0.5), and at most 7.4.
        gradient: How ``jax.grad`` differentiates pf: ``"auto"``, ``"score"`` or ``"pathwise"``.
        progress: Show a line of progress.

    >>> import jax, jaxrel as rel
    >>> result = rel.meta_is(jax.random.key(0), rel.catalog.get("capacity-demand").problem)
    >>> print(f"{result.beta:.1f}", result.n_calls < 70)
    4.2 True
    """
    key, estimator = options.as_key(key), read_correction(correction)
    is_published = isinstance(estimator, PublishedCorrection) and not look_elsewhere
    if is_published and isinstance(surrogate, str) and surrogate == "auto":
        model, fitted = with_parts(PUBLISHED_KRIGING, kernel, trend), None
    else:
        model, fitted = read_surrogate(surrogate, kernel, trend)
    refining: dict[str, Any] = {"batch": batch, "learning": learning, "stop": stop}
    refining |= {"look_elsewhere": look_elsewhere, "reach": reach}

    def unrefined(limit_state: LimitState, runs: Any) -> MetaISResult:
        others: dict[str, Any] = {"kernel": kernel, "trend": trend, "design": design}
        others["use_gradients"] = use_gradients or None
        options.refuse(refining | others, "an unrefined surrogate")
        runs = options.count("n" if n else "max_calls", runs, LEAST_CALLS, MOST_CORRECTION)
        budget = runs if max_calls is None else options.count("max_calls", max_calls, runs)
        target = math.inf if target_cov is None else options.positive("target_cov", target_cov)
        frozen: Any = jax.lax.stop_gradient(fitted) if options.is_traced(fitted) else fitted
        G = CountedLimitState.of(limit_state, budget, progress)
        move = options.part("sampler", sampler, SAMPLERS)
        figures = correct_unrefined(key, G, frozen, estimator, move, runs, target)
        return MetaISResult(method="meta_is", surrogate=frozen, **figures)

    def run(limit_state: LimitState) -> MetaISResult:
        if fitted and n is not None:
            return unrefined(limit_state, n)
        if fitted and max_calls and is_compiled((key, limit_state, fitted)):
            return unrefined(limit_state, min(max_calls, MOST_CORRECTION))
        method = (PublishedMetaIS if is_published else MetaIS)(
            target_cov=target_cov,
            max_calls=max_calls,
            n=n,
            sampler=sampler,
            correction=estimator,
            surrogate=model,
            **refining,
        )
        given = Given(design, fitted, use_gradients, progress)
        return drive(method, key, limit_state, given).result()

    return analyse(run, problem, gradient, max_calls, slopes=bool(use_gradients))

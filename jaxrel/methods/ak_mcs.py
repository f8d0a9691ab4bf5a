"""AK-MCS: a failure probability from a surrogate that is refined where its sign is in doubt."""

from collections.abc import Callable
from typing import Any

import jax

from jaxrel import options
from jaxrel.active.ak_mcs import AKMCS
from jaxrel.active.driver import Given, drive
from jaxrel.active.learning import LearningFunction
from jaxrel.active.results import ActiveResult
from jaxrel.active.stopping import StoppingRule
from jaxrel.methods.driver import analyse
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.runtime.progress import shows_progress
from jaxrel.surrogates.base import FittedSurrogate, Surrogate
from jaxrel.surrogates.choices import read_surrogate
from jaxrel.surrogates.kernels import Kernel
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
    look_elsewhere: float = 0.1,
    reach: float | None = None,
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
        kernel: As for ``kriging.fit``. ``"squared_exponential"`` takes fewer runs of a smooth g,
            and can be far off on any other.
        trend: As for ``kriging.fit``; ``"linear"`` by default.
        batch: The runs a step. By default it grows from 1, in multiples of a black box's workers.
        learning: ``"u"`` takes the least |μ|/σ; ``"eff"``, the greatest expected feasibility; a
            function of ``mean`` and ``std``, its highest score.
        stop: ``"bounds"`` ends when (upper − lower) / pf ≤ ``tolerance`` twice running; ``"u"``,
            when |μ|/σ ≥ 2 at every candidate; a function of the history, when it is true.
        tolerance: For ``stop="bounds"``; 0.05 by default.
        n: A fixed number of Monte Carlo candidates. By default they come from splitting, which
            reaches any probability.
        target_cov: A coefficient of variation to reach, the surrogate's band included.
        max_calls: The most runs of g; by default 500 more than the initial design. Under
            ``jit`` and ``vmap`` it must be given, and fixes the size of the analysis.
        design: Runs already made, ``(x, y)``, with ``x`` as g receives it and a leading axis.
        use_gradients, look_elsewhere, reach: As for ``meta_is``.
        gradient: How ``jax.grad`` differentiates pf: ``"auto"``, ``"score"`` or ``"pathwise"``.
        progress: Show a line of progress.

    >>> import jax, jaxrel as rel
    >>> result = rel.ak_mcs(jax.random.key(0), rel.catalog.get("capacity-demand").problem)
    >>> print(f"{result.beta:.1f}", result.n_calls < 45)
    4.2 True
    """
    key = options.as_key(key)
    model, fitted = read_surrogate(surrogate, kernel, trend, interpolating=True)
    method = AKMCS(
        surrogate=model,
        batch=batch,
        learning=learning,
        stop=stop,
        tolerance=tolerance,
        n=n,
        target_cov=target_cov,
        max_calls=max_calls,
        look_elsewhere=look_elsewhere,
        reach=reach,
    )

    def run(limit_state: LimitState) -> ActiveResult:
        given = Given(design, fitted, use_gradients, progress)
        return drive(method, key, limit_state, given).result()

    return analyse(run, problem, gradient, max_calls, slopes=bool(use_gradients))

"""What makes a function of a key and G into a method like the built-in ones."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxrel import options
from jaxrel.methods.driver import analyse
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState, Points
from jaxrel.model.problem import Problem
from jaxrel.result import Result, failure_sample
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.progress import shows_progress
from jaxrel.runtime.tally import Tally
from jaxrel.sampling.goal import Goal, counted
from jaxrel.sampling.moments import Moments
from jaxrel.sampling.population import log_indicator, relative
from jaxrel.status import Status, first_status

_ADDED = {"gradient": "auto", "progress": False, "devices": None}
# With fewer effective failures, the sample variance is often under half the true one.
_FEWEST_EFFECTIVE = 10


def estimator(function: Callable[..., Result]) -> Callable[..., Result]:
    """Make ``function(key, G, **options)`` a method, which is called with a ``Problem`` for G.

    It gains the options ``gradient``, ``progress`` and ``devices``; ``jit``, ``vmap`` and ``grad``;
    black boxes and their store; warnings and plots. ``G`` is a ``parts.CountedLimitState``. If the
    function has an option ``max_calls``, that is the budget of ``G.can_afford``.

    >>> import jax, jaxrel as rel
    >>> @rel.estimator
    ... def plain(key, G, *, n=100_000):
    ...     u = jax.random.normal(key, (n, G.dim))
    ...     values, G = G.evaluate(u)
    ...     return rel.parts.weighted_estimate(G, u, values, 0.0)
    >>> round(float(plain(jax.random.key(0), rel.catalog.get("cubic").problem).pf), 1)
    0.2
    """
    own, name = inspect.signature(function), getattr(function, "__name__", "estimator")
    parameters = list(own.parameters.values())
    if len(parameters) < 2 or any(p.kind > p.POSITIONAL_OR_KEYWORD for p in parameters[:2]):
        raise TypeError(f"an estimator takes (key, G) and then its options, but {name} takes {own}")
    if taken := sorted(_ADDED.keys() & own.parameters.keys()):
        raise TypeError(f"rel.estimator adds the option {taken[0]!r}: {name} must not define it")

    @functools.wraps(function)
    def method(key: jax.Array, problem: Problem, *args: Any, **kwargs: Any) -> Result:
        gradient, progress, devices = (kwargs.pop(*option) for option in _ADDED.items())
        key, given = options.as_key(key), own.bind(key, problem, *args, **kwargs)
        given.apply_defaults()
        budget = given.arguments.get("max_calls")
        budget = options.largest_count() if budget is None else options.count("max_calls", budget)

        def run(limit_state: LimitState) -> Result:
            G = counted(limit_state, Goal(None, budget), progress, devices)
            result = function(key, G, *args, **kwargs)
            if not isinstance(result, Result):
                raise TypeError(
                    f"{name} must return a result, as rel.parts.weighted_estimate makes one, not "
                    f"{type(result).__name__}"
                )
            if not options.is_traced(result.tally) and result.tally.calls == 0:
                limit_state.raise_if_halted(result.tally)
                raise ValueError(
                    f"{name} counted no call: go on with the G that G.evaluate returns"
                )
            return result._replace(method=name)

        return analyse(run, problem, gradient, given.arguments.get("max_calls"))

    keyword = inspect.Parameter.KEYWORD_ONLY
    added = [inspect.Parameter(option, keyword, default=value) for option, value in _ADDED.items()]
    shown = [parameters[0], parameters[1].replace(name="problem", annotation=Problem)]
    shown = sorted([*shown, *parameters[2:], *added], key=lambda parameter: parameter.kind)
    method.__signature__ = own.replace(parameters=shown)  # type: ignore[attr-defined]
    return shows_progress(method)


def weighted_estimate(G: CountedLimitState, u: jax.Array, values: Any, log_ratio: Any) -> Result:
    """pf = mean of 1[G ≤ 0] φ/q over independent draws from a density q, with its error.

    Args:
        G: The limit state after its last evaluation, which carries the count of calls.
        u: The draws, in rows.
        values: G at the draws; or the points of ``G.observe``, to keep a system's components.
        log_ratio: log φ(u)/q(u) at each draw, with both densities normalised.
    """
    if not isinstance(G, CountedLimitState):
        raise TypeError(f"G must be the limit state that the method was given, not {type(G)}")
    components = values.components if isinstance(values, Points) else None
    values, log_ratio = jnp.asarray(getattr(values, "value", values)), jnp.asarray(log_ratio)
    if values.ndim != 1 or jnp.shape(u) != (len(values), G.dim):
        raise ValueError(
            f"u must have a row of {G.dim} for each of the values, but their shapes are "
            f"{jnp.shape(u)} and {values.shape}"
        )
    if log_ratio.shape not in ((), values.shape):
        raise ValueError(f"log_ratio must have shape {values.shape}, not {log_ratio.shape}")
    return _weighted_estimate(Points(u, values, components), log_ratio, G.tally)  # type: ignore[arg-type]


@compiled
def _weighted_estimate(points: Points, log_ratio: jax.Array, tally: Tally) -> Result:
    n, failed = len(points.u), points.value <= 0
    if points.components is None:
        points = points._replace(components=points.u[:, :0])
    log_terms = jnp.where(failed, log_ratio, log_indicator(failed))
    moments = Moments.empty().add(log_terms)
    troubles = {
        Status.NO_FAILURE: ~failed.any(),
        Status.UNRELIABLE: ~(moments.effective >= _FEWEST_EFFECTIVE),
    }
    return Result(
        method="",
        code=first_status(troubles),
        tally=tally,
        log_pf=moments.log_mean,
        cov=moments.cov,
        dof=moments.dof,
        # A region's probability is at most its chance under q times the largest weight.
        resolution=jnp.exp(log_ratio.max()) / n,
        failures=failure_sample(points, relative(log_terms)),
    )

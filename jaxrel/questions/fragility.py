"""pf against the intensity of a load."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.design.analysis import require_eager
from jaxrel.design.anywhere import SurrogateAnywhere
from jaxrel.design.constraint import Constraint, family_of
from jaxrel.design.space import Space
from jaxrel.gradients.attachment import freeze
from jaxrel.model.black_box.box import over_many_designs
from jaxrel.model.limit_state import LimitState, lower
from jaxrel.model.restated import Relay, restate, uses_surrogate
from jaxrel.questions.account import Account
from jaxrel.questions.curve import Curve, Ends, Found, Tracer, fit, read_points
from jaxrel.runtime.progress import shows_progress
from jaxrel.sampling.goal import DEFAULT_TARGET


@shows_progress
@over_many_designs()
def fragility(
    key: jax.Array,
    make_problem: Callable[[Any], Any],
    intensities: Any,
    *,
    target_cov: float = DEFAULT_TARGET,
    max_calls: int | None = None,
    method: str = "auto",
    progress: bool = False,
) -> Curve:
    """pf at each intensity, with the target met at every one. No shape of the curve is assumed.

    Each point's failures give the next one its proposal. A black box has one surrogate, over the
    inputs and the intensity, and may be run at intensities between those given.

    Args:
        key: A JAX random key.
        make_problem: Takes an intensity and returns its ``Problem``.
        intensities: The intensities, in any order.
        target_cov, max_calls, method, progress: As for ``lifetime``.

    >>> import jax, jaxrel as rel
    >>> def loaded(a):
    ...     return rel.Problem(lambda x: x[0] - a, [rel.Normal(mean=5.0, std=1.0)])
    >>> rel.fragility(jax.random.key(0), loaded, [1, 2, 3]).beta.round().tolist()
    [4.0, 3.0, 2.0]
    """
    require_eager("fragility", key := options.as_key(key))
    target, family = options.positive("target_cov", target_cov), family_of(make_problem)
    values = read_points("intensities", intensities)
    distinct, order = np.unique(values, return_inverse=True)
    live = [lower(family.problem(jnp.asarray(intensity))) for intensity in distinct]
    require_eager("fragility", frozen := freeze(live))
    if len(dims := {G.dim for G in frozen}) > 1:
        raise ValueError(f"make_problem must keep the number of random variables, not give {dims}")
    account, size = Account(key, max_calls, progress), len(distinct)

    def by_samples(ends: Ends) -> Found:
        # A wide failure region holds points of the next, narrower one; the reverse is not so.
        first, last = sorted(ends.results, key=lambda k: -float(ends.results[k].log_pf))
        defences, failures = ends.parts(account), ends.results[first].failures
        for k in np.linspace(first, last, abs(last - first) + 1).round().astype(int).tolist():

            def at(u: np.ndarray, active: np.ndarray, G: LimitState = frozen[k]) -> np.ndarray:
                return account.observe(G, u, active).value[:, None]  # type: ignore[return-value]

            ((_, result),) = tracer.sampled([k], at, [fit(account, 5.0, failures), *defences], ends)
            failures = result.failures if result.converged else failures
            yield k, result

    def by_surrogate(ends: Ends) -> Found:
        low, high = distinct[[min(ends.results), max(ends.results)]]
        space = Space((low + high) / 2, (low, high))
        plain = family_of(lambda a: _frozen_problem(family, a))
        shared = SurrogateAnywhere(account.key(), plain, space, target, account)
        # From the middle outward, each point lies beside runs that were made.
        points = range(min(ends.results), max(ends.results) + 1)
        for k in sorted(points, key=lambda k: abs(distinct[k] - (low + high) / 2)):
            yield k, shared.estimate((distinct[k] - (low + high) / 2) / space.scale)

    if uses_surrogate(method, frozen[0]):
        tracer = Tracer(account, lambda k: Relay(frozen[k]).problem(), size, target, lambda _: None)
        tracer.trace(by_surrogate, "from a surrogate's band, which meta_is checked at both ends")
    else:
        tracer = Tracer(account, lambda k: restate(frozen[k], lambda v: v), size, target)
        tracer.trace(by_samples, "by importance sampling, each from its neighbour's failures")

    def live_at(k: int, i: int) -> LimitState:
        return lower(family.problem(intensities[i])) if options.is_traced(intensities) else live[k]

    fields = {"method": "fragility", "axis": "intensity", "points": jax.device_put(values)}
    return tracer.curve(Curve, order, options.is_traced((live, intensities)) and live_at, **fields)


def _frozen_problem(family: Constraint, intensity: Any) -> Any:
    """The problem without the derivatives of what ``make_problem`` closes over."""
    problem = family.problem(intensity)
    if options.is_traced(intensity) or not options.is_traced(live := lower(problem)):
        return problem
    return restate(freeze(live), lambda values: values)

"""Curves whose events are nested, so that one call of g tells of every point."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import log_ndtr

from jaxrel import options
from jaxrel.design.analysis import require_eager
from jaxrel.gradients.attachment import freeze
from jaxrel.methods.ak_mcs import ak_mcs
from jaxrel.methods.form import form
from jaxrel.model.black_box.box import BlackBox
from jaxrel.model.limit_state import LimitState, lower
from jaxrel.model.problem import Problem
from jaxrel.model.restated import Relay, restate, uses_surrogate
from jaxrel.questions.account import Account
from jaxrel.questions.curve import Curve, Ends, Found, Tracer, read_points
from jaxrel.questions.proposal import Frame, Part
from jaxrel.runtime.progress import shows_progress
from jaxrel.sampling.goal import DEFAULT_TARGET
from jaxrel.sampling.mixture import Mixture, defend


class Lifetime(Curve):
    """pf against age."""

    @property
    def times(self) -> jax.Array:
        """The times, as they were given."""
        return self.points

    @property
    def cumulative(self) -> jax.Array:
        """The probability of failure at or before each time; the same as ``pf``."""
        return self.pf

    @property
    def hazard(self) -> jax.Array:
        """The probability of failure at each time, given survival of those before."""
        before = jnp.append(0.0, self.pf[:-1])
        # Points from separate analyses can cross within their errors.
        return jnp.maximum(self.pf - before, 0) / (1 - before)

    def service_life(self, beta: float) -> jax.Array:
        """The time at which β falls to ``beta``, interpolated between the given times."""
        target, betas = options.number("beta", beta), jax.lax.cummin(self.beta)
        first, last = np.asarray(jax.lax.stop_gradient(betas))[[0, -1]]
        if not last <= target <= first:
            raise ValueError(
                f"beta={target:g} is not reached within the times: the curve runs from {first:.3g} "
                f"to {last:.3g}"
            )
        return jnp.interp(-target, -jnp.minimum(betas, 40.0), self.times)

    def _columns(self) -> dict[str, Any]:
        return super()._columns() | {"hazard": self.hazard}


@shows_progress
def lifetime(
    key: jax.Array,
    problem: Problem,
    times: Any,
    *,
    target_cov: float = DEFAULT_TARGET,
    max_calls: int | None = None,
    method: str = "auto",
    progress: bool = False,
) -> Lifetime:
    """The probability of failure by each time, with the target met at every one.

    Args:
        key: A JAX random key.
        problem: A series system whose components are the limit state at each time, in order.
        times: The increasing times.
        target_cov: The standard error over pf to reach at each time.
        max_calls: The most evaluations of ``g``.
        method: ``"sampling"``, or ``"surrogate"`` to spare runs of ``g``. ``"auto"`` takes the
            second for a ``BlackBox``.
        progress: Show a line of progress.

    >>> import jax, numpy as np, jaxrel as rel
    >>> years = np.array([10, 20, 30, 40])
    >>> inputs = {"R": rel.Normal(mean=10.0, std=1.0)}
    >>> problem = rel.Problem(lambda x: x["R"] - 5 - 0.1 * years, inputs, system="series")
    >>> round(float(rel.lifetime(jax.random.key(0), problem, years).service_life(beta=2.5)))
    25
    """
    require_eager("lifetime", key := options.as_key(key))
    values = read_points("times", times)
    if np.any(np.diff(values) <= 0):
        raise ValueError("times must increase")
    if isinstance(problem, Problem) and problem.system != "series":
        raise ValueError(
            "lifetime needs a Problem with system='series' whose g gives one value for each time, "
            f"not system={problem.system!r}"
        )
    if isinstance(box := getattr(problem, "g", None), BlackBox) and box.components is None:
        (box := copy.copy(box)).components = len(values)
        problem = Problem(box, problem.inputs, problem.params, "series", problem.on_nan)
    live = lower(problem)
    if live.model.n_components != len(values):
        raise ValueError(
            f"g gives {live.model.n_components} values, but there are {len(values)} times"
        )

    def by_each_time(u: np.ndarray, active: np.ndarray) -> np.ndarray:
        return np.minimum.accumulate(account.observe(G, u, active).components, axis=1)

    def live_at(k: int, _: int) -> LimitState:
        if not live.model.differentiable:
            return live  # Only its inputs can have a derivative.
        # Later times repeat this one, so that all points share a program.
        return lower(restate(live, lambda v: v[np.minimum(np.arange(len(values)), k)]))

    G, account = freeze(live), Account(key, max_calls, progress)
    outputs = [lambda v, k=k: v[..., : k + 1] for k in range(len(values))]
    tracer = _trace(account, G, outputs, by_each_time, method, target_cov, _first_failures)
    fields = {"method": "lifetime", "axis": "time", "points": jax.device_put(values)}
    return tracer.curve(Lifetime, range(len(values)), options.is_traced(live) and live_at, **fields)


@shows_progress
def exceedance(
    key: jax.Array,
    problem: Problem,
    levels: Any,
    *,
    target_cov: float = DEFAULT_TARGET,
    max_calls: int | None = None,
    method: str = "auto",
    progress: bool = False,
) -> Curve:
    """P(g ≤ level) at each level, with the target met at every one. The level 0 gives pf.

    For P(response ≥ threshold), let ``g`` be −response and the levels be −thresholds.

    Args:
        key: A JAX random key.
        problem: The limit state and its inputs.
        levels: The values of ``g``, in any order.
        target_cov, max_calls, method, progress: As for ``lifetime``.

    >>> import jax, jaxrel as rel
    >>> problem = rel.Problem(lambda x: 4 - x[0], [rel.Normal(mean=0.0, std=1.0)])
    >>> rel.exceedance(jax.random.key(0), problem, [0, 1, 2]).beta.round().tolist()
    [4.0, 3.0, 2.0]
    """
    require_eager("exceedance", key := options.as_key(key))
    values, live = read_points("levels", levels), lower(problem)
    distinct, order = np.unique(values, return_inverse=True)

    def below_each(u: np.ndarray, active: np.ndarray) -> np.ndarray:
        return account.observe(G, u, active).value[:, None] - distinct

    def live_at(k: int, i: int) -> LimitState:
        if not (live.model.differentiable or options.is_traced(levels)):
            return live
        return lower(restate(live, lambda v: v - levels[i]))

    G, account = freeze(live), Account(key, max_calls, progress)
    outputs = [lambda v, level=level: v - level for level in distinct.tolist()]
    tracer = _trace(account, G, outputs, below_each, method, target_cov)
    fields = {"method": "exceedance", "axis": "level", "points": jax.device_put(values)}
    return tracer.curve(Curve, order, options.is_traced((live, levels)) and live_at, **fields)


def _trace(
    account: Account,
    G: LimitState,
    outputs: list[Any],
    values: Callable[[np.ndarray, np.ndarray], np.ndarray],
    method: str,
    target_cov: float,
    guide: Callable[[Tracer], list[Part]] = lambda _: [],
) -> Tracer:
    """``outputs`` make each point's components from g's, and ``values`` gives all points' G."""
    require_eager("a curve", G)
    target, size = options.positive("target_cov", target_cov), len(outputs)

    def between(ends: Ends) -> range:
        return range(min(ends.results), max(ends.results) + 1)

    def by_sample(ends: Ends) -> Found:
        span, parts = between(ends), ends.parts(account) + guide(tracer)
        yield from tracer.sampled(span, lambda *u: values(*u)[:, span], parts, ends)

    def by_surrogate(ends: Ends) -> Found:
        for k in reversed(between(ends)):
            own: Any = {"design": relays[k].design(), "target_cov": target, "share": 1 / 2}
            yield k, account.run(ak_mcs, key, relays[k].problem(), **own)

    if not uses_surrogate(method, G):
        tracer = Tracer(account, lambda k: restate(G, outputs[k]), size, target)
        tracer.trace(by_sample, "from one importance sample")
        return tracer
    key, first = account.key(), Relay(G)
    relays = [dataclasses.replace(first, outputs=own) for own in outputs]
    tracer = Tracer(
        account, lambda k: relays[k].problem(), size, target, lambda k: relays[k].design()
    )
    tracer.trace(by_surrogate, "from a surrogate's band, which meta_is checked at both ends")
    return tracer


def _first_failures(tracer: Tracer) -> list[Part]:
    """A normal at each time's design point: a mixture cannot be fitted to so many modes.

    A time is drawn as often as it adds to the probability up to it, however small that is.
    """
    problem = tracer.problem_at(tracer.size - 1)
    modes = jax.device_get(tracer.account.run(form, problem, look_around=False, share=1 / 3).modes)
    order = [row for row in np.argsort(modes.cut) if modes.found[row]]
    if not order:
        return []
    beta, alpha = (np.asarray(rows, np.float64)[order] for rows in (modes.beta, modes.alpha))
    beta = beta.clip(min=0)
    shares = np.exp(log_ndtr(-beta) - np.logaddexp.accumulate(log_ndtr(-beta)))
    # Behind a plane the depth is about exponential, and a normal must be wider to cover its tail.
    depths = 1 / (beta + 1)
    means, widths = (beta + depths)[:, None] * alpha, np.minimum(1.5 * depths, 1.0)
    mixture: Any = (shares / shares.sum(), means, np.ones_like(means), alpha, widths)
    return [Part(4.0, defend(Mixture(*mixture)), Frame.standard(means.shape[1]))]

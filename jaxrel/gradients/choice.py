"""For each parameter, the estimate with the least error, at the least cost.

The score makes no call. Where it is blind or imprecise, the pathwise estimator is run; and where
the values of G contradict that, differences are taken. Each runs only if the budget allows it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrel.gradients import differences
from jaxrel.gradients.error import Gradient, Resolution
from jaxrel.gradients.parameters import Parameters
from jaxrel.gradients.pathwise import Pathwise, pathwise_gradient
from jaxrel.gradients.plan import Plan
from jaxrel.gradients.score import score_batches
from jaxrel.gradients.terms import Batches
from jaxrel.result import FailureSample
from jaxrel.runtime.compiling import compiled, recipe
from jaxrel.runtime.loops import peek, when, while_loop
from jaxrel.sampling.draws import split

# The relative errors that the two dearer estimators usually reach: they are not run to beat less.
PATHWISE_ERROR, _DIFFERENCE_ERROR = 0.02, 0.1
# The sample's mean seeds the gradient's draws, to this many parts in a deviation: finely enough
# for two keys to differ, and coarsely enough for rounding to change nothing.
_SEED_RESOLUTION = 1e4


class Chosen(NamedTuple):
    """A gradient, and what it cost."""

    gradient: Gradient
    calls: Any
    gradient_calls: Any
    starved: Any
    """Whether an estimator was wanted that the budget did not allow."""


@recipe
def best_gradient(
    parameters: Parameters, failures: FailureSample, log_pf: jax.Array, cov: jax.Array, plan: Plan
) -> Chosen:
    """The gradient of a sampled log pf; NaN for a parameter that no estimator could serve."""
    resolution = Resolution.of(log_pf, cov, plan.sizes.kept)
    speed = speed_by_size(parameters.values, resolution)
    best = Gradient.unknown(parameters.size, plan.batches)
    if plan.by_score is not None:
        sums = score_batches(plan.by_score, failures, plan.batches)
        best, speed = by_score(sums, plan.has_score, resolution, speed)
    none = np.zeros((), jnp.result_type(int))
    chosen = Chosen(best, none, none, np.False_)
    by_paths = plan.by_paths
    if by_paths is None:
        return chosen
    wanted = _imprecise(best, cov, plan.has_paths, plan.moves_steps)
    needed = peek(_is_needed(wanted, log_pf))
    affordable = plan.sizes.calls(parameters.size) <= peek(plan.calls)

    def with_calls(chosen: Chosen) -> Chosen:
        path_key, chain_key = split(_key_from(failures))
        own_speed = _among(speed, plan.has_paths, by_paths.size)
        found = pathwise_gradient(
            path_key, by_paths, failures, resolution, own_speed, plan.sizes, plan.batches
        )
        offered = _offered(found.gradient, plan.has_paths, wanted, plan.moves_steps)
        chosen = _with(chosen, offered, found.calls, found.gradient_calls)
        if not plan.takes_differences:
            return chosen
        pending = _pending(chosen.gradient, offered, wanted, cov)
        return _with_differences(chain_key, chosen, pending, parameters, found, speed, plan)

    return when(needed & affordable, with_calls, chosen._replace(starved=needed & ~affordable))


def _with_differences(
    key: jax.Array,
    chosen: Chosen,
    pending: jax.Array,
    parameters: Parameters,
    pathwise: Pathwise,
    speed: jax.Array,
    plan: Plan,
) -> Chosen:
    """The gradient once the ``pending`` parameters have been taken one by one."""
    for_chains = differences.CHAIN_BATCHES * plan.sizes.ends
    for_each = differences.PARAMETER_BATCHES * plan.sizes.ends
    room = (peek(plan.calls) - peek(chosen.calls) - for_chains) // for_each
    order, count, starved = peek(_queue(chosen.gradient, pending, room))

    def take_all(chosen: Chosen) -> Chosen:
        chains = differences.run_chains(
            key, parameters.limit_state, pathwise.sample, pathwise.partition
        )

        def take_next(state: tuple[Any, Chosen]) -> tuple[Any, Chosen]:
            number, chosen = state
            index = _entry(order, number)
            found = differences.difference_gradient(parameters, index, chains, speed, plan.batches)
            return number + np.int32(1), _with(chosen, found, np.int32(for_each), np.int32(0))

        start = np.int32(0), chosen._replace(calls=peek(chosen.calls) + for_chains)
        return while_loop(lambda state: state[0] < count, take_next, start)[1]

    return when(count > 0, take_all, chosen._replace(starved=starved))


@compiled
def speed_by_size(values: jax.Array, resolution: Resolution) -> jax.Array:
    """For want of better: as if each parameter were in proportion to a mode's distance."""
    return resolution.beta / jnp.where(values == 0, 1.0, jnp.abs(values))


@compiled
def by_score(
    sums: Batches, flags: ArrayLike, resolution: Resolution, speed: jax.Array
) -> tuple[Gradient, jax.Array]:
    """The score's estimate; and the speeds, for which the score's own scatter is a better guess."""
    flags = jnp.asarray(flags)
    own_speed = _among(speed, flags, sums.totals.shape[1])
    gradient = _placed(Gradient.of(sums, resolution, own_speed), flags)
    scatter = gradient.error / jnp.sqrt(resolution.share)
    return gradient, jnp.where(jnp.isfinite(scatter), scatter, speed)


@compiled
def _among(entries: jax.Array, flags: jax.Array, count: int) -> jax.Array:
    return entries if count == len(flags) else entries[jnp.argsort(~flags)[:count]]


def _placed(gradient: Gradient, flags: jax.Array) -> Gradient:
    """The gradient in the flagged parameters, as one in all."""
    if len(gradient.value) == len(flags):
        return gradient
    return jax.tree.map(lambda part: part[..., jnp.cumsum(flags) - 1], gradient).where(flags)


@compiled
def _imprecise(
    gradient: Gradient, cov: jax.Array, flags: jax.Array, stepping: jax.Array
) -> jax.Array:
    """The flagged parameters that calls could help. For one that moves a step, few could."""
    tolerance = jnp.where(stepping, _DIFFERENCE_ERROR, PATHWISE_ERROR)
    return flags & ~gradient.is_precise(tolerance, cov)


@compiled
def _is_needed(wanted: jax.Array, log_pf: jax.Array) -> jax.Array:
    return wanted.any() & jnp.isfinite(log_pf)


@compiled
def _key_from(failures: FailureSample) -> jax.Array:
    """A finished result has no key, and one fixed key would make the same error every time."""
    mean = failures.weights @ failures.u.sum(axis=1)
    return jax.random.key(jnp.round(_SEED_RESOLUTION * mean).astype(jnp.int32))


@compiled
def _offered(
    pathwise: Gradient, flags: jax.Array, wanted: jax.Array, stepping: jax.Array
) -> Gradient:
    return _placed(pathwise, flags).where(wanted & ~stepping)


@compiled
def _with(chosen: Chosen, other: Gradient, calls: ArrayLike, gradient_calls: ArrayLike) -> Chosen:
    return chosen._replace(
        gradient=chosen.gradient.or_better(other),
        calls=chosen.calls + calls,
        gradient_calls=chosen.gradient_calls + gradient_calls,
    )


@compiled
def _pending(best: Gradient, pathwise: Gradient, wanted: jax.Array, cov: jax.Array) -> jax.Array:
    return wanted & jnp.isinf(pathwise.error) & ~best.is_precise(_DIFFERENCE_ERROR, cov)


@compiled
def _queue(best: Gradient, pending: jax.Array, room: jax.Array) -> tuple[jax.Array, ...]:
    """The parameters to take, how many they are, and whether some are left with no estimate.

    Those with no estimate come first. The others are taken only if there is room for all.
    """
    lacking = pending & jnp.isinf(best.error)
    count = jnp.where(pending.sum() <= room, pending.sum(), jnp.clip(room, 0, lacking.sum()))
    return jnp.lexsort((~pending, ~lacking)), count, count < lacking.sum()


@compiled
def _entry(entries: jax.Array, index: jax.Array) -> jax.Array:
    return entries[index]

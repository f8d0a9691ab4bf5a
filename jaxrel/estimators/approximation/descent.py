"""One safeguarded HL-RF search for a nearest point of a cut set.

The step goes to the nearest point of the linearised components (Hasofer and Lind, Rackwitz and
Fiessler). Near the limit state a BFGS metric corrects it for curvature, which makes the search
sequential quadratic programming, and a merit function decides whether to shorten it. Every value
of g is divided by the length of its gradient, so the scale of g plays no part.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.estimators.approximation.geometry import generic_directions, multipliers
from jaxrel.estimators.approximation.slopes import Cut, Slopes, is_single_precision
from jaxrel.estimators.simulation.chains import repeat
from jaxrel.gradients.autodiff import length, unit
from jaxrel.result import Tally
from jaxrel.status import Status

REACH = 38.0
"""Past this distance a probability underflows in float64."""
KNOWN = -2
"""How a search ends when it comes upon a design point that was found before."""

_RUNNING = -1
_LONGEST_STEP = 6.0
_SHORT_STEP = 0.3
_LARGEST_GAP = 1e4
_KICKS = 12
_REJECTIONS = 12
_ROUNDS_TO_GIVE_UP = 30


class Limits(NamedTuple):
    """When a search stops, and the step of its finite differences."""

    max_iterations: Any
    max_calls: Any
    tolerance: Any = None
    step: Any = None


class Tangent(NamedTuple):
    """A cut set's components, linearised at ``u``."""

    u: jax.Array
    normals: jax.Array
    """Unit vectors, one a row, that point across the limit state and away from the origin."""
    gaps: jax.Array
    """The distance still to go along each normal."""
    scales: jax.Array
    multipliers: jax.Array
    """The nearest point of the linearised cut set is Σ multipliers · normals."""

    @property
    def target(self) -> jax.Array:
        """Where a plain HL-RF step leads."""
        return self.multipliers @ self.normals


class Sighting(NamedTuple):
    """A point, and its distance from the origin: infinite while there is none."""

    u: jax.Array
    distance: jax.Array

    @classmethod
    def none(cls, dim: int) -> "Sighting":
        """No point yet."""
        return cls(jnp.zeros(dim), jnp.asarray(jnp.inf, float))

    def nearer(self, u: jax.Array, counts: Any) -> "Sighting":
        """Whichever is nearer the origin: this one, or ``u`` if it ``counts``."""
        distance = jnp.linalg.norm(u)
        return choose(counts & (distance < self.distance), Sighting(u, distance), self)


class Descent(NamedTuple):
    """A search, under way or ended."""

    code: jax.Array
    tangent: Tangent
    crossed: Sighting
    """The nearest point seen on the far side of the limit state."""
    undefined: Sighting
    """The nearest point at which g gave NaN."""
    tally: Tally
    trial: jax.Array
    fresh: jax.Array
    """The trial is taken as it comes, for there is nothing to compare it with."""
    direction: jax.Array
    pull: jax.Array
    """The multipliers that go with ``direction``."""
    fraction: jax.Array
    metric: jax.Array
    """The inverse Hessian of the Lagrangian."""
    central: jax.Array
    varied: jax.Array
    rounds: jax.Array
    rejections: jax.Array


def choose(condition: Any, chosen: Any, other: Any) -> Any:
    """One of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def tangent_at(u: jax.Array, values: jax.Array, gradients: jax.Array, cut: Cut) -> Tangent:
    """The linearisation of components whose values are positive on the origin's side."""
    scales = jnp.maximum(length(gradients), jnp.abs(values) / _LARGEST_GAP)
    scales = jnp.where(scales == 0, 1.0, scales)
    normals = jnp.where(cut.present[:, None], -unit(gradients), 0.0)
    gaps = jnp.where(cut.present, values / scales, -_LARGEST_GAP)
    pull = multipliers(normals @ normals.T, gaps + normals @ u, cut.present)
    return Tangent(u, normals, gaps, scales, pull)


def default_tolerance(slopes: Slopes) -> float:
    """What the precision of the gradients allows; the error of β is about its square."""
    if slopes.exact:
        return 3e-4 if is_single_precision() else 1e-7
    return 3e-3 if is_single_precision() else 1e-3


def descend(
    slopes: Slopes,
    cut: Cut,
    at_origin: jax.Array,
    side: jax.Array,
    start: jax.Array,
    is_known: Callable[[jax.Array], jax.Array],
    limits: Limits,
    tally: Tally,
) -> Descent:
    """Search from ``start`` for the nearest point where every ``side`` · component is at most 0."""
    dim, size = len(start), len(cut.members)
    tolerance = default_tolerance(slopes) if limits.tolerance is None else limits.tolerance
    nan_value = -jnp.inf if slopes.limit_state.on_nan == "fail" else jnp.inf

    def advance(old: Descent) -> Descent:
        u = old.trial
        if slopes.exact:
            values, gradients, tally = slopes.linearise(u, cut, old.tally)
        else:
            values, tally = slopes.values(u, cut, old.tally, wanted=u.any())
            values = jnp.where(u.any(), values, at_origin)
        missing = jnp.isnan(values)
        tally = tally.record_nan(u[None], missing.any()[None], halt=False)
        taken = jnp.isfinite(values).all() & (old.fresh | _improves(old, side * values, cut))
        if not slopes.exact:
            gradients, tally = slopes.differences(u, values, cut, tally, taken, old.central)
        new = tangent_at(u, side * values, side * gradients, cut)
        sloped = new.normals.any(axis=1)
        taken &= jnp.isfinite(gradients).all() & sloped.any() & (sloped | (new.gaps <= 0)).all()

        beyond = side * jnp.where(missing, nan_value, values) <= 0
        if slopes.limit_state.on_nan == "error":
            beyond &= ~missing
        state = old._replace(
            crossed=old.crossed.nearer(u, beyond.all()),
            undefined=old.undefined.nearer(u, missing.any()),
            varied=old.varied | (values != at_origin).any(),
            tally=tally,
            rounds=old.rounds + 1,
        )
        retreat = choose(old.fresh, _kick(state, start), _shorten(state, slopes))
        state = choose(taken, _aim(state, new, cut), retreat)
        arrived = jnp.linalg.norm(new.target - u) <= tolerance * jnp.maximum(jnp.linalg.norm(u), 1)
        code = jnp.select(
            [taken & is_known(u), taken & arrived],
            [KNOWN, Status.CONVERGED.value],
            _trouble(state, limits, slopes),
        )
        return state._replace(code=code)

    zero, none = jnp.zeros((), int), Sighting.none(dim)
    affordable = tally.calls + slopes.cost <= limits.max_calls
    first = Descent(
        code=zero + jnp.where(affordable, _RUNNING, Status.SEARCH_FAILED.value),
        tangent=Tangent(
            start, jnp.zeros((size, dim)), jnp.ones(size), jnp.ones(size), jnp.zeros(size)
        ),
        crossed=none,
        undefined=none,
        tally=tally,
        trial=start,
        fresh=jnp.array(True),
        direction=jnp.zeros(dim),
        pull=jnp.zeros(size),
        fraction=jnp.ones(()),
        metric=jnp.eye(dim),
        central=jnp.array(False),
        varied=jnp.array(False),
        rounds=zero,
        rejections=zero,
    )
    return repeat(slopes.limit_state, lambda state: state.code == _RUNNING, advance, first)


def _improves(state: Descent, values: jax.Array, cut: Cut) -> jax.Array:
    """Whether the trial lowers ½|u|² plus a penalty on what is left of the gaps."""
    here, step = state.tangent, state.trial - state.tangent.u
    gaps = jnp.where(cut.present, values / here.scales, -_LARGEST_GAP)
    growth = here.u @ step + step @ step / 2
    penalty = 2 * jnp.maximum(state.pull.max(), jnp.linalg.norm(here.u))
    before, after = jnp.maximum(here.gaps, 0), jnp.maximum(gaps, 0)
    promised = here.u @ step - state.fraction * penalty * before.sum()
    sufficient = growth + penalty * (after - before).sum() <= 1e-4 * promised

    # That penalty refuses good steps along a curved surface; the augmented Lagrangian does not.
    held = state.pull > 0
    squares = jnp.where(held, gaps**2 - here.gaps**2, after**2 - before**2)
    change = growth + jnp.where(held, state.pull * (gaps - here.gaps), 0).sum() + squares.sum()
    noise = 100 * jnp.finfo(step.dtype).eps * (1 + here.u @ here.u)
    return sufficient | ((step @ step < _SHORT_STEP**2) & (change <= noise))


def _aim(state: Descent, new: Tangent, cut: Cut) -> Descent:
    """Stand at the trial, and choose the next step."""
    near = jnp.where(new.multipliers > 0, jnp.abs(new.gaps), 0).max() < 1
    learn = ~state.fresh & near & (jnp.linalg.norm(new.u - state.tangent.u) < 2)
    metric = jnp.where(learn, _bfgs(state, new), jnp.eye(len(new.u)))
    bent = new.normals @ metric
    pull = multipliers(bent @ new.normals.T, new.gaps + bent @ new.u, cut.present)
    direction = pull @ bent - metric @ new.u
    fraction = jnp.minimum(1, _LONGEST_STEP / jnp.linalg.norm(direction))
    return state._replace(
        tangent=new,
        trial=new.u + fraction * direction,
        fresh=jnp.array(False),
        direction=direction,
        pull=pull,
        fraction=fraction,
        metric=metric,
        rejections=jnp.zeros_like(state.rejections),
    )


def _bfgs(state: Descent, new: Tangent) -> jax.Array:
    """The metric after the last step, with Powell's damping to keep it positive definite."""
    old = state.tangent
    step = new.u - old.u
    turn = new.normals - old.normals * (old.scales / new.scales)[:, None]
    change = step - new.multipliers @ turn
    expected = state.fraction * (state.pull @ old.normals - old.u)
    measured, assumed = step @ change, step @ expected
    share = jnp.where(measured < 0.2 * assumed, 0.8 * assumed / (assumed - measured), 1.0)
    change = share * change + (1 - share) * expected
    inverse, image = 1 / (step @ change), state.metric @ change
    cross = inverse * jnp.outer(step, image)
    weight = inverse * (1 + inverse * (change @ image))
    updated = state.metric - cross - cross.T + weight * jnp.outer(step, step)
    return jnp.where((inverse > 0) & jnp.isfinite(weight), updated, state.metric)


def _shorten(state: Descent, slopes: Slopes) -> Descent:
    fraction = state.fraction * jnp.where(state.rejections < 2, 0.5, 0.25)
    shorter = state._replace(
        trial=state.tangent.u + fraction * state.direction,
        fraction=fraction,
        rejections=state.rejections + 1,
    )
    if slopes.exact:
        return shorter
    # Even a short step fails when one-sided differences point the wrong way.
    misled = ~state.central & (jnp.linalg.norm(fraction * state.direction) < 10 * slopes.step)
    again = state._replace(
        trial=state.tangent.u,
        fresh=jnp.array(True),
        central=jnp.array(True),
        rejections=jnp.zeros_like(state.rejections),
    )
    return choose(misled, again, shorter)


def _kick(state: Descent, start: jax.Array) -> Descent:
    """With no slope to follow, try points ever further from the start, in opposite pairs."""
    pair, second = jnp.divmod(state.rejections, 2)
    direction = generic_directions(_KICKS // 2 + 1, len(start))[pair]
    trial = start + (1 - 2 * second) * 0.5 * 1.6**pair * direction
    return state._replace(trial=trial, rejections=state.rejections + 1)


def _trouble(state: Descent, limits: Limits, slopes: Slopes) -> jax.Array:
    """Why a search that has not arrived must end, if it must."""
    here = state.tangent
    flat = state.fresh & (state.rejections > _KICKS)
    stuck = ~state.fresh & (state.rejections > _REJECTIONS)
    spent = state.rounds >= limits.max_iterations
    spent |= state.tally.halted | (state.tally.calls + slopes.cost > limits.max_calls)
    gone = jnp.linalg.norm(here.u) > REACH
    # Components that cannot fail together have huge multipliers, but no far target.
    remote = (jnp.linalg.norm(here.target) > REACH) | (here.multipliers.max() > _LARGEST_GAP)
    hopeless = remote & (gone | stuck | (spent & (state.rounds >= _ROUNDS_TO_GIVE_UP)))
    unseen = state.crossed.distance > REACH
    return jnp.select(
        [unseen & (hopeless | (flat & ~state.varied)), flat, stuck | spent | (gone & remote)],
        [Status.NO_FAILURE.value, Status.STALLED.value, Status.SEARCH_FAILED.value],
        _RUNNING,
    )

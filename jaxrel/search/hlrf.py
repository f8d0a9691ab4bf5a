"""One safeguarded HL-RF search for a nearest point of a cut set.

The step goes to the nearest point of the linearised components (Hasofer and Lind, Rackwitz and
Fiessler). Near the limit state a BFGS metric corrects it for curvature, which makes the search
sequential quadratic programming, and a merit function decides whether to shorten it. Every value
of g is divided by the length of its gradient, so the scale of g plays no part.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxrel import options
from jaxrel.gradients.autodiff import length, unit
from jaxrel.runtime.loops import when, while_loop
from jaxrel.runtime.namespace import branch, choose, xp
from jaxrel.search.design_points import REACH
from jaxrel.search.geometry import (
    generic_directions,
    is_single_precision,
    multipliers,
    rounding_error,
)
from jaxrel.search.metric import Metric
from jaxrel.search.slopes import Slopes
from jaxrel.status import Status

MAX_ITERATIONS = 100
KNOWN = -2
"""How a search ends when it comes upon a design point that was found before."""

_RUNNING = -1
_LONGEST_STEP = 6.0
"""Few tangent planes are any guide further away than this."""
_LARGEST_GAP = 1e4
"""Stands for a limit state out of all reach, and squares without overflow in float32."""
_NEAR = 0.02
"""However loose the tolerance, β is read off no plane further away than this and the noise."""
_STRAY = 1.0
"""Further from a curved limit state, steps zigzag across its axis."""
_RETREATS = 12
"""So many shorten a step 4 million times, or kick a start 8 deviations away."""
_ROUNDS_TO_GIVE_UP = 30


class Limits(NamedTuple):
    """When a search stops. They are floats so that other values compile nothing."""

    max_iterations: float = float(MAX_ITERATIONS)
    tolerance: float | None = None
    stays_near: bool = False
    """For a start on the limit state: no step may leave it far, and each one teaches the metric."""

    @classmethod
    def read(cls, max_iterations: Any, tolerance: Any) -> "Limits":
        """The user's options, checked."""
        rounds = options.count("max_iterations", max_iterations, most=100_000)
        return cls(
            float(rounds), None if tolerance is None else options.fraction("tolerance", tolerance)
        )


class Cut(NamedTuple):
    """A cut set, whose limit state is crossed where ``side`` times each member is at most 0."""

    members: Any
    present: Any
    side: Any
    """−1 if the origin fails: the design point is then the nearest safe point."""

    def margin(self, values: Any, on_nan: str) -> Any:
        """From every component's value, one that is at most 0 across the limit state."""
        own = self.side * values[..., self.members]
        undefined = {"fail": -self.side, "safe": self.side}.get(on_nan, 1.0) * xp.inf
        return xp.where(xp.isnan(own), undefined, own).max(axis=-1)


class Tangent(NamedTuple):
    """A cut set's components, linearised at ``u``."""

    u: Any
    normals: Any
    """Unit vectors, one a row, that point across the limit state and away from the origin."""
    gaps: Any
    """The distance still to go along each normal."""
    scales: Any
    multipliers: Any
    target: Any
    """Σ multipliers · normals: the nearest point of the linearised cut set."""

    @classmethod
    def at(cls, u: Any, values: Any, gradients: Any, cut: Cut) -> "Tangent":
        """From the members' values and gradients."""
        scales = xp.maximum(length(gradients), abs(values) / _LARGEST_GAP)
        scales = xp.where(scales == 0, 1.0, scales)
        normals = xp.where(cut.present[:, None], -cut.side * unit(gradients), 0.0)
        gaps = xp.where(cut.present, cut.side * values / scales, -_LARGEST_GAP)
        pull = multipliers(normals @ normals.T, gaps + normals @ u, cut.present)
        return cls(u, normals, gaps, scales, pull, pull @ normals)

    @property
    def gap(self) -> Any:
        """The distance to the furthest plane that passes through the target."""
        return xp.where(self.multipliers > 0, abs(self.gaps), 0).max()

    @property
    def residual(self) -> Any:
        """The length of a plain HL-RF step, relative to β or 1. β errs by about its square."""
        return xp.linalg.norm(self.target - self.u) / xp.maximum(xp.linalg.norm(self.u), 1)


class Sighting(NamedTuple):
    """A point, and its distance from the origin: infinite while there is none."""

    u: Any
    distance: Any

    @classmethod
    def none(cls, *shape: int) -> "Sighting":
        """No point yet; the last of ``shape`` is the dimension."""
        return cls(xp.zeros(shape), xp.full(shape[:-1], xp.inf, float))

    def nearer(self, u: Any, counts: Any) -> "Sighting":
        """Whichever is nearer the origin: this one, or ``u`` if it ``counts``."""
        distance = xp.linalg.norm(u)
        return choose(counts & (distance < self.distance), Sighting(u, distance), self)


class Descent(NamedTuple):
    """A search, under way or ended."""

    code: Any
    tangent: Tangent
    crossed: Sighting
    """The nearest point seen on the far side of the limit state."""
    undefined: Sighting
    """The nearest point at which g gave NaN."""
    trial: Any
    direction: Any
    pull: Any
    """The multipliers that go with ``direction``."""
    fraction: Any
    metric: Metric
    """The inverse Hessian of the Lagrangian."""
    fresh: Any
    """The trial is taken as it comes, for there is nothing to compare it with."""
    varied: Any
    rounds: Any
    retreats: Any
    stumbles: Any
    """Refused steps under 0.01, which mark a corner or the limit of g's digits."""


def descend(
    slopes: Slopes, cut: Cut, at_origin: Any, start: Any, is_known: Callable, limits: Limits
) -> tuple[Descent, Slopes]:
    """Search from ``start`` for the nearest point across the limit state."""
    dim, size = len(start), len(cut.members)

    def iterate(both: tuple[Descent, Slopes]) -> tuple[Descent, Slopes]:
        old, slopes = both
        u, gradients = old.trial, xp.zeros((size, dim))
        if slopes.exact:
            values, gradients, slopes = slopes.linearise(u, cut.members)
        else:
            values, slopes = slopes.values(u[None], u.any()[None])
            values = xp.where(u.any(), values[0], at_origin)
        own = values[cut.members]
        taken = xp.isfinite(own).all() & (old.fresh | _improves(old, own, cut, slopes.noise))
        if limits.stays_near:
            left = (own / old.tangent.scales).max()
            taken &= old.fresh | (left < xp.maximum(old.tangent.gaps.max(), _STRAY))
        if not slopes.exact:
            # The gradient is checked where a search may end, and where it begins or falters.
            near = xp.where(slopes.noise > 0, _NEAR + 10 * slopes.noise, 0.003)
            check = (abs(own) < near * old.tangent.scales).any()
            check |= (old.fresh | (old.retreats > 0)) & (slopes.noise == 0)
            where = u, values, cut.members, check
            gradients, slopes = when(taken, lambda s: s[1].differences(*where), (gradients, slopes))
        new, missing = Tangent.at(u, own, gradients, cut), xp.isnan(own).any()
        sloped = new.normals.any(axis=1)
        taken &= xp.isfinite(gradients).all() & sloped.any() & (sloped | (new.gaps <= 0)).all()
        state = old._replace(
            crossed=old.crossed.nearer(u, cut.margin(values, slopes.G.limit_state.on_nan) <= 0),
            undefined=old.undefined.nearer(u, missing),
            varied=old.varied | (own != at_origin[cut.members]).any(),
            rounds=old.rounds + 1,
        )
        state = branch(taken, lambda: _aim(state, new, cut, limits), lambda: _retreat(state, start))
        arrived, noise = _has_arrived(state, cut, slopes, limits)
        tally = slopes.G.tally._replace(nans=slopes.G.tally.nans + missing)
        slopes = slopes.replace(G=slopes.G.with_tally(tally), noise=noise)
        code = choose(arrived, Status.CONVERGED.value, _trouble(state, slopes, limits))
        return state._replace(code=choose(taken & is_known(new), KNOWN, code)), slopes

    zero, none, ones, nowhere = xp.zeros((), int), Sighting.none(dim), xp.ones(size), xp.zeros(dim)
    code = zero + xp.where(slopes.affords(), _RUNNING, Status.SEARCH_FAILED.value)
    flat = Tangent(start, xp.zeros((size, dim)), ones, ones, 0 * ones, nowhere)
    step = start, nowhere, 0 * ones, xp.ones(()), Metric.identity(dim)
    first = Descent(code, flat, none, none, *step, zero == 0, zero != 0, zero, zero, zero)
    return while_loop(lambda both: both[0].code == _RUNNING, iterate, (first, slopes))


def _improves(state: Descent, values: Any, cut: Cut, noise: Any) -> Any:
    """Whether the trial lowers ½|u|² plus a penalty on what is left of the gaps."""
    here, step = state.tangent, state.trial - state.tangent.u
    gaps = xp.where(cut.present, cut.side * values / here.scales, -_LARGEST_GAP)
    growth = here.u @ step + step @ step / 2
    penalty = 2 * xp.maximum(state.pull.max(), xp.linalg.norm(here.u))
    before, after = xp.maximum(here.gaps, 0), xp.maximum(gaps, 0)
    promised = here.u @ step - state.fraction * penalty * before.sum()
    sufficient = growth + penalty * (after - before).sum() <= 1e-4 * promised

    # That penalty refuses good short steps on a curved surface; the augmented Lagrangian does not.
    held = state.pull > 0
    squares = xp.where(held, gaps**2 - here.gaps**2, after**2 - before**2)
    change = growth + xp.where(held, state.pull * (gaps - here.gaps), 0).sum() + squares.sum()
    unseen = rounding_error() * (1 + here.u @ here.u) + 2 * penalty * noise
    return sufficient | ((step @ step < 0.3**2) & (change <= unseen))


def _aim(state: Descent, new: Tangent, cut: Cut, limits: Limits) -> Descent:
    """Stand at the trial, and choose the next step."""
    local = (new.gap < 1) & (xp.linalg.norm(new.u - state.tangent.u) < 2)
    learn = ~state.fresh & (local | limits.stays_near) & ~state.metric.is_full
    metric = branch(learn, lambda: _bfgs(state, new), lambda: Metric.identity(len(new.u)))
    bent = metric.times(new.normals)
    pull = multipliers(bent @ new.normals.T, new.gaps + bent @ new.u, cut.present)
    direction = pull @ bent - metric.times(new.u)
    fraction = xp.minimum(1, _LONGEST_STEP / xp.linalg.norm(direction))
    state = state._replace(tangent=new, direction=direction, pull=pull, fraction=fraction)
    trial, no = new.u + fraction * direction, xp.array(False)
    return state._replace(trial=trial, metric=metric, fresh=no, retreats=0 * state.retreats)


def _bfgs(state: Descent, new: Tangent) -> Metric:
    """The metric after the last step, with Powell's damping to keep it positive definite."""
    old = state.tangent
    step = new.u - old.u
    turn = new.normals - old.normals * (old.scales / new.scales)[:, None]
    change = step - new.multipliers @ turn
    expected = state.fraction * (state.pull @ old.normals - old.u)
    measured, assumed = step @ change, step @ expected
    share = xp.where(measured < 0.2 * assumed, 0.8 * assumed / (assumed - measured), 1.0)
    change = share * change + (1 - share) * expected
    inverse, image = 1 / (step @ change), state.metric.times(change)
    weight = inverse * (1 + inverse * (change @ image))
    updated = state.metric.plus(step, weight * step / 2 - inverse * image)
    return choose((inverse > 0) & xp.isfinite(weight), updated, state.metric)


def _retreat(state: Descent, start: Any) -> Descent:
    """Shorten the step; with no slope yet, try points ever further from the start, in pairs."""
    pair, second = xp.divmod(state.retreats, 2)
    kick = (1 - 2 * second) * 0.5 * 1.6**pair * generic_directions(7, len(start))[pair]
    fraction = state.fraction * xp.where(state.retreats < 2, 0.5, 0.25)
    step = fraction * state.direction
    return state._replace(
        trial=xp.where(state.fresh, start + kick, state.tangent.u + step),
        fraction=fraction,
        retreats=state.retreats + 1,
        stumbles=state.stumbles + (~state.fresh & (xp.linalg.norm(step) < 0.01)),
    )


def _has_arrived(state: Descent, cut: Cut, slopes: Slopes, limits: Limits) -> tuple[Any, Any]:
    """Whether the search is as near the design point as g's digits allow, and the noise there."""
    here, binding = state.tangent, state.tangent.gaps >= state.tangent.gaps.max() - 1
    noise = xp.where(binding, slopes.scatter[cut.members] / here.scales, 0).max()
    noise = xp.where(state.fresh, slopes.noise, noise)
    if limits.tolerance is not None:
        return ~state.fresh & (here.residual <= limits.tolerance), noise
    single, double = (3e-4, 1e-7) if slopes.exact else (3e-3, 1e-3)
    finest = single if is_single_precision() else double
    tolerance = xp.clip(3 * slopes.angle_error(noise), finest, 0.3)
    # Noise too faint for the check, or in an exact gradient, shows only as a search that stalls.
    stalled = state.stumbles >= (8 if slopes.exact else 2)
    # A slope that grows without bound also closes the gap, so g must have changed its sign here.
    stalled &= state.crossed.distance < xp.linalg.norm(here.u) + 0.02
    tolerance += xp.where(stalled, 0.03, 0.0)
    arrived = ~state.fresh & (here.residual <= tolerance) & (here.gap < _NEAR + 10 * noise)
    faint = arrived & stalled & slopes.exact
    return arrived, xp.where(faint, here.residual / len(here.u) ** 0.5, noise)


def _trouble(state: Descent, slopes: Slopes, limits: Limits) -> Any:
    """Why a search that has not arrived must end, if it must."""
    here, exhausted = state.tangent, state.retreats > _RETREATS
    flat, stuck = exhausted & state.fresh, exhausted & ~state.fresh
    spent = (state.rounds >= limits.max_iterations) | ~slopes.affords()
    gone = xp.linalg.norm(here.u) > REACH
    # Components that cannot fail together have huge multipliers, but no far target.
    remote = (xp.linalg.norm(here.target) > REACH) | (here.multipliers.max() > _LARGEST_GAP)
    hopeless = remote & (gone | stuck | (spent & (state.rounds >= _ROUNDS_TO_GIVE_UP)))
    unseen = (state.crossed.distance > REACH) & (hopeless | (flat & ~state.varied))
    code = choose(stuck | spent | (gone & remote), Status.SEARCH_FAILED.value, _RUNNING)
    return choose(unseen, Status.NO_FAILURE.value, choose(flat, Status.STALLED.value, code))

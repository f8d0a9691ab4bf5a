"""Choose the kriging model of one output of a growing design.

A fit first nudges the last model's length scales. When the design has grown enough it also tries
a list of changes, one at a time, and keeps each that lowers the leave-one-out loss.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxrel.inputs import Inputs
from jaxrel.runtime.loops import for_each_choice, step_if
from jaxrel.runtime.namespace import choose, is_on_host, off_host, outside, put, xp
from jaxrel.sampling.population import take
from jaxrel.surrogates import process, warps
from jaxrel.surrogates.active_subspace import leading_directions, with_ridge, without_ridges
from jaxrel.surrogates.design import Design
from jaxrel.surrogates.fitted import describe
from jaxrel.surrogates.kernels import read_kernel
from jaxrel.surrogates.likelihood import Criterion, ridges_of
from jaxrel.surrogates.limit_state import Regression
from jaxrel.surrogates.local_errors import LocalErrors
from jaxrel.surrogates.max_affine import Planes
from jaxrel.surrogates.observations import Observations, capacity_for
from jaxrel.surrogates.pck import SparseChaos
from jaxrel.surrogates.polynomials import orthonormal
from jaxrel.surrogates.process import Fit, LeaveOneOut, Search
from jaxrel.surrogates.trends import GivenTrend, read_trend
from jaxrel.surrogates.warps import IDENTITY, Warp

SPARE_RUNS = 4
"""A trend needs this many runs beyond its terms, or leave-one-out says nothing."""

# Steps of the search for length scales: from the last fit, from afar, and to turn a new ridge.
_NUDGE, _COLD, _TURN = 8, 20, 40
# Normal variables; physical ones; and physical ones but for the lognormals.
_SPACES = 3
# The runs that were chosen last, which lie where the doubt was greatest.
_LATEST = 8


class Candidate(NamedTuple):
    """A fitted model, with what it was fitted in."""

    fit: Any
    space: Any
    """For each variable, whether it takes the physical value or the standard normal one."""
    warp: Warp
    loss: Any
    """The leave-one-out loss in the units of g, so that warps can be compared."""


class Chosen(NamedTuple):
    """The model of one output, and what its next fit needs to know."""

    typical: Any
    """The size of a value that is not near the limit state; None if that is not at 0."""
    floor: Any
    """A deviation that is negligible beside that."""
    model: Any = None
    left_out: Any = None
    """A `LeftOut`."""
    doubt: Any = np.inf
    """The variance of the mean at the latest runs, over the nugget's."""
    best: Any = None
    reviewed_at: Any = 0
    tuned_at: Any = 0
    """The sizes of the design when the choices, and the length scales, were last sought."""
    retry_at: Any = None
    """For each space, the size from which it is tried again."""

    def to_be_reviewed(self) -> "Chosen":
        return self._replace(
            reviewed_at=xp.minimum(self.reviewed_at, 1), retry_at=xp.zeros(_SPACES, int)
        )


class _Change(NamedTuple):
    is_tried: Any
    space: Any
    warp: Warp
    search: Search


class _Review(NamedTuple):
    best: Candidate
    losses: Any
    """The least that each space has reached."""


class ModelSelection:
    """The fits of an `AutomaticKriging` to runs of these inputs."""

    def __init__(self, choices: Any, inputs: Inputs) -> None:
        self.choices, self._inputs = choices, inputs
        self._kernel, self._trend = off_host(read_kernel, choices.kernel), choices.trend
        self._variables = choices.variables
        if not isinstance(self._trend, SparseChaos):
            self._trend = off_host(read_trend, self._trend, inputs.dim)
        if isinstance(self._trend, GivenTrend):
            self._settle("physical", "a trend of your own is a function of physical values")
        if isinstance(self._trend, SparseChaos) and not inputs.independent:
            self._settle("normal", "polynomial chaos needs independent variables")
        # Among two variables, a length scale for each does as well.
        self._ridges = min(choices.ridges, inputs.dim - 1) * (choices.rotate and inputs.dim > 2)
        # Runs crowd on the limit state, so the nugget is larger than that of a fit by hand.
        nugget = max(process.least_nugget(), 1e-10)
        self._criterion = Criterion(
            nugget=nugget,
            noisy=np.bool(choices.noisy),
            restricted=np.True_,
            pooling=float(choices.pooling),
            tolerance=0.2,
            by_scoring=True,
        )
        self._polynomials = functools.cache(lambda space: off_host(orthonormal, inputs, space))

    def _settle(self, variables: str, reason: str) -> None:
        if self._variables not in ("auto", variables):
            raise ValueError(f"variables must be {variables!r} or 'auto': {reason}")
        self._variables = variables

    @property
    def least_runs(self) -> int:
        """The runs that its trend needs."""
        sparse = isinstance(self._trend, SparseChaos)
        return SPARE_RUNS + (1 if sparse else self._trend._size(self._inputs.dim))

    def start(self, typical: Any, floor: Any) -> Chosen:
        """The state before any fit."""
        return Chosen(typical, floor, retry_at=xp.zeros(_SPACES, int))

    def fit(self, last: Chosen, design: Design, y: Any, gradients: Any = None) -> Chosen:
        """The best model of the runs whose ``y`` is finite, and of their gradients in u."""
        rows = Observations.of(self._inputs, design.u, design.basic, y, gradients)
        n = xp.isfinite(y).sum()
        # Once planes have won, kriging rests until the design doubles.
        rests = last.model is not None and isinstance(last.model.model, Planes)
        if rests and n < 2 * last.reviewed_at and (planes := self._planes(last, design, y)):
            return planes

        has_grown = n >= self.choices.review_growth * last.reviewed_at
        reviews = has_grown | (last.best is not None and ~last.best.warp.suits(rows.y))
        extended = self._extended(last, rows) if is_on_host() and not reviews else None
        best = extended or self._train(rows, self._repeat(last, rows, reviews), last, reviews)
        state = last._replace(best=best, tuned_at=last.tuned_at if extended else n)
        state = step_if(reviews, lambda state: self._review(state, rows), state)
        state = self._with_kriging(state, rows, design.size)
        return (is_on_host() and self._planes(state, design, y)) or state

    def _repeat(self, last: Chosen, rows: Observations, reviews: Any) -> _Change:
        """The last model's choices, or the plainest ones."""
        cold = process.cold_search(self._inputs.dim, _COLD, self._ridges)
        plainest = _Change(True, self._spaces(rows)[0], IDENTITY, cold)
        if last.best is None:
            return plainest
        known = last.best
        search = choose(
            reviews, self._cold(known), process.warm_search(known.fit.process.hyper, _NUDGE)
        )
        warp = choose(known.warp.suits(rows.y), known.warp, IDENTITY)
        return choose(last.reviewed_at > 0, _Change(True, known.space, warp, search), plainest)

    def _cold(self, known: Candidate) -> Search:
        cold = process.cold_search(self._inputs.dim, _COLD, self._ridges)
        return cold._replace(starts=put(xp.asarray(cold.starts), 0, known.fit.process.hyper))

    def _extended(self, last: Chosen, rows: Observations) -> Candidate | None:
        """The last fit with the new runs, if they are too few to move its length scales."""
        n, (known, terms, _) = np.isfinite(rows.y).sum(), last.best.fit
        is_large = self.choices.tuning_rows < n < self.choices.tuning_growth * last.tuned_at
        if not is_large or rows.du is not None or len(rows.y) != len(known.weights):
            return None
        runs, was_used = rows.runs(last.best.space, last.best.warp), np.diag(known.whitener) != 0
        points = (runs.x - known.centre) / known.spread * np.exp(-known.hyper[: self._inputs.dim])
        # Once the design is full, new runs take the rows of old ones.
        if not np.allclose(points[was_used, 0], known.sites.points[was_used, 0], atol=1e-5):
            return None
        fitted, losses = outside(process.extend, known, np.int32(terms), runs, self._criterion)
        fit = Fit(fitted, terms, losses[terms - 1])
        return self._judged(fit, rows, last.best) if np.isfinite(fit.loss) else None

    def _review(self, state: Chosen, rows: Observations) -> Chosen:
        n, spaces = (xp.isfinite(rows.y) & xp.isnan(rows.slopes)).sum(), self._spaces(rows)
        changes = [
            lambda review, change=change: change(review.best)
            for change in self._changes(state, rows)
        ]

        def attempt(review: _Review, change: _Change) -> _Review:
            rival = self._train(rows, change, state, True)
            in_space = (spaces == change.space).all(axis=1)
            return _Review(
                choose(rival.loss < review.best.loss, rival, review.best),
                xp.where(in_space, xp.fmin(review.losses, rival.loss), review.losses),
            )

        def attempt_if_tried(review: _Review, change: _Change) -> _Review:
            return step_if(change.is_tried, lambda review: attempt(review, change), review)

        start = _Review(state.best, xp.full(len(spaces), xp.nan))
        best, losses = for_each_choice(changes, attempt_if_tried, start) if changes else start
        is_routed = (losses > best.loss + self.choices.rout) & (spaces != best.space).any(axis=1)
        retry_at = xp.where(is_routed, 2 * n, state.retry_at)
        return state._replace(best=best, reviewed_at=n, retry_at=retry_at)

    def _changes(self, state: Chosen, rows: Observations) -> list[Any]:
        """Each gives a model to try, from the best so far."""
        dim, spaces, first = self._inputs.dim, self._spaces(rows), state.best
        is_value = xp.isfinite(rows.y) & xp.isnan(rows.slopes)
        n, family = (
            is_value.sum(),
            warps.candidates(xp.where(is_value, rows.y, xp.nan), state.typical),
        )
        is_due = (n >= state.retry_at) | (spaces == first.space).all(axis=1)

        def is_new(index: int) -> Any:
            return is_due[index] & (spaces[:index] != spaces[index]).any(axis=1).all()

        def in_space(index: int, best: Candidate) -> _Change:
            is_other = is_new(index) & (spaces[index] != first.space).any()
            return _Change(is_other, spaces[index], first.warp, self._cold(best))

        def warped_to_a_plane(index: int, best: Candidate) -> _Change:
            precision = _off_a_plane(rows, spaces[index])
            warp = warps.likeliest(family, rows.y, rows.slopes, precision)
            is_fair = xp.isfinite(rows.y).sum() > dim + SPARE_RUNS
            is_tried = is_new(index) & is_fair & _differ(warp, first.warp)
            return _Change(is_tried, spaces[index], warp, self._cold(best))

        def warped_to_the_fit(best: Candidate) -> _Change:
            precision = best.fit.process.residual_precision()
            warp = warps.likeliest(family, rows.y, rows.slopes, precision)
            return _Change(_differ(warp, best.warp), best.space, warp, self._cold(best))

        def unwarped(best: Candidate) -> _Change:
            return _Change(best.warp.scale > 0, best.space, IDENTITY, self._cold(best))

        def turned(best: Candidate, is_tried: Any, hyper: Any) -> _Change:
            return _Change(is_tried, best.space, best.warp, process.warm_search(hyper, _TURN))

        def unrotated(best: Candidate) -> _Change:
            hyper = best.fit.process.hyper
            return turned(best, _count_ridges(hyper, dim) > 0, without_ridges(hyper, dim))

        # The trend takes a number for each variable, and a ridge needs two.
        numbers = n * (1 if rows.du is None else 1 + dim)
        most_ridges = xp.minimum(self._ridges, (numbers // dim - 1) // 2)

        def rotated_afresh(count: int, best: Candidate) -> _Change:
            """A ridge is straight in the normal variables more often than in any others."""
            fitted = best.fit.process
            directions = leading_directions(fitted, rows.runs(best.space, best.warp), fresh=True)
            hyper = without_ridges(fitted.hyper, dim)
            for direction in directions[:count]:
                hyper = with_ridge(hyper, direction)
            return turned(best, count <= most_ridges, hyper)._replace(space=spaces[0])

        def with_a_ridge(attempts: int, best: Candidate) -> _Change:
            fitted, count = best.fit.process, _count_ridges(best.fit.process.hyper, dim)
            is_first = count >= _count_ridges(first.fit.process.hyper, dim) + attempts
            is_tried = (count < most_ridges) & (is_first | (attempts == 0))
            runs = rows.runs(best.space, best.warp)
            hyper = step_if(
                is_tried,
                lambda hyper: with_ridge(hyper, leading_directions(fitted, runs, fresh=False)[1]),
                fitted.hyper,
            )
            return turned(best, is_tried, hyper)

        changes: list[Any] = []
        for index in range(_SPACES if self._variables == "auto" else 1):
            changes += [functools.partial(in_space, index)] * (self._variables == "auto")
            changes += [functools.partial(warped_to_a_plane, index)] * self.choices.warp
        changes += [unwarped, warped_to_the_fit] * self.choices.warp
        if self._ridges:
            changes += [unrotated]
            changes += [
                functools.partial(rotated_afresh, i + 1) for i in range(min(self._ridges, 3))
            ]
            changes += [functools.partial(with_a_ridge, i) for i in range(self._ridges)]
            changes += [warped_to_the_fit] * self.choices.warp
        return changes

    def _spaces(self, rows: Observations) -> Any:
        if self._variables != "auto":
            return xp.full((_SPACES, self._inputs.dim), self._variables == "physical")
        u, x = (_kept(columns, xp.isfinite(rows.y)) for columns in (rows.u, rows.x))
        curved, lognormal = ~_affine(x, u), _affine(xp.log(xp.maximum(x, 1e-37)), u)
        return xp.stack([curved & False, curved, curved & ~lognormal])

    def _train(self, rows: Observations, change: _Change, last: Chosen, reviews: Any) -> Candidate:
        runs, dim, trend = rows.runs(change.space, change.warp), self._inputs.dim, self._trend
        size = capacity_for(max(self.choices.tuning_rows, 3 * dim))
        search = change.search._replace(rows=rows.sample(size))
        if not isinstance(trend, SparseChaos):
            terms = xp.where(runs.used.sum() >= self.least_runs, trend._size(dim), 1)
        elif not reviews and len(last.best.fit.process.weights) == len(runs.y):
            trend, terms = last.best.fit.process.trend, last.best.fit.terms
        else:
            chaos = self._polynomials(tuple(map(bool, change.space)))
            fit = outside(trend._fit, self._kernel, chaos, runs, self._criterion, search)
            return self._judged(fit, rows, change)
        terms = xp.asarray(terms, np.int32)
        fitted, losses = outside(
            process.train, self._kernel, trend, terms, runs, self._criterion, search
        )
        return self._judged(Fit(fitted, terms, losses[terms - 1]), rows, change)

    def _judged(self, fit: Fit, rows: Observations, choices: _Change | Candidate) -> Candidate:
        warp, dim, y, loss = choices.warp, self._inputs.dim, rows.y, fit.loss
        n = (xp.isfinite(y) & xp.isnan(rows.slopes)).sum()
        share_of_values = n / xp.isfinite(y).sum()
        if rows.du is not None:
            # Only values are judged: one exact slope, as of a g that is linear in one variable,
            # would outweigh any error in them.
            judged, errors, precisions = rows.left_out(fit.process)
            errors = errors / warp(y[judged], np).std()
            loss = process.left_out_loss(errors, precisions, np.ones(len(judged)))
            y = np.where(np.isin(np.arange(len(y)), judged), y, np.nan)
        # Akaike's criterion charges 2 for each weight of a ridge, of which slopes bear their share.
        # While runs are few it must also halve the squared errors, or it has fitted only them.
        ridge_cost = 2 * dim * share_of_values + np.log(2) * xp.minimum(n, 5 * dim)
        loss += warp.log_units(y, rows.slopes) + self.choices.warp_cost * (warp.scale > 0)
        loss += ridge_cost * _count_ridges(fit.process.hyper, dim)
        return Candidate(fit, choices.space, warp, xp.nan_to_num(loss, nan=xp.inf))

    def _with_kriging(self, state: Chosen, rows: Observations, size: int) -> Chosen:
        (fitted, _, _), space, warp, _ = state.best
        runs = rows.runs(space, warp)
        is_local = self.choices.local_variance and rows.du is None
        local = LocalErrors.of(fitted, runs) if is_local else None
        if isinstance(self._trend, SparseChaos):
            fitted = self._trend._widened(state.best.fit, runs)
        in_use = (len(runs.y) - runs.used[::-1].argmax()).astype(np.int32)
        extent = extent_of(xp.where(runs.values, runs.y, xp.nan))
        noise = fitted.nugget * fitted.variance
        later = xp.cumsum(runs.values[::-1])[::-1]
        latest = _kept(fitted.left_out.variance[:, None], runs.values & (later <= _LATEST))
        return state._replace(
            model=Regression(fitted, in_use[None], space, warp, state.floor, local, extent),
            left_out=left_out_of(fitted.left_out, warp, state.floor, size),
            doubt=xp.nanmedian(latest) / noise - 1,
        )

    def _planes(self, state: Chosen, design: Design, y: np.ndarray) -> Chosen | None:
        rival, kriging, rows = self.choices.max_affine, state.best, np.flatnonzero(np.isfinite(y))
        if rival is None or self._variables == "physical":
            return None
        known = rows[: state.tuned_at]
        known = known[known < len(kriging.fit.process.weights)]
        mean = kriging.warp.invert(kriging.fit.process.left_out.mean[known], np)
        found = rival._challenge(design.u[rows], y[rows], np.sqrt(np.mean((y[known] - mean) ** 2)))
        if found is None:
            return None
        planes, left_out = found[0], take(found[1], np.cumsum(np.isfinite(y)) - 1)
        normal = np.zeros(self._inputs.dim, bool)
        return state._replace(
            model=Regression(
                planes, np.array([len(rows)], np.int32), normal, IDENTITY, state.floor
            ),
            left_out=left_out_of(left_out, IDENTITY, state.floor, design.size),
            doubt=np.inf,
        )

    def describe(self, chosen: Chosen) -> str:
        """The model in words."""
        if not is_on_host():
            return "kriging, chosen by leave-one-out"
        if isinstance(chosen.model.model, Planes):
            planes = self.choices.max_affine.planes
            return f"max-affine regression of g on {planes} planes, in normal variables"
        (fitted, terms, _), space, warp, _ = chosen.best
        kind = "physical" if space.any() else "normal"
        u = np.outer([-1.0, 0.0, 1.0], np.ones(len(space)))
        if space.any() and np.any(~space & ~_affine(outside(self._inputs.basic_from_normal, u), u)):
            kind = "physical and normal"
        words = f"kriging of {warp.name} in {kind} variables"
        if count := _count_ridges(fitted.hyper, len(space)):
            words += f" and {count} combination{'s' * int(count > 1)} of them"
        model = describe(fitted, "constant" if terms == 1 else None)
        return f"{words}, {model}" + ", with gradients" * (fitted.sites.directions is not None)


class LeftOut(NamedTuple):
    """What the other runs say of g at each run."""

    mean: Any
    deviation: Any
    z: Any


def left_out_of(moments: LeaveOneOut, warp: Warp, floor: Any, size: int) -> LeftOut:
    """From the moments of the warped g, in ``size`` rows."""
    rows = np.arange(size).clip(max=len(moments.mean) - 1)
    mean, variance = moments.mean[rows], moments.variance[rows]
    deviation = xp.sqrt(variance + floor**2 + xp.finfo(variance.dtype).tiny)
    low, middle, high = (warp.invert(mean + k * deviation, xp) for k in (-1, 0, 1))
    return LeftOut(middle, (high - low) / 2, mean / deviation)


def extent_of(values: Any) -> Any:
    """The least and the greatest of each column, without its NaNs."""
    return xp.stack([xp.nanmin(values, axis=0), xp.nanmax(values, axis=0)])


def _count_ridges(hyper: Any, dim: int) -> Any:
    return ridges_of(hyper, dim).any(axis=0).sum()


def _differ(warp: Warp, other: Warp) -> Any:
    return (xp.asarray(warp) != xp.asarray(other)).any()


def _kept(columns: Any, used: Any) -> Any:
    return xp.where(used[:, None], columns, xp.nan)


def _off_a_plane(rows: Observations, space: Any) -> Any:
    """The projection onto what a plane cannot fit."""
    runs = rows.runs(space, IDENTITY)
    x = runs.x - xp.nanmean(_kept(runs.x, runs.values), axis=0)
    x = x if runs.directions is None else xp.where(runs.values[:, None], x, runs.directions)
    plane = xp.linalg.qr(xp.column_stack([runs.values, x]) * runs.used[:, None])[0]
    return xp.eye(len(x)) - plane @ plane.T


def _affine(a: Any, b: Any) -> Any:
    """For each column, whether ``a`` is a rising linear function of ``b``."""
    a, b = ((c - xp.nanmean(c, axis=0)) / xp.maximum(xp.nanstd(c, axis=0), 1e-37) for c in (a, b))
    return xp.nanmax(xp.abs(a - b), axis=0) < 1e-3

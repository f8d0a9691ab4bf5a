"""Fit a surrogate that has hidden modes, by sharing the runs among its models.

Each run has a label: 0 for the main models, or the number of a mode. Labels and models are fitted
in turn, as in hard expectation-maximisation, and a run is judged by models that have not seen it.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxrel.inputs import Inputs
from jaxrel.runtime.loops import map_alike, step_if, strongly_typed, typed_like, while_loop
from jaxrel.runtime.namespace import choose, is_on_host, outside, xp
from jaxrel.sampling.population import take
from jaxrel.surrogates.base import Calibration
from jaxrel.surrogates.design import Design
from jaxrel.surrogates.half_space import HalfSpace, fit_half_space
from jaxrel.surrogates.learner import Learner, fittable, scales_of, sizes_at_origin
from jaxrel.surrogates.modes import Mode, Moments, log_odds, sides
from jaxrel.surrogates.observations import capacity_for
from jaxrel.surrogates.selection import SPARE_RUNS, Chosen

UNLABELLED = -1
# Each costs a fit and a prediction, and under jit does so whether or not it is found.
_MOST_MODES, _MOST_TRACED_MODES = 5, 2
_MOST_ROUNDS = 3
# A region whose edge is this blurred is no half-space, and its runs go back to the main models.
_MOST_BLUR = 0.2


class Region(NamedTuple):
    """Where a mode holds, and the output that it lowers; that is −1 while there is no mode."""

    half_space: HalfSpace
    output: Any


def no_regions(dim: int) -> tuple[Region, ...]:
    """Under ``jit`` each has its place from the start."""
    vacant = Region(HalfSpace(xp.zeros(dim), xp.zeros((dim, dim)), 1.0), -1)
    return () if is_on_host() else (vacant,) * _MOST_TRACED_MODES


def with_region(regions: tuple[Region, ...], new: Region) -> tuple[tuple[Region, ...], Any]:
    """The regions with one more, and its label; that is 0 if there is no room."""
    if is_on_host() and len(regions) < _MOST_MODES and all(r.output >= 0 for r in regions):
        return (*regions, new), len(regions) + 1
    is_vacant = xp.stack([xp.asarray(region.output < 0) for region in regions])
    label = xp.where(is_vacant.any(), is_vacant.argmax() + 1, 0)
    return tuple(choose(label == i, new, old) for i, old in enumerate(regions, 1)), label


class Sharing(NamedTuple):
    """A fit, and how the runs are shared among its models."""

    learnt: Any
    regions: tuple[Region, ...]
    labels: Any


@dataclasses.dataclass(frozen=True)
class ModeLearner:
    """Wraps a `Learner`, which fits the main models."""

    learner: Learner
    inputs: Inputs

    def fit(self, last: Sharing, design: Design) -> Sharing:
        """The surrogate of a padded design, whose new runs are `UNLABELLED`."""
        if not last.regions:
            learnt = self.learner.fit(last.learnt, self.inputs, design)
            return Sharing(learnt, (), xp.zeros_like(last.labels))
        labels = xp.maximum(last.labels, 0)
        if last.learnt is None:  # Under jit, this gives the shapes.
            return self._refitted(last._replace(labels=labels), design)
        if last.learnt.experts:
            likeliest = self._likeliest(last, design, is_fitted=False)
            labels = xp.where(last.labels == UNLABELLED, likeliest, labels)

        def refit(state: tuple[Any, Any, Sharing]) -> tuple[Any, Any, Sharing]:
            rounds, _, before = state
            fitted = self._refitted(before, design)
            labels = self._likeliest(fitted, design, is_fitted=True)
            has_moved = (labels != before.labels) & design.used
            is_last = rounds + 1 >= _MOST_ROUNDS
            after = fitted._replace(labels=xp.where(is_last, before.labels, labels))
            new = rounds + 1, has_moved.any() & ~xp.asarray(is_last), after
            return new if is_on_host() else typed_like(state, new)

        start = 0, np.True_, last._replace(labels=labels)
        start = start if is_on_host() else strongly_typed(start)
        return while_loop(lambda state: state[1], refit, start)[2]

    def _refitted(self, last: Sharing, design: Design) -> Sharing:
        main = design.rows(slice(None), design.used & (last.labels == 0))
        learnt = self.learner.fit(last.learnt, self.inputs, main)
        selection, (_, values, gradients) = self._selection, self.learner.outputs_of(design)
        known = last.learnt.experts if last.learnt else ()
        known += (None,) * (len(last.regions) - len(known))

        def fit_mode(own: tuple[Any, Region, Chosen | None]) -> tuple[Chosen, Mode]:
            label, region, expert = own
            is_member, y = design.used & (last.labels == label), values[:, region.output]
            slopes = None if gradients is None else gradients[:, region.output]
            expert = self._expert(selection, expert, design, is_member, y, slopes)
            moments = self._moments(expert.model, design, is_member, expert.left_out)
            distance = region.half_space.distance.clip(max=10.0)
            half_space = fit_half_space(design.u, sides(is_member, y, moments), distance)
            is_kept = (half_space.blur < _MOST_BLUR) & (is_member.sum() >= SPARE_RUNS)
            size = sizes_at_origin(self.inputs, (expert.model,), 1.0)[0]
            return expert, Mode(
                expert.model, half_space, xp.where(is_kept, region.output, -1), size
            )

        numbers = [xp.asarray(label) for label in range(1, len(known) + 1)]
        fits = map_alike(fit_mode, list(zip(numbers, last.regions, known, strict=True)))
        experts, modes = zip(*fits, strict=True)
        whole = learnt.surrogate._runs._replace(
            y=xp.where(design.used[:, None], values, 0.0), used=design.used
        )
        surrogate = dataclasses.replace(
            learnt.surrogate,
            _modes=modes,
            _runs=whole,
            _physical=True,
            _sizes=sizes_at_origin(self.inputs, learnt.surrogate._models, learnt.surrogate._height),
        )
        regions = tuple(Region(mode.region, mode.output) for mode in modes)
        return Sharing(learnt._replace(surrogate=surrogate, experts=experts), regions, last.labels)

    @property
    def _selection(self) -> Any:
        return self.learner.selection(self.inputs)

    def _expert(
        self, selection: Any, last: Any, design: Design, is_member: Any, y: Any, gradients: Any
    ) -> Chosen:
        """The fit to a mode's own runs, with its left-out predictions in the rows of ``design``."""
        count = is_member.sum()
        if is_on_host() and count < 2 and last is not None:
            return last._replace(left_out=take(last.left_out, np.zeros(design.size, int)))
        rows = capacity_for(count) if is_on_host() else design.size
        order, used = xp.argsort(~is_member, stable=True)[:rows], xp.arange(rows) < count
        y = fittable(xp.where(used, y[order], xp.nan))
        typical, floor = (scale[0] for scale in scales_of(y[:, None]))
        start = selection.start(typical if self.learner.around_zero else None, floor)
        start = start if last is None else last._replace(typical=start.typical, floor=floor)
        slopes = None if gradients is None else gradients[order]

        def fit(start: Chosen) -> Chosen:
            return selection.fit(start, design.rows(order, used), y, slopes)

        expert = fit(start) if last is None else step_if(count >= 2, fit, start)
        return expert._replace(left_out=take(expert.left_out, (xp.cumsum(is_member) - 1).clip(0)))

    def _moments(self, model: Any, design: Design, is_own: Any, left_out: Any) -> Moments:
        at = outside(model.prediction, design.u, design.basic, 0.0, Calibration())
        is_own = is_own & xp.isfinite(left_out.mean)
        return Moments(
            xp.where(is_own, left_out.mean, at.mean),
            xp.where(is_own, left_out.deviation, at.deviation),
        )

    def _likeliest(self, sharing: Sharing, design: Design, is_fitted: bool) -> Any:
        """The label of each run. If the models were fitted to this design, by leave-one-out."""
        learnt, values = sharing.learnt, self.learner.outputs_of(design)[1]
        labels = sharing.labels if is_fitted else xp.full(design.size, UNLABELLED)

        def moments(chosen: Any, label: int) -> Moments:
            rows = np.arange(design.size).clip(max=len(chosen.left_out.mean) - 1)
            left_out = take(chosen.left_out, rows)
            is_own = (labels == label).reshape(-1, *[1] * (left_out.mean.ndim - 1))
            return self._moments(chosen.model, design, is_own, left_out)

        mains = [moments(output, 0) for output in learnt.outputs]
        main = Moments(*(xp.column_stack(columns) for columns in zip(*mains, strict=True)))
        odds = [xp.zeros(design.size)]
        for label, mode in enumerate(learnt.surrogate._modes, 1):
            own, column = moments(learnt.experts[label - 1], label), (slice(None), mode.output)
            odds.append(log_odds(mode, design.u, values[column], take(main, column), own))
        return xp.argmax(xp.nan_to_num(xp.stack(odds), nan=-xp.inf), axis=0)

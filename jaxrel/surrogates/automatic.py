"""Kriging that chooses its variables, its output and its axes by leave-one-out."""

import dataclasses
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxrel import options
from jaxrel.inputs import Inputs, Normal
from jaxrel.surrogates import process, tables, warps
from jaxrel.surrogates.active_subspace import with_new_ridge
from jaxrel.surrogates.base import Surrogate
from jaxrel.surrogates.fitted import describe
from jaxrel.surrogates.kernels import read_kernel
from jaxrel.surrogates.likelihood import Criterion, ridges_of
from jaxrel.surrogates.limit_state import LimitStateSurrogate, Regression
from jaxrel.surrogates.max_affine import MaxAffine
from jaxrel.surrogates.observations import Observations, capacity_for
from jaxrel.surrogates.pck import SparseChaos
from jaxrel.surrogates.polynomials import orthonormal
from jaxrel.surrogates.process import Fit
from jaxrel.surrogates.trends import GivenTrend, read_trend
from jaxrel.surrogates.warps import IDENTITY, Warp

SPARE_RUNS = 4
"""A trend needs this many runs beyond its terms, or leave-one-out says nothing."""

# With this many degrees of freedom, noise gives one run such a share in about 1 fit of 200.
_OUTLIER_DOF, _OUTLIER_SHARE = 12, 0.64
# A ridge must halve the squared errors. One that gains less has mostly fitted these very runs, and
# makes the band too narrow.
_RIDGE_GAIN = np.log(2)
# With fewer runs for each of its weights, a ridge can gain as much by chance.
_RIDGE_TRIAL = 5
# The runs that were chosen last, which lie where the doubt was greatest.
_LATEST = 8

Space: TypeAlias = tuple[bool, ...]
"""For each variable, whether to use its physical value or its standard normal one."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class AutomaticKriging(Surrogate):
    """Kriging that makes its choices by leave-one-out, and again as the design grows.

    It is ``surrogate="auto"``. ``"kriging"`` has ``max_affine=None``, and ``"pck"`` also has
    ``trend=SparseChaos()``. The fitted model's ``description`` says what won.
    """

    kernel: Any = "matern52"
    trend: Any = "linear"
    variables: str = "auto"
    """``"physical"``, standard ``"normal"``, or the better. A trend of your own is physical."""
    warp: bool = True
    """Whether to try a logarithm of g, and a form that tames its values far from 0."""
    rotate: bool = True
    """Whether to try length scales along the few combinations of variables in which g bends."""
    ridges: int = 4
    """The most such combinations. Each has a weight for every variable, which the runs must fix."""
    tuning_rows: int = 192
    """Length scales are sought on a sample of this many rows, or of three for each variable."""
    max_affine: MaxAffine | None = dataclasses.field(default_factory=MaxAffine)
    """The rival for a g that hides several failure modes."""
    noisy: bool = True
    """Whether to estimate a nugget, for what the kernel cannot resolve."""
    review_growth: float = 1.3
    """Until the design has grown by this factor, a fit only nudges the last length scales."""
    tuning_growth: float = 1.05
    """Until a design of over ``tuning_rows`` has grown by this, its factorisation is extended."""
    warp_cost: float = 6.0
    """What a warp must gain in −2 log density; the best of fifty gains about this by chance."""
    rout: float = 20.0
    """Variables that lose by this much are not tried again until the design doubles."""
    pooling: float = 1.0
    """The precision of a prior that draws the log length scales together while runs are few."""

    def __post_init__(self) -> None:
        options.choice("variables", self.variables, ("auto", "physical", "normal"))
        options.positive("review_growth", self.review_growth)
        options.positive("tuning_growth", self.tuning_growth)
        options.count("ridges", self.ridges)
        options.count("tuning_rows", self.tuning_rows, SPARE_RUNS)

    def fit(self, x: Any, y: Any, inputs: Inputs | None = None) -> LimitStateSurrogate:
        """Fit it once. Without ``inputs``, the variables are taken to be normal."""
        if inputs is None:
            x = tables.real_array("x", x)
            tables.check_runs(x, tables.responses(y))
            spread = x.std(axis=0)
            inputs = Inputs([Normal(mean=x.mean(axis=0), std=np.where(spread > 0, spread, 1.0))])
        x, y = np.asarray(tables.basic_rows(inputs, x)), tables.responses(y)
        tables.check_runs(x, y)
        selection = ModelSelection(self, inputs, None, 0.0)
        model, _, words, *_ = selection.fit(tables.normal_rows(inputs, x), x, y)
        runs = process.pad(x, y, capacity_for(len(y)))
        runs = runs._replace(y=runs.y[:, None])
        return LimitStateSurrogate(inputs, (model,), {}, 1.0, runs, None, True, self, words)


class Chosen(NamedTuple):
    """The model of one output."""

    model: Any
    left_out_z: np.ndarray
    """At each run, the mean in deviations that the other runs give."""
    description: str
    outlier: int | None = None
    """A run so far below what the others predict that it is most of the misfit."""
    doubt: float = np.inf
    """The variance of the mean at the latest runs, over the nugget's."""


class _Candidate(NamedTuple):
    fit: Fit
    space: Space
    warp: Warp
    loss: float
    """The leave-one-out loss in the units of g, so that warps can be compared."""


class ModelSelection:
    """Fits one output of a growing design, starting each time from the last fit.

    ``typical`` is the size of a value that is not near the limit state, if that is at 0.
    """

    def __init__(
        self, choices: AutomaticKriging, inputs: Inputs, typical: float | None, floor: float
    ) -> None:
        self._choices, self._inputs, self._typical, self._floor = choices, inputs, typical, floor
        self._kernel, self._trend = read_kernel(choices.kernel), choices.trend
        self._variables = choices.variables
        if not isinstance(self._trend, SparseChaos):
            self._trend = read_trend(self._trend, inputs.dim)
        if isinstance(self._trend, GivenTrend):
            self._settle("physical", "a trend of your own is a function of physical values")
        if isinstance(self._trend, SparseChaos) and not inputs.independent:
            self._settle("normal", "polynomial chaos needs independent variables")
        # Among two variables, a length scale for each does as well.
        self._ridges = min(choices.ridges, inputs.dim - 1) * (choices.rotate and inputs.dim > 2)
        # Runs crowd on the limit state, so the nugget is larger than that of a fit by hand.
        nugget = max(process.least_nugget(), 1e-10)
        self._criterion = Criterion(
            nugget, np.bool(choices.noisy), np.True_, float(choices.pooling), tolerance=0.02
        )
        self._chaos: dict[Space, Any] = {}
        self._best: _Candidate | None = None
        self._reviewed_at = self._tuned_at = self._resting_until = self._ridges_from = 0
        self._retry_at: dict[Space, int] = {}
        self._error = self._promised = np.inf

    def _settle(self, variables: str, reason: str) -> None:
        if self._variables not in ("auto", variables):
            raise ValueError(f"variables must be {variables!r} or 'auto': {reason}")
        self._variables = variables

    @property
    def least_runs(self) -> int:
        """The runs that its trend needs."""
        sparse = isinstance(self._trend, SparseChaos)
        return SPARE_RUNS + (1 if sparse else self._trend._size(self._inputs.dim))

    def fit(self, u: np.ndarray, x: np.ndarray, y: np.ndarray, gradients: Any = None) -> Chosen:
        """The best model of the runs whose ``y`` is finite, and of their gradients in u."""
        self._u, self._x, self._y, n = u, x, y, len(y)
        self.rows = Observations.of(self._inputs, u, x, y, gradients)
        if n < self._resting_until and (planes := self._planes()):
            return planes
        best, grown = self._best, n >= self._choices.review_growth * self._reviewed_at
        if best is None or grown or not best.warp.suits(y[np.isfinite(y)]):
            self._best = best = self._review()
        else:
            self._best = best = self._extended(best) or self._nudged(best)
        on_trial = n < _RIDGE_TRIAL * self._inputs.dim and self._count_ridges(best.fit.process)
        if on_trial and self._rms(best) > self._promised:
            # Later runs have shown that the ridges were fitted to chance.
            self._best, self._ridges_from = None, 2 * n
            self._best = best = self._review()
        fitted, self._error = best.fit.process, self._rms(best)
        mean, variance = (np.asarray(a)[:n] for a in fitted.left_out)
        # Once planes have won, kriging rests until the design doubles.
        planes = self._planes()
        self._resting_until = 2 * n if planes else 0
        chosen = self._chosen(fitted, best.space, best.warp, (mean, variance), self._describe(best))
        scores = (best.warp(y, np) - mean) / np.sqrt(variance + self._floor**2 + _tiny(variance))
        scores, dof = (
            np.where(np.isfinite(y), scores, 0),
            np.isfinite(self.rows.y).sum() - best.fit.terms,
        )
        # With the variance fitted to the same runs, a squared score cannot pass dof.
        lone = dof >= _OUTLIER_DOF and scores.min() < -np.sqrt(_OUTLIER_SHARE * dof)
        noise, used = float(fitted.nugget) * float(fitted.variance), np.isfinite(y)
        return planes or chosen._replace(
            outlier=int(scores.argmin()) if lone else None,
            doubt=np.median(variance[used][-_LATEST:]) / max(noise, _tiny(variance)) - 1,
        )

    def _nudged(self, last: _Candidate) -> _Candidate:
        self._tuned_at, nudge = len(self._y), process.warm_search(last.fit.process.hyper, 12)
        return self._train(last.space, last.warp, last, nudge)

    def _extended(self, last: _Candidate) -> _Candidate | None:
        """The last fit with the new runs, if they are too few to move its length scales."""
        n, (known, terms, _) = len(self._y), last.fit
        is_large = self._choices.tuning_rows < n < self._choices.tuning_growth * self._tuned_at
        if not is_large or self.rows.du is not None or capacity_for(n) != len(known.weights):
            return None
        runs = self.rows.runs(last.space, last.warp)
        fitted, losses = process.extend(known, np.int32(terms), runs, self._criterion)
        fit = Fit(fitted, terms, float(np.asarray(losses)[terms - 1]))
        return self._candidate(fit, last.space, last.warp) if np.isfinite(fit.loss) else None

    def _rms(self, candidate: _Candidate) -> float:
        """Its leave-one-out error, in the units of g."""
        mean = np.asarray(candidate.fit.process.left_out.mean)[: len(self._y)]
        return np.sqrt(np.mean((self._y - candidate.warp.invert(mean, np)) ** 2))

    def _chosen(self, model: Any, space: Space, warp: Warp, left_out: Any, words: str) -> Chosen:
        rows = np.array([len(self.rows.y)], np.int32)
        regression = Regression(model, rows, np.array(space), warp, self._floor)
        deviation = np.sqrt(left_out[1] + self._floor**2 + _tiny(left_out[1]))
        return Chosen(regression, left_out[0] / deviation, words)

    def _planes(self) -> Chosen | None:
        rival = self._choices.max_affine
        if rival is None or not np.isfinite(self._error):
            return None
        physical = self._variables == "physical"
        found = None if physical else rival._challenge(self._u, self._y, self._error)
        words = f"max-affine regression of g on {rival.planes} planes, in normal variables"
        return found and self._chosen(
            found[0], (False,) * self._inputs.dim, IDENTITY, found[1], words
        )

    def _describe(self, best: _Candidate) -> str:
        fitted, terms, _ = best.fit
        kind = "normal" if not any(best.space) else "physical"
        if kind == "physical" and tuple(self._curved() & best.space) != tuple(self._curved()):
            kind = "physical and normal"
        words = f"kriging of {best.warp.name} in {kind} variables"
        if count := self._count_ridges(fitted):
            words += f" and {count} combination{'s' * (count > 1)} of them"
        model = describe(fitted, "constant" if terms == 1 else None)
        return f"{words}, {model}" + ", with gradients" * (self.rows.du is not None)

    def _review(self) -> _Candidate:
        n, last = len(self._y), self._best
        rivals = [
            self._best_warp(space)
            for space in self._spaces()
            if n >= self._retry_at.get(space, 0) or (last and space == last.space)
        ]
        best = min(rivals, key=lambda rival: rival.loss)
        routed = (rival.space for rival in rivals if rival.loss > best.loss + self._choices.rout)
        self._retry_at |= dict.fromkeys(routed, 2 * n)
        self._reviewed_at = self._tuned_at = n
        if n < self._ridges_from:
            return best
        # Gradients fix a ridge from a few runs, and it may be straight in a rival's variables.
        tried = [best] if self.rows.du is None else rivals
        return min(map(self._best_ridges, tried), key=lambda rival: rival.loss)

    def _curved(self) -> np.ndarray:
        return ~_affine(self._x, self._u)

    def _spaces(self) -> list[Space]:
        """Normal variables; physical ones; and physical ones but for the lognormals."""
        dim, curved = self._inputs.dim, self._curved()
        if self._variables != "auto":
            return [(self._variables == "physical",) * dim]
        lognormal = _affine(np.log(np.maximum(self._x, 1e-37)), self._u)
        return list(dict.fromkeys([(False,) * dim, tuple(curved), tuple(curved & ~lognormal)]))

    def _best_warp(self, space: Space) -> _Candidate:
        """Fit with the last warp, then with those that this fit and a plane find likeliest."""
        rows, last = np.flatnonzero(np.isfinite(self.rows.y)), self._best
        y, slopes = self.rows.y[rows], self.rows.slopes[rows]
        kept = last.warp if last and last.warp.suits(y) else IDENTITY
        first = self._train(space, kept, last)
        if not self._choices.warp:
            return first
        precisions = [first.fit.process.residual_precision()[np.ix_(rows, rows)]]
        if len(rows) > self._inputs.dim + SPARE_RUNS:
            runs, values = self.rows.runs(space, IDENTITY), np.isnan(slopes)
            x = runs.x[rows] - runs.x[rows].mean(axis=0)
            x = x if values.all() else np.where(values[:, None], x, runs.directions[rows])
            plane = np.linalg.qr(np.column_stack([values, x]))[0]
            precisions.append(np.eye(len(x)) - plane @ plane.T)
        family = warps.candidates(y[np.isnan(slopes)], self._typical)
        proposed = {warps.likeliest(family, y, slopes, matrix) for matrix in precisions} - {kept}
        others = [self._train(space, warp, first) for warp in sorted(proposed)]
        return min([first, *others], key=lambda candidate: candidate.loss)

    def _count_ridges(self, fitted: process.Process) -> int:
        return int(ridges_of(np.asarray(fitted.hyper), self._inputs.dim).any(axis=0).sum())

    def _best_ridges(self, best: _Candidate) -> _Candidate:
        """Add ridges while they pay. Each begins where the last fit bends, and is then turned."""
        runs, dim = self.rows.runs(best.space, best.warp), self._inputs.dim
        numbers = runs.values.sum() * (1 if runs.directions is None else 1 + dim)
        # The trend takes a run for each variable, and a ridge needs two.
        while self._count_ridges(best.fit.process) < min(self._ridges, (numbers // dim - 1) // 2):
            # Both take the trend as it stands, since a sparse one is charged for its choice.
            starts = best.fit.process.hyper, with_new_ridge(best.fit.process, runs)
            same, turned = (
                self._train(best.space, best.warp, best, process.warm_search(start, 80))
                for start in starts
            )
            if not turned.loss < same.loss - _RIDGE_GAIN * runs.values.sum():
                break
            if not self._count_ridges(same.fit.process):
                self._promised = self._rms(same) * np.exp(-_RIDGE_GAIN / 2)
            best = turned
        return best

    def _train(
        self, space: Space, warp: Warp, last: _Candidate | None, warm: process.Search | None = None
    ) -> _Candidate:
        """From several starts; or from a ``warm`` one, with the last fit's trend."""
        known: Any = last and last.fit.process
        runs, dim, trend = self.rows.runs(space, warp), self._inputs.dim, self._trend
        search = warm or process.cold_search(dim, 40, known and known.hyper, self._ridges)
        size = capacity_for(max(self._choices.tuning_rows, 3 * dim))
        search = search._replace(rows=self.rows.sample(size))
        if not isinstance(trend, SparseChaos):
            terms = trend._size(dim) if runs.used.sum() >= self.least_runs else 1
        elif last and warm and len(known.weights) == len(runs.y):
            trend, terms = known.trend, last.fit.terms
        if isinstance(trend, SparseChaos):
            if space not in self._chaos:
                self._chaos[space] = orthonormal(self._inputs, space)
            fit = trend._fit(self._kernel, self._chaos[space], runs, self._criterion, search)
        else:
            fitted, losses = process.train(
                self._kernel, trend, np.int32(terms), runs, self._criterion, search
            )
            fit = Fit(fitted, terms, float(np.asarray(losses)[terms - 1]))
        return self._candidate(fit, space, warp)

    def _candidate(self, fit: Fit, space: Space, warp: Warp) -> _Candidate:
        judged, loss = np.flatnonzero(np.isfinite(self.rows.y)), fit.loss
        share = np.isnan(self.rows.slopes[judged]).mean()
        if self.rows.du is not None:
            # Only values are judged: one exact slope, as of a g that is linear in one variable,
            # would outweigh any error in them.
            judged, errors, precisions = self.rows.left_out(fit.process)
            errors = errors / warp(self.rows.y[judged], np).std()
            loss = process.left_out_loss(errors, precisions, np.ones(len(judged)))
        loss += warp.log_units(self.rows.y[judged], self.rows.slopes[judged])
        # Akaike's criterion charges 2 for each weight of a ridge, of which slopes bear their share.
        loss += 2 * share * self._inputs.dim * self._count_ridges(fit.process)
        loss += self._choices.warp_cost * (warp != IDENTITY)
        return _Candidate(fit, space, warp, np.nan_to_num(loss, nan=np.inf))


def _tiny(array: np.ndarray) -> Any:
    return np.finfo(array.dtype).tiny


def _affine(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For each column, whether ``a`` is a rising linear function of ``b``."""
    a, b = ((c - c.mean(axis=0)) / np.maximum(c.std(axis=0), 1e-37) for c in (a, b))
    return np.abs(a - b).max(axis=0) < 1e-3

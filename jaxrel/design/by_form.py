"""A design's β by FORM, shifted by the error that a check has measured in it."""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np
from scipy.special import log_ndtr

from jaxrel.design.analysis import META_IS_CALLS, Analysis, beta_error, mills_ratio
from jaxrel.design.double_loop import DoubleLoop
from jaxrel.design.index import INACTIVE, NEARLY_CERTAIN, Index
from jaxrel.design.parameters import traced_limit_state
from jaxrel.methods.approximation import Approximation, attach_derivatives
from jaxrel.methods.estimate import estimate
from jaxrel.methods.form import form
from jaxrel.methods.multi_form import multi_form
from jaxrel.model.limit_state import lower
from jaxrel.model.problem import Problem
from jaxrel.model.recognition import recognise
from jaxrel.result import Result
from jaxrel.search.geometry import is_single_precision
from jaxrel.search.look import POINTS
from jaxrel.search.results import FormResult
from jaxrel.status import Status

# The check of a constraint that alone sets the cost. At β = 3 these are errors of 0.003 and 0.006
# in β, or about 0.1% of a cost: what a cheap g allows, and what an expensive one can afford.
_FINE_COV, _FINE_COV_OF_A_BLACK_BOX = 0.01, 0.02
# In standard errors. A smaller miss is as likely chance, and leaves an exact FORM exact.
_SIGNIFICANT = 2.0
# A check that finds so many times FORM's pf may have seen another failure mode.
_HINTS_AT_A_MODE = 1.25
# In β: the least that other design points must add to be worth their searches at every step.
_LEAST_EFFECT = 0.02
# Each costs a search. The look around the origin, which follows them, finds most modes anyway.
_STARTS_OF_A_BLACK_BOX = 1
# In standard deviations: long beside a solver's last digit, and short beside a curvature.
_ACROSS = 0.02


@dataclasses.dataclass
class FormAnalysis(DoubleLoop):
    """By FORM. The check samples, so it shows the error of the approximation."""

    look_around: bool | None = False
    """As for `form`. A check sees a nearer design point too, so the look can wait for it."""
    sharpens_check: bool = False
    """Whether the check may be more precise than ``target_cov``, where the cost depends on it."""
    make_sampler: Callable[[np.ndarray], Analysis] | None = None
    """Makes the analysis for designs at which the search fails, given the first of them."""

    _sampler: Analysis | None = dataclasses.field(default=None, init=False)
    _seeks_modes: bool = dataclasses.field(default=False, init=False)
    _has_sought_modes: bool = dataclasses.field(default=False, init=False)
    _shift: float = dataclasses.field(default=0.0, init=False)
    _shift_error: float = dataclasses.field(default=0.0, init=False)
    _share: float = dataclasses.field(default=0.0, init=False)

    def __post_init__(self) -> None:
        # With no check, the result is to be FORM's own.
        self._seeks_modes = self._has_sought_modes = self.budget.is_checked and self._shows_modes()

    def __call__(self, x: np.ndarray, looseness: float) -> Index:
        index = self._unshifted(x)
        self.notes.pop("shift", None)
        if self._shift:
            self.notes["shift"] = "beta is FORM's, corrected by a check"
        return index._replace(beta=index.beta + self._shift) if index.by_form else index

    def check(self, key: jax.Array, x: np.ndarray, index: Index, share: float) -> Result:
        self._share = share
        return super().check(key, x, index, share)

    def learn(self, x: np.ndarray, check: Result, index: Index, errors: float) -> bool:
        """Shift β to the check's, which is the same as correcting FORM's target."""
        if not (index.by_form or index.beta == math.inf):
            return self._sampler is not None and self._sampler.learn(x, check, index, errors)
        checked = float(check.beta)
        usable = math.isfinite(checked) and self._is_precise(check)
        if not usable or self.budget.remaining < 2 * max(self._last_cost, POINTS):
            return False
        # A check that came out more precise than it was asked to be is no reason for more rounds.
        asked = self._cov(rough=False) * mills_ratio(check.log_pf, checked)
        check_error = max(beta_error(check), asked / 2)
        error = math.hypot(check_error, self._shift_error, index.noise)
        miss, target = checked - index.beta, self.constraint.beta
        is_inactive = index.beta > target + _SIGNIFICANT * error and checked > target
        if is_inactive or abs(miss) < _SIGNIFICANT * error:
            return False

        unshifted = index.beta - self._shift
        if float(check.log_pf) - log_ndtr(-unshifted) > math.log(_HINTS_AT_A_MODE):
            unshifted = self._with_other_modes(x, unshifted)
        if not math.isfinite(unshifted):
            return False
        is_off = abs(checked - unshifted) > _SIGNIFICANT * check_error
        self._shift = checked - unshifted if is_off else 0.0
        self._shift_error = check_error if is_off else 0.0
        resumes = abs(miss) > errors * error or not self.confirms(check, index)
        if resumes:
            self._reserve_for(check)
        return resumes

    def reconsider(self, x: np.ndarray, index: Index) -> bool:
        """A search that flips between two modes makes β jump."""
        is_near = index.by_form and index.beta < self.constraint.beta + INACTIVE
        if not (is_near and self.budget.is_checked):
            return False
        unshifted = index.beta - self._shift
        return self._with_other_modes(x, unshifted) != unshifted

    def _unshifted(self, x: np.ndarray) -> Index:
        return super().__call__(x, 0.0)

    def _shows_modes(self) -> bool:
        """Whether the formula is a least of terms, between which one search would jump."""
        plain = lower(self.problem(np.zeros(self.space.size)))
        return plain.system is None and recognise(plain).system == "series"

    def _with_other_modes(self, x: np.ndarray, beta: float) -> float:
        """β once other design points are sought, as they then are at every design if they count.

        A shift would meet the target too, but with a slope that knows only one mode.
        """
        if self._has_sought_modes:
            return beta
        self._has_sought_modes = self._seeks_modes = True
        result = self._at(x)
        self._seeks_modes = self._is_usable(result) and float(result.beta) < beta - _LEAST_EFFECT
        return float(result.beta) if self._seeks_modes else beta

    def _analyse(self, problem: Problem) -> Result:
        if self._seeks_modes:
            starts = _STARTS_OF_A_BLACK_BOX if self._is_black_box else None
            own = {"n_starts": starts, "max_calls": self.budget.allow()}
            result = self._run(multi_form, self.key, problem, **own)
            if result.status in (Status.CONVERGED, Status.NO_FAILURE):
                return result
        look_around = self._seeks_modes or self.look_around
        return self._run(form, problem, max_calls=self.budget.allow(), look_around=look_around)

    def _index(self, x: np.ndarray, result: Result) -> Index:
        return super()._index(x, result)._replace(by_form=True)

    def _gradient(self, x: np.ndarray, result: Result) -> np.ndarray:
        """Of β itself, since that of log pf underflows where nearly all fail."""
        assert isinstance(result, Approximation)

        def beta(design: object) -> jax.Array:
            return attach_derivatives(result, traced_limit_state(self.constraint, design)).beta

        return self.space.slopes(jax.grad(beta)(self.space.design(x)))

    def _differences(self, x: np.ndarray, result: Result, step: float) -> np.ndarray:
        """∂β = ∂G / |∇G| at a lone design point, which takes two runs for each variable."""
        assert isinstance(result, FormResult)
        if result.modes.offsets.size > 1 or float(result.noise) > 0:
            return super()._differences(x, result, step)
        u, alpha = np.asarray(result.design_point_u), np.asarray(result.alpha)

        def values(x: np.ndarray, *points: np.ndarray) -> np.ndarray:
            return np.asarray(self.budget.points_of(self.problem(x), np.stack(points)).value)

        safe, failed = values(x, u - _ACROSS * alpha, u + _ACROSS * alpha)
        with np.errstate(invalid="ignore"):
            steepness = (safe - failed) / (2 * _ACROSS)
            by_design = self.space.differences(lambda x: values(x, u)[0], x, step)
        if not (0 < steepness < math.inf and np.isfinite(by_design).all()):
            return super()._differences(x, result, step)
        return by_design / steepness

    def _way_from(self, x: np.ndarray, unusable: Result) -> Index:
        def sampled(guess: float) -> Index | None:
            if self.make_sampler is None or guess <= NEARLY_CERTAIN:
                return None
            self._sampler = self._sampler or self.make_sampler(x)
            self.notes["sampler"] = "it was sampled at designs where FORM found no design point"
            return self._sampler(x, 0.0)

        return self._cornell.guess(x, self.constraint.beta, sampled)

    def _check(self, key: jax.Array, problem: Problem, rough: bool) -> Result:
        if self._is_black_box:
            return self._meta_is(key, problem, rough)
        allowed = self.budget.allow(self._usual_check_calls)
        own = {"target_cov": self._cov(rough), "max_calls": allowed, "minimise": "calls"}
        return self._run(estimate, key, problem, **own)

    @property
    def _usual_check_calls(self) -> float:
        if self._is_black_box:
            return META_IS_CALLS
        # It may fall back on subset simulation, which takes up to 50 times the calls of SIS.
        return max(10**6, 10**4 / self.target_cov**2)

    def _cov(self, rough: bool) -> float:
        """The errors of the checks then add up, in cost, to that of one fine check."""
        cov, has_calls = super()._cov(rough), self.budget.remaining >= self._usual_check_calls
        if rough or not (self.sharpens_check and has_calls and self._share > 0):
            return cov
        fine = _FINE_COV_OF_A_BLACK_BOX if self._is_black_box else _FINE_COV
        return min(cov, fine / math.sqrt(self._share))

    def _is_out_of_reach(self, result: Result) -> bool:
        return result.status == Status.NO_FAILURE

    def _is_usable(self, result: Result) -> bool:
        return result.status == Status.CONVERGED and math.isfinite(result.beta)

    def _noise(self, result: Result) -> float:
        assert isinstance(result, FormResult)
        return form_noise(int(result.n_gradient_calls) > 0, float(result.noise))


def form_noise(exact: bool, scatter: float) -> float:
    """What the search's tolerance leaves of β, or the scatter of g if that is more."""
    return max(1e-7 if exact and not is_single_precision() else 1e-4, 2 * float(scatter))

"""One surrogate of a limit state for all designs, refined wherever the optimiser goes.

It lives in the augmented space: the physical variables, and the design variables that are
parameters of g. A run made for one design therefore serves every other (Dubourg and Sudret,
"Meta-model-based importance sampling for reliability sensitivity analysis").
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from jaxrel.active.classification import Classifier, in_batches
from jaxrel.active.experiment import Experiment, read_design
from jaxrel.active.first_design import wide_design, wide_size
from jaxrel.active.learning import Candidates
from jaxrel.active.stopping import Steps
from jaxrel.design.analysis import (
    Analysis,
    InvalidDesignError,
    beta_error,
    beta_gradient,
    mills_ratio,
    quietly,
    sis_calls,
)
from jaxrel.design.budget import Budget
from jaxrel.design.cornell import Cornell
from jaxrel.design.index import INACTIVE, Index
from jaxrel.design.parameters import limit_state_parameters
from jaxrel.design.refinement import Assessment, DesignRefinement
from jaxrel.inputs import Inputs, Normal
from jaxrel.methods.sis import sis
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState, lower
from jaxrel.model.problem import Problem
from jaxrel.model.restated import OwnRuns
from jaxrel.result import Result
from jaxrel.runtime.tracing import trusted
from jaxrel.sampling.draws import generator
from jaxrel.sampling.population import take
from jaxrel.surrogates.base import BAND, Calibration
from jaxrel.surrogates.design import Design

# In x: the first runs span the first trust region, and later ones only teach a slope.
_FIRST_SPREAD, _LATER_SPREAD = 0.2, 0.04
# In x: a fit is a fair guide for half as far again as its runs reach.
_SURVEY_REACH = 1.5 * _FIRST_SPREAD
_LEAST_RUNS_A_DESIGN = 3
# The next design may need other runs, so no more batches than this are spent on one.
_MOST_BATCHES = 12
# A fit to more runs takes longer than most solvers.
_MOST_RUNS = 1024
# If less of the sample fails by the surrogate's mean, too few points are left for a slope.
_LEAST_FAILED_SHARE = 0.2
MOST_PARAMETERS = 20
"""Design variables in the surrogate. With more, its runs cannot teach it a slope in each."""
# Random designs to try near one that lies in a corner of the deterministic constraints.
_TRIES = 50


class AugmentedSpace:
    """Runs the real model at designs near ``x``, and keeps the runs for all its components.

    It makes no run where ``violation``, that of the deterministic constraints, is above x's.
    """

    def __init__(
        self,
        analysis: Analysis,
        parameters: np.ndarray,
        violation: Callable[[np.ndarray], float] = lambda _: 0.0,
        x: np.ndarray | None = None,
    ) -> None:
        self._analysis, self._rng, space = analysis, generator(analysis.key), analysis.space
        self.columns, self._violation = parameters & (space.low < space.high), violation
        if (count := self.columns.sum()) > MOST_PARAMETERS:
            raise ValueError(
                f"a surrogate takes at most {MOST_PARAMETERS} design variables that reach g, not "
                f"{count:,}: describe the design by fewer, or write g so that JAX differentiates it"
            )
        self.x, self.notes = np.zeros(space.size) if x is None else x, analysis.notes
        self.first = lower(analysis.problem(self.x))
        self.dim = self.first.dim
        # Distances between runs are measured in the deviations that the start has.
        ends = np.outer([-1.0, 1.0], np.ones(self.dim))
        low, high = np.asarray(self.first.inputs.basic_from_normal(ends), np.float64)
        self.centre = np.append((low + high) / 2, self.parameters(self.x))
        scale = np.append((high - low) / 2, _FIRST_SPREAD * space.scale[self.columns])
        self.scale = np.where(scale > 0, scale, 1.0)
        self.inputs = Inputs([Normal(mean=self.centre, std=self.scale)])
        self.runs: list[Design] = []
        self._surveyed: list[np.ndarray] = []
        self.survey()

    def parameters(self, x: np.ndarray) -> np.ndarray:
        return self._analysis.space.values(x)[self.columns]

    def points(self, basic: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Basic variables and a design as points of this space: standardised, and physical."""
        physical = np.hstack([basic, np.tile(self.parameters(x), (len(basic), 1))])
        return (physical - self.centre) / self.scale, physical

    def joined(self, runs: Design, x: np.ndarray) -> Design:
        return Design(*self.points(runs.basic, x), runs.value, runs.components)

    @property
    def is_surveyed(self) -> bool:
        """Whether the designs of some survey reach as far as x."""
        return bool(np.any(abs(np.array(self._surveyed) - self.x).max(axis=1) <= _SURVEY_REACH))

    def survey(self) -> None:
        """Make runs that are wide in the inputs, a few at each of several designs around x."""
        extra = int(self.columns.sum())
        designs = 2 * extra + 1
        size = max(wide_size(self.dim + extra), _LEAST_RUNS_A_DESIGN * designs)
        points = wide_design(self._rng.normal(size=(size, self.dim)))
        first, *rest = np.array_split(self._rng.permutation(points), designs)
        runs = self._run_at(self.x, first)
        self.runs.append(sum((self._run_at(self._near(_FIRST_SPREAD), u) for u in rest), runs))
        self._surveyed.append(self.x)

    def offer(self, inputs: Inputs, u: np.ndarray) -> np.ndarray:
        """The candidates for `run`, from standard normal points of the problem at x."""
        self._offered = u, self.points(in_batches(inputs.basic_from_normal, u), self.x)[0]
        return self._offered[1]

    def run(self, u: np.ndarray) -> Design:
        normal, augmented = self._offered
        chosen = normal[cdist(u, augmented).argmin(axis=1)]
        # Each round of the workers has a design of its own, since only new designs teach a slope.
        size = self.first.model.workers if self.columns.any() else len(chosen)
        rounds = np.split(chosen, range(size, len(chosen), size))
        self._analysis.budget.require(len(chosen))
        first, *rest = (self._run_at(self._near(_LATER_SPREAD), own) for own in rounds)
        self.runs.append(sum(rest, first))
        return self.runs[-1]

    def _near(self, spread: float) -> np.ndarray:
        """A random design near x that breaks the deterministic constraints no more than x does."""
        analysis, x = self._analysis, self.x
        for _ in range(_TRIES if self.columns.any() else 0):
            shift = spread * self._rng.uniform(-1, 1, len(x)) * self.columns
            nearby = np.clip(x + shift, analysis.space.low, analysis.space.high)
            if self._violation(nearby) <= self._violation(x):
                try:
                    analysis.problem(nearby)
                except InvalidDesignError:  # The result's notes tell of it.
                    continue
                return nearby
        return x

    def _run_at(self, x: np.ndarray, u: np.ndarray) -> Design:
        self._analysis.budget.require(len(u))
        limit_state = lower(self._analysis.problem(x), slopes=False)
        experiment = Experiment(CountedLimitState.of(limit_state))
        try:
            runs = experiment.run(u)
        finally:
            limit_state.model.release()
        self._analysis.budget.count(experiment.G.tally)
        return self.joined(runs, x)


@dataclasses.dataclass
class SurrogateAnalysis(Analysis):
    """By SIS on a kriging surrogate. The check is Meta-IS on the real limit state."""

    shared: AugmentedSpace | None = None
    """That of the whole constraint, if this is one of its components."""

    refines = True

    def __post_init__(self) -> None:
        self._space = space = self.shared or AugmentedSpace(
            self, limit_state_parameters(self, MOST_PARAMETERS)
        )
        self._component, self._batches_seen = self.constraint._component, 1
        runs = self._own(space.runs[0])
        self._method = DesignRefinement(
            system=space.first.system if self._component is None else None,
            components=runs.components.shape[1],
            on_nan=space.first.on_nan,
            workers=space.first.model.workers,
        )
        self._state = self._method.init(self.key, space.inputs, runs)
        # The error in β that ``target_cov`` amounts to, at the target.
        ratio = mills_ratio(math.log(self.constraint.pf), self.constraint.beta)
        self._precision = self.target_cov * ratio

    def __call__(self, x: np.ndarray, looseness: float) -> Index:
        self._space.x, inputs = x, self.problem(x).inputs
        uncertainty = self._refine(inputs, looseness)
        result, share = self._sample, self._failed.sum()
        if self._is_out_of_reach(result):
            return Index.idle(len(x))
        cautious = share < _LEAST_FAILED_SHARE
        if not cautious:
            failures = result.failures._replace(weights=self._failed / share)
            log_pf = np.asarray(result.log_pf) + np.log(share)
            result = result._replace(log_pf=log_pf, failures=failures)
        if not self._is_usable(result):
            return self._guess(x, looseness)
        noise = math.hypot(beta_error(result), uncertainty / 2)
        return Index(float(result.beta), self._slope(x, result, cautious), noise)

    @property
    def calls(self) -> int:
        return int(self.budget.tally.calls)

    @property
    def _runs(self) -> Design:
        return take(self._state.ledger.runs, slice(self._state.size))

    def _record_new_batches(self) -> None:
        """Its own, and those that were made for the constraint's other components."""
        for runs in self._space.runs[self._batches_seen :]:
            self._state = self._method.record(self._state, self._own(runs))
        self._batches_seen = len(self._space.runs)

    def _own(self, runs: Design) -> Design:
        if self._component is None:
            return runs
        values = runs.components
        return runs._replace(value=values[:, self._component], components=values[:, :0])

    def learn(self, x: np.ndarray, check: Any, index: Index, errors: float) -> bool:
        target, checked = self.constraint.beta, float(check.beta)
        if not math.isfinite(checked) or min(checked, index.beta) > target + 3 * self._precision:
            return False
        if abs(checked - index.beta) <= errors * math.hypot(beta_error(check), index.noise):
            return False
        runs = read_design(lower(self.problem(x)), (check.surrogate.x, check.surrogate.y))
        new = ~np.isin(runs.basic[:, 0], self._runs.basic[:, 0])
        if new.any():
            joined = self._space.joined(take(runs, new), x)
            self._state = self._method.record(self._state, joined)
        self._reserve_for(check)
        return bool(new.any())

    def _check(self, key: jax.Array, problem: Problem, rough: bool) -> Result:
        """The runs so far start its design, if they are runs of the same g."""
        inputs, runs, known = problem.inputs, self._runs, {}
        if not self._space.columns.any():
            # Eight deviations past a typical point, a run says nothing of this design.
            distances = np.linalg.norm(in_batches(inputs.basic_to_normal, runs.basic), axis=1)
            runs = take(runs, (distances < 8 + inputs.dim**0.5) & np.isfinite(runs.value))
            values = runs.components if runs.components.shape[1] else runs.value
            known = {"design": OwnRuns(inputs.assemble(runs.basic), values)} if runs.size else {}
        return self._meta_is(key, problem, rough, **known)

    def _refine(self, inputs: Inputs, looseness: float) -> float:
        """Add runs until β is known well enough for the next step, and give its uncertainty."""
        first_fit = self._state.fits

        def errors(history: Steps) -> tuple[float, float, bool]:
            """The surrogate's error in β, the error that will do, and whether β is settled."""
            pfs = [history.upper[-1], history.estimate[-1], history.lower[-1]]
            low, beta, high = -ndtri(np.clip(pfs, 1e-300, 1 - 1e-12))
            error = (high - low) / (2 * BAND)
            wanted, is_far = self._tolerance(low, beta, high, looseness)
            return error, wanted, error <= wanted or is_far

        def stop(history: Steps) -> bool:
            batches = len(history.calls) - first_fit
            is_spent = batches > _MOST_BATCHES or history.design_size[-1] >= _MOST_RUNS
            if errors(history)[2] or is_spent:
                return True
            self.budget.require(1)
            return False

        method = dataclasses.replace(
            self._method,
            assess=functools.partial(self._assess, inputs),
            stop=stop,
            last_call=self.calls + int(min(self.budget.remaining, 2 * _MOST_RUNS)),
        )
        self._record_new_batches()
        self._state = method.resume(self._state, self.calls)
        while not method.done(self._state):
            self._space.run(method.ask(self._state)[0])
            self._record_new_batches()
            self._state = method.resume(self._state, self.calls)
        error, wanted, settled = errors(self._state.history)
        self.notes |= self._space.notes
        self.notes.pop("surrogate", None)
        if not settled:
            self.notes["surrogate"] = f"the surrogate leaves an error of about {error:.2g} in beta"
        return min(error, wanted)

    def _tolerance(self, low: float, beta: float, high: float, least: float) -> tuple[float, bool]:
        """The error in β that will do, and whether its band is too far off to matter."""
        target = self.constraint.beta
        if not least and beta < target:
            # The search may end here as infeasible, and a rough fit's slope can have either sign.
            return self._precision, False
        # Far from its target, β need only give the length of the step to an eighth.
        wanted = max(self._precision, least, abs(beta - target) / 8)
        return wanted, low > target + INACTIVE / 2 or high < target - INACTIVE

    def _assess(self, inputs: Inputs, classifier: Classifier) -> Assessment:
        """Whatever may fail is sampled, so the same points give the mean's pf and both bounds."""
        # A third of the error is left to sampling, which costs no run.
        cov, self._surrogate = self.target_cov / 3, classifier.surrogate
        problem = self._on_surrogate(inputs, self._space.parameters(self._space.x), True)
        self._sample: Any = quietly(
            sis, self.key, problem, target_cov=cov, max_calls=sis_calls(cov)
        )
        failures: Any = self._sample.failures
        u, weights = np.asarray(failures.u), np.asarray(failures.weights)
        rows = np.flatnonzero(weights) if weights.any() else np.arange(1)
        points, pf = self._space.offer(inputs, u[rows]), float(self._sample.pf)
        at = classifier.at(points)
        self._failed = np.zeros_like(weights)
        self._failed[rows] = weights[rows] * (at.mean <= 0)
        surely = weights[rows] @ (at.upper <= 0)
        return Assessment(
            figures={"estimate": pf * self._failed.sum(), "lower": pf * surely, "upper": pf},
            candidates=Candidates(points, at, np.log(weights[rows].clip(min=1e-30))),
            is_exhausted=not weights.any() or self._is_out_of_reach(self._sample),
        )

    def _on_surrogate(self, inputs: Inputs, parameters: Any, cautious: bool) -> Problem:
        """The surrogate's mean as a limit state; if ``cautious``, the low edge of its band."""
        space, surrogate = self._space, self._surrogate
        # As an array, the choice is data, and both limit states are one program.
        edge = np.full(1, float(cautious))

        @trusted
        def g(x: Any) -> jax.Array:
            u = (jnp.concatenate([inputs.basic(x), parameters]) - space.centre) / space.scale
            # The level has a system's components on one scale, and with no band it is the mean.
            return surrogate._prediction(space.inputs, u[None], 0.0, Calibration(edge[0])).level[0]

        return Problem(g, inputs)

    def _guess(self, x: np.ndarray, looseness: float) -> Index:
        """Cornell's index on the surrogate, once runs have shown that it holds around x."""
        space = self._space
        # Among runs that died, the surrogate is a classifier, whose slope shows no way out.
        has_deaths = np.isneginf(self._runs.value).any()
        if has_deaths and (index := Cornell(self.problem, self.space, self.budget).if_runs_die(x)):
            return index
        if not space.is_surveyed:
            space.survey()
            return self(x, looseness)

        def problem_at(x: np.ndarray) -> Problem:
            return self._on_surrogate(self.problem(x).inputs, space.parameters(x), cautious=False)

        cornell = Cornell(problem_at, self.space, Budget.unlimited())
        return cornell.guess(x, self.constraint.beta, lambda _: None)

    def _slope(self, x: np.ndarray, result: Result, cautious: bool) -> np.ndarray:
        """By autodiff in the inputs' numbers and the parameters of g, and differences of the first.

        ``make_problem`` is thus only ever given plain numbers, as a black box may need.
        """
        leaves, structure = jax.tree.flatten(self.problem(x).inputs)
        parameters, columns = self._space.parameters(x), self._space.columns

        def numbers(x: np.ndarray) -> np.ndarray:
            return np.concatenate([np.ravel(a) for a in jax.tree.leaves(self.problem(x).inputs)])

        def limit_state_at(moving: dict[int, Any]) -> LimitState:
            *own, of_g = (moving.get(i, leaf) for i, leaf in enumerate([*leaves, parameters]))
            return lower(self._on_surrogate(jax.tree.unflatten(structure, own), of_g, cautious))

        ends = np.cumsum([np.size(leaf) for leaf in leaves])[:-1]
        rates = np.split(self.space.differences(numbers, x), ends)
        rates.append(np.diag(self.space.scale)[columns])
        moving = {i: leaf for i, leaf in enumerate([*leaves, parameters]) if rates[i].any()}
        gradient = beta_gradient(result, limit_state_at, moving, Budget.unlimited())
        return sum((gradient[i].ravel() @ rates[i] for i in moving), np.zeros(len(x)))

"""One surrogate of a limit state for all designs, refined wherever the optimiser goes.

Its variables are the physical ones, joined by those of the design that reach g by another way than
through the distribution. A run made for one design therefore serves every other, as Dubourg and
Sudret ask in "Meta-model-based importance sampling for reliability sensitivity analysis".
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from jaxrel.design.analysts import (
    SLACK,
    Analyst,
    BudgetSpentError,
    Index,
    InvalidDesignError,
    beta_error,
    beta_slope,
    calls_for,
    cornell_index,
    log_pf_slope,
    quietly,
)
from jaxrel.design.constraint import Constraint
from jaxrel.design.influence import reaches_g
from jaxrel.design.space import Space
from jaxrel.estimators.active import designs, selection
from jaxrel.estimators.active.refinement import in_rounds
from jaxrel.estimators.simulation.sis import sis
from jaxrel.inputs import Inputs, Normal
from jaxrel.model.limit_state import lower
from jaxrel.model.problem import Problem
from jaxrel.result import Result, Tally
from jaxrel.surrogates.base import BAND, Belief, Doubt
from jaxrel.surrogates.learner import Design, Learner

_FIRST_SPREAD = 0.2
_LATER_SPREAD = 0.04
_LARGEST_DESIGN = 1024
_MOST_REFINEMENTS = 12
_LEAST_BATCH = 3


class SurrogateAnalyst(Analyst):
    """By SIS on a kriging surrogate. The check is Meta-IS on the real limit state."""

    def __init__(
        self,
        key: jax.Array,
        constraint: Constraint,
        space: Space,
        target_cov: float,
        budget: float,
        violation: Callable[[np.ndarray], float],
    ) -> None:
        super().__init__(key, constraint, space, target_cov, budget)
        self._violation = violation
        self._rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        first = lower(self.problem(np.zeros(space.size)))
        self._columns = reaches_g(constraint, space, self.count) & (space.low < space.high)
        self._dim, self._workers = first.dim, first.model.workers
        # To the learner, the surrogate's variables are a standard normal space of their own.
        self._own = Inputs([Normal(mean=0.0, std=1.0)] * (self._dim + int(self._columns.sum())))
        self._learner = Learner(self._own, first.system, "kriging", noisy=True)
        self._runs: Design | None = None
        self._emulator: Any = None

    def __call__(self, x: np.ndarray, looseness: float) -> Index:
        if self._runs is None:
            self._explore(x)
        problem, target = self.problem(x), self.constraint.beta
        for left in reversed(range(_MOST_REFINEMENTS + 1)):
            # Whatever may fail is sampled, so the same points give the mean and both bounds.
            cov = self.target_cov / 3
            cautious = self._on_surrogate(problem, x, 1.0)
            result = quietly(sis, self.key, cautious, target_cov=cov, max_calls=calls_for(cov))
            if self._is_out_of_reach(result):
                return Index(math.inf, np.zeros(len(x)), 0.0)
            failures: Any = result.failures
            features = self._features(problem.inputs.basic_from_normal(failures.u), x)
            belief = jax.tree.map(np.asarray, _belief(self._emulator, self._own, features))
            weights = np.asarray(failures.weights)
            shares = np.array([1.0, weights @ (belief.mean <= 0), weights @ (belief.upper <= 0)])
            low, beta, high = -ndtri(np.clip(float(result.pf) * shares, 1e-300, 1 - 1e-12))
            doubt = (high - low) / (2 * BAND)
            wanted = max(self._precision, looseness, abs(beta - target) / 8)
            settled = doubt <= wanted or low > target + SLACK / 2 or high < target - SLACK
            if settled or not left or not weights.any() or self._runs.size >= _LARGEST_DESIGN:  # type: ignore[union-attr]
                break
            self._refine(x, np.asarray(failures.u), belief, weights)

        caution = float(shares[1] < 0.2)
        if not caution:
            kept = weights * (belief.mean <= 0) / shares[1]
            log_pf = result.log_pf + np.log(shares[1])
            result = result._replace(log_pf=log_pf, failures=failures._replace(weights=kept))
        if not self._is_usable(result):
            return self._guess(
                x, lambda x: cornell_index(self._on_surrogate(self.problem(x), x, 0.0))[0]
            )
        noise = math.hypot(beta_error(result), min(doubt, wanted) / 2)
        return Index(float(result.beta), self._surrogate_slope(x, result, caution), noise)

    def learn(self, x: np.ndarray, check: Result, index: Index) -> bool:
        target, checked = self.constraint.beta, float(check.beta)
        if not math.isfinite(checked) or min(checked, index.beta) > target + 3 * self._precision:
            return False
        if abs(checked - index.beta) <= 3 * math.hypot(beta_error(check), index.noise):
            return False
        surrogate, problem = check.surrogate, self.problem(x)  # type: ignore[attr-defined]
        features = np.asarray(self._features(problem.inputs.basic(surrogate.x), x))
        assert self._runs is not None
        new = ~np.isin(features[:, 0], self._runs.u[:, 0])
        values = np.asarray(surrogate.y).reshape(len(features), -1)[new]
        runs = designs.read_design(lower(problem), (_take(surrogate.x, new), values))
        self._add(runs, x)
        self._fit()
        self.reserved = min(self.remaining / 2, 2.0 * int(check.tally.calls))
        return bool(new.any())

    @property
    def _precision(self) -> float:
        """The error in β that ``target_cov`` in pf amounts to, at the target."""
        beta = self.constraint.beta
        return self.target_cov * self.constraint.pf * math.exp(beta**2 / 2) * math.sqrt(2 * math.pi)

    def _check(self, key: jax.Array, problem: Problem, rough: bool) -> Result:
        if self._columns.any() or self._runs is None:
            return self._meta_is(key, problem, rough)
        inputs, runs = problem.inputs, self._runs
        near = np.linalg.norm(inputs.basic_to_normal(runs.basic), axis=1) < 8 + self._dim**0.5
        values = runs.components if runs.components.shape[1] else runs.value
        near &= np.isfinite(runs.value)
        if not near.any():
            return self._meta_is(key, problem, rough)
        return self._meta_is(
            key, problem, rough, design=(inputs.assemble(runs.basic[near]), values[near])
        )

    def _features(self, basic: Any, x: np.ndarray) -> jax.Array:
        own = self.space.values(x)[self._columns]
        return jnp.hstack([basic, jnp.broadcast_to(own, (len(basic), len(own)))])

    def _on_surrogate(self, problem: Problem, x: np.ndarray, caution: float) -> Problem:
        return self._problem_of(problem.inputs, self.space.values(x)[self._columns], caution)

    def _problem_of(self, inputs: Inputs, own: Any, caution: float) -> Problem:
        """The surrogate's mean as a limit state; with ``caution`` 1, the low edge of its band."""

        def g(x: Any) -> jax.Array:
            features = jnp.concatenate([inputs.basic(x), own])[None]
            belief = self._emulator._belief(self._own, features, 0.0, Doubt())
            return belief.mean[0] + caution * (belief.lower[0] - belief.mean[0])

        return Problem(g, inputs)

    def _surrogate_slope(self, x: np.ndarray, result: Result, caution: float) -> np.ndarray:
        """Through the design's columns by autodiff, and through the inputs by their differences.

        ``make_problem`` is thus only ever given plain numbers, as a black box may need.
        """
        leaves, structure = jax.tree.flatten(self.problem(x).inputs)

        def numbers(x: np.ndarray) -> np.ndarray:
            return np.concatenate([np.ravel(a) for a in jax.tree.leaves(self.problem(x).inputs)])

        step = float(jnp.finfo(jnp.result_type(float)).eps) ** (1 / 3)
        ends = np.cumsum([np.size(leaf) for leaf in leaves])[:-1]
        rates = np.split(self.space.differences(numbers, x, step), ends)

        def make_problem(design: Any) -> Problem:
            values = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(design)])
            shift = (values - self.space.values(x)) / self.space.scale
            moved = [
                leaf + (rate @ shift).reshape(np.shape(leaf)) if rate.any() else leaf
                for leaf, rate in zip(leaves, rates, strict=True)
            ]
            own = values[self._columns] if self._columns.any() else np.zeros(0)
            return self._problem_of(jax.tree.unflatten(structure, moved), own, caution)

        return beta_slope(result, log_pf_slope(self.space, x, result, make_problem))

    def _explore(self, x: np.ndarray) -> None:
        """A wide first design, shared among designs around the start."""
        extra = int(self._columns.sum())
        size = max(designs.wide_size(self._dim + extra), 3 * (2 * extra + 1))
        u = self._rng.permutation(designs.wide_design(self._rng, self._dim, size))
        for i, part in enumerate(np.array_split(u, 2 * extra + 1)):
            self._run_at(self._near(x, _FIRST_SPREAD) if i else x, part)
        self._fit()

    def _refine(self, x: np.ndarray, u: np.ndarray, belief: Belief, weights: np.ndarray) -> None:
        assert self._runs is not None
        count = in_rounds(max(_LEAST_BATCH, self._runs.size // 16), self._workers)
        if self.remaining < 1:
            raise BudgetSpentError
        seen = weights > 0
        own = jax.tree.map(lambda leaf: leaf[seen], belief)
        candidates = selection.Candidates(u[seen], own, np.log(weights[seen]))
        key = jax.random.fold_in(self.key, self._runs.size)
        chosen = selection.choose(key, candidates, u[:0], int(min(count, self.remaining)), "u")
        # Runs a little off the design teach the surrogate its slope in the design.
        self._run_at(self._near(x, _LATER_SPREAD), chosen.u)
        self._fit()

    def _near(self, x: np.ndarray, spread: float) -> np.ndarray:
        """A random design near x that breaks the deterministic constraints no more than x does."""
        for _ in range(50 * bool(self._columns.any())):
            shift = spread * self._rng.uniform(-1, 1, len(x)) * self._columns
            nearby = np.clip(x + shift, self.space.low, self.space.high)
            if self._violation(nearby) <= self._violation(x):
                try:
                    self.problem(nearby)
                except InvalidDesignError:
                    continue
                return nearby
        return x

    def _run_at(self, x: np.ndarray, u: np.ndarray) -> None:
        if self.remaining < len(u):
            raise BudgetSpentError
        limit_state = lower(self.problem(x))
        try:
            runs, tally = designs.run_batch(limit_state, u, Tally.empty(self._dim))
        finally:
            limit_state.model.release()
        self.count(tally)
        self._add(runs, x)

    def _add(self, runs: Design, x: np.ndarray) -> None:
        features = np.asarray(self._features(runs.basic, x))
        runs = runs._replace(u=features, basic=features)
        self._runs = runs if self._runs is None else self._runs + runs

    def _fit(self) -> None:
        assert self._runs is not None
        self._emulator = self._learner.fit(self._runs)


@jax.jit
def _belief(emulator: Any, own: Inputs, features: jax.Array) -> Belief:
    return emulator._belief(own, features, 0.0, Doubt())


def _take(x: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], x)

"""A sample that grows until its error meets the target, or until its weights discredit it."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState, Points
from jaxrel.result import failure_sample
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.loops import peek, when
from jaxrel.runtime.tally import Tally
from jaxrel.sampling.draws import split
from jaxrel.sampling.goal import Goal, kept_failures
from jaxrel.sampling.history import History, SimulationResult
from jaxrel.sampling.population import is_negligible, log_indicator
from jaxrel.sampling.until import WeightedSample, sample_until
from jaxrel.status import Status, first_status

TOLERABLE = 2000.0
"""Beyond this relative variance of one term, the weights are too uneven for an error bar."""
SMALL_BATCH, _LARGE_BATCH, _BATCH_NUMBERS = 256, 2000, 50_000
_KEPT_NUMBERS = 2**22
# With fewer effective terms, or degrees of freedom, the error bar is itself a guess.
_FEWEST_EFFECTIVE, _FEWEST_DOF = 20, 15
# A proposal has learnt what it can from this many draws.
_LESSONS = 6000


class Demand(NamedTuple):
    """The terms drawn at a time, and when to stop."""

    size: int
    kept: int
    """How many batches the failure sample has room for."""
    target_cov: Any
    tolerable: Any = TOLERABLE
    least_terms: Any = 0
    """The ``n`` of a method that takes one."""

    @classmethod
    def of(cls, goal: Goal, G: LimitState, size: int | None = None, calls: int = 1) -> "Demand":
        """Batches that overshoot the target by little, and suit the budget at ``calls`` a term."""
        width = G.dim + G.shown_components
        size = size or (SMALL_BATCH if goal.target_cov > 0.03 else large_batch(width))
        # A power of two, so that similar budgets share a compilation.
        size = min(size, 2 ** int(math.log2(max(goal.max_calls / (3 * calls), 8))))
        kept = min(kept_failures(goal, G.dim), _KEPT_NUMBERS // width)
        return cls(size, max(1, kept // size), goal.target_cov)


def large_batch(dim: int) -> int:
    """Enough points to vectorise g well, and few enough to stay in the processor's cache."""
    return int(np.clip(_BATCH_NUMBERS // dim, SMALL_BATCH, _LARGE_BATCH))


class Checked(NamedTuple):
    """The sample so far, with its error. Its code is ``TARGET_NOT_MET`` while it should grow."""

    sample: WeightedSample
    cov: jax.Array
    dof: jax.Array
    code: jax.Array

    @staticmethod
    @compiled
    def empty(demand: Demand, dim: int, components: int) -> "Checked":
        """No terms."""
        example = Points(
            *(jnp.zeros((demand.size, *shape)) for shape in ((dim,), (), (components,)))
        )
        nan, code = jnp.full((), jnp.nan, float), jnp.asarray(Status.TARGET_NOT_MET.value, int)
        return Checked(WeightedSample.empty(example, demand.kept), nan, nan, code)

    @staticmethod
    def judge(
        sample: WeightedSample, cov: Any, dof: Any, steady: Any, demand: Demand, unseen: Any = 0.0
    ) -> "Checked":
        """Stop at the target if the error is ``steady``, and give up if it falls too slowly.

        ``unseen`` is a further error, which falls too fast to be a reason for giving up.
        """
        n, effective = sample.moments.n_terms, sample.moments.effective
        # Terms that all agree do not show that the next one in ``n`` would.
        cov = jnp.hypot(cov, 1 / n)
        tried = n >= 100 * demand.tolerable
        hopeless = (cov**2 * n > demand.tolerable) | (n * demand.target_cov**2 > demand.tolerable)
        cov = jnp.hypot(cov, unseen)
        verdicts = {
            Status.CONVERGED: (cov <= demand.target_cov) & steady & (n >= demand.least_terms),
            Status.NO_FAILURE: tried & (effective == 0),
            Status.UNRELIABLE: tried & hopeless,
            Status.TARGET_NOT_MET: True,
        }
        return Checked(sample, cov, dof, first_status(verdicts))

    @staticmethod
    def of_independent(sample: WeightedSample, demand: Demand) -> "Checked":
        """The verdict on independent terms, whose error is that of their moments."""
        moments = sample.moments
        steady = (moments.dof >= _FEWEST_DOF) & (moments.effective >= _FEWEST_EFFECTIVE)
        return Checked.judge(sample, moments.cov, moments.dof, steady, demand, moments.unseen)

    @property
    def unfinished(self) -> Any:
        """Whether more terms are wanted."""
        return self.code == Status.TARGET_NOT_MET.value

    def figures(self) -> dict[str, jax.Array]:
        """The estimate so far."""
        return self.sample.figures() | {"cov": self.cov}

    @compiled
    def result(self, method: str, tally: Tally, trouble: Any, plain: Any) -> SimulationResult:
        """The estimate. ``trouble`` overrules its code; ``plain`` terms bound pf if none fails."""
        moments, kept = self.sample.moments, self.sample.kept
        log_pf = jnp.where(moments.n_terms > 0, moments.log_mean, jnp.nan)
        code = jnp.where(trouble == Status.CONVERGED.value, self.code, trouble)
        return SimulationResult(
            method=method,
            code=jnp.where(jnp.isneginf(log_pf), Status.NO_FAILURE.value, code),
            tally=tally,
            log_pf=log_pf,
            cov=self.cov,
            dof=self.dof,
            resolution=1 / (plain * moments.n_terms),
            failures=failure_sample(kept.particles, kept.weights),
            history=History.empty().append(0.0, log_pf, tally.calls),
        )


class _Learning(NamedTuple):
    checked: Checked
    proposal: Any

    def figures(self) -> dict[str, jax.Array]:
        return self.checked.figures()


def importance_sample(
    key: jax.Array, G: CountedLimitState, proposal: Any, demand: Demand, wanted: Any
) -> tuple[Checked, CountedLimitState]:
    """The mean of 1[G ≤ 0] φ/q.

    The proposal has ``draw`` and ``log_guess``, and may have ``learnt``. Each batch is unbiased
    whatever the earlier ones taught, so all of them count.
    """

    def add_batch(key: jax.Array, state: _Learning, G: CountedLimitState) -> tuple:
        u, log_ratio, active = _draw(key, state.proposal, demand.size)
        points, G = G.observe(u, active)
        checked, learns = _with_batch(key, state.checked, points, log_ratio, demand)
        if not hasattr(proposal, "learnt"):
            return _Learning(checked, state.proposal), G
        learnt = when(peek(learns), lambda q: q.learnt(u, log_ratio, points.value), state.proposal)
        return _Learning(checked, learnt), G

    start = _Learning(Checked.empty(demand, G.dim, G.limit_state.shown_components), proposal)
    (checked, _), G = sample_until(
        key, G, start, add_batch, lambda state, _: wanted & state.checked.unfinished, demand.size
    )
    return checked, G


@compiled
def _draw(key: jax.Array, proposal: Any, n: int) -> tuple[jax.Array, ...]:
    u, log_ratio = proposal.draw(split(key)[0], n)
    return u, log_ratio, ~is_negligible(-log_ratio, proposal.log_guess - 5)


@compiled
def _with_batch(
    key: jax.Array, checked: Checked, points: Points, log_ratio: jax.Array, demand: Demand
) -> tuple[Checked, jax.Array]:
    sample = checked.sample.add(split(key)[1], points, log_indicator(points.value <= 0) - log_ratio)
    checked = Checked.of_independent(sample, demand)
    return checked, checked.unfinished & (sample.moments.n_terms <= _LESSONS)

"""Crude Monte Carlo simulation, in blocks."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.methods.driver import analyse
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.result import failure_sample
from jaxrel.runtime.compiling import compiled, recipe
from jaxrel.runtime.progress import shows_progress
from jaxrel.runtime.tally import Tally
from jaxrel.sampling.binomial import exact_interval
from jaxrel.sampling.counting import Blocks, Count, count_failures, failed_points, plan_blocks
from jaxrel.sampling.goal import counted, read_goal
from jaxrel.sampling.history import History, SimulationResult
from jaxrel.status import Status, first_status


class MonteCarloResult(SimulationResult):
    """A count of failures among independent samples."""

    _: dataclasses.KW_ONLY
    n_failures: jax.Array
    n_samples: jax.Array

    def interval(self, level: float = 0.95) -> tuple[jax.Array, jax.Array]:
        """The exact binomial interval of Clopper and Pearson."""
        ends = exact_interval(self.n_failures, self.n_samples, options.fraction("level", level))
        # Counts have no derivative. Going through cov makes asking for one an error, not a zero.
        tie = jnp.where(jnp.isinf(self.cov), 0.0, self.cov - jax.lax.stop_gradient(self.cov))
        low, high = (end + tie for end in ends)
        return low, high

    def _figures(self) -> dict[str, Any]:
        figures = super()._figures() | {"n_failures": self.n_failures}
        return {name: value for name, value in figures.items() if name != "levels"}


@shows_progress
def monte_carlo(
    key: jax.Array,
    problem: Problem,
    *,
    n: int | None = None,
    target_cov: float | None = None,
    max_calls: int | None = None,
    gradient: str = "auto",
    progress: bool = False,
    devices: Any = None,
) -> MonteCarloResult:
    """The share of independent samples that fail: pf = Σ 1[g(xᵢ) ≤ 0] / n.

    It assumes nothing of ``g``, and needs (1 − pf) / (pf · cov²) calls. Memory does not grow with
    ``n``. The interval is that of Clopper and Pearson, "The use of confidence or fiducial limits
    illustrated in the case of the binomial".

    Args:
        key: A JAX random key.
        problem: The limit state and its inputs.
        n: The number of samples; with ``target_cov``, the least number.
        target_cov: Sample until the standard error over pf is this small; 0.05 without ``n``.
        max_calls: The most evaluations of ``g``.
        gradient: How ``jax.grad`` differentiates pf: ``"auto"``, ``"score"`` or ``"pathwise"``.
        progress: Show a line of progress.
        devices: A count, ``"all"`` or a list of JAX devices, each of which draws its own samples.

    >>> import jax, jaxrel as rel
    >>> result = rel.monte_carlo(jax.random.key(0), rel.catalog.get("cubic").problem, n=100_000)
    >>> round(float(result.pf), 1), int(result.n_calls)
    (0.2, 100000)
    """
    key = options.as_key(key)

    def run(limit_state: LimitState) -> MonteCarloResult:
        goal = read_goal(limit_state, n, target_cov, max_calls)
        least = 0 if n is None else options.count("n", n)
        G, blocks = plan_blocks(counted(limit_state, goal, progress, devices), goal, least)
        return crude(key, G, blocks, goal.target_cov, np.int64(least))

    return analyse(run, problem, gradient, max_calls, slopes=False)


@recipe
def crude(
    key: jax.Array, G: CountedLimitState, blocks: Blocks, target_cov: float, least: Any
) -> MonteCarloResult:
    """Count failures until the target is met and ``least`` points are drawn."""
    count, G = count_failures(key, G, blocks, target_cov, least)
    return conclude(key, count, G.tally, G.dim, target_cov, least)


@compiled
def conclude(
    key: jax.Array, count: Count, tally: Tally, dim: int, target_cov: float, least: Any
) -> MonteCarloResult:
    """The share that failed, with the binomial error."""
    failures, samples = count.failures, tally.calls
    cov = jnp.sqrt(jnp.maximum(1 / failures.astype(float) - 1 / samples.astype(float), 0.0))
    met = (cov <= target_cov * (1 + 1e-6)) & (samples >= least)
    log_pf = jnp.log(failures.astype(float) / samples)
    return MonteCarloResult(
        method="monte_carlo",
        code=first_status({Status.NO_FAILURE: failures == 0, Status.TARGET_NOT_MET: ~met}),
        tally=tally,
        log_pf=log_pf,
        cov=cov,
        resolution=1 / samples.astype(float),
        failures=failure_sample(*failed_points(key, count, dim)),
        history=History.empty().append(0.0, log_pf, samples),
        n_failures=failures,
        n_samples=samples,
    )

"""A design problem with its truth, and how a result is judged against that."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize, stats

import jaxrel as rel

CLOSE = 0.005
"""Of the optimal cost."""
# A design is falsely called converged if its cost is this far off, or a pf this far over target.
_FALSE_COST, _FALSE_PF = 0.01, 1.2


class Case(NamedTuple):
    """The first four fields are the arguments of ``rbdo``."""

    cost: Callable[[jax.Array], jax.Array]
    constraints: list[rel.Constraint]
    start: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    true_betas: Callable[[np.ndarray], np.ndarray]
    targets: np.ndarray
    least_cost: float


class Outcome(NamedTuple):
    status: rel.Status
    cost_error: float
    pf_ratio: float
    """The largest true pf over its target."""
    starts_feasible: bool
    calls: int

    @property
    def is_close(self) -> bool:
        return abs(self.cost_error) <= CLOSE and self.pf_ratio <= _FALSE_PF

    @property
    def is_false(self) -> bool:
        """Every case has a feasible design."""
        is_off = abs(self.cost_error) > _FALSE_COST or self.pf_ratio > _FALSE_PF
        claims_optimum = self.status == rel.Status.CONVERGED
        return self.status == rel.Status.INFEASIBLE or (claims_optimum and is_off)


def solve(key: jax.Array, case: Case, **options: object) -> Outcome:
    """Optimise, and hold the design against the truth."""
    with warnings.catch_warnings(action="ignore", category=rel.ConvergenceWarning):
        result = rel.rbdo(key, *case[:4], **options)
    ratios = stats.norm.sf(case.true_betas(np.asarray(result.design))) / stats.norm.sf(case.targets)
    return Outcome(
        result.status,
        cost_error=float(result.cost) / case.least_cost - 1,
        pf_ratio=float(ratios.max()),
        starts_feasible=bool(np.all(case.true_betas(case.start) >= case.targets)),
        calls=int(result.n_calls),
    )


def least_cost(
    cost: Callable[[np.ndarray], float],
    margins: Callable[[np.ndarray], np.ndarray],
    near: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
) -> float:
    """By SciPy's SLSQP, from a design ``near`` the optimum."""
    found = optimize.minimize(
        lambda shares: cost(shares * near) / cost(near),
        np.ones(len(near)),
        method="SLSQP",
        bounds=np.transpose(bounds) / near[:, None],
        constraints={"type": "ineq", "fun": lambda shares: margins(shares * near)},
        options={"ftol": 1e-9, "maxiter": 300},
    )
    if not found.success:
        raise RuntimeError(f"SLSQP found no reference optimum: {found.message}")
    return float(cost(found.x * near))

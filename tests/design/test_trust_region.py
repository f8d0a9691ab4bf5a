import numpy as np
import pytest

import jaxrel as rel
from jaxrel.design.analysts import Index
from jaxrel.design.space import Smooth, Space
from jaxrel.design.subproblem import Deterministic
from jaxrel.design.trust_region import TrustRegion
from jaxrel.result import Tally


class NoisyAnalyst:
    """β = 3 + 7 (x − 0.3), with errors of twice the size that it reports."""

    constraint, tally = rel.Constraint(print, beta=3.0), Tally.empty(0)

    def __init__(self, seed):
        self._rng = np.random.default_rng(seed)

    def __call__(self, x, looseness):
        return Index(3 + 7 * (x[0] - 0.3) + 0.01 * self._rng.normal(), np.array([7.0]), 0.005)


def test_noise_does_not_make_a_feasible_problem_infeasible():
    space = Space(0.0, (0.0, 1.0))
    fixed = Deterministic(Smooth("cost", lambda d: d, space), [], space)
    for seed in range(60):
        search = TrustRegion(fixed, [NoisyAnalyst(seed)], lambda _: None, adaptive=False)
        assert search.run(np.zeros(1), 100) == rel.Status.CONVERGED
        assert search.path[-1].x[0] == pytest.approx(0.3, abs=0.01)

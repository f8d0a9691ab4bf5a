import numpy as np
import pytest

import jaxrel as rel
from jaxrel.design.budget import Budget
from jaxrel.design.deterministic import Deterministic, Smooth
from jaxrel.design.index import Index
from jaxrel.design.space import Space
from jaxrel.design.trust_region import TrustRegion
from jaxrel.parts import MovingAsymptotes, SequentialQuadratic


class NoisyAnalysis:
    """β = 3 + 7 (x − 0.3), with errors of twice the size that it reports."""

    constraint, budget, refines = rel.Constraint(print, beta=3.0), Budget(None, False), False

    def __init__(self, seed):
        self._rng = np.random.default_rng(seed)

    def reconsider(self, x, index):
        return False

    def __call__(self, x, looseness):
        return Index(3 + 7 * (x[0] - 0.3) + 0.01 * self._rng.normal(), np.array([7.0]), 0.005)


@pytest.mark.parametrize("optimiser", [SequentialQuadratic(), MovingAsymptotes()])
def test_noise_does_not_make_a_feasible_problem_infeasible(optimiser):
    space = Space(0.0, (0.0, 1.0))
    fixed = Deterministic(Smooth("cost", lambda d: d, space), [], space, [3.0])
    for seed in range(60):
        search = TrustRegion(fixed, [NoisyAnalysis(seed)], optimiser, lambda _: None, 100)
        assert search.run(np.zeros(1)) == rel.Status.CONVERGED
        assert search.path[-1].x[0] == pytest.approx(0.3, abs=0.01)

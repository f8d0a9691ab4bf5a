"""Runs that belong to another limit are found out by a few calls, and this model's are kept."""

import numpy as np
import pytest

import jaxrel as rel
from jaxrel.active.experiment import Experiment
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import lower

ANGLES = np.linspace(0, 2 * np.pi, 30, endpoint=False)
RING = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
POINTS = np.vstack([RING, 3.5 * RING])


def modes(x, limit):
    """Two margins in unlike units, of which only the second knows the limit."""
    return np.stack([3 - x[..., 0], 1.2 * (limit + x[..., 0] - 0.1 * x[..., 1])], axis=-1)


def known_runs(problem, y, x=POINTS):
    experiment = Experiment(CountedLimitState.of(lower(problem)))
    return experiment.known_runs((x, y), None, 100), experiment.calls


@pytest.mark.parametrize("components", [None, 2])
def test_runs_of_another_limit_in_one_mode_are_dropped(planar, components):
    box = rel.BlackBox(lambda x: modes(x, 2.9), True, components=components)
    stale = modes(POINTS, 3.0) if components else modes(POINTS, 3.0).min(axis=1)
    with pytest.warns(UserWarning, match="design= are not reused"):
        design, calls = known_runs(planar(box, system="series"), stale)
    assert design is None and calls == 6


@pytest.mark.parametrize(("noise", "checks"), [(0.0, 3), (0.05, 6)])
def test_rounded_or_noisy_runs_of_this_model_are_kept(planar, noise, checks):
    rng = np.random.default_rng(0)

    def solver(x):
        return modes(x, 3.0).min(axis=1) + noise * rng.normal(size=len(x))

    problem = planar(rel.BlackBox(solver, True))
    design, calls = known_runs(problem, solver(POINTS).round(4), POINTS.round(4))
    assert design.size == len(POINTS) and calls == checks


def test_a_surrogate_of_another_limit_costs_what_a_fresh_start_does(key, linear, holds):
    old = rel.meta_is(key, linear(3.0))
    with pytest.warns(UserWarning, match="surrogate= are not reused"):
        result = rel.meta_is(key, linear(2.9), surrogate=old.surrogate)
    holds(result, 1.86581e-3)
    assert result.n_calls <= old.n_calls + 10

import json

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel


def test_moving_bound_constant_and_correlation(key):
    variables = {
        "X": rel.Uniform(low=0.0, high=2.0),
        "limit": 0.01,
        "R": rel.Normal(mean=4.0, std=1.0),
        "S": rel.Normal(mean=1.0, std=1.0),
    }
    problem = rel.Problem(
        lambda x: jax.numpy.array([x["X"] - x["limit"], x["R"] - x["S"]]),
        rel.Inputs(variables, correlation={("R", "S"): 0.2}),
        system="series",
    )
    result = rel.monte_carlo(key, problem, n=200_000)
    found = rel.sensitivity(result, problem)
    deviation = np.sqrt(1.6)
    first, second, slope = 0.005, stats.norm.sf(3, scale=deviation), stats.norm.pdf(3, 0, deviation)
    exact = {
        ("X", "high"): -2.5e-3 * (1 - second),
        ("limit", "value"): 0.5 * (1 - second),
        ("R", "mean"): -slope * (1 - first),
        ("correlation", "R, S"): -slope * 3 / 1.6 * (1 - first),
    }
    for (name, parameter), value in exact.items():
        gradient, stderr = found.gradient[name][parameter], found.stderr[name][parameter]
        assert abs(gradient - value) < 3.5 * stderr < 0.25 * abs(value)
    assert found.elasticity["R"]["mean"] == pytest.approx(
        4 * found.gradient["R"]["mean"] / found.pf
    )
    assert list(json.loads(json.dumps(found.to_dict()))["gradient"]) == [*variables, "correlation"]
    assert "X.high" in repr(found)
    assert "<td>R.std</td>" in found._repr_html_()

    by_score = rel.sensitivity(result, problem, method="score")
    assert set(by_score.unavailable) == {"X.high", "X.low", "limit.value"}


def test_the_score_makes_no_run_and_its_intervals_hold():
    runs = []

    def margin(x):
        runs.append(len(x["R"]))
        return x["R"] - 1

    problem = rel.Problem(rel.BlackBox(margin, vectorized=True), {"R": rel.Normal(mean=3, std=1)})
    results = [rel.monte_carlo(jax.random.key(seed), problem, n=5000) for seed in range(40)]
    found = [rel.sensitivity(result, problem) for result in results]
    assert sum(runs) == 40 * 5000
    errors = [
        (s.gradient["R"]["std"] - 2 * stats.norm.pdf(2)) / s.stderr["R"]["std"] for s in found
    ]
    assert 0.7 < np.std(errors) < 1.35
    assert abs(np.mean(errors)) < 0.6
    with pytest.raises(ValueError, match="BlackBox"):
        rel.sensitivity(results[0], problem, method="pathwise")
    with pytest.raises(ValueError, match="another problem"):
        rel.sensitivity(results[0], rel.catalog.get("rp8").problem)
    with pytest.raises(TypeError, match="result must be"):
        rel.sensitivity(problem, problem)

"""A random field costs memory for its terms, and for its points only a block at a time."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jaxrel as rel

PROGRAM = """
import jax, numpy as np, jaxrel as rel
from benchmarks.harness import peak_bytes
jax.config.update("jax_enable_x64", True)
points = np.linspace(0, 1, 100_000)
field = rel.RandomField(rel.Normal(mean=0.0, std=1.0), points=points, length=1.0, terms=4)
problem = rel.Problem(lambda x: 1 - x["E"][50_000], {"E": field})
result = rel.monte_carlo(jax.random.key(0), problem, n=2003)
print(float(result.pf), float(result.cov), int(result.n_calls), peak_bytes())
"""


def test_a_field_of_100_000_points_stays_under_a_gigabyte():
    """Its values at these samples would take 1.6 GB."""
    root = Path(__file__).parents[2]
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=root)
    pf, cov, calls, peak = map(float, printed.split())
    assert abs(pf / stats.norm.sf(1) - 1) < 4 * cov and calls == 2003
    assert peak < 1e9


def test_the_failure_sample_still_gives_the_fields_values(key):
    def analyse(mean):
        marginal, points = rel.Normal(mean=mean, std=1.0), np.linspace(0, 1, 7)
        field = rel.RandomField(marginal, points=points, length=1.0, terms=3)
        return rel.monte_carlo(key, rel.Problem(lambda x: 1 - x["E"][3], {"E": field}), n=200)

    alone, batch = analyse(0.5).failures, jax.vmap(analyse)(np.array([0.0, 0.5])).failures
    assert alone.x["E"].shape == (200, 7)
    assert alone.x["E"][alone.weights > 0, 3].min() >= 1
    # Normal draws are made in float32, whose last digit depends on how they were compiled.
    np.testing.assert_allclose(batch.x["E"][1], alone.x["E"], atol=1e-5)

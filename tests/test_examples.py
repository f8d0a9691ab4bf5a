import runpy
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.model.limit_state import lower
from jaxrel.result import Tally

EXAMPLES = Path(__file__).parents[1] / "examples"


def evaluate(problem, u):
    """The values at points of standard normal space, and the physical points."""
    limit_state = lower(problem)
    points, tally = limit_state.evaluate(jnp.array(u), Tally.empty(limit_state.dim))
    limit_state.raise_if_halted(tally)
    return points.value, problem.inputs.from_normal(points.u)


def test_the_cantilever_agrees_with_timoshenkos_beam():
    pytest.importorskip("skfem")
    problem = runpy.run_path(str(EXAMPLES / "cantilever_fem.py"))["problem"]
    values, x = evaluate(problem, [[0.0, 0.0, 0.0, 0.0], [-1.0, 2.0, -1.0, 3.0]])
    bending = 4 * x["load"] * 2.0**3 / (x["E"] * 0.05 * x["depth"] ** 3)
    shear = 2.4 * (1 + x["poisson"]) * x["load"] * 2.0 / (x["E"] * 0.05 * x["depth"])
    np.testing.assert_allclose(0.012 - values, bending + shear, rtol=0.005)


@pytest.fixture
def external():
    return runpy.run_path(str(EXAMPLES / "external_program" / "model.py"))["problem"]


def test_the_external_program_agrees_with_the_closed_form(external):
    values, x = evaluate(external, [[0.5, -1.0, -1.0, 2.0, 1.5]])
    phase = np.sqrt(x["stiffness"] / x["mass"]) * x["duration"] / 2
    peak = 2 * x["force"] / x["stiffness"] * np.sin(phase)
    np.testing.assert_allclose(values, 3 * x["yield_displacement"] - peak, atol=1e-6)


def test_the_external_programs_own_message_is_reported(external):
    with pytest.raises(rel.ModelError, match=r"must be positive.*mass = -0\.5"):
        evaluate(external, [[-30.0, 0.0, 0.0, 0.0, 0.0]])


def test_an_external_program_that_hangs_is_stopped(external):
    hangs = [sys.executable, "-c", "import time; time.sleep(600)"]
    external.g.fn.__globals__.update(COMMAND=hangs, TIME_LIMIT=0.1)
    with pytest.raises(rel.ModelError) as caught:
        evaluate(external, [[0.0] * 5])
    assert isinstance(caught.value.__cause__, subprocess.TimeoutExpired)

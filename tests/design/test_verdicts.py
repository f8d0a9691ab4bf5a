"""CONVERGED means that the conditions of an optimum hold, and INFEASIBLE that others were tried."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrel as rel
from benchmarks.designs import drawn, published
from benchmarks.designs.case import solve

NORMALS = [rel.Normal(mean=0.0, std=1.0)] * 2


def held(strength, beta=3.0):
    """A constraint whose β is ``strength(design)``."""

    def make_problem(design):
        return rel.Problem(lambda u, own: own - u[0], NORMALS, params=strength(design))

    return rel.Constraint(make_problem, beta=beta)


@pytest.mark.parametrize("kind", ["members", "dying_solver"])
def test_a_drawn_problem(key, kind):
    outcome = solve(key, drawn.draw(kind, 0), check=False)
    assert outcome.status == rel.Status.CONVERGED
    assert outcome.is_close


@pytest.mark.parametrize("optimiser", ["sqp", "mma"])
def test_the_speed_reducer_whose_indices_start_far_beyond_reach(key, optimiser):
    assert published.optimum("speed reducer") == pytest.approx(3038.61, abs=0.02)
    outcome = solve(key, published.from_start("speed reducer", 0), check=False, optimiser=optimiser)
    assert outcome.status == rel.Status.CONVERGED
    assert abs(outcome.cost_error) < 1e-4


def ratio(mean):
    """β = (mean + 45) / √2."""
    inputs = [rel.Normal(mean=mean, std=1.0), NORMALS[1]]
    return rel.Problem(lambda x: 1 - (x[1] + 200) / (x[0] + 245), inputs)


def stepping(mean):
    """FORM finds no slope, and β is over 20."""
    return rel.Problem(lambda u: jnp.floor(4 * (mean + 20 - u[0])) + 0.5, NORMALS)


def test_form_sees_no_failure_just_past_its_reach():
    with pytest.warns(rel.ConvergenceWarning):
        assert rel.form(ratio(12.0)).status == rel.Status.NO_FAILURE


@pytest.mark.parametrize("idle", [ratio, stepping])
def test_an_idle_constraint_is_no_wall(key, idle):
    constraints = [held(lambda d: d), rel.Constraint(idle, beta=3.0)]
    result = rel.rbdo(key, lambda d: d, constraints, 20.0, (0.0, 30.0), "form", check=False)
    assert result.converged
    assert result.design == pytest.approx(3.0)


def test_a_jump_in_beta_is_not_called_an_optimum(key):
    cliff = held(lambda d: jnp.where(d > 5, d, d - 4))
    with pytest.warns(rel.ConvergenceWarning, match="conditions of an optimum do not hold"):
        result = rel.rbdo(key, lambda d: d, cliff, 8.0, (0.0, 10.0), check=False)
    assert result.status == rel.Status.STALLED
    assert result.design == pytest.approx(5.0, abs=0.01)


@pytest.mark.parametrize("optimiser", ["sqp", "mma"])
def test_a_kink_is_followed_to_the_optimum(key, optimiser):
    ridge = held(lambda d: jnp.minimum(2 * d[0] - d[1], 2 * d[1] - d[0]))
    start = np.array([9.0, 7.0])
    result = rel.rbdo(key, jnp.sum, ridge, start, (0.0, 10.0), check=False, optimiser=optimiser)
    assert result.converged
    np.testing.assert_allclose(result.design, 3.0, atol=2e-3)


def test_feasibility_is_sought_beyond_a_local_peak_of_beta(key):
    def peaks(d):
        return 2 * jnp.exp(-((d - 2) ** 2)) + 4 * jnp.exp(-((d - 8) ** 2) / 2)

    result = rel.rbdo(key, lambda d: d, held(peaks), 1.5, (0.0, 10.0), check=False)
    assert result.converged
    assert result.design == pytest.approx(optimize.brentq(lambda d: peaks(d) - 3, 5, 8), abs=1e-4)


def test_a_solver_that_always_dies_shows_nothing_of_feasibility(key):
    box = rel.BlackBox(lambda x: np.nan)
    dead = rel.Constraint(lambda d: rel.Problem(box, NORMALS, on_nan="fail"), beta=3.0)
    with pytest.warns(rel.ConvergenceWarning, match="could not be analysed"):
        rel.rbdo(key, lambda d: d, dead, 1.0, (0.5, 2.0), check=False)


def test_a_variable_that_is_snapped_to_a_catalogue(key):
    sizes = np.array([1.0, 1.3, 1.7, 2.2, 2.6, 3.5, 4.0])

    def snapped(d):
        return jnp.asarray(sizes)[abs(sizes - d["size"]).argmin()]

    constraint, start = held(lambda d: snapped(d) * d["grade"]), {"size": 1.0, "grade": 4.0}
    with pytest.warns(rel.ConvergenceWarning, match="may move in steps"):
        result = rel.rbdo(
            key, lambda d: snapped(d) + 2 * d["grade"], constraint, start, (0.5, 4.0), check=False
        )
    assert result.cost == pytest.approx(min(sizes + 6 / sizes))
    assert "design['size']" in result.notes[0]


def test_a_variable_with_no_slope_may_be_unused_or_on_a_saddle(key):
    constraint = held(lambda d: d[0] + jnp.sin(d[1]) ** 2)
    bounds = np.array([0.0, -2.0, 0.0]), np.array([9.0, 2.0, 9.0])
    result = rel.rbdo(
        key, lambda d: d[0], constraint, np.array([5.0, 0.0, 1.0]), bounds, check=False
    )
    assert result.converged
    assert result.cost == pytest.approx(2.0, abs=1e-4)


def ring(radius):
    """pf = exp(−radius² / 2), where FORM gives Φ(−radius)."""
    return rel.Problem(lambda u: radius**2 - u @ u, NORMALS)


def bent(strength):
    """FORM's pf is too high."""
    return rel.Problem(lambda u: strength - u[0] + 0.3 * u[1] ** 2, NORMALS)


def bent_pf(strength):
    return stats.norm.expect(lambda u: stats.norm.sf(strength + 0.3 * u**2))


@pytest.mark.parametrize(
    ("make", "true_pf"), [(ring, lambda r: np.exp(-(r**2) / 2)), (bent, bent_pf)]
)
def test_the_check_corrects_form_to_the_true_target(key, make, true_pf):
    constraint = rel.Constraint(make, beta=3.0)
    result = rel.rbdo(key, lambda d: d, constraint, 4.0)
    assert result.converged
    # Four standard errors of the check.
    assert true_pf(float(result.design)) == pytest.approx(constraint.pf, rel=0.04)
    assert "corrected by a check" in result.notes[0]
    assert rel.rbdo(key, lambda d: d, constraint, 4.0, check=False).design == pytest.approx(3.0)


def test_a_check_that_refutes_with_no_round_left_says_so(key, monkeypatch):
    monkeypatch.setattr("jaxrel.design.checks._MOST_ROUNDS", 1)
    with pytest.warns(rel.ConvergenceWarning, match="does not confirm"):
        rel.rbdo(key, lambda d: d, rel.Constraint(ring, beta=3.0), 4.0)


def test_sampling_stands_in_where_form_fails_unless_form_was_asked_for(key):
    def stairs(mean):
        inputs = [rel.Normal(mean=mean, std=1.0), NORMALS[1]]
        return rel.Problem(lambda x: jnp.floor(4 * x[0]) + 0.5, inputs)

    arguments = key, lambda d: d, rel.Constraint(stairs, beta=3.0), 3.5
    result = rel.rbdo(*arguments, check=False)
    assert result.converged
    assert result.design == pytest.approx(3.0, abs=0.015)
    with pytest.warns(rel.ConvergenceWarning, match="could not be analysed"):
        rel.rbdo(*arguments, method="form", check=False)

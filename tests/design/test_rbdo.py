import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from benchmarks.rbdo import short_column, youn_choi


def total(design):
    return design.sum()


@pytest.fixture
def case():
    return youn_choi()


def test_form_reaches_the_form_optimum(key, case):
    result = rel.rbdo(key, *case[:4], check=False)
    np.testing.assert_allclose(result.design, [3.4391, 3.2866], atol=1e-4)
    np.testing.assert_allclose(result.beta[:2], 3.0, atol=1e-5)
    np.testing.assert_allclose(result.history.design[0], case.start)
    assert result.history.calls[-1] == result.n_calls
    assert json.loads(json.dumps(result.to_dict()))["converged"]


@pytest.mark.parametrize("start", [[0.5, 0.5], [9.0, 9.0]])
def test_sis_reaches_the_exact_optimum_from_safe_and_failed_starts(key, case, start):
    result = rel.rbdo(key, total, case.constraints[:2], jnp.array(start), case.bounds, "sis")
    np.testing.assert_allclose(result.design, [3.4539, 3.2750], atol=0.01)
    np.testing.assert_allclose(result.checked_beta[:2], 3.0, atol=0.02)


def test_meta_is_uses_each_run_for_every_design(key, case):
    result = rel.rbdo(key, total, case.constraints[:2], case.start, case.bounds, "meta_is")
    assert result.cost == pytest.approx(case.exact_cost, rel=0.005)
    np.testing.assert_allclose(result.checked_beta, 3.0, atol=0.05)
    assert result.calls_by_constraint.max() <= 300


def test_an_optimum_on_a_curved_constraint_with_a_deterministic_one(key, case):
    first = case.constraints[0]
    free = rel.rbdo(key, total, first, case.start, case.bounds, check=False)
    slope = jax.grad(lambda d: rel.form(first.make_problem(d)).beta)(free.design)
    assert slope[0] / slope[1] == pytest.approx(1, rel=2e-3)
    limits = [first, lambda d: 3.0 - float(d[0])]
    held = rel.rbdo(key, total, limits, case.start, case.bounds, check=False)
    assert held.design[0] == pytest.approx(3.0, abs=1e-5)
    assert held.cost > free.cost
    assert free.notes == ()
    assert "cannot trace the deterministic constraints[1]" in repr(held)


def test_an_infeasible_problem_returns_its_best_design(key, case):
    with pytest.warns(rel.ConvergenceWarning, match="least infeasible"):
        result = rel.rbdo(key, total, case.constraints[0], jnp.ones(2), (0.5, 3.0), check=False)
    assert result.status == rel.Status.INFEASIBLE
    np.testing.assert_allclose(result.design, 3.0)


def test_a_rough_surrogate_does_not_end_the_search_short_of_the_safest_design(monkeypatch):
    # Other starts would hide it.
    monkeypatch.setattr("jaxrel.design.restarts.Restarts._spread_designs", lambda _: ())
    # With this key the first fits have β fall as the section grows.
    key, bounds = jax.random.key(2), {"b": (5.0, 7.0), "h": (15.0, 20.0)}
    with pytest.warns(rel.ConvergenceWarning, match="least infeasible"):
        result = rel.rbdo(key, *short_column()[:3], bounds, method="meta_is", check=False)
    np.testing.assert_allclose([result.design["b"], result.design["h"]], [7.0, 20.0], rtol=1e-3)


@pytest.mark.parametrize("limit", [{"max_iterations": 1}, {"max_calls": 20}])
def test_a_spent_budget_says_so(key, case, limit):
    with pytest.warns(rel.ConvergenceWarning, match="best design so far"):
        result = rel.rbdo(key, *case[:4], check=False, **limit)
    assert result.calls_by_constraint.max() <= limit.get("max_calls", math.inf)


def test_a_black_box_that_reads_the_design_from_a_file(key, tmp_path):
    deck = tmp_path / "area.txt"
    stress = rel.BlackBox(lambda x: 10 - x["F"] / float(deck.read_text()))

    def bar(design):
        deck.write_text(str(design["area"]))
        return rel.Problem(stress, {"F": rel.Normal(mean=20.0, std=4.0)})

    constraint = rel.Constraint(bar, pf=stats.norm.sf(2.5))
    bounds = {"area": (1, None)}
    result = rel.rbdo(key, lambda d: d["area"], constraint, {"area": 5}, bounds, check=False)
    assert result.design["area"] == pytest.approx(3.0, rel=1e-3)
    assert "reaches a BlackBox" in result.notes[0]


def margin(strength):
    return rel.Problem(lambda u: strength - u[0], [rel.Normal(mean=0.0, std=1.0)] * 2)


def test_every_detour_is_in_the_notes(key):
    def untraceable(strength):
        if float(strength) < 2.9:
            raise ValueError("too thin")
        return margin(strength)

    result = rel.rbdo(key, lambda d: d, rel.Constraint(untraceable, beta=3), 4.0, check=False)
    assert result.design == pytest.approx(3.0, rel=1e-3)
    assert "JAX cannot trace make_problem (ConcretizationTypeError" in result.to_dict()["notes"]

    with pytest.raises(ValueError, match="too thin"):
        rel.rbdo(key, lambda d: d, rel.Constraint(untraceable, beta=3), 2.0)
    beyond = rel.Constraint(untraceable, beta=2)
    with pytest.warns(rel.ConvergenceWarning):
        held = rel.rbdo(key, lambda d: d, beyond, 4.0, check=False, max_iterations=4)
    assert any("refused" in note and "too thin" in note for note in held.notes)


def test_a_fault_in_a_derivative_is_not_hidden_by_differences(key, monkeypatch):
    def broken(*_):
        raise TypeError("a fault")

    monkeypatch.setattr("jaxrel.design.by_form.attach_derivatives", broken)
    with pytest.raises(TypeError, match="a fault"):
        rel.rbdo(key, lambda d: d, rel.Constraint(margin, beta=3), 4.0)


@pytest.mark.parametrize("check", [True, False])
def test_form_finds_a_failure_mode_that_another_masks(key, check):
    def masked(strength):
        def g(u):
            return jnp.minimum(strength + 1.5 - u[0], 8 * (strength - u[1]))

        return rel.Problem(g, [rel.Normal(mean=0.0, std=1.0)] * 2)

    result = rel.rbdo(key, lambda d: d, rel.Constraint(masked, beta=3), 4.0, check=check)
    assert result.design == pytest.approx(3.0, abs=1e-3)


def test_meta_is_learns_a_parameter_of_a_black_box(key):
    def bar(area):
        stress = rel.BlackBox(lambda x: 10 - x["F"] / float(area))
        return rel.Problem(stress, {"F": rel.Normal(mean=20.0, std=4.0)})

    constraint = rel.Constraint(bar, beta=2.5)
    result = rel.rbdo(key, lambda area: area, constraint, 3.05, (1, 6), "meta_is", check=False)
    assert result.design == pytest.approx(3.0, rel=0.005)
    assert result.n_calls < 60


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"start": jnp.array([4.0, 11.0])}, ValueError, r"start\[1\] = 11, outside \[0, 10\]"),
        ({"start": jnp.array([4.0, jnp.nan])}, ValueError, "start must be finite"),
        ({"bounds": (10.0, 0.0)}, ValueError, "lower bound must not exceed"),
        ({"bounds": ([0, 0, 0], 10)}, ValueError, "shaped like start"),
        ({"bounds": 10.0}, TypeError, "a pair"),
        ({"cost": lambda d: jnp.log(-d[0])}, ValueError, r"cost is NaN at the design \[4.0, 5.0\]"),
        ({"cost": lambda d: d}, ValueError, "one number"),
        ({"optimiser": "adam"}, ValueError, "optimiser must be one of"),
        ({"constraints": [3.0]}, TypeError, r"constraints\[0\]"),
        ({"constraints": rel.Constraint(total, beta=3)}, TypeError, "must return a Problem"),
        ({"method": "sorm"}, ValueError, "method"),
        ({"max_calls": 3}, ValueError, "max_calls is too small"),
    ],
)
def test_bad_input(key, case, changes, error, words):
    given = dict(zip(("cost", "constraints", "start", "bounds"), case, strict=False))
    with pytest.raises(error, match=words):
        rel.rbdo(key, **given | changes)


def test_bad_constraints_and_tracing(key, case):
    with pytest.raises(TypeError, match="exactly one"):
        rel.Constraint(total, beta=3.0, pf=0.001)
    with pytest.raises(ValueError, match="pf must lie"):
        rel.Constraint(total, pf=1.5)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda start: rel.rbdo(key, total, case.constraints, start))(case.start)

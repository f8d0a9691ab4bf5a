import io
import sys

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxrel as rel

Figure = pytest.importorskip("matplotlib.figure").Figure

PROBLEM = rel.catalog.get("capacity-demand").problem


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def by_meta_is():
    return rel.meta_is(jax.random.key(0), PROBLEM)


@pytest.fixture(scope="module")
def by_subset():
    return rel.subset(jax.random.key(0), PROBLEM)


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


def curves(ax):
    """The vertices of each contour at level 0."""
    found = [c for c in ax.collections if list(getattr(c, "levels", ())) == [0.0]]
    return [contour.get_paths()[0].vertices for contour in found]


def bars(ax):
    names = [label.get_text() for label in ax.get_yticklabels()]
    return dict(zip(names, (bar.get_width() for bar in ax.patches), strict=True))


def test_the_limit_state_and_the_failures_lie_where_r_is_at_most_s(ax, by_subset):
    assert rel.plot.limit_state(PROBLEM, by_subset, variables=["S", "R"], ax=ax) is ax
    (curve,) = curves(ax)
    np.testing.assert_allclose(curve[:, 0], curve[:, 1], atol=1e-6)
    s, r = line(ax, "failure sample").T
    assert (r <= s).all() and (ax.get_xlabel(), ax.get_ylabel()) == ("S", "R")


def test_a_black_box_is_drawn_from_its_surrogate_and_never_run(ax, by_meta_is):
    boxed = rel.Problem(rel.BlackBox(lambda x: pytest.fail("g was run")), PROBLEM.inputs)
    rel.plot.limit_state(boxed, by_meta_is, space="normal", ax=ax)
    (curve,) = curves(ax)
    assert np.linalg.norm(curve, axis=1).min() == pytest.approx(6 / np.sqrt(2), abs=0.05)
    np.testing.assert_allclose(line(ax, "design")[:, 0] + 7, by_meta_is.surrogate.x["R"])


def test_a_slice_goes_through_the_design_point_of_the_two_chief_variables(ax):
    inputs = [rel.Normal(mean=0.0, std=1.0)] * 3
    problem = rel.Problem(lambda x: 7 - 3 * x[0] - 2 * x[1] - 6 * x[2], inputs)
    rel.plot.limit_state(problem, rel.form(problem), ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[0]", "x[2]")
    np.testing.assert_allclose(line(ax, "design point"), [[3 / 7, 6 / 7]], atol=1e-6)
    np.testing.assert_allclose(curves(ax)[0] @ [3, 6], 7 - 4 / 7, atol=1e-6)


def test_convergence_ends_with_the_interval(ax, by_meta_is):
    rel.plot.convergence(by_meta_is, reference=1.1e-5, ax=ax)
    np.testing.assert_array_equal(line(ax, "surrogate")[:, 0], by_meta_is.history.calls)
    (bar,) = ax.containers[0].lines[2][0].get_segments()
    np.testing.assert_allclose(bar, [[by_meta_is.n_calls, end] for end in by_meta_is.interval()])


def test_levels_follow_the_distribution_of_g(ax, by_subset):
    threshold, probability = line(rel.plot.levels(by_subset, ax=ax), "levels").T
    np.testing.assert_allclose(norm.ppf(probability), (threshold - 6) / np.sqrt(2), atol=0.15)


def test_sampled_importance_holds_the_true_shares_within_its_bars(ax, by_subset):
    rel.plot.importance(by_subset, PROBLEM, ax=ax)
    for (low, _), (high, _) in ax.containers[1].lines[2][0].get_segments():
        assert abs((low + high) / 2 - 0.5) < high - low < 0.1


def test_elasticities_show_the_largest_with_their_signs(ax):
    rel.plot.elasticities(rel.sensitivity(rel.form(PROBLEM), PROBLEM), most=2, ax=ax)
    np.testing.assert_allclose(list(bars(ax).values()), [-22.06, 9.45], atol=0.01)


def test_a_design_path_ends_on_its_target(ax, key):
    def make_problem(design):
        inputs = {"R": rel.Normal(mean=design["R"], std=1.0), "S": rel.Normal(mean=1.0, std=1.0)}
        return rel.Problem(PROBLEM.g, inputs)

    constraints = [rel.Constraint(make_problem, beta=3.0)]
    result = rel.rbdo(key, lambda design: design["R"], constraints, {"R": 3.0}, check=False)
    rel.plot.design_path(result, ax=ax)
    assert ax.get_xlabel() == "R"
    np.testing.assert_allclose(line(ax, "misses a target")[0], [3, np.sqrt(2) - 3], atol=1e-4)
    np.testing.assert_allclose(line(ax, "meets every target")[-1], [1 + 18**0.5, 0], atol=1e-3)


@pytest.mark.filterwarnings("ignore::jaxrel.ConvergenceWarning")
def test_a_summary_survives_awkward_names_and_no_failure(key):
    names = [r"$\bad$", "<b>_{"]
    inputs = dict.fromkeys(names, rel.Normal(mean=0.0, std=1.0))
    for offset, panels in [(1.0, 3), (50.0, 2)]:
        problem = rel.Problem(lambda x, c: c - x[names[0]], inputs, params=offset)
        result = rel.monte_carlo(key, problem, n=1000)
        figure = rel.plot.summary(result, problem, title=names[0], figure=Figure())
        figure.savefig(io.BytesIO(), dpi=30)
        assert len(figure.axes) == panels


def test_what_cannot_be_drawn_is_refused(ax, by_subset, by_meta_is):
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), by_subset)
    for draw, words in [
        (lambda: rel.plot.convergence(by_subset, ax=ax), "refined no surrogate"),
        (lambda: rel.plot.levels(by_meta_is, ax=ax), "no levels"),
        (lambda: rel.plot.levels(batch, ax=ax), "one analysis"),
        (lambda: rel.plot.design_path(by_subset, ax=ax), "rbdo"),
        (lambda: rel.plot.limit_state(PROBLEM, variables=["R", "Q"], ax=ax), "two of R, S"),
        (lambda: rel.plot.importance(by_subset, rel.catalog.get("rp8").problem), "problem has 6"),
    ]:
        with pytest.raises(ValueError, match=words):
            draw()


def test_a_missing_matplotlib_names_the_extra(monkeypatch, by_subset):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        rel.plot.levels(by_subset)

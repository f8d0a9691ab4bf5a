import json

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxrel import Result
from jaxrel.result import Tally, student_quantile


def result(log_pf, cov, **others):
    numbers = {"log_pf": jnp.asarray(log_pf, float), "cov": jnp.asarray(cov, float)}
    return Result(method="<b>", code=jnp.asarray(0), tally=Tally.empty(1), **numbers, **others)


@given(st.floats(-8, 37))
def test_beta_is_right_in_both_tails(beta):
    assert result(stats.norm.logsf(beta), 0.1).beta == pytest.approx(beta, abs=1e-9)


@given(st.floats(2, 1e6))
def test_student_s_quantile(dof):
    assert student_quantile(0.975, dof) == pytest.approx(stats.t.ppf(0.975, dof), rel=0.01)


def test_intervals():
    assert result(np.log(1e-6), 1e-3).interval() == pytest.approx(
        (0.99804e-6, 1.00196e-6), rel=1e-5
    )
    unseen = result(-np.inf, np.inf, resolution=1e-4).interval()
    assert unseen == pytest.approx((0, stats.beta.ppf(0.95, 1, 1e4)))
    assert np.isnan(result(-3.0, np.nan).interval()).all()
    with pytest.raises(ValueError, match="level"):
        result(-3.0, 0.1).interval(95)


def test_it_is_immutable_exports_strict_json_and_escapes_html():
    empty = result(-np.inf, np.inf)
    assert json.loads(json.dumps(empty.to_dict(), allow_nan=False))["beta"] is None
    assert "<b>" not in empty._repr_html_()
    with pytest.raises(AttributeError):
        empty.cov = 0.0

import jax
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.runtime.modules import replace


def test_a_public_method_can_be_an_argument_of_a_compiled_function():
    call = jax.jit(lambda method, u: method(u))
    for mean in (1.0, 5.0):
        inputs = rel.Inputs([rel.Normal(mean=mean, std=2.0)])
        assert call(inputs.from_normal, np.ones(1)) == pytest.approx([mean + 2])


def test_a_changed_result_does_not_claim_the_call_that_made_the_first(key):
    result = rel.monte_carlo(key, rel.catalog.get("cubic").problem, n=100)
    changed = replace(result, method="other")
    assert (changed.method, result.method) == ("other", "monte_carlo")
    assert result.origin is not None and changed.origin is None
    with pytest.raises(TypeError, match="no field 'pf'"):
        replace(result, pf=0.5)

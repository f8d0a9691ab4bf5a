import json
import os
import subprocess
import sys
import threading
import warnings

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxrel as rel
from jaxrel.runtime.host import call_host

TWO_DEVICES = """
import json
import jax, numpy as np, scipy.stats
import jaxrel as rel

inputs = [scipy.stats.laplace(), scipy.stats.fisk(4.0)]
problem, key = rel.Problem(lambda x: 5 - x[0] - x[1], inputs), jax.random.key(0)
found = []
for method, n in [(rel.monte_carlo, 400_000), (rel.sis, 20_000)]:
    def analyse(key):
        result = method(key, problem, n=n, devices=2, progress=True)
        return jax.numpy.array([result.pf, result.cov])
    found.append(analyse(key))
    if method is rel.monte_carlo:
        found.extend(jax.jit(jax.vmap(analyse))(jax.random.split(key)))

box = rel.Problem(rel.BlackBox(lambda x: jax.numpy.sum(x)), [rel.Normal(mean=0.0, std=1.0)])
spread = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "keys"), jax.P("keys"))
keys = jax.device_put(jax.random.split(key), spread)
try:
    jax.jit(jax.vmap(lambda key: rel.monte_carlo(key, box, n=100).pf))(keys)
except ValueError as error:
    print(json.dumps([np.array(found).tolist(), str(error)]))
"""


@pytest.mark.parametrize(("batched", "shapes"), [(False, [(2,)] * 6), (True, [(2, 3, 2)])])
def test_a_batch_is_served_by_member_or_whole(batched, shapes):
    seen = []

    def add(a, b):
        seen.append(a.shape)
        return [a + b, a > 2]

    def on_host(a, b):
        results = [jax.ShapeDtypeStruct((2,), float), jax.ShapeDtypeStruct((2,), bool)]
        return call_host(add, results, a, b, batched=batched)

    a, b = np.arange(12.0).reshape(2, 2, 3), np.array([0.1, 1e-300])
    sums, large = jax.vmap(jax.vmap(on_host, (1, None)), (0, None))(a, b)
    np.testing.assert_array_equal(sums, a.transpose(0, 2, 1) + b)
    np.testing.assert_array_equal(large, a.transpose(0, 2, 1) > 2)
    assert seen == shapes


def test_a_derivative_is_refused():
    with pytest.raises(ValueError, match="cannot be differentiated"):
        jax.grad(lambda x: call_host(lambda x: [x], [jax.ShapeDtypeStruct((), float)], x)[0])(1.0)


def test_another_thread_leaves_the_warning_filters_alone():
    class Recorded(stats.rv_continuous):
        def _cdf(self, x):
            return stats.logistic.cdf(x)

        def _ppf(self, p):
            filters.append(warnings.filters)
            return stats.logistic.ppf(p)

    filters = []
    inputs = rel.Inputs([Recorded()()])
    inputs.from_normal(np.zeros(1))
    filters.clear()
    thread = threading.Thread(target=lambda: np.asarray(inputs.from_normal(np.ones(1))))
    thread.start()
    thread.join()
    assert filters and all(seen is warnings.filters for seen in filters)


def test_devices_with_scipy_marginals_progress_and_black_boxes_never_hang():
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1"}
    inherited = {name: text for name, text in os.environ.items() if name != "NPROC"}
    command = [sys.executable, "-c", TWO_DEVICES]
    output = subprocess.check_output(command, env=inherited | settings, timeout=400)
    found, refusal = json.loads(output)
    exact = integrate.quad(lambda x: stats.laplace.sf(5 - x) * stats.fisk.pdf(x, 4), 0, np.inf)[0]
    assert len(found) == 4 and all(abs(pf / exact - 1) < 4 * cov for pf, cov in found)
    assert "executor" in refusal

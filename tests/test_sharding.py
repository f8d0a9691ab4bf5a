"""The number of devices is fixed when JAX starts, so these tests start their own processes."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.runtime.devices import parse_devices

PROGRAM = """
import json, sys
import jax, numpy as np
address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import jaxrel as rel
key, problem = jax.random.key(0), rel.catalog.get("four-branch-6").problem
counted = rel.monte_carlo(key, problem, n=300_007, devices="all")
levels = rel.subset(key, problem, n=10_000, devices="all")
failed = np.asarray(counted.failures.u)[np.asarray(counted.failures.weights) > 0]
print(json.dumps({
    "devices": jax.device_count(), "monte_carlo": counted.to_dict(), "subset": levels.to_dict(),
    "failed": failed.tolist(),
}))
"""


def start(devices, *arguments):
    settings = {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(devices),
        "JAX_ENABLE_X64": "1",
        "JAX_ENABLE_COMPILATION_CACHE": "0",
    }
    inherited = {name: text for name, text in os.environ.items() if "proxy" not in name.lower()}
    command, root = [sys.executable, "-c", PROGRAM, *arguments], Path(__file__).parents[1]
    return subprocess.Popen(command, cwd=root, env=inherited | settings, stdout=subprocess.PIPE)


def finish(*processes):
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def check(found, key):
    entry, counted = rel.catalog.get("four-branch-6"), found["monte_carlo"]
    assert counted["n_calls"] == 300_007
    assert abs(counted["pf"] / entry.reference - 1) < 4 * counted["cov"]
    failed = np.array(found["failed"])
    assert len(np.unique(failed, axis=0)) == len(failed) > 1000
    assert np.all(jax.vmap(entry.problem.g)(failed) <= 1e-5)
    alone = rel.subset(key, entry.problem, n=10_000)
    assert found["subset"]["n_calls"] == alone.n_calls
    assert abs(found["subset"]["pf"] / entry.reference - 1) < 4 * found["subset"]["cov"]


def test_two_processes_of_three_devices_that_do_not_divide_the_work(key):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
    first, second = finish(*(start(3, coordinator, str(rank)) for rank in range(2)))
    assert first == second and first["devices"] == 6
    check(first, key)


@pytest.mark.parametrize(
    ("devices", "error"),
    [(0, ValueError), (10**4, ValueError), ([], ValueError), ("gpu", TypeError), (True, TypeError)],
)
def test_bad_devices_are_named(devices, error):
    with pytest.raises(error, match="devices"):
        parse_devices(devices)


def test_a_black_box_is_pointed_to_its_executor(key):
    problem = rel.Problem(rel.BlackBox(lambda x: 3 - x[0]), [rel.Normal(mean=0.0, std=1.0)])
    with pytest.raises(ValueError, match="executor"):
        rel.subset(key, problem, devices=1)

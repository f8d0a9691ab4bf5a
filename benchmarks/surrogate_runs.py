"""What the benchmarks of the surrogate methods share: repeats, memory and OpenTURNS' learner."""

import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxrel as rel

CANDIDATES = 100_000


class Repeats(NamedTuple):
    """One entry for each key."""

    calls: np.ndarray
    values: np.ndarray
    holds: np.ndarray
    converged: np.ndarray
    widths: np.ndarray


def repeat(analysis: Callable[[jax.Array], Any], truth: float, keys: int) -> Repeats:
    """Run an analysis with the keys 0, 1, ..."""
    rows = []
    for seed in range(keys):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rel.ConvergenceWarning)
            result = analysis(jax.random.key(seed))
        low, high = result.interval()
        value = result.pf if isinstance(result, rel.Result) else result.value
        rows.append((result.n_calls, value, low <= truth <= high, result.converged, high - low))
    return Repeats(*np.array(rows, float).T)


def in_new_process(call: str) -> tuple[float, float, float]:
    """The seconds of ``call`` with nothing cached and then again, and the peak memory in GB."""
    program = f"""
import time, jax, jaxrel as rel
from benchmarks.harness import peak_bytes
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
for seed in (0, 1):
    start, key = time.perf_counter(), jax.random.key(seed)
    jax.block_until_ready({call})
    print(time.perf_counter() - start)
print(peak_bytes() / 1e9)
"""
    command, uncached = [sys.executable, "-c", program], os.environ | {"JAXREL_CACHE": "off"}
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=uncached)
    first, second, memory = map(float, printed.stdout.split())
    return first, second, memory


def openturns_learning(seed: int, candidates: int = CANDIDATES) -> tuple[float, int, float]:
    """Seconds, calls and pf of OpenTURNS' active learning on four-branch-6, stopped at U ≥ 2."""
    import openturns as ot
    import openturns.experimental as experimental

    from benchmarks import openturns_problems

    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    start = time.perf_counter()
    # A first design drawn from the inputs can stop it at once with pf = 0, so it gets a wide one.
    x = ot.LHSExperiment(ot.JointDistribution([ot.Uniform(-5.0, 5.0)] * 2), 17).generate()
    y = openturns_problems.function("four-branch-6")(x)
    basis = ot.ConstantBasisFactory(2).build()
    fitter = ot.GaussianProcessFitter(x, y, ot.SquaredExponential([1.0, 1.0]), basis)
    event = openturns_problems.event("four-branch-6")
    sampling = ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment())
    sampling.setBlockSize(candidates)
    sampling.setMaximumOuterSampling(1)
    criterion = experimental.ActiveLearningUFunction(0, 2)
    learner = experimental.ActiveLearningReliabilityAlgorithm(fitter, sampling, criterion)
    learner.setConvergenceCriterion(learner.ACTIVE_LEARNING)
    learner.setMaximumIterations(500)
    learner.setSimulationAlgorithmSeed(seed)
    learner.run()
    seconds = time.perf_counter() - start
    return seconds, learner.getInputDoE().getSize(), learner.getResult().getProbabilityEstimate()

"""OpenTURNS' simulation methods, each at its best settings, behind one call shape."""

import math
from collections.abc import Callable
from typing import NamedTuple

import openturns as ot

from benchmarks import openturns_problems as problems

_MOST_SECONDS = 5.0


class Run(NamedTuple):
    """An estimate, the coefficient of variation reported with it, and its calls."""

    pf: float
    cov: float
    calls: int


def _run(algorithm: ot.EventSimulation, event: ot.RandomVector, block: int, blocks: int) -> Run:
    algorithm.setBlockSize(block)
    algorithm.setMaximumOuterSampling(blocks)
    algorithm.setMaximumTimeDuration(_MOST_SECONDS)
    algorithm.run()
    result = algorithm.getResult()
    pf, calls = result.getProbabilityEstimate(), event.getFunction().getEvaluationCallsNumber()
    return Run(pf, result.getStandardDeviation() / pf if pf > 0 else math.inf, calls)


def monte_carlo(name: str, n: int, block: int = 1000) -> Run:
    """``n`` samples."""
    event = problems.event(name)
    algorithm = ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment())
    algorithm.setMaximumCoefficientOfVariation(0.0)
    return _run(algorithm, event, block, max(1, n // block))


def subset(name: str, n: int = 10_000) -> Run:
    """Ten blocks a level: with one block, its estimates are much worse."""
    event = problems.event(name)
    return _run(ot.SubsetSampling(event), event, n // 10, 10)


def form_and_sampling(name: str, n: int) -> Run:
    """Importance sampling about FORM's design point."""
    event = problems.event(name)
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(problems.distribution(name).getMean())
    form = ot.FORM(solver, event)
    form.run()
    algorithm = ot.PostAnalyticalImportanceSampling(form.getResult())
    algorithm.setMaximumCoefficientOfVariation(0.0)
    return _run(algorithm, event, 1000, max(1, n // 1000))


def directional(name: str, n: int) -> Run:
    """``n`` random directions, each searched for its first root."""
    event = problems.event(name)
    algorithm = ot.DirectionalSampling(event, ot.MediumSafe(ot.Brent()), ot.RandomDirection())
    algorithm.setMaximumCoefficientOfVariation(0.0)
    return _run(algorithm, event, 1, n)


def cross_entropy(name: str, n: int) -> Run:
    """Cross-entropy importance sampling in standard space, with ``n`` points a level."""
    event = problems.event(name)
    return _run(ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.25), event, 1000, n // 1000)


def seeded(method: Callable[..., Run], seed: int, *arguments: object) -> Run:
    """One run of a method from a seed."""
    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    return method(*arguments)

"""The parts that the methods are made of, and what a method of your own needs."""

from jaxrel.active.ak_mcs import AKMCS
from jaxrel.active.corrections import Correction, MarginCorrection, PublishedCorrection
from jaxrel.active.learning import (
    ClusterCentres,
    ExpectedFeasibility,
    LearningFunction,
    UFunction,
    WeightedMargin,
)
from jaxrel.active.meta_is import MetaIS, PublishedMetaIS
from jaxrel.active.quantiles import ActiveQuantile
from jaxrel.active.samplers import ConditionalSampler, NoUTurnSampler, Sampler, SliceSampler
from jaxrel.active.steps import ActiveLearning
from jaxrel.active.stopping import (
    CheapCorrection,
    NarrowBounds,
    StableCorrection,
    StoppingRule,
    SureSigns,
)
from jaxrel.design.asymptotes import MovingAsymptotes
from jaxrel.design.optimiser import Iterate, Optimiser, Step
from jaxrel.design.quadratic import SequentialQuadratic
from jaxrel.methods.custom import weighted_estimate
from jaxrel.model.counted import CountedLimitState
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.loops import while_loop
from jaxrel.sampling.draws import jax_generator
from jaxrel.sampling.moves import ConditionalSampling, MetropolisMove, MixtureMove, Move
from jaxrel.search.langevin import LangevinMove
from jaxrel.surrogates.automatic import AutomaticKriging
from jaxrel.surrogates.base import Predictor, Surrogate
from jaxrel.surrogates.kernels import Kernel, Matern32, Matern52, SquaredExponential
from jaxrel.surrogates.max_affine import MaxAffine
from jaxrel.surrogates.pck import SparseChaos
from jaxrel.surrogates.trends import Polynomial, Trend

__all__ = [
    "AKMCS",
    "ActiveLearning",
    "ActiveQuantile",
    "AutomaticKriging",
    "CheapCorrection",
    "ClusterCentres",
    "ConditionalSampler",
    "ConditionalSampling",
    "Correction",
    "CountedLimitState",
    "ExpectedFeasibility",
    "Iterate",
    "Kernel",
    "LangevinMove",
    "LearningFunction",
    "MarginCorrection",
    "Matern32",
    "Matern52",
    "MaxAffine",
    "MetaIS",
    "MetropolisMove",
    "MixtureMove",
    "Move",
    "MovingAsymptotes",
    "NarrowBounds",
    "NoUTurnSampler",
    "Optimiser",
    "Polynomial",
    "Predictor",
    "PublishedCorrection",
    "PublishedMetaIS",
    "Sampler",
    "SequentialQuadratic",
    "SliceSampler",
    "SparseChaos",
    "SquaredExponential",
    "StableCorrection",
    "Step",
    "StoppingRule",
    "SureSigns",
    "Surrogate",
    "Trend",
    "UFunction",
    "WeightedMargin",
    "compiled",
    "jax_generator",
    "weighted_estimate",
    "while_loop",
]

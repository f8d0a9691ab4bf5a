"""Kriging that chooses its variables, its output and its axes by leave-one-out."""

import dataclasses
from typing import Any

import numpy as np

from jaxrel import options
from jaxrel.inputs import Inputs, Normal
from jaxrel.runtime.namespace import on_host_unless_traced, outside
from jaxrel.surrogates import tables
from jaxrel.surrogates.base import Surrogate
from jaxrel.surrogates.design import Design
from jaxrel.surrogates.limit_state import LimitStateSurrogate
from jaxrel.surrogates.max_affine import MaxAffine
from jaxrel.surrogates.observations import capacity_for
from jaxrel.surrogates.process import Runs
from jaxrel.surrogates.selection import SPARE_RUNS, ModelSelection


@dataclasses.dataclass(frozen=True, kw_only=True)
class AutomaticKriging(Surrogate):
    """Kriging that makes its choices by leave-one-out, and again as the design grows.

    It is ``surrogate="auto"``. ``"kriging"`` has ``max_affine=None``, and ``"pck"`` also has
    ``trend=SparseChaos()``. The fitted model's ``description`` says what won.
    """

    kernel: Any = "matern52"
    trend: Any = "linear"
    variables: str = "auto"
    """``"physical"``, standard ``"normal"``, or the better. A trend of your own is physical."""
    warp: bool = True
    """Whether to try a logarithm of g, and a form that tames its values far from 0."""
    rotate: bool = True
    """Whether to try length scales along the few combinations of variables in which g bends."""
    ridges: int = 4
    """The most such combinations. Each has a weight for every variable, which the runs must fix."""
    tuning_rows: int = 192
    """Length scales are sought on a sample of this many rows, or of three for each variable."""
    max_affine: MaxAffine | None = dataclasses.field(default_factory=MaxAffine)
    """The rival for a g that hides several failure modes. It is not tried under ``jit``."""
    noisy: bool = True
    """Whether to estimate a nugget, for what the kernel cannot resolve."""
    review_growth: float = 1.3
    """Until the design has grown by this factor, a fit only nudges the last length scales."""
    tuning_growth: float = 1.05
    """Until a design of over ``tuning_rows`` has grown by this, its factorisation is extended."""
    warp_cost: float = 6.0
    """What a warp must gain in −2 log density; the best of fifty gains about this by chance."""
    rout: float = 20.0
    """Variables that lose by this much are not tried again until the design doubles."""
    pooling: float = 1.0
    """The precision of a prior that draws the log length scales together while runs are few."""
    local_variance: bool = True
    """Whether the variance follows the leave-one-out errors from place to place."""

    def __post_init__(self) -> None:
        options.choice("variables", self.variables, ("auto", "physical", "normal"))
        options.positive("review_growth", self.review_growth)
        options.positive("tuning_growth", self.tuning_growth)
        options.count("ridges", self.ridges)
        options.count("tuning_rows", self.tuning_rows, SPARE_RUNS)

    @on_host_unless_traced
    def fit(self, x: Any, y: Any, inputs: Inputs | None = None) -> LimitStateSurrogate:
        """Fit it once. Without ``inputs``, the variables are taken to be normal."""
        if inputs is None:
            x = tables.real_array("x", x)
            tables.check_runs(x, tables.responses(y))
            spread = x.std(axis=0)
            inputs = Inputs([Normal(mean=x.mean(axis=0), std=np.where(spread > 0, spread, 1.0))])
        x, y = np.asarray(outside(tables.basic_rows, inputs, x)), tables.responses(y)
        tables.check_runs(x, y)
        u = outside(tables.normal_rows, inputs, x)
        design = Design(u, x, y, np.zeros((len(y), 0))).padded(capacity_for(len(y)))
        selection = ModelSelection(self, inputs)
        chosen = selection.fit(selection.start(None, 0.0), design, design.value)
        runs = Runs(design.basic, np.nan_to_num(design.value)[:, None], design.used)
        words = selection.describe(chosen)
        return LimitStateSurrogate(inputs, (chosen.model,), {}, 1.0, runs, None, True, self, words)

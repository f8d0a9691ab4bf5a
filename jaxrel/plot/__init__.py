"""Pictures of an analysis, drawn with Matplotlib (the ``plot`` extra).

Each function draws on ``ax=``, or on a new figure, and returns the axes. None runs a black box.
"""

from jaxrel.plot.answers import bounds, contour, curve, factors, posterior, sobol
from jaxrel.plot.bars import elasticities, importance
from jaxrel.plot.fits import data_and_model, probability, return_levels
from jaxrel.plot.histories import convergence, design_path, levels
from jaxrel.plot.page import summary
from jaxrel.plot.plane import limit_state

__all__ = [
    "bounds",
    "contour",
    "convergence",
    "curve",
    "data_and_model",
    "design_path",
    "elasticities",
    "factors",
    "importance",
    "levels",
    "limit_state",
    "posterior",
    "probability",
    "return_levels",
    "sobol",
    "summary",
]

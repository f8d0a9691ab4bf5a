"""Pictures of an analysis, drawn with Matplotlib (the ``plot`` extra).

Each function draws on ``ax=``, or on a new figure, and returns the axes. None runs a black box.
"""

from jaxrel.plot.bars import elasticities, importance
from jaxrel.plot.histories import convergence, design_path, levels
from jaxrel.plot.page import summary
from jaxrel.plot.plane import limit_state

__all__ = [
    "convergence",
    "design_path",
    "elasticities",
    "importance",
    "levels",
    "limit_state",
    "summary",
]

"""A reliability index with its slope, as an analysis hands it to the optimiser."""

import math
from typing import NamedTuple

import numpy as np

INACTIVE = 1.0
"""A constraint whose β is this far above its target needs only a rough analysis."""
NEARLY_CERTAIN = -1.5
"""Below this β, over 93% of a sample fails, and its few safe points give no slope."""


class Index(NamedTuple):
    """The reliability index at a design, with its gradient in x and its standard error."""

    beta: float
    slope: np.ndarray
    noise: float
    guessed: bool = False
    """The analysis gave no usable β, and this one only shows the way."""
    by_form: bool = False
    """It has FORM's error, which a check can measure."""

    @classmethod
    def idle(cls, size: int) -> "Index":
        """That of a design so safe that no failure was found."""
        return cls(math.inf, np.zeros(size), 0.0)

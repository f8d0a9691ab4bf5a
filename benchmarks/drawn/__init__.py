"""Drawn reliability problems whose pf is known from a closed form or a quadrature."""

import numpy as np

from benchmarks.drawn import shapes, structures
from benchmarks.drawn.case import Case

KINDS = shapes.KINDS | structures.KINDS
TUNING_SEEDS, REPORTING_SEEDS = range(1000), range(1000, 2000)
"""A method is changed only in view of the first. Its figures come from the second."""

_BETAS = 2.5, 5.0


def draw(kind: str, seed: int, beta: float | None = None) -> Case:
    """The problem of a kind and a seed. Its reliability index is near ``beta``, which is drawn."""
    rng = np.random.default_rng([seed, *kind.encode()])
    drawn = rng.uniform(*_BETAS)
    return KINDS[kind](rng, drawn if beta is None else beta)

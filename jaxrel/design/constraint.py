"""A reliability that a design must reach."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

from jaxrel import options
from jaxrel.model.black_box.box import at_design
from jaxrel.model.problem import Problem

_LARGEST_BETA = 12.0


class Constraint:
    """β(design) ≥ ``beta``, or pf(design) ≤ ``pf``.

    Args:
        make_problem: Takes a design and returns its ``Problem``. The design may set parameters of
            the inputs, ``params``, and values that ``g`` closes over.
        beta: The least reliability index.
        pf: The greatest failure probability. Give it or ``beta``.

    >>> import jaxrel as rel
    >>> def bar(area):
    ...     return rel.Problem(lambda x: area - x["load"], {"load": rel.Gumbel(mean=5.0, cov=0.2)})
    >>> round(rel.Constraint(bar, pf=1e-3).beta, 2)
    3.09
    """

    def __init__(
        self,
        make_problem: Callable[[Any], Problem],
        beta: float | None = None,
        pf: float | None = None,
    ) -> None:
        if not callable(make_problem):
            raise TypeError(
                "make_problem must be a function from a design to a Problem, not "
                f"{type(make_problem).__name__}"
            )
        if (beta is None) == (pf is None):
            raise TypeError("Constraint takes exactly one of beta= and pf=")
        if pf is None:
            target = options.number("beta", beta)
        else:
            target = -NormalDist().inv_cdf(options.fraction("pf", pf))
        if not abs(target) <= _LARGEST_BETA:
            given = f"beta={beta}" if pf is None else f"pf={pf}"
            raise ValueError(f"the target must have |beta| at most {_LARGEST_BETA:g}, not {given}")
        self.make_problem, self.beta = make_problem, target

    @property
    def pf(self) -> float:
        """The greatest failure probability, Φ(−beta)."""
        return math.erfc(self.beta / math.sqrt(2)) / 2

    def problem(self, design: Any) -> Problem:
        """The problem of a design."""
        problem = self.make_problem(design)
        if not isinstance(problem, Problem):
            raise TypeError(f"make_problem must return a Problem, not {type(problem).__name__}")
        return at_design(problem, design)

    def __repr__(self) -> str:
        name = getattr(self.make_problem, "__name__", type(self.make_problem).__name__)
        return f"Constraint({name}, beta={self.beta:.4g})"

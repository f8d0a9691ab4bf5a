"""What a design optimisation is asked: reliabilities to reach, and a cost that may hold a pf."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from jaxrel import options
from jaxrel.model.black_box.box import at_design
from jaxrel.model.limit_state import lower
from jaxrel.model.problem import Problem
from jaxrel.model.recognition import recognise
from jaxrel.model.restated import restate
from jaxrel.model.systems import System
from jaxrel.surrogates.learner import MOST_COMPONENTS

# Φ(−12) = 2e-33 is still a normal number in single precision.
LARGEST_BETA = 12.0
# Each has a check of its own, whose result is kept.
_MOST_COMPONENTS = 10_000


class Constraint:
    """β(design) ≥ ``beta``, or pf(design) ≤ ``pf``.

    Args:
        make_problem: Takes a design and returns its ``Problem``. The design may set parameters of
            the inputs, ``params``, and values that ``g`` closes over.
        beta: The least reliability index.
        pf: The greatest failure probability. Give it or ``beta``.
        each: Hold each component of a ``g`` that returns a vector to the target by itself.
            ``beta`` or ``pf`` may then be a vector too.
        analysis: In place of ``rbdo``'s method, ``analysis(key, problem, design)`` gives the
            result, as ``update`` does for a pf after inspection. A curve's highest pf counts.

    >>> import jaxrel as rel
    >>> def bar(area):
    ...     return rel.Problem(lambda x: area - x["load"], {"load": rel.Gumbel(mean=5.0, cov=0.2)})
    >>> round(rel.Constraint(bar, pf=1e-3).beta, 2)
    3.09
    """

    _component: int | None = None
    """Which value of ``g`` it holds to the target, if it is one of several."""

    def __init__(
        self,
        make_problem: Callable[[Any], Problem],
        beta: Any = None,
        pf: Any = None,
        *,
        each: bool = False,
        analysis: Callable[[Any, Problem, Any], Any] | None = None,
    ) -> None:
        if not (analysis is None or callable(analysis)):
            raise TypeError(
                f"analysis must be a function of (key, problem, design), not {analysis!r}"
            )
        if not callable(make_problem):
            raise TypeError(
                "make_problem must be a function from a design to a Problem, not "
                f"{type(make_problem).__name__}"
            )
        if (beta is None) == (pf is None):
            raise TypeError("Constraint takes exactly one of beta= and pf=")
        if not isinstance(each, bool):
            raise TypeError(f"each must be True or False, not {each!r}")
        given = beta if pf is None else pf
        several = each and np.ndim(given) == 1
        targets = [
            options.number("beta", one)
            if pf is None
            else -float(ndtri(options.fraction("pf", one)))
            for one in (np.asarray(given).tolist() if several else [given])
        ]
        if not np.all(np.abs(targets) <= LARGEST_BETA):
            named = f"beta={beta}" if pf is None else f"pf={pf}"
            raise ValueError(f"the target must have |beta| at most {LARGEST_BETA:g}, not {named}")
        self.beta: Any = np.array(targets) if several else targets[0]
        self.make_problem, self.each, self.analysis = make_problem, each, analysis

    @property
    def pf(self) -> Any:
        """The greatest failure probability, Φ(−beta)."""
        return ndtr(-self.beta) if np.ndim(self.beta) else float(ndtr(-self.beta))

    def problem(self, design: Any) -> Problem:
        """The problem of a design."""
        problem = self.make_problem(design)
        if not isinstance(problem, Problem):
            raise TypeError(f"make_problem must return a Problem, not {type(problem).__name__}")
        if self.each and problem.system not in (None, "series"):
            raise ValueError(f"each=True would leave system={problem.system!r} unused: drop one")
        if self.each:
            problem = Problem(problem.g, problem.inputs, problem.params, "series", problem.on_nan)
        return at_design(problem, design, self)

    def _members(self, design: Any) -> list["Constraint"]:
        """One constraint for each β that is held to a target."""
        if not self.each:
            return [self]
        model = lower(self.problem(design)).model
        if model.hides_components:
            raise ValueError(
                "each=True must know how many values a BlackBox gives: set components="
            )
        count = options.count("the number of components", model.n_components, 1, _MOST_COMPONENTS)
        if np.shape(self.beta) not in ((), (count,)):
            raise ValueError(f"there are {len(self.beta)} targets, but g returns {count} values")
        return [Member(self, *own) for own in enumerate(np.broadcast_to(self.beta, count))]

    def __repr__(self) -> str:
        name = getattr(self.make_problem, "__name__", type(self.make_problem).__name__)
        beta = np.array2string(np.asarray(self.beta), formatter={"all": "{:.4g}".format})
        return f"Constraint({name}, beta={beta}{', each=True' * self.each})"


class Member(Constraint):
    """One component of a constraint with ``each=True``."""

    def __init__(self, whole: Constraint, index: int, beta: float) -> None:
        super().__init__(whole.make_problem, beta, analysis=whole.analysis)
        self.whole, self._component = whole, index

    def problem(self, design: Any) -> Problem:
        alone = dataclasses.replace(lower(self.whole.problem(design)), system=None)
        # As an array the index is data, and all the members are one program.
        chosen = np.array([self._component])
        return restate(alone, lambda values: values[..., chosen])


class Recognised(Constraint):
    """A constraint whose formula is a minimum or a maximum, as the system of its terms.

    Sampling and surrogates then put the terms on one scale, and no mode masks another.
    """

    def __init__(self, plain: Constraint, system: System, count: int) -> None:
        super().__init__(plain.make_problem, plain.beta)
        self._plain, self._system, self._count = plain, system, count

    @classmethod
    def of(cls, plain: Constraint, design: object) -> Constraint:
        """``plain`` itself, if its formula shows no system that a surrogate could take."""
        found = recognise(lower(plain.problem(design)))
        count = found.model.n_components
        fits = found.recognised is not None and count <= MOST_COMPONENTS
        return cls(plain, found.system, count) if fits else plain

    def problem(self, design: Any) -> Problem:
        plain = lower(self._plain.problem(design))
        found = recognise(plain)
        if (found.system, found.model.n_components) == (self._system, self._count):
            return restate(found, lambda terms: terms)
        # A factor has changed its sign. Copies of g make the same system.
        same = dataclasses.replace(plain, system=self._system)
        return restate(same, lambda value: value.repeat(self._count, axis=-1))


class Objective:
    """A cost that depends on failure probabilities, to give to ``rbdo`` as its ``cost``.

    Args:
        cost: ``cost(design, pf)``, with one pf for each of ``make_problems``.
        make_problems: Each takes a design and returns a ``Problem``.

    >>> import jax, jaxrel as rel
    >>> def margin(mean):
    ...     return rel.Problem(lambda x: x[0], [rel.Normal(mean=mean, std=1.0)])
    >>> expected = rel.Objective(lambda mean, pf: mean + 1000 * pf, margin)
    >>> print(f"{rel.rbdo(jax.random.key(0), expected, [], 4.0).design:.2f}")  # φ(β) = 1 / 1000
    3.46
    """

    def __init__(self, cost: Callable[..., Any], *make_problems: Callable[[Any], Problem]) -> None:
        if not callable(cost):
            raise TypeError(f"cost must be a function of (design, pf), not {type(cost).__name__}")
        if not make_problems:
            raise TypeError("Objective takes a cost, and then a make_problem for each of its pf")
        self.cost, self._families = cost, [family_of(make) for make in make_problems]


def family_of(make_problem: Callable[[Any], Problem]) -> Constraint:
    """Problems to analyse with no target; a pf too small to estimate is sought down to 1e-10."""
    return Constraint(make_problem, beta=6.0)

"""What belongs to a given reliability: a response, or a contour of the inputs.

Winterstein, Ude, Cornell, Bjerager and Haver, "Environmental parameters for extreme response:
inverse FORM with omission factors".
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from jaxrel import options
from jaxrel.design.budget import BudgetSpentError
from jaxrel.inputs import Inputs
from jaxrel.methods.driver import report
from jaxrel.methods.form import form
from jaxrel.model.limit_state import lower
from jaxrel.model.problem import Problem
from jaxrel.model.restated import restate
from jaxrel.questions.account import Account
from jaxrel.result import Outcome
from jaxrel.runtime.compiling import is_staging
from jaxrel.search.design_points import REACH
from jaxrel.search.geometry import generic_directions, is_single_precision
from jaxrel.search.results import FormResult
from jaxrel.status import Status

# A smooth limit state takes about four; the corner of a parallel system converges only linearly.
_MOST_SEARCHES = 50
_MOST_ELEMENTS = 10**8


class InverseFormResult(Outcome):
    """The level of g whose design point lies at the distance ``beta``. It is NaN if none does."""

    _: dataclasses.KW_ONLY
    value: Any
    beta: float
    form: FormResult
    """FORM for the event g ≤ ``value``."""

    @property
    def design_point(self) -> Any:
        """Where ``g`` has that value, in the form that it receives."""
        return jax.tree.map(lambda leaf: leaf + 0 * self.value, self.form.design_point)

    @property
    def importance(self) -> jax.Array:
        """The importance factor of each coordinate, in the order of ``inputs.labels``."""
        return self.form.importance

    @property
    def message(self) -> str:
        """The status in words, with what the last search could not rule out."""
        return self.form.message if self.converged else super().message

    def _figures(self) -> dict[str, Any]:
        own = {"value": self.value, "beta": self.beta, "design_point": self.design_point}
        return own | {"importance_factors": self.form.importance_factors}


def inverse_form(
    problem: Problem, beta: float, *, max_calls: int | None = None, look_around: bool | None = None
) -> InverseFormResult:
    """The least value of g at the distance β in standard normal space: P(g ≤ value) ≈ Φ(−β).

    It runs ``form`` at a level, and takes the next level from g at β α, until the two agree. Like
    FORM it has no error bar; ``quantile`` and ``exceedance`` check it. For a series system, β is
    the distance of the nearest component.

    Args:
        problem: The model and its inputs. For a high response, let ``g`` be its negative.
        beta: The reliability index; a negative one gives the greatest value.
        max_calls: The most evaluations of ``g``.
        look_around: As for ``form``; by default, not for a ``BlackBox``.

    >>> import jaxrel as rel
    >>> inputs = {"R": rel.Normal(mean=10.0, std=1.5), "S": rel.Normal(mean=4.0, std=1.0)}
    >>> print(f"{rel.inverse_form(rel.Problem(lambda x: x['R'] - x['S'], inputs), 3.0).value:.3f}")
    0.592
    """
    if not abs(beta := options.number("beta", beta)) < REACH:
        raise ValueError(f"beta must lie between -{REACH:g} and {REACH:g}, not {beta}")
    G, account = lower(problem), Account(None, max_calls)
    if options.is_traced(G) or is_staging():
        raise TypeError("inverse_form cannot run under jit, vmap or grad: use quantile")
    look = G.model.differentiable if look_around is None else look_around
    direction = np.asarray(generic_directions(1, G.dim), np.float64)
    u, start, found = beta * direction / np.linalg.norm(direction), None, None
    status = Status.SEARCH_FAILED
    try:
        for _ in range(_MOST_SEARCHES):
            level = float(account.observe(G, u).value[0])
            shifted = restate(G, lambda values, level=level: values - level)  # type: ignore[misc]
            found = account.run(form, shifted, start=start, look_around=look)
            if not found.converged:
                status = found.status
                break
            exact = int(found.n_gradient_calls) > 0 and not is_single_precision()
            if abs(found.betas[0] - beta) <= max(1e-7 if exact else 1e-3, 3 * found.noise):
                status = Status.CONVERGED
                break
            u = beta * np.asarray(found.alpha, np.float64)[None]
            start = G.inputs.from_normal(u[0])
    except BudgetSpentError:
        status = Status.TARGET_NOT_MET
    if found is None:
        raise ValueError(f"max_calls={max_calls} is too small for even the first search")
    value = np.float64(level if status == Status.CONVERGED else np.nan)
    figures = jax.device_put({"code": np.int32(status), "value": value})
    result = InverseFormResult(
        method="inverse_form", tally=account.closed(G.dim), beta=beta, form=found, **figures
    )
    report(result, G)
    return result


class Contour(dict):
    """Points by the name of their input."""

    def to_dict(self) -> dict[str, Any]:
        """The points as plain lists, ready for JSON."""
        return {name: values.tolist() for name, values in self.items()}

    def __repr__(self) -> str:
        if options.is_traced(dict(self)):
            return super().__repr__()
        ranges = [f"  {name}  {x.min():.5g} to {x.max():.5g}" for name, x in self.items()]
        return "\n".join([f"contour of {len(next(iter(self.values()))):,} points", *ranges])


jax.tree_util.register_pytree_node(
    Contour,
    lambda c: (list(c.values()), tuple(c)),
    lambda names, x: Contour(zip(names, x, strict=True)),
)


def contour(inputs: Any, probability: float, n: int = 360) -> Any:
    """The environmental contour: the points at the distance −Φ⁻¹(``probability``).

    In two variables they run round a circle of standard normal space, from the highest value of the
    first. In more they spread over a sphere, and the first ones lie on its axes.

    Args:
        inputs: ``Inputs``, or the dict or list of marginals to make them from.
        probability: That of passing the contour's tangent in one state: the length of a state over
            the return period.
        n: The number of points.

    >>> import jaxrel as rel
    >>> inputs = {"H": rel.Normal(mean=3.0, std=1.0), "T": rel.Normal(mean=8.0, std=1.0)}
    >>> print(f"{rel.contour(inputs, 0.00135)['H'].max():.2f}")
    6.00
    """
    inputs = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
    if (probability := options.fraction("probability", probability)) >= 0.5:
        raise ValueError(f"probability must be under 0.5, that of an exceedance, not {probability}")
    if (dim := inputs.dim) < 2:
        raise ValueError("a contour needs two or more random variables: for one, use its quantile")
    n = options.count("n", n, 2 * dim, max(2 * dim, _MOST_ELEMENTS // max(dim, 100)))
    if dim == 2:
        angles = 2 * math.pi * np.arange(n) / n
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        from scipy.stats.qmc import Halton  # It takes a second to import.

        spread = ndtri(Halton(dim, seed=0).random(n - 2 * dim))
        directions = np.vstack([np.eye(dim), -np.eye(dim), spread])
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    points = inputs.from_normal(-ndtri(probability) * directions)
    return Contour(points) if isinstance(points, dict) else points

"""The least and the greatest pf over a box of parameters."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrel import options
from jaxrel.design.analysis import Analysis, InvalidDesignError, require_eager
from jaxrel.design.anywhere import SurrogateAnywhere
from jaxrel.design.budget import Budget, BudgetSpentError
from jaxrel.design.by_sis import SisAnalysis
from jaxrel.design.constraint import family_of
from jaxrel.design.index import Index
from jaxrel.design.space import Space
from jaxrel.errors import ConvergenceWarning, warn
from jaxrel.model.base import ExternalModel
from jaxrel.model.black_box.box import over_many_designs
from jaxrel.model.problem import Problem
from jaxrel.result import Outcome, Result
from jaxrel.runtime.progress import shows_progress, update
from jaxrel.sampling.goal import DEFAULT_TARGET
from jaxrel.status import Status

# Ten halvings place an extreme to a thousandth of the box, and the rest allow for overshooting.
_MOST_STEPS = 30
# The best start may lie on the side of a lower hill.
_CLIMBS = 2


class PfBounds(Outcome):
    """The analyses at the parameters that give the least and the greatest pf."""

    _: dataclasses.KW_ONLY
    lower: Result
    upper: Result
    lower_at: Any
    upper_at: Any
    """The parameters of each, shaped like ``low``."""

    def interval(self, level: float = 0.95) -> tuple[jax.Array, jax.Array]:
        """From the low end of the least pf's interval to the high end of the greatest's."""
        return self.lower.interval(level)[0], self.upper.interval(level)[1]

    def _figures(self) -> dict[str, Any]:
        figures = {}
        for name, own in (("lower", self.lower), ("upper", self.upper)):
            figures[name] = {"pf": own.pf, "cov": own.cov, "interval": own.interval()}
            figures[f"{name}_at"] = getattr(self, f"{name}_at")
        return figures


@shows_progress
@over_many_designs()
def pf_bounds(
    key: jax.Array,
    make_problem: Callable[[Any], Problem],
    low: Any,
    high: Any,
    *,
    target_cov: float = DEFAULT_TARGET,
    n_starts: int = 8,
    max_calls: int | None = None,
    progress: bool = False,
) -> PfBounds:
    """The range of pf when parameters are known only to lie between ``low`` and ``high``.

    It follows the gradient of β from the best of several starts, so it finds an extreme inside the
    box as well as at a corner, but can miss a peak that no start leads to. Each bound is then
    analysed with new random numbers. A ``BlackBox`` has one surrogate for the whole box.

    Args:
        key: A JAX random key.
        make_problem: Takes the parameters and returns their ``Problem``.
        low: The least value of each parameter: any pytree of numbers.
        high: The greatest, shaped like ``low``.
        target_cov: The standard error over pf of each bound.
        n_starts: The points tried inside the box, beside its centre, ``low`` and ``high``.
        max_calls: The most evaluations of ``g``.
        progress: Show a line of progress.

    >>> import jax, jaxrel as rel
    >>> def margin(mean):
    ...     return rel.Problem(lambda x: x[0], [rel.Normal(mean=mean, std=1.0)])
    >>> bounds = rel.pf_bounds(jax.random.key(0), margin, 3.0, 4.0)
    >>> print(f"{bounds.lower.beta:.1f} {bounds.upper.beta:.1f}")
    4.0 3.0
    """
    from scipy.stats.qmc import Halton  # It takes a second to import.

    key, cov = options.as_key(key), options.positive("target_cov", target_cov)
    require_eager("pf_bounds", key)
    family, space = family_of(make_problem), _read_box(low, high)
    most = None if max_calls is None else options.count("max_calls", max_calls)
    inside = Halton(space.size, seed=0).random(options.count("n_starts", n_starts, 0, 10_000))
    shares = np.vstack([np.outer([0.5, 0, 1], np.ones(space.size)), inside])
    keys, budget = jax.random.split(key, 3), Budget(most, check=True)

    @functools.cache
    def index_at(*x: float) -> Index:
        index = analysis(np.array(x), 0.0)
        update(progress, budget.tally.calls, beta=index.beta)
        return index

    try:
        common = (keys[0], family, space, cov, budget)
        is_black_box = isinstance(
            family.problem(space.design(np.zeros(space.size))).g, ExternalModel
        )
        analysis: Analysis = (SurrogateAnywhere if is_black_box else SisAnalysis)(*common)
        starts = space.low + shares * (space.high - space.low)
        ends = [_extreme(index_at, sign, starts, space) for sign in (1, -1)]
        found = []
        for own_key, (x, _), kept in zip(keys[1:], ends, (0.5, 0.0), strict=True):
            budget.reserved *= kept
            found.append(analysis._check(own_key, analysis.problem(x), rough=False))
    except BudgetSpentError:
        raise ValueError(f"max_calls={max_calls} ran out before both bounds were found") from None
    except InvalidDesignError as refusal:
        raise refusal.__cause__ from None  # type: ignore[misc]
    status = found[1].status or found[0].status
    status = status if all(settled for _, settled in ends) else Status.TARGET_NOT_MET
    result = PfBounds(
        method="pf_bounds",
        code=jax.device_put(np.int32(status)),
        tally=budget.tally,
        lower=found[0],
        upper=found[1],
        lower_at=space.design(ends[0][0]),
        upper_at=space.design(ends[1][0]),
    )
    if status != Status.CONVERGED:
        warn(f"pf_bounds: {result.message}", ConvergenceWarning)
    return result


def _read_box(low: Any, high: Any) -> Space:
    if options.is_traced((low, high)):
        raise TypeError(
            "low and high must be fixed numbers: take jax.grad of an analysis at a bound"
        )
    structure: Any
    (lows, structure), (highs, other) = (jax.tree.flatten_with_path(end) for end in (low, high))
    if structure != other or not lows:
        raise ValueError(f"low and high must hold the same parameters, not {low!r} and {high!r}")
    for (path, least), (_, greatest) in zip(lows, highs, strict=True):
        place, ends = jax.tree_util.keystr(path), (np.asarray(least), np.asarray(greatest))
        if any(end.dtype.kind not in "iuf" for end in ends) or ends[0].shape != ends[1].shape:
            raise TypeError(f"low{place} and high{place} must be numbers of one shape")
        if not (np.isfinite(ends).all() and np.all(ends[0] <= ends[1])):
            raise ValueError(
                f"low{place} = {least} and high{place} = {greatest} must be finite and in order"
            )
    return Space(jax.tree.map(lambda a, b: np.add(a, b) / 2, low, high), (low, high))


def _extreme(
    index_at: Callable[..., Index], sign: int, starts: np.ndarray, space: Space
) -> tuple[np.ndarray, bool]:
    """Where sign · β is greatest, and whether the search settled there."""

    def height(x: np.ndarray) -> float:
        return sign * index_at(*x).beta

    def climb(x: np.ndarray) -> tuple[np.ndarray, bool]:
        """Steps take only the slope's signs, which noise seldom turns, and halve if they turn."""
        steps = (space.high - space.low) / 4
        for _ in range(_MOST_STEPS):
            here = index_at(*x)
            ahead = np.clip(x + sign * np.sign(here.slope) * steps, space.low, space.high)
            if np.abs(here.slope * (ahead - x)).sum() <= here.noise / 8:
                return x, True
            if height(ahead) < height(x) - 2 * here.noise:
                steps = steps / 2
            else:
                turned = index_at(*ahead).slope * here.slope <= 0
                x, steps = ahead, steps * np.where(turned, 0.5, 1.5)
        return x, False

    best = sorted(starts, key=height)[-_CLIMBS:]
    x, settled = max(map(climb, best), key=lambda found: height(found[0]))
    # Where the slope has both signs, the far side of the box may be higher still.
    slopes = np.array([index_at(*start).slope for start in starts])
    for i in np.flatnonzero((slopes.max(axis=0) > 0) & (slopes.min(axis=0) < 0)):
        across = np.where(np.arange(len(x)) == i, space.low + space.high - x, x)
        if height(across) > height(x):
            x, settled = max((x, settled), climb(across), key=lambda found: height(found[0]))
    return x, settled

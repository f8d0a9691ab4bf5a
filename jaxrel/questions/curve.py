"""Many points of a curve for the cost of a few.

`estimate` analyses both ends with all its care. The points between share one importance sample, or
a black box's runs and their surrogate. The ends check that, and a point that it leaves short of the
target gets an analysis of its own.
"""

import contextlib
import dataclasses
import functools
import html
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import options
from jaxrel.design.analysis import require_eager
from jaxrel.design.budget import BudgetSpentError
from jaxrel.errors import ConvergenceWarning, warn
from jaxrel.gradients.attachment import NoDerivativeError
from jaxrel.gradients.rule import attach_gradient
from jaxrel.methods.estimate import estimate
from jaxrel.methods.meta_is import meta_is
from jaxrel.methods.sis import sis
from jaxrel.model.base import ExternalModel
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.questions.account import Account
from jaxrel.questions.probabilities import Draws, Sample, Witness, probabilities
from jaxrel.questions.proposal import Frame, Part
from jaxrel.result import FailureSample, Result
from jaxrel.runtime.tally import Tally
from jaxrel.sampling.goal import DEFAULT_TARGET
from jaxrel.sampling.population import is_negligible
from jaxrel.status import Status

MOST_POINTS = 1000
# Sound estimates differ by this many standard errors once in 2,000.
_DISAGREEMENT = 3.5
# Unit normals this dense overlap well on the way from the origin to β = 8.
_BRIDGE = np.linspace(0, 1, 8)


class Curve(Result):
    """pf at each of several points: ``pf``, ``beta``, ``cov`` and ``interval()`` are arrays."""

    _: dataclasses.KW_ONLY
    axis: str = eqx.field(static=True)
    """What the points are: ``"time"``, ``"level"`` or ``"intensity"``."""
    points: jax.Array
    source: str = eqx.field(static=True)
    """How the points were estimated, in words."""

    def _columns(self) -> dict[str, Any]:
        return {self.axis: self.points} | Result._figures(self)

    def _figures(self) -> dict[str, Any]:
        return self._columns() | {"source": self.source}

    def _rows(self) -> list[tuple[str, str]]:
        return super()._rows()[len(self._columns()) :]

    def __repr__(self) -> str:
        if options.is_traced(self) or not self._is_plain:
            return super().__repr__()
        columns = self._columns()
        columns["95% from"], columns["to"] = columns.pop("interval")
        rows = [[f"{value:.4g}" for value in row] for row in np.transpose([*columns.values()])]
        table = ["  " + "".join(f"{cell:>11}" for cell in row) for row in [columns, *rows]]
        return "\n".join([super().__repr__(), *table])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


class Ends(NamedTuple):
    """What the analyses at the ends of a curve tell the sample between them."""

    results: dict[int, Result]

    @property
    def cost(self) -> int:
        return max(int(result.tally.calls) for result in self.results.values())

    def parts(self, account: Account) -> list[Part]:
        """A mixture for each end, and unit normals on the way from their means to the origin."""
        fits = [fit(account, 0.2, result.failures) for result in self.results.values()]
        means, shares = ([], [])
        for part in fits:
            # The fit's own components come first, before their defences.
            own = len(part.mixture.shares) // 2
            means += [step * np.asarray(part.mixture.means)[:own] for step in _BRIDGE]
            shares += [np.asarray(part.mixture.shares)[:own]] * len(_BRIDGE)
        return [Part.normals(0.6, np.concatenate(means), np.concatenate(shares)), *fits]


Found = Iterator[tuple[int, Result]]


class Tracer:
    """Finds the points of one curve. ``problem_at`` gives each one's problem, free of tracers."""

    def __init__(
        self,
        account: Account,
        problem_at: Callable[[int], Problem],
        size: int,
        target: float,
        design_at: Callable[[int], Any] | None = None,
    ) -> None:
        """With ``design_at``, which gives the runs made so far, surrogates are used."""
        self.account, self.problem_at, self.size, self.target = account, problem_at, size, target
        self._design_at, self.results = design_at, dict[int, Result]()
        self.source = "each point by an analysis of its own"

    def trace(self, share: Callable[[Ends], Found], source: str) -> None:
        """Fill ``results``, as far as the budget goes; ``share`` gives the points between."""
        with contextlib.suppress(BudgetSpentError):  # The status tells of it.
            ends = self._ends()
            if len(ends.results) == 2 and max(ends.results) > min(ends.results) + 1:
                self._take(share(ends), ends, source)
            for k in reversed(range(self.size)):
                known = self.results.get(k)
                is_rough = known is not None and self.target < known.cov < math.inf
                if known is None or (is_rough and self.account.remaining > 2 * ends.cost):
                    self.results[k] = self._alone(k, self.target, 1 / (k + 1))

    def _ends(self) -> Ends:
        """The outermost points at which a failure is seen."""
        found = {}
        for order in (reversed(range(self.size)), range(self.size)):
            for k in order:
                if k not in self.results:
                    self.results[k] = self._alone(k, max(self.target, DEFAULT_TARGET), 1 / 3)
                if np.isfinite(self.results[k].log_pf):
                    found[k] = self.results[k]
                    break
        return Ends(found)

    def _take(self, shared: Found, ends: Ends, source: str) -> None:
        found: dict[int, Result] = {}
        with contextlib.suppress(BudgetSpentError):
            found.update(shared)
        for k in found.keys() & ends.results.keys():
            careful, quick = ends.results[k], found[k]
            # Each may have missed a region, but only the low one can have.
            if careful.log_pf - quick.log_pf > _DISAGREEMENT * np.hypot(careful.cov, quick.cov):
                return
            if careful.status == Status.BEYOND_TRUSTED_RANGE or quick.cov > careful.cov > 0:
                found[k] = found[k] if quick.converged and careful.converged else careful
        usable = self.account.remaining <= 2 * ends.cost
        taken = {k: own for k, own in found.items() if own.converged or usable or k in ends.results}
        self.results |= taken
        rest = f", and {self.size - len(taken)} by analyses of their own" * (len(taken) < self.size)
        self.source = f"{len(taken)} points {source}{rest}"

    def _alone(self, k: int, target: float, share: float) -> Result:
        problem, own = self.problem_at(k), dict[str, Any](target_cov=target, share=share)
        frugal = functools.partial(estimate, minimise="calls")
        method: Any = sis if isinstance(problem.g, ExternalModel) else frugal
        if self._design_at is not None:
            method, own["design"] = meta_is, self._design_at(k)
        return self.account.run(method, self.account.key(), problem, **own)

    def sampled(
        self,
        points: Sequence[int],
        values: Callable[[np.ndarray, np.ndarray], np.ndarray],
        parts: list[Part],
        ends: Ends,
    ) -> Found:
        """These points from one sample; ``values(u, active)`` has a column for each."""
        lowest = min(float(result.log_pf) for result in ends.results.values())

        def weigh(u: np.ndarray, log_weights: np.ndarray) -> Draws:
            active = ~is_negligible(log_weights, lowest - math.log(1000))  # type: ignore[arg-type]
            return Draws(u, log_weights, values(u, active), u[:, :0])  # type: ignore[arg-type]

        known = {k: result.failures for k, result in ends.results.items() if k in points}
        witnesses = [Witness.of(points.index(k), failures) for k, failures in known.items()]
        dim = len(parts[0].frame.mean)
        batch = min(max(1000 if len(points) > 1 else 250, 20 * dim), 4000)
        # Past half the cost of an analysis for each point, sharing no longer repays.
        alone = max(ends.cost, 10_000) * max(self.target, DEFAULT_TARGET) ** 2
        arguments = weigh, parts, self.target, (batch, len(points), 0), witnesses
        sample = probabilities(self.account, *arguments, tolerable=len(points) * alone / 2)
        return ((k, self._result(sample, column)) for column, k in enumerate(points))

    def _result(self, sample: Sample, column: int) -> Result:
        met, u = sample.precise[column], sample.kept.u
        failures: Any = (u, None, sample.kept.weights(column), u[:, :0], np.arange(len(u)))
        return Result(
            method="importance sampling",
            code=jax.device_put(np.int32(Status.CONVERGED if met else Status.TARGET_NOT_MET)),
            tally=self.account.tally,
            log_pf=sample.log_pf[column],
            cov=sample.cov[column],
            dof=sample.dof[column],
            resolution=1 / np.maximum(sample.effective[column], 1e-9),
            failures=FailureSample(*failures),
        )

    def curve(self, kind: Any, order: Any, live_at: Any, **fields: Any) -> Any:
        """The points in the user's order, in which point k has the place i.

        Under ``grad``, each is a function of the numbers in the limit state ``live_at(k, i)``.
        """
        void: Any = {"code": np.int32(Status.TARGET_NOT_MET), "log_pf": np.nan, "cov": np.nan}
        lost = Result(method="", tally=self.account.tally, **void)
        results = [self.results.get(k, lost) for k in order]
        codes = [Status(int(result.code)) for result in results]
        # A point with no failure still has its bound, so any other trouble is the one to name.
        status = max(codes, key=lambda code: (code != Status.CONVERGED, code != Status.NO_FAILURE))
        names = ("log_pf", "cov", "dof", "resolution")
        figures = {n: np.array([float(getattr(own, n)) for own in results]) for n in names}
        figures = jax.device_put(figures | {"code": np.int32(status)})
        if live_at:
            moving = [
                _moving(results[i], live_at(k, i), self.account, share=1 / (len(order) - i))
                for i, k in enumerate(order)
            ]
            figures["log_pf"] = jnp.stack(moving)
        tally = self.account.closed(self.problem_at(0).inputs.dim)
        curve = kind(tally=tally, source=self.source, **figures, **fields)
        if status != Status.CONVERGED:
            where = f"at {codes.count(status)} of {len(codes)} points"
            warn(f"{curve.method}: {where}, {status.message}", ConvergenceWarning)
        return curve


def _moving(result: Result, live: LimitState, account: Account, share: float) -> jax.Array:
    """log pf with its derivative, which may take that share of the calls left."""
    if not np.isfinite(result.log_pf):
        raise NoDerivativeError(
            "the curve has no derivative, for no failure was seen at some point: leave that one out"
        )
    # Only what the rule needs, in one form, so that every point uses the same programs.
    plain = {name: getattr(result, name) for name in ("code", "log_pf", "cov", "failures")}
    uncounted = Result(method=result.method, tally=Tally.empty(live.dim), **plain)
    most = None if account.remaining == math.inf else int(share * account.remaining)
    attached = attach_gradient(uncounted, live, "auto", most, warns=True)
    account.count(attached.tally)
    return attached.log_pf


def fit(account: Account, share: float, failures: Any) -> Part:
    """A mixture for a failure sample."""
    frame = Frame.standard(failures.u.shape[1])
    return Part.fitted(account.key(), share, failures.u, failures.weights, failures.group, frame)


def read_points(name: str, points: Any) -> np.ndarray:
    """The values of a list of finite numbers, which may be traced by ``grad``."""
    if options.is_traced(points):
        points = jax.lax.stop_gradient(jnp.asarray(points, float))
        require_eager(f"a curve over {name}", points)
    array = np.asarray(points)
    if array.dtype.kind not in "iuf" or array.ndim != 1:
        raise TypeError(f"{name} must be a list of numbers, not {points!r:.80}")
    if not 1 <= len(array) <= MOST_POINTS:
        raise ValueError(f"{name} must hold 1 to {MOST_POINTS:,} numbers, not {len(array):,}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds {array[~np.isfinite(array)][0]}")
    return array.astype(np.float64)

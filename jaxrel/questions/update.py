"""The failure probability given measurements, or given an event that was seen."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np
from scipy.special import chdtrc

from jaxrel import options
from jaxrel.active.classification import FreeModel
from jaxrel.design.analysis import require_eager
from jaxrel.design.budget import BudgetSpentError
from jaxrel.errors import ModelError
from jaxrel.gradients.attachment import NoDerivativeError, freeze
from jaxrel.gradients.autodiff import differentiator, gradients_at
from jaxrel.inputs import Normal
from jaxrel.methods.ak_mcs import ak_mcs
from jaxrel.methods.driver import report, vet
from jaxrel.model.limit_state import LimitState, Points, lower
from jaxrel.model.problem import Problem
from jaxrel.model.restated import Relay, uses_surrogate
from jaxrel.questions.account import Account
from jaxrel.questions.levels import Factor, Given, informed_span, population_size
from jaxrel.questions.probabilities import Draws, Sample, Witness, probabilities
from jaxrel.questions.proposal import Frame, Part, systematic
from jaxrel.questions.update_gradient import attach_posterior_gradient
from jaxrel.result import FailureSample, Result
from jaxrel.runtime.progress import shows_progress
from jaxrel.sampling.draws import normal
from jaxrel.sampling.exploration import Exploration
from jaxrel.sampling.goal import DEFAULT_TARGET
from jaxrel.sampling.importance import FreshSample
from jaxrel.status import Status

# The covariance of the posterior is a dense matrix.
_MOST_VARIABLES = 2000
# Of the target. The evidence costs no call of g, and so takes the smaller part.
_EVIDENCE_SHARE, _FAILURE_SHARE = 0.3, 0.95
# Sound data are taken for a conflict this seldom: it is 4.4 deviations of one measurement.
_SURPRISE = 1e-5
# What the surrogate puts this many deviations on the safe side is taken to be safe.
_BAND = 3.0
# Each round adds its runs to the surrogate; one that eight cannot mend does not fit.
_ROUNDS = 8


class Posterior(NamedTuple):
    """Points that stand for the inputs given the data: E[h | data] ≈ Σ weights · h(x)."""

    u: np.ndarray
    x: Any
    weights: np.ndarray

    @property
    def mean(self) -> Any:
        """The mean of each input, in the form that ``g`` receives."""
        return jax.tree.map(self._average, self.x)

    @property
    def std(self) -> Any:
        """The standard deviation of each input."""
        return jax.tree.map(lambda x: self._average((x - self._average(x)) ** 2) ** 0.5, self.x)

    def resample(self, n: int = 1000) -> Any:
        """``n`` equally weighted points, along a leading axis."""
        rows = systematic(np.asarray(self.weights), options.count("n", n, most=10**7))
        return jax.tree.map(lambda x: np.asarray(x)[rows], self.x)

    def _average(self, x: Any) -> Any:
        return np.tensordot(self.weights, x, 1)[()]


class Updated(Result):
    """The failure probability given data. Its ``failures`` are given the data too."""

    _: dataclasses.KW_ONLY
    log_evidence: jax.Array
    evidence_cov: jax.Array
    posterior: Posterior
    n_data_calls: jax.Array
    """The evaluations of ``log_likelihood`` and ``observed``, which ``n_calls`` leaves out."""

    @property
    def evidence(self) -> jax.Array:
        """The mean of the likelihood under the prior, times the probability of what was seen."""
        return jax.numpy.exp(self.log_evidence)

    def log_pf_tangent(self, _: Any) -> NoReturn:
        """`sensitivity` would take the failure sample for the prior's."""
        raise NoDerivativeError("sensitivity does not know of the data: take jax.grad of update")

    def _figures(self) -> dict[str, Any]:
        names = ("evidence", "log_evidence", "evidence_cov", "n_data_calls")
        moments = {"posterior_mean": self.posterior.mean, "posterior_std": self.posterior.std}
        return super()._figures() | {name: getattr(self, name) for name in names} | moments


@shows_progress
def update(
    key: jax.Array,
    problem: Problem,
    log_likelihood: Callable[..., Any] | None = None,
    observed: Callable[..., Any] | None = None,
    *,
    target_cov: float = DEFAULT_TARGET,
    max_calls: int | None = None,
    method: str = "auto",
    progress: bool = False,
) -> Updated:
    """pf = E[1[g ≤ 0] L] / E[L], where L is the likelihood times the indicator of what was seen.

    Tempering finds the posterior and its failure region, and each factor is then a fresh importance
    sample, so L needs no bound and the interval holds both errors.

    Args:
        key: A JAX random key.
        problem: The limit state and the prior of its inputs.
        log_likelihood: log p(data | x) at one point ``x``, as a JAX function or a ``BlackBox``.
        observed: A function of ``x`` whose every value was seen to be at most 0, such as
            ``proof_load - x["R"]`` for a load that was survived.
        target_cov: The standard error over pf to reach.
        max_calls: The most evaluations of ``g``.
        method: ``"sampling"``, or ``"surrogate"`` to spare runs of ``g``. ``"auto"`` takes the
            second for a ``BlackBox``.
        progress: Show a line of progress.

    >>> import jax, jaxrel as rel
    >>> inputs = {"R": rel.Normal(mean=10.0, std=1.5), "S": rel.Normal(mean=4.0, std=1.0)}
    >>> problem = rel.Problem(lambda x: x["R"] - x["S"], inputs)
    >>> def measured(x):
    ...     return jax.scipy.stats.norm.logpdf(9.0, x["R"], 0.5)
    >>> result = rel.update(jax.random.key(0), problem, measured)
    >>> print(f"{result.beta:.1f} {result.posterior.mean['R']:.1f}")
    4.6 9.1
    """
    key, target = options.as_key(key), options.positive("target_cov", target_cov)
    require_eager("update", key)
    live = {"g": lower(problem), **_read_data(problem, log_likelihood, observed)}
    data = freeze(live)
    require_eager("update", data)
    G, account = data.pop("g"), Account(key, max_calls, progress)
    by_surrogate = uses_surrogate(method, G)
    belief = _Belief(Account(account.key(), None), data, G.dim, target)
    try:
        if belief.level is None or not np.isfinite(belief.evidence.log_pf).all():
            sample = belief.evidence._replace(log_pf=np.full(1, np.nan), cov=np.full(1, np.nan))
        elif by_surrogate:
            sample = _by_surrogate(account, G, belief, target)
        else:
            sample = belief.probability(account, functools.partial(_values, account, G), target)
    except BudgetSpentError:
        raise ValueError(
            f"max_calls={max_calls} ran out before the posterior's failure region was found"
        ) from None
    result = _result(sample, belief, G, account, target)
    result = vet(result, G, result.failures)
    report(result, G)
    return attach_posterior_gradient(result, live, sample.kept, belief.evidence.kept)


def _read_data(problem: Problem, log_likelihood: Any, observed: Any) -> dict[str, LimitState]:
    if log_likelihood is None and observed is None:
        raise TypeError("update needs data: pass log_likelihood=, observed=, or both")
    if problem.inputs.dim > _MOST_VARIABLES:
        raise ValueError(
            f"update takes up to {_MOST_VARIABLES:,} random variables, not {problem.inputs.dim:,}"
        )
    found = {}
    for name, function, system, meaning in [
        ("observed", observed, "parallel", "numbers that are at most 0 for what was seen"),
        ("log_likelihood", log_likelihood, None, "one number, summed over the measurements"),
    ]:
        try:
            if function is not None:
                found[name] = lower(Problem(function, problem.inputs, system=system))
        except (TypeError, ValueError) as error:
            raise type(error)(
                f"{name} must be a function of x that gives {meaning}. With g for it: {error}"
            ) from error
    return found


def _values(account: Account, G: LimitState, u: np.ndarray, strict: bool = True) -> np.ndarray:
    return account.observe(G, u, strict=strict).value  # type: ignore[return-value]


class _Belief:
    """The posterior: a population of it, a proposal for it, and the evidence."""

    def __init__(
        self, account: Account, data: dict[str, LimitState], dim: int, target: float
    ) -> None:
        self.account, self._data = account, data
        factors = {
            "observed": Factor(lambda u: self._at("observed", u), True),
            "log_likelihood": Factor(lambda u: -self._at("log_likelihood", u), False),
        }
        self._factors = [factors[name] for name in data]
        self._prior = Part.normals(0.03, np.zeros((1, dim)), np.ones(1))
        points = normal(account.key(), (max(64, min(2 * dim, 512)), dim))
        self._span = informed_span([_gradients(part, points) for part in data.values()], dim)
        self._batch = population_size(len(self._span))
        self.level = self._given_data(self._first_level())
        self.parts = [self._prior]
        if self.level is not None:
            self.parts.insert(0, self._fitted(1.0, self.level))
        self.evidence = self._sample(account, None, self.parts, _EVIDENCE_SHARE * target, [])

    def probability(self, account: Account, G: Callable[..., Any], target: float) -> Sample:
        """The posterior probability of G ≤ 0.

        Failure is sought from the posterior, and the posterior from the prior's failures: those can
        lead to a mode that has little of the posterior and most of its pf.
        """
        assert self.level is not None
        found = [self.level.also(account.key(), Factor(G, True))]
        if account.can_afford(4 * account.calls):
            found.append(self._given_data(self._first_level().also(account.key(), Factor(G, True))))
        levels = [level for level in found if level is not None]
        parts = [self._fitted(share, own) for share, own in zip((6, 3), levels, strict=False)]
        scale = self.evidence.log_pf[0]
        witnesses = [Witness(0, own.u, own.log_density - scale) for own in levels[:1]]
        if levels and (other := self._explored(account, G, levels[0].beta)) is not None:
            parts.append(self._fitted(4, other))
            witnesses.append(Witness(0, other.u, other.log_density - scale, faithful=False))
        return self._sample(account, G, parts + self.parts, _FAILURE_SHARE * target, witnesses)

    def _explored(self, account: Account, G: Callable[..., Any], beta: Any) -> Given | None:
        """Failures that the search of `sis` finds in the frame, since levels can lose a mode."""
        frame, search = self.level.frame, Exploration()  # type: ignore[union-attr]
        dim = len(frame.mean)
        if not account.can_afford(search.calls(self._batch, dim) + 4 * self._batch):
            return None

        def observe(v: Any) -> Points:
            values: Any = G(frame.outward(v), strict=False)
            return Points(v, values, values[:, None])

        explored, _ = search.search(account.key(), FreeModel(dim, observe), self._batch, beta)
        v, found, chain = jax.device_get(explored)
        if not found.any():
            return None
        rows = systematic(found, len(found))
        u = frame.outward(v[rows])
        return Given(u, frame, sum(own.log(own.values(u)) for own in self._factors), chain[rows])  # type: ignore[arg-type]

    @property
    def is_surprising(self) -> bool:
        """For normal data the posterior's mean along an axis has the variance 1 − scale²."""
        if self.level is None:
            return True
        mean, axes, scales = self.level.frame
        along = axes @ mean
        # A wide axis has modes on both sides; on one that is barely narrowed, noise would dominate.
        variances = np.where(scales > 1, 1.0, np.maximum(1 - scales**2, 0.25))
        squares = np.sum((along**2 + np.maximum(scales**2 - 1, 0)) / variances)
        return bool(chdtrc(len(self._span), squares + mean @ mean - along @ along) < _SURPRISE)

    def _at(self, name: str, u: np.ndarray) -> np.ndarray:
        if name not in self._data:
            return np.zeros(len(u))
        try:
            values = _values(self.account, self._data[name], u)
        except ModelError as error:
            raise ModelError(name + str(error).removeprefix("g").split(". If such")[0]) from error
        if name == "log_likelihood" and np.isposinf(values).any():
            raise ModelError("log_likelihood returned +inf: give each measurement an error")
        return values

    def _first_level(self) -> Given:
        return Given.nothing(normal(self.account.key(), (self._batch, self._span.shape[1])))

    def _given_data(self, level: Given | None) -> Given | None:
        for factor in self._factors:
            level = level and level.also(self.account.key(), factor, self._span)
        return level

    def _fitted(self, share: float, level: Given) -> Part:
        frame = self.level.frame  # type: ignore[union-attr]
        return Part.fitted(
            self.account.key(), share, level.u, np.ones(len(level.u)), level.group, frame
        )

    def _sample(
        self, account: Account, G: Any, parts: Any, target: float, witnesses: Any
    ) -> Sample:
        scale = 0.0 if G is None else self.evidence.log_pf[0]

        def weigh(u: np.ndarray, log_weights: np.ndarray) -> Draws:
            zeros = np.zeros(len(u))
            log_weights = log_weights - scale + self._at("log_likelihood", u)
            seen, values = self._at("observed", u), zeros if G is None else G(u)
            notes = np.column_stack([log_weights, seen])
            return Draws(u, np.where(seen <= 0, log_weights, -np.inf), values[:, None], notes)

        # With no level in the event, more draws would not find it either.
        lost = self.level is None or (G is not None and not witnesses)
        fields: Any = {"refits": 1, "tolerable": 0.0} if lost else {"first_stage": int(G is None)}
        arguments = weigh, parts, target, (self._batch, 1, 2), witnesses
        return probabilities(account, *arguments, normalised=G is not None, **fields)


def _gradients(limit_state: LimitState, u: jax.Array) -> np.ndarray | None:
    return differentiator(limit_state) and np.asarray(gradients_at(limit_state, u), np.float64)  # type: ignore[return-value]


def _by_surrogate(account: Account, G: LimitState, belief: _Belief, target: float) -> Sample:
    """The probability of what a surrogate may fail, times the share of it that fails in fresh runs.

    It learns in the posterior's frame. Runs that fall outside its band send it back to learn more.
    """
    frame: Frame = belief.level.frame  # type: ignore[union-attr]
    relay = Relay(G, points=lambda v: G.inputs.from_normal(frame.outward(v)))
    framed = relay.problem([Normal(mean=np.zeros(G.dim), std=1.0)])
    # If all of them fail, the error is one run's share.
    runs = max(30, math.ceil(1.5 / target))
    for _ in range(_ROUNDS):
        own: Any = {"design": relay.design(), "target_cov": target, "share": 0.6}
        surrogate = account.run(ak_mcs, account.key(), framed, **own).surrogate

        def edge(u: np.ndarray, band: float = -_BAND, of: Any = surrogate, **_: Any) -> Any:
            mean, variance = map(np.asarray, of.predict(frame.inward(u)))
            return mean + band * np.sqrt(variance)

        sample = belief.probability(Account(account.key(), None), edge, 0.4 * target)
        weights, n = sample.kept.weights(0), int(min(runs, account.remaining))
        if not weights.any():
            break
        u = sample.kept.u[systematic(weights, n)]
        values = _values(account, lower(framed), frame.inward(u))
        failed = int(np.sum(values <= 0))
        # A failure where the band allows none would lie past its low edge.
        refuted = np.mean(values < edge(u) - 1e-3 * np.abs(values[np.isfinite(values)]).std()) > 0.1
        error = math.sqrt(((n - failed) * failed / n + 1) / max(failed, 1) ** 2)
        with np.errstate(divide="ignore"):
            log_pf = sample.log_pf + np.log(failed / n)
        cov = np.hypot(sample.cov, np.inf if refuted or not failed else error)
        kept = sample.kept._replace(values=edge(sample.kept.u, band=0.0)[:, None])
        sample = sample._replace(log_pf=log_pf, cov=cov, kept=kept)
        if cov <= _FAILURE_SHARE * target or not account.can_afford(2 * runs):
            break
    return sample


def _result(
    sample: Sample, belief: _Belief, G: LimitState, account: Account, target: float
) -> Updated:
    evidence, log_pf = belief.evidence, sample.log_pf[0]
    # A likely event was measured against its complement, in which the evidence cancels.
    cov = math.hypot(sample.cov[0], evidence.cov[0] * (not log_pf > -math.log(2)))
    fewest = FreshSample.fewest_effective
    imprecise = cov > target or min(sample.effective[0], evidence.effective[0]) < fewest
    troubles = {
        Status.DATA_CONFLICT: belief.is_surprising or math.isnan(log_pf),
        Status.NO_FAILURE: log_pf == -math.inf,
        Status.TARGET_NOT_MET: imprecise and account.remaining < math.inf,
        Status.UNRELIABLE: imprecise,
        Status.CONVERGED: True,
    }
    numbers = {
        "code": np.int32(next(status for status, holds in troubles.items() if holds)),
        "log_pf": log_pf,
        "cov": cov,
        "dof": sample.dof[0],
        "resolution": 1 / np.maximum(sample.effective[0] or evidence.effective[0], 1e-9),
        "log_evidence": evidence.log_pf[0],
        "evidence_cov": evidence.cov[0],
        "n_data_calls": belief.account.calls,
    }
    u, prior_u, inputs = sample.kept.u, evidence.kept.u, G.inputs
    x = inputs if inputs.fields else inputs.from_normal(u)
    failures: Any = (u, x, sample.kept.weights(0), u[:, :0], np.arange(len(u)))
    return Updated(
        method="update",
        tally=account.closed(G.dim),
        **jax.device_put(numbers),
        failures=FailureSample(*failures),
        posterior=Posterior(prior_u, inputs.from_normal(prior_u), evidence.kept.weights(0)),
    )

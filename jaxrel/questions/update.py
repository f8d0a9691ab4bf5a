"""The failure probability given measurements, or given an event that was seen."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

from jaxrel import options
from jaxrel.design.analysis import require_eager
from jaxrel.design.budget import BudgetSpentError
from jaxrel.gradients.attachment import NoDerivativeError, freeze
from jaxrel.methods.driver import report, vet
from jaxrel.model.limit_state import LimitState, lower
from jaxrel.model.problem import Problem
from jaxrel.model.restated import uses_surrogate
from jaxrel.questions.account import Account
from jaxrel.questions.belief import Belief, by_surrogate, values_of
from jaxrel.questions.probabilities import Sample
from jaxrel.questions.update_gradient import attach_posterior_gradient
from jaxrel.result import FailureSample, Result
from jaxrel.runtime.progress import shows_progress
from jaxrel.sampling.goal import DEFAULT_TARGET
from jaxrel.sampling.importance import FreshSample
from jaxrel.sampling.population import systematic
from jaxrel.status import Status

# The covariance of the posterior is a dense matrix.
_MOST_VARIABLES = 2000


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
    max_data_calls: int | None = None,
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
        max_calls: The most evaluations of ``g`` and of the data's functions together. Data that
            are JAX functions are left out of it if ``g`` gets a surrogate, which spares only ``g``.
        max_data_calls: The most evaluations of the data's functions, as a budget of their own.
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
    spares_runs = uses_surrogate(method, G)
    data_account = _data_account(account, data, spares_runs, max_calls, max_data_calls)
    try:
        belief = Belief(data_account, data, G.dim, target)
        data_account.reserved = 0.0
        if belief.level is None or not np.isfinite(belief.evidence.log_pf).all():
            sample = belief.evidence._replace(log_pf=np.full(1, np.nan), cov=np.full(1, np.nan))
        elif spares_runs:
            sample = by_surrogate(account, G, belief, target)
        else:
            sample = belief.probability(account, functools.partial(values_of, account, G), target)
    except BudgetSpentError:
        given = {"max_calls": max_calls, "max_data_calls": max_data_calls}
        limits = " and ".join(f"{name}={most}" for name, most in given.items() if most is not None)
        raise ValueError(
            f"{limits} ran out before the posterior's failure region was found, after "
            f"{account.calls:,} calls of g and {data_account.calls:,} of {' and '.join(data)}. The "
            "data's functions get no surrogate, and take tens of thousands of calls: if they are "
            "cheap, give them a budget of their own with max_data_calls="
        ) from None
    result = _result(sample, belief, G, account, target)
    result = vet(result, G, result.failures)
    report(result, G)
    accounts = dict.fromkeys(data, data_account) | {"g": account}
    return attach_posterior_gradient(result, live, sample.kept, belief.evidence.kept, accounts)


def _data_account(
    account: Account,
    data: dict[str, LimitState],
    spares_runs: bool,
    max_calls: int | None,
    max_data_calls: int | None,
) -> Account:
    """The budget of the data's functions: their own, none, or that of g."""
    if max_data_calls is not None:
        own = Account(account.key(), options.count("max_data_calls", max_data_calls))
    elif max_calls is None or (spares_runs and all(f.model.differentiable for f in data.values())):
        return Account(account.key(), None)
    else:
        own = Account(account.key(), max_calls)
        own.partner, account.partner = account, own
    # The posterior and the evidence may take half. The rest is for the failure region.
    own.reserved = own.remaining / 2
    return own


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


def _result(
    sample: Sample, belief: Belief, G: LimitState, account: Account, target: float
) -> Updated:
    evidence, log_pf = belief.evidence, sample.log_pf[0]
    # A likely event was measured against its complement, in which the evidence cancels.
    cov = math.hypot(sample.cov[0], evidence.cov[0] * (not log_pf > -math.log(2)))
    fewest = FreshSample.fewest_effective
    imprecise = cov > target or min(sample.effective[0], evidence.effective[0]) < fewest
    troubles = {
        Status.DATA_CONFLICT: belief.is_surprising or math.isnan(log_pf),
        Status.NO_FAILURE: log_pf == -math.inf,
        Status.TARGET_NOT_MET: imprecise
        and min(account.remaining, belief.account.remaining) < math.inf,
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

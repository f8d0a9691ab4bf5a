"""Optimise, check the design independently, and go on for as long as the checks correct it."""

import copy

import jax
import numpy as np
from scipy.special import ndtri

from jaxrel.design.budget import BudgetSpentError
from jaxrel.design.constraint import LARGEST_BETA
from jaxrel.design.restarts import Restarts
from jaxrel.design.trust_region import TrustRegion
from jaxrel.result import Result
from jaxrel.status import Status

# A correction leaves a third of the error or less, so these close a gap of 1 in β to 0.005.
_MOST_ROUNDS = 6
# The chance that checks of sound indices send the optimiser on another round.
_FALSE_ALARM = 0.01
# Of the sum of the prices. An interior-point method leaves less than this on an idle constraint.
_BINDS = 1e-6


def optimise_and_check(
    key: jax.Array, search: TrustRegion, restarts: Restarts
) -> tuple[Status, list[Result]]:
    """The status, and a check of each analysis at the last design."""
    x = np.zeros(search.space.size)
    for left in reversed(range(_MOST_ROUNDS)):
        status = restarts.run(x)
        x = search.here.x
        may_resume = left > 0 and status != Status.TARGET_NOT_MET
        try:
            checks = _check(jax.random.fold_in(key, left), search, may_resume)
        except BudgetSpentError:
            return Status.TARGET_NOT_MET, []
        if checks is not None:
            break
    assert checks is not None
    found = zip(search.analyses, checks, search.here.indices, strict=True)
    confirmed = all(analysis.confirms(check, index) for analysis, check, index in found)
    return Status.CHECK_FAILED if status == Status.CONVERGED and not confirmed else status, checks


def _check(key: jax.Array, search: TrustRegion, may_resume: bool) -> list[Result] | None:
    """None if an analysis has learnt something that the optimiser must know.

    The constraints that bind come first, so that a design that will move costs no other check.
    """
    analyses, here, held = search.analyses, search.here, len(search.fixed.targets)
    # The pf in the cost is checked as if the value found were its target.
    for analysis, index in zip(analyses[held:], here.indices[held:], strict=True):
        analysis.constraint = copy.copy(analysis.constraint)
        analysis.constraint.beta = float(np.clip(index.beta, -LARGEST_BETA, LARGEST_BETA))
    prices = search.prices[:held]
    shares = np.append(prices / (prices.sum() or 1.0), np.ones(len(analyses) - held))
    binds = shares > _BINDS
    # Safety is at stake too, so a constraint that binds counts for no less than the average.
    shares = np.maximum(shares, binds / max(binds.sum(), 1))
    keys, checks = jax.random.split(key, len(analyses)), dict[int, Result]()
    for rows in (np.flatnonzero(binds).tolist(), np.flatnonzero(~binds).tolist()):
        for i in rows:
            checks[i] = analyses[i].check(keys[i], here.x, here.indices[i], shares[i])
        errors = -ndtri(_FALSE_ALARM / 2 / max(len(rows), 1))
        # Every analysis is to learn, so the list is made whole.
        lessons = [
            may_resume and analyses[i].learn(here.x, checks[i], here.indices[i], errors)
            for i in rows
        ]
        if any(lessons):
            return None
    return [checks[i] for i in range(len(analyses))]

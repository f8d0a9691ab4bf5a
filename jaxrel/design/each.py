"""FORM on every component of a limit state at once, in one program."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.design.budget import Budget
from jaxrel.design.by_form import FormAnalysis, form_noise
from jaxrel.design.index import Index
from jaxrel.design.response import Response
from jaxrel.design.space import Space
from jaxrel.gradients.autodiff import map_in_blocks
from jaxrel.model.counted import CountedLimitState
from jaxrel.runtime.compiling import compiled
from jaxrel.runtime.tally import Tally
from jaxrel.search.hlrf import Limits
from jaxrel.search.multistart import find_design_point
from jaxrel.search.slopes import Slopes
from jaxrel.status import Status


class FormBatch:
    """The indices of all components at the last design that was asked for."""

    def __init__(self, response: Response, space: Space, budget: Budget, look_around: bool) -> None:
        self._response, self._space, self._budget = response, space, budget
        self._look_around, self._last_cost = look_around, 0
        self._x, self._indices = np.zeros(0), list[Index | None]()

    def at(self, x: np.ndarray) -> list[Index | None]:
        """None for a component whose search failed."""
        if not np.array_equal(x, self._x):
            self._x, self._indices = x, self._analyse(x)
        return self._indices

    def _analyse(self, x: np.ndarray) -> list[Index | None]:
        count = self._response.n_components
        self._budget.require(max(self._last_cost, 2 * count))
        each = np.int32(self._budget.allow() // count - 1)
        found = _search(self._response, self._space.design(x), each, self._look_around)
        codes, beta, gradients, scatter, tally = jax.device_get(found)
        self._budget.count(tally)
        self._last_cost, slopes = int(tally.calls), self._space.slopes(gradients, (count,))
        sound = (codes == Status.CONVERGED) & np.isfinite(beta + slopes.sum(axis=1))
        idle = Index.idle(len(x))
        return [
            Index(float(beta[i]), slopes[i], form_noise(True, scatter[i]), by_form=True)
            if sound[i]
            else (idle if codes[i] == Status.NO_FAILURE else None)
            for i in range(count)
        ]


@compiled
def _search(response: Response, design: Any, max_calls: Any, look_around: bool) -> tuple:
    def component(i: jax.Array) -> tuple:
        own = response.component(i)
        G = CountedLimitState.of(own.limit_state(design), max_calls)
        search, slopes = find_design_point(Slopes.of(G), Limits(), None, look_around)
        point, tally = search.points, slopes.G.tally.add(1, gradients=1)
        _, gradient = own.distances(design, point.u, jnp.ones(1))
        code = jnp.where(tally.halted, Status.MODEL_ERROR.value, search.code)
        return code, point.beta[0], gradient, point.noise[0], tally

    *found, tally = map_in_blocks(component, jnp.arange(response.n_components), response.block)
    total = Tally.empty(0).add(tally.calls.sum(), gradients=tally.gradients.sum())
    return *found, total._replace(nans=tally.nans.sum())


@dataclasses.dataclass
class BatchedForm(FormAnalysis):
    """One component of a batch. It goes alone where that fails, or if it has other modes."""

    batch: FormBatch = dataclasses.field(kw_only=True)

    def _shows_modes(self) -> bool:
        """Leaving the batch costs too much to do before a check has asked for it."""
        return False

    def _unshifted(self, x: np.ndarray) -> Index:
        component = self.constraint._component or 0
        if component == 0:
            self.problem(x)  # make_problem may refuse plain numbers that it cannot see when traced.
        shared = None if self._seeks_modes else self.batch.at(x)[component]
        return shared or super()._unshifted(x)

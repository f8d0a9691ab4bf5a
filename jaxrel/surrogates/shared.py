"""Kriging of many components at the cost of one: they share their length scales."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxrel.inputs import Inputs
from jaxrel.runtime.namespace import outside, xp
from jaxrel.surrogates.automatic import AutomaticKriging
from jaxrel.surrogates.design import Design
from jaxrel.surrogates.observations import Observations
from jaxrel.surrogates.process import Process
from jaxrel.surrogates.selection import Chosen, ModelSelection, extent_of, left_out_of
from jaxrel.surrogates.warps import IDENTITY

# The length scales must suit components that depend on different variables, so they stay alike.
_POOLING = 30.0


class Shared(NamedTuple):
    """The model of all components, and what its next fit needs to know."""

    leader: Any
    """The component that chooses the model."""
    floors: Any
    leading: Chosen
    model: Any = None
    left_out: Any = None
    doubt: Any = np.inf

    def to_be_reviewed(self) -> "Shared":
        return self._replace(leading=self.leading.to_be_reviewed())


class SharedSelection:
    """One component chooses the model. Each has its own trend and variance in it."""

    def __init__(self, choices: AutomaticKriging, inputs: Inputs) -> None:
        plain = dataclasses.replace(
            choices,
            warp=False,
            rotate=False,
            max_affine=None,
            pooling=_POOLING,
            local_variance=False,
        )
        self._selection, self._inputs = ModelSelection(plain, inputs), inputs

    def start(self, design: Design, table: Any, floors: Any) -> Shared:
        """The state before any fit."""
        return Shared(_least_flat(design.u, table), floors, self._selection.start(None, 0.0))

    def fit(self, last: Shared, design: Design, table: Any, gradients: Any) -> Shared:
        """The model of each column of ``table``, from the runs at which all are finite."""
        is_whole = xp.isfinite(table).all(axis=1)
        y, own = xp.where(is_whole, table[:, last.leader], xp.nan), None
        observed = xp.where(is_whole[:, None], table, 0.0)
        if gradients is not None:
            is_known = np.isfinite(gradients).all(axis=(1, 2))
            own = np.where(is_known[:, None], gradients[:, last.leader], np.nan)
            rows = Observations.of(self._inputs, design.u, design.basic, y, own)
            if rows.du is not None:
                slopes = np.einsum("rcv,rv->rc", gradients[rows.run], rows.du)
                observed = np.where(np.isnan(rows.slopes)[:, None], observed[rows.run], slopes)
        leading = self._selection.fit(last.leading, design, y, own)
        process, left_out = outside(Process.for_outputs, leading.model.model, observed)
        extent = extent_of(xp.where(is_whole[:, None], table, xp.nan))
        return last._replace(
            leading=leading,
            model=leading.model._replace(model=process, floor=last.floors, extent=extent),
            left_out=left_out_of(left_out, IDENTITY, last.floors, design.size),
        )

    def describe(self, shared: Shared) -> str:
        """The model in words."""
        words = self._selection.describe(shared.leading)
        return f"{words}, shared by {len(shared.floors)} components"


def _least_flat(u: Any, table: Any) -> Any:
    """The column that a plane misses by most, beside the size of its values."""
    is_whole = xp.isfinite(table).all(axis=1, keepdims=True)
    table = xp.where(is_whole, table, 0.0)
    # A plane through too few runs would miss none.
    has_room = xp.arange(u.shape[1]) < is_whole.sum() - 3
    basis = xp.hstack([is_whole, u * is_whole * has_room])
    misses = table - basis @ xp.linalg.lstsq(basis, table)[0]
    return xp.argmax(xp.linalg.norm(misses, axis=0) / xp.linalg.norm(table, axis=0))

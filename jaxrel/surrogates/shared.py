"""Kriging of many components at the cost of one: they share their length scales."""

import dataclasses
from typing import Any

import numpy as np

from jaxrel.inputs import Inputs
from jaxrel.surrogates.automatic import AutomaticKriging, Chosen, ModelSelection

# The length scales must suit components that depend on different variables, so they stay alike.
_POOLING = 30.0


class SharedSelection:
    """One component chooses the model. Each has its own trend and variance in it."""

    def __init__(self, choices: AutomaticKriging, inputs: Inputs, floors: np.ndarray) -> None:
        plain: Any = {"warp": False, "rotate": False, "max_affine": None, "pooling": _POOLING}
        self._selection = ModelSelection(dataclasses.replace(choices, **plain), inputs, None, 0.0)
        self._floors, self._leader = floors, -1

    def fit(self, u: np.ndarray, x: np.ndarray, table: np.ndarray, gradients: Any) -> Chosen:
        """The model of each column of ``table``, from the runs at which all are finite."""
        whole = np.isfinite(table).all(axis=1)
        if self._leader < 0:
            self._leader = _least_flat(u[whole], table[whole])
        leading = None
        if gradients is not None:
            known = np.isfinite(gradients).all(axis=(1, 2))
            leading = np.where(known[:, None], gradients[:, self._leader], np.nan)
        chosen = self._selection.fit(u, x, np.where(whole, table[:, self._leader], np.nan), leading)

        rows, regression = self._selection.rows, chosen.model
        padded = np.zeros((len(regression.model.weights), table.shape[1]), table.dtype)
        padded[: len(u)] = np.where(whole[:, None], table, 0)
        for row in range(len(u), len(rows.run)):
            padded[row] = gradients[rows.run[row]] @ rows.du[row]
        process, (mean, variance) = regression.model.for_outputs(padded)
        z = (mean / np.sqrt(variance + self._floors**2))[: len(u)]
        words = f"{chosen.description}, shared by {table.shape[1]} components"
        return Chosen(regression._replace(model=process, floor=self._floors), z, words)


def _least_flat(u: np.ndarray, table: np.ndarray) -> int:
    """The column that a plane misses by most, beside the size of its values."""
    rows = np.column_stack([np.ones(len(u)), u[:, : max(len(u) - 3, 0)]])
    misses = table - rows @ np.linalg.lstsq(rows, table)[0]
    return int(np.argmax(np.linalg.norm(misses, axis=0) / np.linalg.norm(table, axis=0)))

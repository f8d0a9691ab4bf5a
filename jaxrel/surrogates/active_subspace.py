"""The directions in which a fitted process changes most.

A response often depends on a few combinations of its inputs, such as a stiffness and a resultant
load. Length scales along those need far fewer runs than one for each input. Constantine, Dow and
Wang, "Active subspace methods in theory and practice: applications to kriging surfaces".
"""

from typing import Any

import jax
import numpy as np

from jaxrel.runtime.compiling import compiled_quickly
from jaxrel.surrogates.likelihood import ridges_of
from jaxrel.surrogates.process import Process, Runs

# A new ridge takes over part of what the variables' own length scales explained.
_LENGTHENING = 1.5


def principal_directions(gradients: Any, xp: Any = np) -> Any:
    """An orthonormal basis in columns, which begins with what most of the rows point along."""
    # Each run has one vote, or the steep ones far from the margin would decide.
    largest = xp.abs(gradients).max(axis=1, keepdims=True)
    votes = gradients / xp.where(largest > 0, largest, 1.0)
    votes = votes / xp.maximum(xp.linalg.norm(votes, axis=1, keepdims=True), 1.0)
    return xp.linalg.eigh(votes.T @ votes)[1][:, ::-1]


def with_new_ridge(process: Process, runs: Runs) -> np.ndarray:
    """Its hyperparameters, with one more ridge: where its mean bends most, beyond the others."""
    hyper, dim = np.array(process.hyper), runs.x.shape[1]
    ridges = ridges_of(hyper, dim)
    held = np.linalg.qr(ridges[:, ridges.any(axis=0)])[0]
    slopes = np.nan_to_num(
        np.asarray(_slopes(process, runs.x))[runs.values] * np.asarray(process.spread)
    )
    slopes = slopes - np.median(slopes, axis=0)
    direction = principal_directions(slopes - slopes @ held @ held.T)[:, 0]
    reach = np.linalg.norm(direction * np.exp(-hyper[:dim]))
    ridges[:, ridges.any(axis=0).argmin()] = reach * direction
    hyper[:dim] += np.log(_LENGTHENING)
    return hyper


@compiled_quickly
def _slopes(process: Process, x: jax.Array) -> jax.Array:
    return jax.grad(lambda x: process(x)[0].sum())(x)

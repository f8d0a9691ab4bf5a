"""The directions in which a fitted process changes most.

A response often depends on a few combinations of its inputs, such as a stiffness and a resultant
load. Length scales along those need far fewer runs than one for each input. Constantine, Dow and
Wang, "Active subspace methods in theory and practice: applications to kriging surfaces".
"""

from typing import Any

import jax
import numpy as np

from jaxrel.runtime.compiling import compiled_quickly
from jaxrel.runtime.namespace import outside, put, xp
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


def leading_directions(process: Process, runs: Runs, fresh: bool) -> Any:
    """In rows: the usual gradient of its mean, then the directions in which that varies most.

    Those are square to its ridges, or if they are to start ``fresh``, to the usual gradient.
    """
    gradients = xp.nan_to_num(outside(_gradients, process, runs.x) * process.spread)
    usual = xp.nanmedian(xp.where(runs.values[:, None], gradients, xp.nan), axis=0)
    held = usual[:, None] if fresh else ridges_of(process.hyper, runs.x.shape[1])
    changes = (gradients - usual) * runs.values[:, None]
    changes -= changes @ held @ xp.linalg.pinv(held)
    return xp.vstack([usual, principal_directions(changes, xp).T])


def with_ridge(hyper: Any, direction: Any) -> Any:
    """Hyperparameters with one more ridge; if all are in use, it replaces the weakest."""
    dim = len(direction)
    ridges = ridges_of(hyper, dim)
    direction = direction / xp.linalg.norm(direction)
    ridge = xp.linalg.norm(direction * xp.exp(-hyper[:dim])) * direction
    ridges = put(ridges.T, xp.linalg.norm(ridges, axis=0).argmin(), ridge).T
    return xp.concatenate([hyper[:dim] + np.log(_LENGTHENING), ridges.ravel(), hyper[-1:]])


def without_ridges(hyper: Any, dim: int) -> Any:
    """Hyperparameters whose variables take over what their ridges explained."""
    precisions = xp.exp(-2 * hyper[:dim]) + xp.sum(ridges_of(hyper, dim) ** 2, axis=1)
    return xp.concatenate([-xp.log(precisions) / 2, 0 * hyper[dim:-1], hyper[-1:]])


@compiled_quickly
def _gradients(process: Process, x: jax.Array) -> jax.Array:
    return jax.grad(lambda x: process(x)[0].sum())(x)

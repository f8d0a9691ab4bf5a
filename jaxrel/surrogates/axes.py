"""The directions in which a fitted process changes most.

A response often depends on a few combinations of its inputs, such as a stiffness and a resultant
load. Length scales along those need far fewer runs than one for each input. Constantine, Dow and
Wang, "Active subspace methods in theory and practice: applications to kriging surfaces".
"""

import jax
import numpy as np

from jaxrel.surrogates.process import Process, Runs

_RUNS_A_VARIABLE = 3


def can_be_learnt(n_runs: int, dim: int) -> bool:
    """Whether there are runs enough to try."""
    return n_runs >= _RUNS_A_VARIABLE * dim


def turning_cost(dim: int) -> float:
    """What turned axes must gain in −2 log density: 2 for each angle, as in Akaike's criterion."""
    return dim * (dim - 1)


def active_axes(process: Process, runs: Runs) -> np.ndarray:
    """The principal directions of the mean's slopes at the runs, one a column."""
    spread = runs.x[runs.used].std(axis=0)
    spread = np.where(spread > 0, spread, 1.0)
    slopes = np.asarray(_slopes(process, runs.x))[runs.used] * spread
    # Each run has one vote, or the steep ones far from the margin would decide.
    with np.errstate(all="ignore"):
        slopes /= np.abs(slopes).max(axis=1, keepdims=True)
        slopes = np.nan_to_num(slopes / np.linalg.norm(slopes, axis=1, keepdims=True))
    return np.linalg.eigh(slopes.T @ slopes)[1][:, ::-1] / spread[:, None]


@jax.jit
def _slopes(process: Process, x: jax.Array) -> jax.Array:
    return jax.grad(lambda x: process(x)[0].sum())(x)

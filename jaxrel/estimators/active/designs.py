"""The first runs: a wide design, the user's own runs, and the evaluation of any batch."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

from jaxrel.model.limit_state import LimitState, Points
from jaxrel.model.systems import combine
from jaxrel.result import Tally
from jaxrel.surrogates import tables
from jaxrel.surrogates.learner import Design

_REACH = 5.0
_INNER_SHARE = 0.5
_REPULSIONS = 40


def wide_size(dim: int) -> int:
    """Enough runs for a linear trend, and in few dimensions to look in every direction."""
    return 14 + 3 * dim // 2 if dim > 1 else 9


def wide_design(rng: np.random.Generator, dim: int, size: int) -> np.ndarray:
    """The origin, then points in directions that repel each other, most of them far out.

    A sample of the inputs would seldom fail, and a surrogate cannot find a region that no run
    hints at. The radius is that of a typical point moved ``_REACH`` along one direction.
    """
    if dim == 1:
        steps = np.arange(size)
        return (_REACH * (-1.0) ** steps * ((steps + 1) // 2) / max(size // 2, 1))[:, None]
    n_inner = (size - 1) // 3
    shells = [(_REACH, size - 1 - n_inner), (_INNER_SHARE * _REACH, n_inner)]
    points = [math.sqrt(dim - 2 + reach**2) * _directions(rng, n, dim) for reach, n in shells]
    return np.concatenate([np.zeros((1, dim)), *points])


def _directions(rng: np.random.Generator, n: int, dim: int) -> np.ndarray:
    directions = rng.standard_normal((n, dim))
    for _ in range(_REPULSIONS):
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        squared = np.maximum(2 - 2 * directions @ directions.T, 1e-9) + np.diag(np.full(n, np.inf))
        force = squared**-2
        total = force.sum(axis=1, keepdims=True) + 1e-12
        directions += 0.4 * (directions - force @ directions / total) * (n > 1)
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def uncovered(wide: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The points of a wide design that no known run, about as far out, can stand in for."""
    radii = np.linalg.norm(wide, axis=1)
    apart = cdist(wide, wide) + np.diag(np.full(len(wide), np.inf))
    peers = np.isclose(radii[:, None], radii) | (wide.shape[1] == 1)
    spacing = np.where(peers, apart, np.inf).min(axis=1)
    far_enough = np.linalg.norm(known, axis=1) >= 0.7 * radii[:, None]
    distances = np.where(far_enough, cdist(wide, known), np.inf)
    missing = []
    for i in range(len(wide)):
        nearest = distances[i].argmin()
        if distances[i, nearest] < spacing[i]:
            distances[:, nearest] = np.inf
        else:
            missing.append(i)
    return wide[missing]


def read_design(limit_state: LimitState, design: Any) -> Design:
    """The runs of ``design=(x, y)``; a NaN among them follows ``on_nan``."""
    if not isinstance(design, tuple | list) or len(design) != 2:
        raise TypeError("design must be a pair (x, y) of points and the values of g there")
    inputs, n_components = limit_state.inputs, limit_state.model.n_components
    try:
        basic = np.asarray(tables.basic_rows(inputs, design[0]))
        y = tables.real_array("y", design[1])
        tables.check_runs(basic, y, undefined_allowed=True)
    except (TypeError, ValueError) as error:
        raise type(error)(f"design: {error}") from None
    y = y[:, None] if y.ndim == 1 else y
    if y.shape[1:] != (n_components,):
        raise ValueError(f"design: y must hold {n_components} values a run, not shape {y.shape}")
    u = np.asarray(tables.normal_rows(inputs, basic))
    if np.isnan(u).any():
        raise ValueError(f"design: run {np.argwhere(np.isnan(u))[0, 0]} is not a possible input")
    # Under on_nan="error" a NaN has no meaning, so such a run says nothing.
    kept = ~np.isnan(y).any(axis=1) | (limit_state.on_nan != "error")
    y = np.where(np.isnan(y), -np.inf if limit_state.on_nan == "fail" else np.inf, y)
    value = np.asarray(combine(limit_state.system, y))
    components = y if limit_state.system is not None else y[:, :0]
    return Design(u[kept], basic[kept], value[kept], components[kept])


def run_batch(limit_state: LimitState, u: np.ndarray, tally: Tally) -> tuple[Design, Tally]:
    """Evaluate g at these points, with one compilation for batches of any size."""
    room = max(256, 2 ** (len(u) - 1).bit_length())
    padded = np.pad(u.astype(jnp.result_type(float)), ((0, room - len(u)), (0, 0)))
    points, basic, tally = _run_first(limit_state, padded, len(u), tally)
    limit_state.raise_if_halted(tally)
    parts = (points.u, basic, points.value, points.components)
    return Design(*(np.asarray(part)[: len(u)] for part in parts)), tally


@jax.jit
def _run_first(
    limit_state: LimitState, u: jax.Array, count: jax.Array, tally: Tally
) -> tuple[Points, jax.Array, Tally]:
    basic = limit_state.inputs.basic_from_normal(u)
    if not limit_state.model.differentiable:
        points, tally = limit_state.evaluate(u, tally, jnp.arange(len(u)) < count)
        return points, basic, tally

    # A JAX function would be run on the padding too, so it takes the points one at a time.
    def run_one(i: jax.Array, state: tuple[Points, Tally]) -> tuple[Points, Tally]:
        point, tally = limit_state.evaluate(u[i][None], state[1])
        return jax.tree.map(lambda whole, row: whole.at[i].set(row[0]), state[0], point), tally

    width = 0 if limit_state.system is None else limit_state.model.n_components
    blank = Points(u, jnp.zeros(len(u)), jnp.zeros((len(u), width)))
    points, tally = jax.lax.fori_loop(0, count, run_one, (blank, tally))
    return points, basic, tally

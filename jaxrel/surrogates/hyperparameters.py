"""Find the hyperparameters that maximise a kriging model's likelihood."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from jaxrel.runtime.compiling import compiled
from jaxrel.surrogates import likelihood
from jaxrel.surrogates.kernels import Kernel, squared_distances
from jaxrel.surrogates.likelihood import Criterion, Data, Solution

# In log length scale: a longer step tends to land where the matrix has no Cholesky factor.
_LONGEST_STEP = 1.5
# Marquardt's damping at the start and at least, beside the curvature of −2 log likelihood.
_FIRST_DAMPING, _LEAST_DAMPING = 4.0, 0.5


@compiled
def maximise(
    kernel: Kernel, data: Data, criterion: Criterion, starts: jax.Array, budgets: jax.Array
) -> jax.Array:
    """The best hyperparameters: each start gets its budget of steps, and the best one more."""
    scores = criterion.by_scoring and data.directions is None and data.noise is None
    descend = _by_scoring if scores else _by_lbfgs

    def attempt(index: jax.Array, best: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        start = jnp.where(index < len(starts), starts[index], best[0])
        hyper, value = descend(kernel, data, criterion, start, budgets[index])
        return jnp.where(value < best[1], hyper, best[0]), jnp.fmin(value, best[1])

    return jax.lax.fori_loop(0, len(budgets), attempt, (starts[0], jnp.array(jnp.inf)))[0]


@functools.partial(jax.value_and_grad, has_aux=True)
def _objective(hyper: jax.Array, kernel: Kernel, data: Data, criterion: Criterion) -> tuple:
    deviance, solution = likelihood.deviance(kernel, hyper, data, criterion)
    return deviance + likelihood.penalty(hyper, data.points.shape[1], criterion), solution


class _Scoring(NamedTuple):
    point: jax.Array
    value: jax.Array
    gradient: jax.Array
    root: jax.Array
    """Of the information matrix, which is ``root.T @ root``."""
    damping: jax.Array
    step: jax.Array
    trials: jax.Array


def _by_scoring(
    kernel: Kernel, data: Data, criterion: Criterion, start: jax.Array, budget: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Damped Newton steps with the average information for a Hessian.

    The likelihood is far sharper in a ridge's direction than in any length scale, so that steps
    along the gradient barely move. Gilmour, Thompson and Cullis, "Average information REML: an
    efficient algorithm for variance parameter estimation in linear mixed models".
    """
    dim = data.points.shape[1]

    def iterate(state: _Scoring) -> _Scoring:
        trial = state.point + state.step
        (value, solution), gradient = _objective(trial, kernel, data, criterion)
        root = _information_root(kernel, trial, data, criterion, solution)
        is_better = (value < state.value) & jnp.isfinite(gradient.sum() + root.sum())
        point, value, gradient, root = jax.tree.map(
            lambda new, old: jnp.where(is_better, new, old),
            (trial, value, gradient, root),
            state[:4],
        )
        damping = jnp.maximum(state.damping * jnp.where(is_better, 0.4, 8.0), _LEAST_DAMPING)
        units = _units(point, dim)
        step = -_damped_solve(root * units, damping, gradient * units)
        step = units * step / jnp.maximum(1, abs(step).max() / _LONGEST_STEP)
        return _Scoring(point, value, gradient, root, damping, step, state.trials + 1)

    def unfinished(state: _Scoring) -> jax.Array:
        promises = -state.step @ state.gradient > criterion.tolerance
        return (state.trials < budget) & ((state.trials == 0) | promises)

    zero, root = 0 * start, jnp.zeros((len(data.values), len(start)), start.dtype)
    infinite, damping = jnp.asarray([jnp.inf, _FIRST_DAMPING / 0.4], start.dtype)
    first = _Scoring(start, infinite, zero, root, damping, zero, jnp.zeros((), int))
    return jax.lax.while_loop(unfinished, iterate, first)[:2]


def _units(hyper: jax.Array, dim: int) -> jax.Array:
    """What counts as a large change: 1 in a logarithm, and in a ridge about half of itself."""
    sizes = jnp.linalg.norm(likelihood.ridges_of(hyper, dim), axis=0) / (2 * dim) ** 0.5
    return jnp.concatenate([jnp.ones(dim), jnp.tile(sizes, dim), jnp.ones(1)]).astype(hyper.dtype)


def _damped_solve(root: jax.Array, damping: jax.Array, vector: jax.Array) -> jax.Array:
    """(rootᵀ root + damping I)⁻¹ vector, through the smaller of its two Gram matrices."""

    def solve(gram: jax.Array, right: jax.Array) -> jax.Array:
        factor = jnp.linalg.cholesky(gram + damping * jnp.eye(len(gram)))
        return cho_solve((factor, True), right)

    if root.shape[1] <= len(root):
        return solve(root.T @ root, vector)
    return (vector - solve(root @ root.T, root @ vector) @ root) / damping


def _information_root(
    kernel: Kernel, hyper: jax.Array, data: Data, criterion: Criterion, solution: Solution
) -> jax.Array:
    """∂K/∂θ · K⁻¹(y − trend) for each hyperparameter θ, whitened and without what is profiled."""
    dim, alphas = data.points.shape[1], solution.residual @ solution.whitener
    sites = likelihood.scaled(hyper, data.points)
    r = jnp.sqrt(jnp.maximum(squared_distances(sites, sites), 1e-12))
    pulls = jax.jvp(kernel, (r,), (1 / r,))[1] * alphas

    # A hyperparameter moves one coordinate s of the sites by some t: Σⱼ pullᵢⱼ (sᵢ − sⱼ)(tᵢ − tⱼ).
    ridges = sites.shape[1] - dim
    s = jnp.hstack([sites[:, :dim], jnp.tile(sites[:, dim:], (1, dim))])
    t = jnp.hstack([-sites[:, :dim], jnp.repeat(data.points, ridges, axis=1)])
    of_s, of_t, of_both = jnp.split(pulls @ jnp.hstack([s, t, s * t]), 3, axis=1)
    changes = s * t * pulls.sum(axis=1, keepdims=True) - s * of_t - t * of_s + of_both
    of_nugget = (likelihood.nugget_of(hyper, criterion) - criterion.nugget) * alphas
    columns = jnp.column_stack([changes, of_nugget]) * data.used[:, None]

    whitened = solution.whitener @ columns / jnp.sqrt(solution.variance)
    residual = solution.residual / jnp.sqrt(solution.residual @ solution.residual + 1e-37)
    profiled = jnp.column_stack([solution.q, residual])
    return whitened - profiled @ (profiled.T @ whitened)


class _Descent(NamedTuple):
    point: jax.Array
    value: jax.Array
    step: jax.Array
    gain: jax.Array
    """The fall in value that the gradient predicts for ``step``."""
    memory: Any
    trials: jax.Array


def _by_lbfgs(
    kernel: Kernel, data: Data, criterion: Criterion, start: jax.Array, budget: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """L-BFGS with backtracking, in one loop so that the objective is compiled once."""
    import optax

    lbfgs = optax.scale_by_lbfgs(memory_size=8)
    blank = lbfgs.init(start)

    def iterate(state: _Descent) -> _Descent:
        trial = state.point + state.step
        (value, _), gradient = _objective(trial, kernel, data, criterion)
        ascent, memory = lbfgs.update(gradient, state.memory, trial)
        sound = ascent @ gradient > 0
        ascent = jnp.where(sound, ascent, gradient)
        memory = optax.tree.where(sound, memory, blank)
        step = -ascent / jnp.maximum(1, abs(ascent).max() / _LONGEST_STEP)
        forward = _Descent(trial, value, step, -step @ gradient, memory, state.trials)
        back = state._replace(step=state.step / 4, gain=state.gain / 4)
        improved = (value <= state.value - 1e-4 * state.gain) | (state.trials == 0)
        accepted = improved & jnp.isfinite(value + gradient.sum())
        return optax.tree.where(accepted, forward, back)._replace(trials=state.trials + 1)

    def unfinished(state: _Descent) -> jax.Array:
        return (state.trials < budget) & ((state.trials == 0) | (state.gain > criterion.tolerance))

    zero = jnp.zeros((), start.dtype)
    first = _Descent(start, zero + jnp.inf, 0 * start, zero, blank, jnp.zeros((), int))
    return jax.lax.while_loop(unfinished, iterate, first)[:2]

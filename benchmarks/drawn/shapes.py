"""Failure regions of known measure in a few normal variables, disguised as a real model's."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special
from scipy import stats

from benchmarks.drawn.case import SCORES, Case, lognormal, mean, nodes, sized_for

_DIMENSIONS = 2, 3, 4, 6, 8, 10, 15, 20
_SAMPLE = 256
tail = stats.norm.sf


class Shape(NamedTuple):
    """A limit state of standard normal variables, which lie along the last axis."""

    dim: int
    g: Callable[[Any, ModuleType], Any]
    pf: float


def product(rng: np.random.Generator, beta: float) -> Shape:
    """A resistance less a load, both products of lognormal factors."""
    resisting = rng.uniform(0.04, 0.2, rng.integers(1, 4))
    loading = rng.uniform(0.08, 0.35, rng.integers(1, 4))
    safety = beta * np.linalg.norm([*resisting, *loading])

    def g(v, xp):
        first, second = v[..., : len(resisting)], v[..., len(resisting) :]
        return xp.exp(safety + first @ resisting) - xp.exp(second @ loading)

    return Shape(len(resisting) + len(loading), g, tail(beta))


def paraboloid(rng: np.random.Generator, beta: float) -> Shape:
    """Convex or concave, in 1 to 12 directions."""
    directions = int(rng.integers(1, 13))
    curvature = rng.uniform(0.03, 0.25) * rng.choice([-1, 1])
    squares = nodes(stats.chi2(directions))

    def pf(apex):
        return mean(tail(apex + curvature * squares / 2))

    apex = sized_for(beta, pf, -10, 30)

    def g(v, xp):
        return apex - v[..., 0] + curvature * (v[..., 1:] ** 2).sum(-1) / 2

    return Shape(directions + 1, g, pf(apex))


def ripple(rng: np.random.Generator, beta: float) -> Shape:
    """A sinusoidal boundary, with a design point in each trough."""
    amplitude, frequency, phase = rng.uniform([0.3, 1.0, 0.0], [1.0, 3.0, 2 * np.pi])

    def pf(offset):
        return mean(tail(offset + amplitude * np.sin(frequency * SCORES + phase)))

    offset = sized_for(beta, pf, -10, 30)

    def g(v, xp):
        return offset + amplitude * xp.sin(frequency * v[..., 1] + phase) - v[..., 0]

    return Shape(2, g, pf(offset))


def spiral(rng: np.random.Generator, beta: float) -> Shape:
    """A plane, after each circle has been turned by its own angle, which keeps the measure."""
    twist, tilt = rng.uniform(0.03, 0.12), rng.uniform(0.3, 0.6)

    def g(v, xp):
        angle = twist * (v[..., :2] ** 2).sum(-1)
        turned = xp.cos(angle) * v[..., 0] + xp.sin(angle) * v[..., 1]
        return beta - np.cos(tilt) * turned - np.sin(tilt) * v[..., 2]

    return Shape(3, g, tail(beta))


def series(rng: np.random.Generator, beta: float) -> Shape:
    """The least of 2 to 5 margins in unlike units, of which a gentle one masks a steep one."""
    modes = int(rng.integers(2, 6))
    betas, units = beta + rng.uniform(0, 0.7, modes), 10 ** rng.uniform(-0.7, 0.7, modes)
    pf = -np.expm1(stats.norm.logcdf(betas).sum())
    return Shape(modes, lambda v, xp: (units * (betas - v)).min(-1), pf)


def corner(rng: np.random.Generator, beta: float) -> Shape:
    """The greatest of 2 to 4 margins: a parallel system."""
    modes = int(rng.integers(2, 5))
    betas = stats.norm.isf(tail(beta) ** rng.dirichlet([5.0] * modes))
    units = 10 ** rng.uniform(-0.3, 0.3, modes)
    return Shape(modes, lambda v, xp: (units * (betas - v)).max(-1), tail(betas).prod())


def resonance(rng: np.random.Generator, beta: float) -> Shape:
    """A load that is amplified in a narrow band of the frequency ratio."""
    ratio, spread, damping = rng.uniform([0.7, 0.06, 0.03], [0.85, 0.1, 0.1])
    load_spread = 0.25

    def amplification(score, xp):
        squared = ratio**2 * xp.exp(2 * spread * score)
        return 1 / xp.sqrt((1 - squared) ** 2 + 4 * damping**2 * squared)

    def pf(capacity):
        return mean(tail(np.log(capacity / amplification(SCORES, np)) / load_spread))

    capacity = sized_for(beta, pf, 0.1, 200)

    def g(v, xp):
        return capacity - amplification(v[..., 1], xp) * xp.exp(load_spread * v[..., 0])

    return Shape(2, g, pf(capacity))


def _stepped(offset: float, threshold: float, drop: float) -> Shape:
    pf = tail(-threshold) * tail(offset) + tail(threshold) * tail(offset - drop)
    return Shape(2, lambda v, xp: offset - drop * (v[..., 1] > threshold) - v[..., 0], pf)


def step(rng: np.random.Generator, beta: float) -> Shape:
    """A capacity that drops a little at a common threshold, as when a bolt slips."""
    threshold, drop = rng.uniform([0.5, 0.4], [2.0, 1.2])
    offset = sized_for(beta, lambda offset: _stepped(offset, threshold, drop).pf, -10, 30)
    return _stepped(offset, threshold, drop)


def cliff(rng: np.random.Generator, beta: float) -> Shape:
    """A smooth mode, and a brittle one of which nothing shows until a far threshold."""
    return _stepped(*beta + rng.uniform([0.0, 0.0, 0.5], [0.8, 0.4, 3.0]))


def exponential_sum(rng: np.random.Generator, beta: float) -> Shape:
    """The sum of 5 to 25 exponential loads."""
    loads = int(rng.integers(5, 26))
    capacity = stats.gamma(loads).isf(tail(beta))

    def g(v, xp):
        special = scipy.special if xp is np else jax.scipy.special
        return capacity + special.log_ndtr(-v).sum(-1)

    return Shape(loads, g, tail(beta))


_WARPS: tuple[Callable[[Any, ModuleType], Any], ...] = (
    lambda y, xp: y,
    lambda y, xp: y,
    lambda y, xp: y * (1 + y**2 / 5),
    lambda y, xp: 1 + y - xp.sqrt(1 + y**2),
    lambda y, xp: xp.arcsinh(2 * y),
)
"""They keep the sign. Two in five leave g as it is; the rest stiffen it, or flatten it."""


def disguised(kind: Callable[..., Shape], rng: np.random.Generator, beta: float) -> Case:
    """The shape among idle variables, rotated or not, in physical units, and through a warp."""
    shape = kind(rng, beta)
    dim = max(shape.dim, int(rng.choice(_DIMENSIONS)))
    is_rotated = rng.random() < 0.5
    basis = np.linalg.qr(rng.normal(size=(dim, dim)))[0] if is_rotated else np.eye(dim)
    axes = rng.permutation(basis)[: shape.dim]
    centres, spreads = rng.uniform(0.5, 6.0, dim), rng.uniform(0.05, 0.3, dim)
    is_lognormal = rng.random(dim) < 0.5
    laws = {
        f"x{i}": lognormal(np.exp(centre), spread) if positive else stats.norm(centre, spread)
        for i, (centre, spread, positive) in enumerate(
            zip(centres, spreads, is_lognormal, strict=True)
        )
    }
    warp, unit = _WARPS[rng.integers(len(_WARPS))], 10 ** rng.uniform(-3, 6)
    size = 2 * shape.g(rng.normal(size=(_SAMPLE, shape.dim)), np).std()

    def g(x, xp):
        columns = zip(laws, is_lognormal, strict=True)
        normal = xp.stack([xp.log(x[name]) if log else x[name] for name, log in columns], axis=-1)
        return unit * warp(shape.g((normal - centres) / spreads @ axes.T, xp) / size, xp)

    return Case(laws, g, float(shape.pf))


_SMOOTH = product, paraboloid, ripple, spiral, resonance, exponential_sum
_BROKEN = series, corner, step, cliff
KINDS = {kind.__name__: functools.partial(disguised, kind) for kind in (*_SMOOTH, *_BROKEN)}

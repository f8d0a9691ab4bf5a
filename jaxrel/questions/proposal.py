"""A proposal made of several mixtures, each in coordinates of its own."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from jaxrel.runtime.compiling import compiled
from jaxrel.sampling.draws import split, uniform
from jaxrel.sampling.mixture import Mixture
from jaxrel.sampling.mixture_fit import ROWS, ROWS_A_DIMENSION, fit_proposal
from jaxrel.sampling.population import systematic


class Frame(NamedTuple):
    """u = mean + v, scaled along a few orthonormal axes, so that a posterior is near φ in v."""

    mean: np.ndarray
    axes: np.ndarray
    scales: np.ndarray

    @classmethod
    def standard(cls, dim: int) -> "Frame":
        return cls(np.zeros(dim), np.zeros((0, dim)), np.zeros(0))

    def outward(self, v: Any) -> np.ndarray:
        v = np.asarray(v, np.float64)
        return self.mean + v + (v @ self.axes.T * (self.scales - 1)) @ self.axes

    def inward(self, u: Any) -> np.ndarray:
        offset = np.asarray(u, np.float64) - self.mean
        return offset + (offset @ self.axes.T * (1 / self.scales - 1)) @ self.axes

    def log_ratio(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """log φ(u) over the density that u has when v is standard normal."""
        return np.log(self.scales).sum() + np.sum(v**2 - u**2, axis=1) / 2


class Part(NamedTuple):
    """One of a proposal's mixtures. The shares need not sum to 1."""

    share: float
    mixture: Mixture
    frame: Frame

    @classmethod
    def normals(cls, share: float, means: Any, shares: Any) -> "Part":
        """Unit normals about these points."""
        ones = np.ones_like(means)
        mixture: Any = (shares / shares.sum(), means, ones, 0 * ones, ones[:, 0])
        return cls(share, Mixture(*mixture), Frame.standard(means.shape[1]))

    @classmethod
    def fitted(
        cls, key: jax.Array, share: float, u: Any, weights: Any, group: Any, frame: Frame
    ) -> "Part":
        """The mixture of `sis`, from as many rows as it uses, so that one program serves both."""
        rows = min(max(ROWS, ROWS_A_DIMENSION * u.shape[1]), 2**14)
        picked = systematic(np.asarray(weights, np.float64), rows)
        v, group = frame.inward(np.asarray(u)[picked]), np.asarray(group)[picked] % rows
        return cls(share, fit_proposal(key, v, np.zeros(rows), group.astype(np.int32)), frame)  # type: ignore[arg-type]


def draw(key: jax.Array, parts: Sequence[Part], n: int) -> np.ndarray:
    """``n`` independent points."""
    pick_key, *keys = split(key, 8)
    bounds = np.cumsum([part.share for part in parts])
    picks = np.searchsorted(bounds[:-1], np.asarray(_uniform(pick_key, (n,))) * bounds[-1])
    each = [p.frame.outward(p.mixture.sample(k, n)) for p, k in zip(parts, keys, strict=False)]
    return np.stack(each)[picks, np.arange(n)]


def log_weights(parts: Sequence[Part], u: np.ndarray) -> np.ndarray:
    """log φ/q at each point."""
    total, ratios = sum(part.share for part in parts), []
    for share, mixture, frame in parts:
        v = frame.inward(u)
        own = np.asarray(mixture.log_ratio(v), np.float64) - frame.log_ratio(u, v)  # type: ignore[arg-type]
        ratios.append(np.log(share / total) + own)
    return -logsumexp(ratios, axis=0)


_uniform = compiled(uniform)

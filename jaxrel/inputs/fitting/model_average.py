"""The law that ``fit`` recommends where families that fit equally well disagree."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike

from jaxrel.inputs.fitting.averaging import average_score
from jaxrel.inputs.fitting.interpolated import REACH, Interpolated, Warp, find_knots
from jaxrel.inputs.marginals.base import Marginal
from jaxrel.inputs.mixture import Mixture
from jaxrel.options import is_traced

# A little past the reach, so that no knot is extrapolated.
_SCORES = np.linspace(-REACH - 0.5, REACH + 0.5, 400)
# Closer scores, and values closer to a bound, differ mostly by rounding.
_LEAST_STEP, _LEAST_MARGIN = 1e-4, 1e-10


class ModelAverage(Interpolated):
    """The ``Mixture`` of continuous laws, with its quantiles tabulated once.

    A mixture finds each value by bisection, and this is hundreds of times quicker. In return it has
    no parameters to differentiate, and is trusted to a normal score of 8.

    >>> import jaxrel as rel
    >>> laws = [rel.LogNormal(mean=390.0, cov=0.06), rel.Weibull(mean=390.0, cov=0.07)]
    >>> print(f"{rel.ModelAverage(laws, weights=[0.9, 0.1]).cdf(310.0):.4f}")
    0.0011
    """

    families: tuple[str, ...] = eqx.field(static=True)
    description: str = eqx.field(static=True)

    def __init__(
        self, components: Sequence[Marginal], weights: ArrayLike | Sequence[float] | None = None
    ) -> None:
        if is_traced((components, weights)):
            raise TypeError("ModelAverage takes no traced parameters: use Mixture")
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            mixture = Mixture(components, None if weights is None else np.asarray(weights))
            if mixture.shape or mixture._has_steps():
                raise TypeError("ModelAverage takes continuous laws of one variable: use Mixture")
            laws, shares = mixture.components, np.asarray(mixture.weights, float)
            lowest = min(float(law.from_normal(-np.inf)) for law in laws)
            quantiles = np.array([law.from_normal(_SCORES) for law in laws])
            x = np.unique(quantiles[np.isfinite(quantiles)])
            if np.isfinite(lowest):
                x = x[x - lowest > _LEAST_MARGIN * abs(lowest)]
            # Arrays of one size share one compiled program.
            pieces = np.resize(x, quantiles.shape)
            scores = np.array([np.ravel([law.to_normal(own) for own in pieces]) for law in laws])
        u = average_score(scores[:, : len(x)], shares)
        rows = np.unique(np.round(u / _LEAST_STEP), return_index=True)[1]
        rows = rows[np.isfinite(u[rows])]
        self.warp, y = _warped(x[rows], u[rows], lowest)
        self.reach = REACH
        self.knots = find_knots(u[rows], y, REACH)
        self.families = tuple(law._family() for law in laws)
        self.description = f"ModelAverage({list(laws)}, weights={shares.round(6).tolist()})"

    def __repr__(self) -> str:
        return self.description

    def _family(self) -> str:
        return f"ModelAverage({', '.join(self.families)})"


def _warped(x: np.ndarray, u: np.ndarray, lowest: float) -> tuple[Warp, np.ndarray]:
    """On a scale that keeps a lower bound, and on which heavy tails are nearly straight."""
    if np.isfinite(lowest):
        return ("positive", lowest, 1.0), np.log(x - lowest)
    below, centre, above = np.interp([-1.0, 0.0, 1.0], u, x).tolist()
    return ("real", centre, above - below), np.arcsinh((x - centre) / (above - below))

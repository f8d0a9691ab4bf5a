"""The estimators that remove a surrogate's error with runs of the real model.

    pf = c E[π] + E[m] · E_q[(1[g ≤ 0] − c π) / m],    q = m φ / E[m]

holds for any π and c, and any m that is positive wherever 1[g ≤ 0] differs from c π.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax

from jaxrel import options
from jaxrel.inputs import normal_tails


class Correction(eqx.Module):
    """What ``correction=`` takes: the factor m of the instrumental density, and its settings."""

    control: float = 1.0
    """The weight c of π as a control variate."""
    defensive_share: float = 0.1
    """What m also spreads on all levels, over E[π] + E[m], for where π is sure and wrong."""
    least_runs: int = eqx.field(static=True, default=20)
    """Fewer give no usable variance."""
    look_elsewhere: float = 0.1
    """The default of that option."""
    calibrates: bool = eqx.field(static=True, default=True)
    """Whether σ is scaled up when runs fall further from their predictions than it said."""
    contradiction: float = 3.0
    """Runs that show this many times the expected variance are a refutation, and it begins anew."""

    most_sharpness: ClassVar[float] = 1.0
    """z may be multiplied by up to this, where that much lowers the expected variance."""

    def __check_init__(self) -> None:
        options.count("least_runs", self.least_runs, 2)
        for name, least in {"defensive_share": 0, "contradiction": 1}.items():
            if not options.number(name, getattr(self, name)) >= least:
                raise ValueError(f"{name} must be at least {least}, not {getattr(self, name)}")

    @abc.abstractmethod
    def log_factor(self, z: jax.Array) -> jax.Array:
        """log m where the surrogate's mean is ``z`` deviations above 0. It must be finite."""


class MarginCorrection(Correction):
    """``"margin"``: m is a bell on the margin, which spends the runs where the sign is in doubt."""

    width: float = 2.6
    """exp(−z² / 2w²) then has the width of the ideal √(π(1 − π)) with the deviation doubled."""
    most_sharpness: ClassVar[float] = 1.8

    def log_factor(self, z: jax.Array) -> jax.Array:
        # It stays finite, so that the nearest points can be ranked.
        return -((z.clip(-1e6, 1e6) / self.width) ** 2) / 2


class PublishedCorrection(Correction):
    """``"published"``: m = π and c = 0, so pf = E[π] · E_q[1[g ≤ 0] / π], with σ as it comes.

    Dubourg, Deheeger and Sudret, equations 25 to 32. It brings their refinement with it.
    """

    control: float = 0.0
    defensive_share: float = 0.0
    least_runs: int = eqx.field(static=True, default=100)
    """Its weights have a heavy tail."""
    look_elsewhere: float = 0.0
    calibrates: bool = eqx.field(static=True, default=False)
    contradiction: float = float("inf")

    def log_factor(self, z: jax.Array) -> jax.Array:
        return normal_tails.log_cdf(-z.clip(max=1e6))


def read_correction(correction: Any) -> Correction:
    """The part that ``correction`` stands for."""
    if isinstance(correction, Correction):
        return correction
    named = {"margin": MarginCorrection(), "published": PublishedCorrection()}
    return named[options.choice("correction", correction, named)]

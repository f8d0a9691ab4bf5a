"""Fit families to data by maximum likelihood, and rank them."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from scipy.special import logit

from jaxrel import options
from jaxrel.errors import warn
from jaxrel.inputs.fitting.families import FORMS, PEAKS, Model
from jaxrel.inputs.fitting.likelihood import Maximum, Sample, anderson_darling, maximise
from jaxrel.inputs.marginals.base import Marginal

MOST_VALUES = 10**7
_FEWEST_VALUES = 5
_SUPPORTS = {"real": (-np.inf, np.inf), "positive": (0.0, np.inf), "unit": (0.0, 1.0)}
# A right family is rejected this seldom.
_REJECTED = 0.01


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """The families that were fitted to a sample, the best first."""

    table: list[dict[str, Any]]
    """A row for each: ``family``, ``parameters``, ``log_likelihood``, ``aicc``,
    ``anderson_darling``, ``p_value``, and the ``code`` that makes it."""
    left_out: dict[str, str]
    """Each family that has no fit, and why."""
    values: np.ndarray
    sides: np.ndarray
    """0 for an exact value, 1 where the true one is larger, and −1 where it is smaller."""
    rate: float
    """The share of the data that lies over the threshold; 1 if there is none."""
    _best: Maximum

    @property
    def marginal(self) -> Marginal:
        """The best fit. With a threshold, it is the law of a peak over that."""
        return self._best.model.marginal(self._best.parameters)

    def predictive(self, key: jax.Array, draws: int = 20_000) -> Marginal:
        """The best family's law of a new value, with the uncertainty of its parameters included.

        It averages over ``draws`` of NumPyro's NUTS. For a normal sample it is Student's law.
        """
        from jaxrel.inputs.fitting.predictive import predictive

        key, draws = options.as_key(key), options.count("draws", draws, 1000, 200_000)
        with jax.enable_x64(True):
            sample, exact = Sample.of(self.values, self.sides), int(np.sum(self.sides == 0))
            return predictive(key, self._best, sample, exact, draws)

    def to_dict(self) -> dict[str, Any]:
        """The ranking as plain Python values, ready for JSON."""
        return {
            "n": len(self.values),
            "rate": self.rate,
            "table": self.table,
            "left_out": self.left_out,
        }

    def __repr__(self) -> str:
        lines = [f"{'family':<18}{'AICc':>12}{'A²':>9}{'p':>9}"]
        for row in self.table:
            test = (
                "" if row[n] is None else f"{row[n]:.3g}" for n in ("anderson_darling", "p_value")
            )
            lines.append("{:<18}{:>12.2f}{:>9}{:>9}".format(row["family"], row["aicc"], *test))
        lines += [f"{name:<18}{reason}" for name, reason in self.left_out.items()]
        return "\n".join([f"fit to {len(self.values):,} values", *lines, self.table[0]["code"]])


def fit(
    data: Any, family: Any = None, *, censored: Any = None, threshold: float | None = None
) -> Fit:
    """Fit every family that the data's support allows, and rank them by AICc.

    The test of Anderson and Darling, which weighs the tails, says whether even the best one fits.

    Args:
        data: From 5 to ten million numbers.
        family: One family or a list of them, as classes or names.
        censored: For each value, True if it is a run-out, which the true value exceeds; or −1 if
            the true value is smaller. Censored data get no test.
        threshold: Fit only the peaks over it, by ``GeneralizedPareto`` or ``Exponential``.

    >>> import numpy as np, jaxrel as rel
    >>> strengths = np.random.default_rng(0).lognormal(3.0, 0.5, 200)
    >>> rel.fit(strengths, [rel.Normal, rel.LogNormal]).table[0]["family"]
    'LogNormal'
    """
    values, sides = _read_sample(data, censored)
    size, threshold = (
        len(values),
        None if threshold is None else options.number("threshold", threshold),
    )
    if threshold is not None:
        if np.any((sides > 0) & (values <= threshold)) or np.any(
            (sides < 0) & (values > threshold)
        ):
            raise ValueError("a censored value may lie on either side of threshold: move that")
        values, sides = values[values > threshold], sides[values > threshold]
    exact, where = values[sides == 0], "" if threshold is None else " over the threshold"
    if len(exact) < _FEWEST_VALUES:
        raise ValueError(
            f"a fit needs at least {_FEWEST_VALUES} exact values{where}, not {len(exact)}"
        )
    if np.ptp(exact) <= 1e-12 * np.abs(exact).max():
        raise ValueError(f"every value{where} is {exact[0]:g}: state it as a constant")

    found, left_out, sample = [], {}, Sample.of(values, sides)
    with jax.enable_x64(True):
        for name in _read_families(family, values, threshold):
            if (best := maximise(_model(name, values, threshold), sample, len(values))) is None:
                left_out[name] = "its likelihood has no maximum for these data"
                continue
            test = (None, None) if sides.any() else anderson_darling(best, values, sample)
            found.append((_row(best, len(values), *test), best))
    if not found:
        raise ValueError(f"the likelihood of {', '.join(left_out)} has no maximum for these data")
    found.sort(key=lambda pair: pair[0]["aicc"])
    table = [row for row, _ in found]
    if table[0]["p_value"] is not None and table[0]["p_value"] < _REJECTED:
        warn(
            "even the best family, {family}, does not fit: p = {p_value:.2g}".format(**table[0]),
            UserWarning,
        )
    return Fit(table, left_out, values, sides, len(values) / size, found[0][1])


def _read_sample(data: Any, censored: Any) -> tuple[np.ndarray, np.ndarray]:
    if options.is_traced(data):
        raise TypeError("fit cannot run under jit, vmap or grad")
    values = np.asarray(data)
    if values.dtype.kind not in "iuf" or values.ndim != 1:
        raise TypeError(
            f"data must be a list of numbers, not {values.dtype} of shape {values.shape}"
        )
    if len(values) > MOST_VALUES:
        raise ValueError(f"data may hold at most {MOST_VALUES:,} values, not {len(values):,}")
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise ValueError(
            f"data[{bad[0]}] is {values[bad[0]]}, as are {len(bad)} in all: if those are missing, "
            "leave them out"
        )
    sides = np.zeros(len(values), int) if censored is None else np.asarray(censored)
    if sides.shape != values.shape or not np.isin(sides, (-1, 0, 1)).all():
        raise ValueError(
            f"censored must hold True, False or -1 for each of the {len(values)} values"
        )
    return values.astype(np.float64), sides.astype(int)


def _read_families(family: Any, values: np.ndarray, threshold: float | None) -> list[str]:
    forms = FORMS if threshold is None else PEAKS

    def outside(name: str) -> np.ndarray:
        low, high = _SUPPORTS.get(forms[name].support, _SUPPORTS["real"])
        return np.flatnonzero((values <= low) | (values >= high))

    if family is None:
        return [name for name in forms if not len(outside(name))]
    listed = family if isinstance(family, list | tuple) and family else [family]
    names = [options.choice("family", getattr(own, "__name__", own), forms) for own in listed]
    for name in names:
        if len(rows := outside(name)):
            span = _SUPPORTS[forms[name].support]
            raise ValueError(
                f"data[{rows[0]}] = {values[rows[0]]:g} is outside {name}'s support {span}"
            )
    return list(dict.fromkeys(names))


def _model(name: str, values: np.ndarray, threshold: float | None) -> Model:
    if threshold is not None:
        return Model(name, math.log(np.mean(values - threshold)), 1.0, threshold)
    own = {"real": np.asarray, "positive": np.log, "unit": logit}[FORMS[name].support](values)
    # A family with no spread of its own may lie many of the data's deviations away.
    return Model(name, float(own.mean()), float(own.std()) if FORMS[name].size > 1 else 1.0, None)


def _row(best: Maximum, n: int, statistic: float | None, p_value: float | None) -> dict[str, Any]:
    form, k = best.model.form, best.model.form.size
    # A place far from 0 needs more digits than its spread does.
    digits = 6 + max(0, round(math.log10(max(abs(best.model.centre) / best.model.unit, 1))))
    arguments = ", ".join(f"{name}={value:.{digits}g}" for name, value in best.parameters.items())
    return {
        "family": best.model.name,
        "parameters": best.parameters,
        "log_likelihood": best.log_likelihood,
        "aicc": 2 * k * n / (n - k - 1) - 2 * best.log_likelihood,
        "anderson_darling": statistic,
        "p_value": p_value,
        "code": f"rel.{best.model.name}{form.constructor}({arguments})",
    }

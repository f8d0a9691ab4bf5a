"""Fit families to data by maximum likelihood, rank them, and average those that fit."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from scipy.special import logit, ndtri

from jaxrel import options
from jaxrel.errors import warn
from jaxrel.inputs.fitting import averaging
from jaxrel.inputs.fitting.averaging import Member
from jaxrel.inputs.fitting.families import FORMS, PEAKS, Model
from jaxrel.inputs.fitting.likelihood import Maximum, Sample, anderson_darling, maximise
from jaxrel.inputs.fitting.model_average import ModelAverage
from jaxrel.inputs.fitting.outliers import name_decisive
from jaxrel.inputs.fitting.predictive import predictive
from jaxrel.inputs.marginals.base import Marginal

MOST_VALUES = 10**7
_FEWEST_VALUES = 5
_SUPPORTS = {"real": (-np.inf, np.inf), "positive": (0.0, np.inf), "unit": (0.0, 1.0)}
# A right family is rejected this seldom.
_REJECTED = 0.01
# The table shows each family's quantiles this far into both tails, about where designs lie.
_TAIL = 1e-4
# Of a weight. The least is about 0.001, which then keeps two digits.
_DECIMALS = 4


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """The families that were fitted to a sample, the best first."""

    table: list[dict[str, Any]]
    """A row for each: ``family``, ``parameters``, ``log_likelihood``, ``aicc``, ``weight``,
    ``anderson_darling``, ``p_value``, the ``lower`` and ``upper`` quantiles that are passed with a
    chance of 1e-4, and the ``code`` that makes it."""
    left_out: dict[str, str]
    """Each family that has no fit, and why."""
    values: np.ndarray
    sides: np.ndarray
    """0 for an exact value, 1 where the true one is larger, and −1 where it is smaller."""
    rate: float
    """The share of the data that lies over the threshold; 1 if there is none."""
    warnings: list[str]
    """What ``fit`` warned of."""
    _members: list[Member]
    """The families that have a weight."""
    _recommended: list[Member]
    """As few of them as have the same average."""

    @functools.cached_property
    def marginal(self) -> Marginal:
        """The recommended law: the ``ModelAverage`` of the families that fit, or one if they agree.

        With a threshold, it is the law of a peak over that.
        """
        laws = [member.best.marginal() for member in self._recommended]
        return laws[0] if len(laws) == 1 else ModelAverage(laws, weights=self._weights())

    @property
    def best(self) -> Marginal:
        """The family that ranks first. Its tails are often far too thin or too heavy."""
        return self._members[0].best.marginal()

    @property
    def code(self) -> str:
        """One line of Python that makes ``marginal``."""
        laws = [_code(member.best) for member in self._recommended]
        if len(laws) == 1:
            return laws[0]
        return f"rel.ModelAverage([{', '.join(laws)}], weights={self._weights()})"

    def _weights(self) -> list[float]:
        others = [round(member.weight, _DECIMALS) for member in self._recommended[1:]]
        return [round(1 - sum(others), _DECIMALS), *others]

    def predictive(self, key: jax.Array, draws: int = 20_000) -> Marginal:
        """The law of a new value, with the uncertainty of the family and its parameters included.

        It averages over ``draws`` from the posteriors of the families that have a weight. For the
        normal family alone it is Student's law.
        """
        key, draws = options.as_key(key), options.count("draws", draws, 1000, 200_000)
        with jax.enable_x64(True):
            return predictive(key, self._members, Sample.of(self.values, self.sides), draws)

    def to_dict(self) -> dict[str, Any]:
        """The ranking as plain Python values, ready for JSON."""
        return {
            "n": len(self.values),
            "rate": self.rate,
            "table": self.table,
            "left_out": self.left_out,
            "warnings": self.warnings,
            "code": self.code,
        }

    def __repr__(self) -> str:
        line = "{:<18}{:>12}{:>8}{:>9}{:>10}{:>12}{:>12}".format
        lines = [
            f"fit to {len(self.values):,} values",
            line("family", "AICc", "weight", "AD", "p", f"{_TAIL:.2%}", f"{1 - _TAIL:.2%}"),
        ]
        for row in self.table:
            test = (row["anderson_darling"], row["p_value"])
            lines.append(
                line(
                    row["family"],
                    f"{row['aicc']:.2f}",
                    f"{row['weight']:.3f}",
                    *("" if value is None else f"{value:.3g}" for value in test),
                    *(f"{row[tail]:.5g}" for tail in ("lower", "upper")),
                )
            )
        lines += [f"{name:<18}left out: {reason}" for name, reason in self.left_out.items()]
        if len(self._recommended) > 1:
            lower, upper = (averaging.quantile(self._recommended, u) for u in _tail_scores())
            lines.append(line("their average", "", "", "", "", f"{lower:.5g}", f"{upper:.5g}"))
            lines.append("The families that fit disagree in the tails, so use their average:")
        return "\n".join([*lines, self.code])


def fit(
    data: Any, family: Any = None, *, censored: Any = None, threshold: float | None = None
) -> Fit:
    """Fit every family that the data's support allows, rank them by AICc, and average them.

    The test of Anderson and Darling, which weighs the tails, says whether even the best one fits.
    A value that decides the fit alone is named in a warning.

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
    found = fit_quietly(data, family, censored, threshold)
    for message in found.warnings:
        warn(message, UserWarning)
    return found


def fit_quietly(
    data: Any, family: Any, censored: Any = None, threshold: float | None = None
) -> Fit:
    """`fit`, for a caller that gives the warnings itself."""
    values, sides = _read_sample(data, censored)
    size = len(values)
    if threshold is not None:
        threshold = options.number("threshold", threshold)
        is_over = values > threshold
        if np.any(np.where(is_over, sides < 0, sides > 0)):
            raise ValueError("a censored value may lie on either side of threshold: move that")
        values, sides = values[is_over], sides[is_over]
    if fault := _why_unfit(values[sides == 0], threshold):
        raise ValueError(fault)
    asked = _read_families(family, values, threshold)

    def fit_rows(rows: np.ndarray) -> list[Member]:
        if _why_unfit(values[rows & (sides == 0)], threshold):
            return []
        return _fit_families(asked, values[rows], sides[rows], threshold)

    with jax.enable_x64(True):
        members = _fit_families(asked, values, sides, threshold)
        if not members:
            raise ValueError(f"the likelihood of {', '.join(asked)} has no maximum for these data")
        sample = Sample.of(values, sides)
        table = [_row(member, values, sample) for member in members]
        warnings = name_decisive(values, sides == 0, members, fit_rows)
    fitted = {row["family"] for row in table}
    left_out, on_bounds = _explain_absence(
        [own for own in asked if own not in fitted], values, threshold
    )
    warnings += on_bounds
    if table[0]["p_value"] is not None and table[0]["p_value"] < _REJECTED:
        rejection = "even the best family, {family}, does not fit: p = {p_value:.2g}"
        warnings.append(rejection.format(**table[0]))
    supported = [member for member in members if member.weight]
    return Fit(
        table=table,
        left_out=left_out,
        values=values,
        sides=sides,
        rate=len(values) / size,
        warnings=warnings,
        _members=supported,
        _recommended=averaging.simplify(supported),
    )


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


def _why_unfit(exact: np.ndarray, threshold: float | None) -> str | None:
    where = "" if threshold is None else " over the threshold"
    if len(exact) < _FEWEST_VALUES:
        return f"a fit needs at least {_FEWEST_VALUES} exact values{where}, not {len(exact)}"
    if np.ptp(exact) <= 1e-12 * np.abs(exact).max():
        return f"every value{where} is {exact[0]:g}: state it as a constant"
    return None


def _support(name: str, threshold: float | None) -> tuple[float, float]:
    return _SUPPORTS[FORMS[name].support if threshold is None else "real"]


def _outside(name: str, values: np.ndarray, threshold: float | None) -> np.ndarray:
    """The indices of the values that the family cannot have."""
    low, high = _support(name, threshold)
    return np.flatnonzero((values <= low) | (values >= high))


def _read_families(family: Any, values: np.ndarray, threshold: float | None) -> list[str]:
    """Those that were asked for; by default, each whose support holds any of the values."""
    forms = FORMS if threshold is None else PEAKS
    if family is None:
        return [name for name in forms if len(_outside(name, values, threshold)) < len(values)]
    listed = family if isinstance(family, list | tuple) and family else [family]
    names = [options.choice("family", getattr(own, "__name__", own), forms) for own in listed]
    for name in names:
        if len(rows := _outside(name, values, threshold)):
            raise ValueError(
                f"data[{rows[0]}] = {values[rows[0]]:g} is outside {name}'s support "
                f"{_support(name, threshold)}"
            )
    return list(dict.fromkeys(names))


def _fit_families(
    names: list[str], values: np.ndarray, sides: np.ndarray, threshold: float | None
) -> list[Member]:
    """Those that can have the values and whose likelihood has a maximum, the best first."""
    sample = Sample.of(values, sides)
    possible = (name for name in names if not len(_outside(name, values, threshold)))
    maxima = (maximise(_model(name, values, threshold), sample, len(values)) for name in possible)
    found = [best for best in maxima if best is not None]
    return averaging.weigh(found) if found else []


def _explain_absence(
    names: list[str], values: np.ndarray, threshold: float | None
) -> tuple[dict[str, str], list[str]]:
    """Why each family has no fit, and a warning if only values on a bound are to blame."""
    reasons, on_bounds, blamed = {}, [], set()
    for name in names:
        outside, support = values[_outside(name, values, threshold)], _support(name, threshold)
        if not len(outside):
            reasons[name] = "its likelihood has no maximum for these data"
            continue
        others = f", as are {len(outside) - 1:,} more" * (len(outside) > 1)
        low, high = support
        reasons[name] = (
            f"the value {outside[0]:g} is outside its support ({low:g}, {high:g}){others}"
        )
        if np.isin(outside, support).all():
            on_bounds.append(name)
            blamed |= {f"{value:g}" for value in outside}
    if not on_bounds:
        return reasons, []
    return reasons, [
        f"the value {' and '.join(sorted(blamed))} rules out {', '.join(on_bounds)}. If it was "
        "rounded, give the limit that it was rounded from, with censored=; if it is real, as a "
        "calm is, fit the other values and put it beside them in a Mixture"
    ]


def _model(name: str, values: np.ndarray, threshold: float | None) -> Model:
    if threshold is not None:
        return Model(name, math.log(np.mean(values - threshold)), 1.0, threshold)
    own = {"real": np.asarray, "positive": np.log, "unit": logit}[FORMS[name].support](values)
    # A family with no spread of its own may lie many of the data's deviations away.
    return Model(name, float(own.mean()), float(own.std()) if FORMS[name].size > 1 else 1.0, None)


def _tail_scores() -> tuple[float, float]:
    return ndtri(_TAIL), -ndtri(_TAIL)


def _row(member: Member, values: np.ndarray, sample: Sample) -> dict[str, Any]:
    best = member.best
    is_censored = sample.censored is not None
    statistic, p_value = (None, None) if is_censored else anderson_darling(best, values, sample)
    lower, upper = map(member.quantile, _tail_scores())
    return {
        "family": best.model.name,
        "parameters": best.parameters,
        "log_likelihood": best.log_likelihood,
        "aicc": best.aicc,
        "weight": member.weight,
        "anderson_darling": statistic,
        "p_value": p_value,
        "lower": lower,
        "upper": upper,
        "code": _code(best),
    }


def _code(best: Maximum) -> str:
    # A place far from 0 needs more digits than its spread does.
    digits = 6 + max(0, round(math.log10(max(abs(best.model.centre) / best.model.unit, 1))))
    arguments = ", ".join(f"{name}={value:.{digits}g}" for name, value in best.parameters.items())
    return f"rel.{best.model.name}{best.model.form.constructor}({arguments})"

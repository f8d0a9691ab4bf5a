"""Data beside the law that was fitted to them."""

from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from jaxrel import options
from jaxrel.inputs import Inputs
from jaxrel.inputs.fitting.averaging import Member
from jaxrel.inputs.fitting.fit import Fit
from jaxrel.inputs.fitting.joint import numeric_columns
from jaxrel.plot import canvas
from jaxrel.plot.canvas import BLUE, GREY, LEGEND, RED

# More points than this only darken a picture.
_MOST_POINTS = 2000
# Some 25 then lie beyond each edge of a band.
_DRAWS = 1000


def probability(fitted: Fit, *, ax: Any = None) -> Any:
    """Draw the data against the recommended law's quantiles. A good fit lies on the line."""
    values, above = _ranked(fitted)
    ax, expected = canvas.axes(ax), np.asarray(fitted.marginal.from_normal(-ndtri(above)))
    ax.axline((values[0], values[0]), slope=1, color=GREY)
    ax.plot(expected, values, ".", color=BLUE)
    families = [member.best.model.name for member in fitted._recommended]
    law = families[0] if len(families) == 1 else f"the average of {', '.join(families)}"
    ax.set(xlabel=f"quantiles of {law}", ylabel="data", title="Probability plot")
    return ax


def return_levels(fitted: Fit, *, per_year: float | None = None, ax: Any = None) -> Any:
    """Draw the level that is passed once in each period, with a 95% band for its uncertainty.

    The band covers the doubt between the families that fit, and in the parameters of each.

    Args:
        fitted: What ``fit`` returned.
        per_year: How many values of the data make a year; without it, periods count values.
        ax: The axes to draw on.
    """
    values, above = _ranked(fitted)
    rate = fitted.rate * (1 if per_year is None else options.positive("per_year", per_year))
    chances = np.geomspace(above[0], above[-1] / 30, 80)
    band = np.hstack([_drawn_levels(member, chances) for member in fitted._members])
    ax, periods = canvas.axes(ax), 1 / (rate * chances)
    ax.fill_between(periods, *np.nanquantile(band, [0.025, 0.975], axis=1), color=BLUE, alpha=0.2)
    ax.plot(periods, fitted.marginal.from_normal(-ndtri(chances)), color=BLUE)
    ax.plot(1 / (rate * above), values, ".", color="black")
    unit = "values" if per_year is None else "years"
    ax.set(xscale="log", xlabel=f"return period in {unit}", ylabel="level", title="Return levels")
    return ax


def _drawn_levels(member: Member, chances: np.ndarray) -> np.ndarray:
    """A column for each draw of a family's parameters; their number goes with its weight."""
    best, rng = member.best, np.random.default_rng(0)
    draws = rng.multivariate_normal(best.free, best.covariance, _DRAWS, check_valid="ignore")
    levels = best.model.at(draws.clip(-8, 8).T).from_normal(-ndtri(chances)[:, None])
    return np.asarray(levels)[:, : round(member.weight * _DRAWS)]


def data_and_model(table: Any, inputs: Inputs, variables: Any = None, *, ax: Any = None) -> Any:
    """Draw two columns of a table over a sample of the inputs; the first two by default."""
    if not isinstance(inputs, Inputs):
        raise TypeError(f"inputs must be Inputs, not {type(inputs).__name__}")
    columns = numeric_columns({name: table[name] for name in inputs.labels if name in table})
    labels = list(columns)
    x, y = (labels[i] for i in canvas.pick([0, 1] if variables is None else variables, labels, 2))
    ax, model = canvas.axes(ax), inputs.sample(jax.random.key(0), 2 * _MOST_POINTS)
    ax.scatter(model[x], model[y], s=4, color=GREY, alpha=0.4, label="model")
    every = max(1, len(columns[x]) // _MOST_POINTS)
    ax.scatter(columns[x][::every], columns[y][::every], s=8, color=RED, label="data")
    ax.set(xlabel=canvas.literal(x), ylabel=canvas.literal(y))
    ax.legend(**LEGEND)
    return ax


def _ranked(fitted: Any) -> tuple[np.ndarray, np.ndarray]:
    """The exact values in order, and the chance of passing each by Kaplan and Meier's product."""
    if not isinstance(fitted, Fit):
        raise TypeError(f"this picture needs what fit returns, not {type(fitted).__name__}")
    order = np.lexsort((fitted.sides, fitted.values))
    sides, at_risk = fitted.sides[order], np.arange(len(order), 0, -1)
    above = np.cumprod(np.where(sides > 0, 1.0, at_risk / (at_risk + 1)))
    values, above = fitted.values[order][sides == 0], above[sides == 0]
    # Evenly spaced in their scores, so that both tails keep every point.
    scores = -ndtri(above)
    rows = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], _MOST_POINTS)))
    return (values[rows], above[rows]) if len(values) > _MOST_POINTS else (values, above)

"""The answers to the questions that come after pf."""

from typing import Any

import numpy as np

from jaxrel.design.bounds import PfBounds
from jaxrel.design.factors import PartialFactors
from jaxrel.plot import canvas
from jaxrel.plot.bars import _MOST, _bars
from jaxrel.plot.canvas import BLUE, GREY, LEGEND, RED
from jaxrel.questions.curve import Curve
from jaxrel.questions.sobol import SobolIndices
from jaxrel.questions.update import Updated
from jaxrel.sampling.population import systematic

# As many points as show a cloud's shape without hiding the other.
_POINTS = 1000


def curve(result: Any, *, label: str | None = None, ax: Any = None) -> Any:
    """Draw a result of ``lifetime``, ``exceedance`` or ``fragility``, with its 95% band.

    Args:
        result: The curve.
        label: Its name in a legend, for several curves on one ``ax``.
        ax: The axes to draw on.
    """
    _check(result, Curve, "lifetime, exceedance or fragility")
    ax, order = canvas.axes(ax), np.argsort(result.points)
    x, pf, low, high = (
        np.asarray(a)[order] for a in (result.points, result.pf, *result.interval())
    )
    shown = None if label is None else canvas.literal(label)
    (line,) = ax.plot(x, np.where(pf > 0, pf, np.nan), marker=".", label=shown)
    ax.fill_between(x, low, high, where=pf > 0, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel=result.axis, ylabel="pf", yscale="log", title=result.method.capitalize())
    if shown:
        ax.legend(**LEGEND)
    return ax


def posterior(result: Any, problem: Any, variables: Any = None, *, ax: Any = None) -> Any:
    """Draw the prior, the posterior and its failures: as histograms, or in two variables as points.

    Args:
        result: What ``update`` returned.
        problem: Its problem.
        variables: One or two labels or indices; by default, the variable that the data moved most.
        ax: The axes to draw on.
    """
    _check(result, Updated, "update")
    canvas.check_problem(problem, result)
    if not np.any(result.posterior.weights):
        raise canvas.NothingToDraw("no point agrees with the data, so there is no posterior")
    inputs, samples = problem.inputs, {"posterior": result.posterior, "failures": result.failures}
    clouds = {"prior": np.random.default_rng(0).standard_normal((_POINTS, inputs.dim))}
    for name, own in samples.items():
        if np.any(own.weights):
            clouds[name] = np.asarray(own.u)[systematic(np.asarray(own.weights), _POINTS)]
    mean, variance = clouds["posterior"].mean(axis=0), clouds["posterior"].var(axis=0)
    divergence = mean**2 + variance - np.log(variance)
    chosen = canvas.pick(
        [int(divergence.argmax())] if variables is None else variables, inputs.labels
    )
    ax = canvas.axes(ax)
    for (name, u), colour in zip(clouds.items(), (GREY, BLUE, RED), strict=False):
        columns = np.asarray(inputs.basic_from_normal(u))[:, chosen].T
        if len(chosen) == 1:
            ax.hist(columns[0], 30, density=True, color=colour, alpha=0.5, label=name)
        else:
            ax.scatter(*columns, s=4, color=colour, alpha=0.5, label=name)
    x, y = [*(canvas.literal(inputs.labels[i]) for i in chosen), "density"][:2]
    ax.set(xlabel=x, ylabel=y, title="Updating")
    ax.legend(**LEGEND)
    return ax


def sobol(indices: Any, *, total: bool = False, most: int = _MOST, ax: Any = None) -> Any:
    """Draw the first-order indices or, with ``total``, the totals, with 95% error bars."""
    _check(indices, SobolIndices, "sobol")
    values, errors = (np.asarray(rows)[int(total)] for rows in (indices.indices, indices.errors))
    ax = _bars(ax, indices.labels, values, errors, most, "Sobol' index")
    ax.set(xlabel="total index" if total else "first-order index", xlim=(0, None))
    return ax


def contour(points: Any, variables: Any = None, *, ax: Any = None) -> Any:
    """Draw what ``contour`` returned: a closed line, or in more variables two of them as points.

    Args:
        points: The contour.
        variables: Two labels or indices; the first two that vary by default.
        ax: The axes to draw on.
    """
    columns = {}
    for name, x in (points if isinstance(points, dict) else {"x": points}).items():
        if np.asarray(x).dtype.kind != "f" or np.ndim(x) == 0:
            raise TypeError(f"points must be what jaxrel.contour returns, not {points!r:.60}")
        for index in np.ndindex(np.shape(x)[1:]):
            if np.ptp(column := np.asarray(x)[:, *index]) > 0:
                columns[f"{name}{list(index) if index else ''}"] = column
    labels = list(columns)
    x, y = (labels[i] for i in canvas.pick([0, 1] if variables is None else variables, labels, 2))
    ax = canvas.axes(ax)
    if len(columns) == 2:
        ax.plot(*(np.append(columns[name], columns[name][0]) for name in (x, y)))
    else:
        ax.scatter(columns[x], columns[y], s=4)
    ax.set(xlabel=canvas.literal(x), ylabel=canvas.literal(y), title="Contour")
    return ax


def bounds(result: Any, *, ax: Any = None) -> Any:
    """Draw the range of pf that ``pf_bounds`` found, with each end's 95% interval."""
    _check(result, PfBounds, "pf_bounds")
    ax, ends = canvas.axes(ax, (6.0, 1.8)), (result.lower, result.upper)
    ax.axvspan(*(float(end.pf) for end in ends), color=BLUE, alpha=0.15)
    for row, end in enumerate(ends):
        ax.hlines(row, *map(float, end.interval()), color="black")
        ax.plot(float(end.pf), row, "o", color=BLUE)
    ax.set_yticks([0, 1], ["least", "greatest"])
    ax.set(xscale="log", xlabel="pf", ylim=(-0.6, 1.6), title="Bounds on pf")
    return ax


def factors(result: Any, *, most: int = _MOST, ax: Any = None) -> Any:
    """Draw what ``partial_factors`` returned, beside the line at 1."""
    _check(result, PartialFactors, "partial_factors")
    own = {
        f"{name}{list(index) if index else ''}": factor
        for name, values in result.factors.items()
        for index, factor in np.ndenumerate(values)
    }
    values = np.array([*own.values()])
    ax = _bars(ax, [*own], values, np.nan * values, most, "Partial factor")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_xlabel("design value over characteristic value")
    return ax


def _check(result: Any, kind: type, source: str) -> None:
    if not isinstance(result, kind):
        given = type(result).__name__
        raise canvas.NothingToDraw(f"this picture needs a result of {source}, not {given}")
    canvas.check_result(result)

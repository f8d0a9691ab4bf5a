"""Which inputs matter."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrel import options
from jaxrel.gradients.table import Sensitivity
from jaxrel.model.problem import Problem
from jaxrel.plot import canvas
from jaxrel.plot.canvas import BLUE, RED, NothingToDraw

_Z95 = 1.96
# So many bars still fit a quarter of the summary's page.
_MOST = 15


def importance(result: Any, problem: Problem, *, most: int = _MOST, ax: Any = None) -> Any:
    """Draw each variable's importance factor, with 95% error bars if it comes from a sample.

    An approximation has its own factors. For a sample they are the shares of
    |E[uᵢ² | failure] − 1|, which equal FORM's αᵢ² when the limit state is a plane. With dependent
    inputs uᵢ is the part of a variable that the earlier ones do not explain.

    Args:
        result: Any estimate of pf.
        problem: Its problem, for the variables' names.
        most: How many of the largest to show.
        ax: The axes to draw on.
    """
    canvas.check_result(result)
    canvas.check_problem(problem, result)
    label, sample = "importance factor", getattr(result, "failures", None)
    if hasattr(result, "importance"):
        shares, errors = np.asarray(result.importance), np.full(problem.inputs.dim, np.nan)
    elif sample is not None and np.any(sample.weights):
        shares, errors = _sampled_importance(sample)
        label += "" if problem.inputs.independent else ", given the earlier inputs"
    else:
        raise NothingToDraw(f"this {result.method} result has no failure sample")
    ax = _bars(ax, problem.inputs.labels, shares, errors, most, "Importance")
    ax.set(xlabel=label, xlim=(0, None))
    return ax


def _sampled_importance(sample: Any) -> tuple[np.ndarray, np.ndarray]:
    """The shares, and their standard errors by the delta method over independent groups."""
    kept = np.asarray(sample.weights) != 0
    weights, excess = np.asarray(sample.weights)[kept], np.asarray(sample.u)[kept] ** 2 - 1
    labels, group = np.unique(np.asarray(sample.group)[kept], return_inverse=True)
    mean = weights @ excess
    total = np.abs(mean).sum()
    shares = np.abs(mean) / total
    residuals = np.zeros((len(labels), len(mean)))
    np.add.at(residuals, group, weights[:, None] * (excess - mean) * np.sign(mean) / total)
    residuals -= residuals.sum(axis=1, keepdims=True) * shares
    return shares, np.linalg.norm(residuals, axis=0)


def elasticities(sensitivity: Any, *, most: int = _MOST, ax: Any = None) -> Any:
    """Draw ∂ log pf / ∂ log θ for each parameter θ, with 95% error bars.

    Args:
        sensitivity: What ``jaxrel.sensitivity`` returned.
        most: How many of the largest to show.
        ax: The axes to draw on.
    """
    if not isinstance(sensitivity, Sensitivity):
        kind = type(sensitivity).__name__
        raise TypeError(f"sensitivity must be what jaxrel.sensitivity returns, not {kind}")
    rows = sensitivity.rows()
    values, errors = (
        np.array([row[name] for row in rows], float) for name in ("elasticity", "elasticity_stderr")
    )
    ax = _bars(ax, [row["parameter"] for row in rows], values, errors, most, "Elasticity")
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_xlabel("change of pf, in %, when the parameter grows by 1%")
    return ax


def _bars(
    ax: Any, names: Sequence[str], values: np.ndarray, errors: np.ndarray, most: int, title: str
) -> Any:
    most = options.count("most", most)
    finite = np.flatnonzero(np.isfinite(values))
    if not len(finite):
        raise NothingToDraw(f"there is no {title.lower()} to draw, as the analysis failed")
    shown = finite[np.argsort(-np.abs(values[finite]), kind="stable")][:most]
    ax = canvas.axes(ax, (6.0, 1.3 + 0.25 * len(shown)))
    rows, signed = np.arange(len(shown)), (values[shown] < 0).any()
    ax.barh(rows, values[shown], 0.7, color=np.where(signed & (values[shown] > 0), RED, BLUE))
    if np.isfinite(errors[shown]).any():
        ax.errorbar(
            values[shown], rows, xerr=_Z95 * errors[shown], fmt="none", color="k", capsize=2
        )
    ax.set_yticks(rows, [canvas.literal(names[i]) for i in shown])
    ax.set_ylim(len(shown) - 0.4, -0.6)
    ax.set_title(title + (f": the largest {most} of {len(finite)}" if len(finite) > most else ""))
    return ax

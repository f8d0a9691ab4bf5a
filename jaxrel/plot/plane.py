"""The limit state in two dimensions, or in a slice through more."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from jaxrel import options
from jaxrel.active.classification import Classifier
from jaxrel.errors import import_extra
from jaxrel.inputs import Inputs
from jaxrel.model.base import ExternalModel
from jaxrel.model.counted import CountedLimitState
from jaxrel.model.limit_state import lower
from jaxrel.model.problem import Problem
from jaxrel.plot import canvas
from jaxrel.plot.canvas import BLUE, GREY, RED, NothingToDraw
from jaxrel.sampling.population import systematic
from jaxrel.surrogates.limit_state import LimitStateSurrogate

# A cell is then about three pixels wide.
_GRID = 160
# More dots would merge into a blot.
_DOTS = 800
# In standard deviations: the picture always shows where the inputs commonly lie.
_LEAST_REACH = 4.0


def limit_state(
    problem: Problem,
    result: Any = None,
    *,
    variables: Sequence[str | int] | None = None,
    space: str = "physical",
    ax: Any = None,
) -> Any:
    """Draw g = 0, with the result's failure sample, design points, runs and surrogate's π.

    Beyond two dimensions, the curves are a slice through the design point or a typical failure,
    and the points are projected onto it. Grey rings lie at whole distances from the median point.

    Args:
        problem: The problem. A JAX ``g`` is evaluated on a grid; a black box is not run.
        result: Any analysis of it.
        variables: Two of ``problem.inputs.labels``, or their indices; by default the two that
            failure moves most.
        space: ``"physical"``, or ``"normal"`` for standard normal space.
        ax: The axes to draw on.
    """
    canvas.check_problem(problem, result)
    options.choice("space", space, ("physical", "normal"))
    inputs = problem.inputs
    if inputs.dim < 2:
        raise NothingToDraw("the limit state is drawn for two or more random variables")
    failures, design_points = _failures(result, inputs.dim), _design_points(result, inputs.dim)
    surrogate = getattr(result, "surrogate", None)
    marked = design_points if len(design_points) else failures
    pair = _choose(variables, inputs.labels, marked)
    anchor = design_points[0] if len(design_points) else _typical(failures)
    level = float(getattr(result, "value", 0.0))  # A quantile's event is g ≤ its value.
    grid = _grid(pair, anchor, np.concatenate([failures, design_points]))

    def place(u: np.ndarray) -> np.ndarray:
        points = inputs.basic_from_normal(u) if space == "physical" and u.size else u
        return np.moveaxis(np.asarray(points)[..., pair], -1, 0)

    ax = canvas.axes(ax, (6.0, 5.4))
    mesh, flat = place(grid), grid.reshape(-1, inputs.dim)
    distance = np.linalg.norm(grid[..., pair], axis=-1)
    rings = np.arange(1, np.abs(grid[..., pair]).max(), max(1, distance.max() // 10))
    ax.contour(*mesh, distance, rings, colors=GREY, linewidths=0.4, alpha=0.5)
    if surrogate is not None:
        _draw_surrogate(ax, mesh, flat, Classifier(surrogate, inputs, threshold=level))
    if not isinstance(problem.g, ExternalModel):
        G = CountedLimitState.of(lower(problem, slopes=False))
        values = np.asarray(G.evaluate(flat)[0]).reshape(distance.shape)  # type: ignore[arg-type]
        _draw_zero(ax, mesh, values - level, f"g = {level:.4g}", "black", "solid")
        if surrogate is None and (values <= level).any():
            ax.contourf(*mesh, values <= level, [0.5, 1.5], colors=[RED], alpha=0.12)
    dots = {"linestyle": "none", "markeredgewidth": 0}
    if len(failures):
        ax.plot(
            *place(failures), ".", ms=4, color="#a33200", alpha=0.55, label="failure sample", **dots
        )
    if surrogate is not None:
        shown = place(np.asarray(_runs(surrogate, inputs)))
        ax.plot(*shown, "o", ms=4.5, color=BLUE, mec="white", mew=0.5, label="design")
    if len(design_points):
        ax.plot(*place(design_points), "*", ms=13, color="black", label="design point", **dots)
    _label(ax, mesh, [inputs.labels[i] for i in pair], space, sliced=inputs.dim > 2)
    return ax


def _runs(surrogate: Any, inputs: Inputs) -> Any:
    """Its design in standard normal space, without expanding a random field at every run."""
    if not isinstance(surrogate, LimitStateSurrogate):
        return inputs.to_normal(surrogate.x)
    return inputs.basic_to_normal(np.asarray(surrogate._runs.x)[np.asarray(surrogate._runs.used)])


def _failures(result: Any, dim: int) -> np.ndarray:
    """Points of equal weight, by systematic resampling."""
    sample = getattr(result, "failures", None)
    weights = np.zeros(1) if sample is None else np.maximum(sample.weights, 0.0)
    if sample is None or not weights.sum() > 0:
        return np.zeros((0, dim))
    return np.asarray(sample.u)[systematic(weights, _DOTS)]


def _design_points(result: Any, dim: int) -> np.ndarray:
    points = np.reshape(getattr(result, "design_points_u", ()), (-1, dim))
    return points[np.isfinite(points).all(axis=1)]


def _choose(variables: Any, labels: tuple[str, ...], marked: np.ndarray) -> list[int]:
    if variables is None:
        shift = np.sum(marked**2, axis=0)
        return sorted(np.argsort(-shift, kind="stable")[:2].tolist())
    return canvas.pick(variables, labels, least=2)


def _typical(failures: np.ndarray) -> np.ndarray:
    """The mean of the failures on the nearest one's side, as opposite regions would cancel."""
    if not len(failures):
        return np.zeros(failures.shape[1])
    nearest = failures[np.argmin(np.linalg.norm(failures, axis=1))]
    return failures[failures @ nearest >= 0].mean(axis=0)


def _grid(pair: list[int], anchor: np.ndarray, shown: np.ndarray) -> np.ndarray:
    low = np.min(shown[:, pair] - 1, axis=0, initial=-_LEAST_REACH)
    high = np.max(shown[:, pair] + 1, axis=0, initial=_LEAST_REACH)
    grid = np.tile(anchor, (_GRID, _GRID, 1))
    grid[..., pair] = np.stack(np.meshgrid(*np.linspace(low, high, _GRID).T), axis=-1)
    return grid


def _draw_surrogate(ax: Any, mesh: np.ndarray, flat: np.ndarray, classifier: Classifier) -> None:
    z = classifier.at(flat).z.reshape(mesh[0].shape)
    colours = import_extra("matplotlib.colors", "plot").LinearSegmentedColormap
    shades = colours.from_list("π", ["white", "#f7cf9f"])
    shading = ax.pcolormesh(
        *mesh, ndtr(-z), cmap=shades, vmin=0, vmax=1, shading="gouraud", zorder=0, rasterized=True
    )
    bar = ax.inset_axes((1.02, 0.0, 0.03, 1.0))
    ax.figure.colorbar(shading, cax=bar, label="π, the surrogate's probability of failure")
    _draw_zero(ax, mesh, z, "surrogate", BLUE, "dashed")


def _draw_zero(
    ax: Any, mesh: np.ndarray, values: np.ndarray, label: str, colour: str, style: str
) -> None:
    values = np.ma.masked_invalid(values)
    if values.count() and values.min() < 0 < values.max():
        ax.contour(*mesh, values, [0.0], colors=colour, linestyles=style, linewidths=1.3)
        ax.plot([], [], color=colour, linestyle=style, linewidth=1.3, label=label)


def _label(ax: Any, mesh: np.ndarray, names: list[str], space: str, sliced: bool) -> None:
    suffix = "" if space == "physical" else " (standard normal)"
    across, up = (canvas.literal(name) + suffix for name in names)
    limits = [(values.min(), values.max()) for values in mesh]
    ax.set(xlabel=across, ylabel=up, xlim=limits[0], ylim=limits[1])
    ax.set_box_aspect(1)
    ax.set_title("Limit state" + (": a slice, with points projected" if sliced else ""))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=4, **canvas.LEGEND)

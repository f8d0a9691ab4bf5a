"""How an analysis got to its answer."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxrel.plot import canvas
from jaxrel.plot.canvas import BLUE, RED, NothingToDraw

# An early estimate can be far off, and would squeeze the last ones into a line.
_DECADES_SHOWN = 3
# An optimum lies on its target to within about this, on either side.
_BETA_TOLERANCE = 0.01


def convergence(result: Any, *, reference: float | None = None, ax: Any = None) -> Any:
    """Draw the surrogate's estimate and bounds against the runs of g, and the final answer.

    Args:
        result: Of ``meta_is``, ``ak_mcs`` or ``quantile``.
        reference: A known value, drawn as a line.
        ax: The axes to draw on.
    """
    canvas.check_result(result)
    history: Any = getattr(result, "history", None)
    if not hasattr(history, "upper") or not np.size(history.calls):
        raise NothingToDraw(
            f"this {result.method} result refined no surrogate; plot.levels draws a simulation"
        )
    is_quantile = hasattr(result, "value")
    final = float(result.value if is_quantile else result.pf)
    ends = np.array(result.interval(), float)
    calls, estimate, lower, upper = (
        np.asarray(getattr(history, name)) for name in ("calls", "estimate", "lower", "upper")
    )
    ax = canvas.axes(ax)
    known = np.array([final, *ends, np.nan if reference is None else reference, *estimate, *upper])
    if not is_quantile and (positive := known[known > 0]).size:
        # An early bound is often 0, which a logarithmic axis cannot show.
        centre, span = final if final > 0 else positive.max(), 10.0**_DECADES_SHOWN
        floor = max(min(positive.min(), lower.min()), centre / span) / 1.5
        ax.set(yscale="log", ylim=(floor, min(positive.max(), centre * span) * 1.5))
        estimate, lower = np.maximum(estimate, floor / 2), np.maximum(lower, floor / 2)
    band = "bounds from its 95% band"
    ax.plot(calls, estimate, "o-", ms=3.5, color=BLUE, label="surrogate")
    ax.fill_between(calls, lower, upper, color=BLUE, alpha=0.18, linewidth=0, label=band)
    if reference is not None:
        ax.axhline(reference, color="black", linewidth=0.8, linestyle="dotted", label="reference")
    _answer(ax, int(result.tally.calls), final, result, "result")
    ax.set(xlabel="runs of g", ylabel="quantile" if is_quantile else "pf", title="Convergence")
    ax.legend(**canvas.LEGEND)
    return ax


def levels(result: Any, *, ax: Any = None) -> Any:
    """Draw the probability of each level against its threshold or, for SIS, its width σ.

    Args:
        result: Of ``subset``, ``sis`` or ``cross_entropy``.
        ax: The axes to draw on.
    """
    canvas.check_result(result)
    history: Any = getattr(result, "history", None)
    method = getattr(result, "choice", result.method)
    if method == "monte_carlo" or not hasattr(history, "threshold"):
        raise NothingToDraw(f"this {result.method} result has no levels")
    threshold, probability = np.asarray(history.threshold), np.asarray(history.probability)
    kept = np.isfinite(threshold) & (probability > 0)
    if not kept.any():
        raise NothingToDraw(f"this {result.method} result reached no level")
    smoothed = method in ("sis", "cross_entropy") and not getattr(result, "used_subset", False)
    ax = canvas.axes(ax)
    ax.semilogy(threshold[kept], probability[kept], "o-", ms=4, color=BLUE, label="levels")
    if (pf := float(result.pf)) > 0:
        _answer(ax, 0, pf, result, "pf")
    ax.xaxis.set_inverted(True)
    ax.set(
        xlabel="width σ of the smoothed level" if smoothed else "threshold on g",
        ylabel="probability of the level",
        title="Levels",
    )
    ax.legend(**canvas.LEGEND)
    return ax


def design_path(
    result: Any, *, variables: Sequence[str | int] | None = None, ax: Any = None
) -> Any:
    """Draw the designs that an optimisation went through, marking those that met every target.

    Args:
        result: Of ``rbdo``.
        variables: One or two design variables, by name or index; by default the first two. One
            variable is drawn against the least β, and two against each other.
        ax: The axes to draw on.
    """
    canvas.check_result(result)
    history: Any = getattr(result, "history", None)
    if not hasattr(history, "design"):
        raise NothingToDraw(f"result must come from rbdo, not from {result.method}")
    paths = _columns(history.design)
    names = list(paths)
    chosen = names[:2] if variables is None else [names[i] for i in canvas.pick(variables, names)]
    # An objective's pf has no target; where none has, β itself is drawn.
    held, betas = np.isfinite(result.target), np.vstack([history.beta, result.beta])
    excess = (betas - np.asarray(result.target))[:, held]
    final = _columns(jax.tree.map(lambda leaf: np.asarray(leaf)[None], result.design))
    ax = canvas.axes(ax)
    if len(chosen) == 1:
        chosen.append("least β − target" if held.any() else "least β")
        least = (excess if held.any() else betas).min(axis=1, initial=np.inf)
        paths[chosen[1]], final[chosen[1]] = least[:-1], least[-1]
        ax.axhline(0, color="black", linewidth=0.8)
    across, up = (paths[name] for name in chosen)
    safe = (excess[:-1] >= -_BETA_TOLERANCE).all(axis=1)
    ax.plot(across, up, color=canvas.GREY, linewidth=0.8)
    ax.plot(across[safe], up[safe], "o", ms=5, color=BLUE, label="meets every target")
    ax.plot(across[~safe], up[~safe], "x", ms=5, color=RED, label="misses a target")
    end = f"result, cost {float(result.cost):.5g}"
    ax.plot(*(final[name] for name in chosen), "*", ms=14, color="black", zorder=1.9, label=end)
    ax.annotate("start", (across[0], up[0]), (0, -12), textcoords="offset points", ha="center")
    xlabel, ylabel = map(canvas.literal, chosen)
    ax.set(xlabel=xlabel, ylabel=ylabel, title="Path of the design")
    ax.margins(0.1)
    ax.legend(**canvas.LEGEND)
    return ax


def _answer(ax: Any, place: float, value: float, result: Any, name: str) -> None:
    reach, label = np.abs(np.array(result.interval(), float) - value), f"{name}, 95% interval"
    ax.errorbar(place, value, reach[:, None], fmt="s", ms=4, color=RED, capsize=4, label=label)


def _columns(designs: Any) -> dict[str, np.ndarray]:
    """Each scalar of a design, by name, along the leading axis."""
    columns = {}
    for path, leaf in jax.tree.leaves_with_path(designs):
        name, values = jax.tree_util.keystr(path, simple=True, separator="."), np.asarray(leaf)
        name = f"design[{name}]" if name.isdigit() else name or "design"
        for index in np.ndindex(values.shape[1:]):
            columns[f"{name}{list(index) or ''}"] = values[(slice(None), *index)]
    return columns

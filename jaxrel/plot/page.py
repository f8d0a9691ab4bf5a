"""One page that sums up an analysis."""

import textwrap
from collections.abc import Callable
from typing import Any

from jaxrel.model.problem import Problem
from jaxrel.plot import canvas
from jaxrel.plot.bars import importance
from jaxrel.plot.histories import convergence, levels
from jaxrel.plot.plane import limit_state

_A4_LANDSCAPE = (11.69, 8.27)
# The characters of nine-point type that fit half of its width.
_LINE = 64


def summary(result: Any, problem: Problem, *, title: str = "", figure: Any = None) -> Any:
    """Draw the result's figures and every picture that it has the data for; return the figure.

    Args:
        result: Any estimate of pf, or a quantile.
        problem: Its problem.
        title: A heading for the page.
        figure: An empty Matplotlib figure to draw on; it is resized to A4.
    """
    canvas.check_result(result)
    figure = canvas.new_figure(_A4_LANDSCAPE) if figure is None else figure
    figure.set(size_inches=_A4_LANDSCAPE, layout_engine="constrained")
    figure.suptitle(canvas.literal(title), fontsize="x-large")
    (table, plane), (history, bars) = figure.subplots(2, 2, height_ratios=(4, 3))
    _write_figures(table, result)
    if not (_draws(convergence, result, ax=history) or _draws(levels, result, ax=history)):
        bars.set_subplotspec(history.get_subplotspec())
        plane.set_subplotspec(plane.get_gridspec()[:, 1])
        history.remove()
    if not _draws(limit_state, problem, result, ax=plane):
        plane.remove()
    if not _draws(importance, result, problem, ax=bars):
        bars.remove()
    return figure


def _draws(picture: Callable[..., Any], *arguments: Any, ax: Any) -> bool:
    try:
        picture(*arguments, ax=ax)
    except canvas.NothingToDraw:
        return False
    return True


def _write_figures(ax: Any, result: Any) -> None:
    rows = [("method", result.method), *result._rows()]
    width = max(len(name) for name, _ in rows) + 2
    wrap = textwrap.TextWrapper(_LINE, subsequent_indent=" " * width, max_lines=4)
    text = "\n".join(wrap.fill(f"{name:<{width}}{value}") for name, value in rows)
    colour = "black" if result.converged else canvas.RED
    style = {"family": "monospace", "fontsize": 9, "linespacing": 1.6, "color": colour}
    ax.text(0, 1, text, va="top", parse_math=False, in_layout=False, **style)
    ax.set_axis_off()

"""What the pictures share: their axes, their colours and their checks."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxrel import options
from jaxrel.errors import import_extra
from jaxrel.model.problem import Problem
from jaxrel.result import Outcome

# Okabe and Ito's palette, which readers with any colour vision can tell apart.
BLUE, RED = "#0072b2", "#d55e00"
GREY = "#777777"
LEGEND: dict[str, Any] = {"frameon": False, "fontsize": "small", "columnspacing": 1.2}


class NothingToDraw(ValueError):
    """The result does not hold what the picture shows."""


def new_figure(size: tuple[float, float]) -> Any:
    """A figure that pyplot knows of, so that a notebook or ``show`` displays it."""
    return import_extra("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")


def axes(ax: Any, size: tuple[float, float] = (6.0, 4.0)) -> Any:
    """The caller's axes, or new ones."""
    if ax is None:
        return new_figure(size).add_subplot()
    if not isinstance(ax, import_extra("matplotlib.axes", "plot").Axes):
        raise TypeError(f"ax must be Matplotlib axes, not {type(ax).__name__}")
    return ax


def check_result(result: Any) -> None:
    """Refuse what is not one finished analysis."""
    if not isinstance(result, Outcome):
        raise TypeError(f"result must be the result of an analysis, not {type(result).__name__}")
    if options.is_traced(result.code) or np.ndim(result.code):
        raise ValueError(
            "result must be one analysis, outside jit; take one from a batch with "
            "jax.tree.map(lambda leaf: leaf[0], result)"
        )


def literal(text: Any) -> str:
    """A user's name as Matplotlib text, in which a pair of dollar signs would start a formula."""
    return str(text).replace("$", r"\$")


def check_problem(problem: Any, result: Any) -> None:
    """Refuse what is not a problem, or a result that is not of one with as many variables."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jaxrel.Problem, not {type(problem).__name__}")
    if result is not None:
        check_result(result)
        if (dim := len(result.tally.first_nan)) != problem.inputs.dim:
            raise ValueError(
                f"result has {dim} random variables, but problem has {problem.inputs.dim}"
            )


def pick(variables: Any, labels: Sequence[str], least: int = 1) -> list[int]:
    """The indices of up to two different variables, given by label or by index."""
    known = {label: i for i, label in enumerate(labels)} | {i: i for i in range(len(labels))}
    given = variables if isinstance(variables, list | tuple) else []
    chosen = [known[name] for name in given if isinstance(name, Hashable) and name in known]
    if not least <= len(set(chosen)) == len(given) <= 2:
        names = ", ".join(labels[:12]) + (", ..." if len(labels) > 12 else "")
        count = "two" if least == 2 else "one or two"
        raise ValueError(f"variables must be a list of {count} of {names}, not {variables!r}")
    return chosen

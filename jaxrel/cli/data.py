"""``jaxrel fit`` and ``jaxrel report``."""

import argparse
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

import jaxrel
from jaxrel.cli.arguments import UsageError
from jaxrel.cli.outputs import check_output, check_plot
from jaxrel.cli.workers import configure_jax
from jaxrel.errors import import_extra, warn
from jaxrel.workflow.archive import replacing
from jaxrel.workflow.report import page


def fit(arguments: argparse.Namespace) -> None:
    """Print the ranking of a column's fits, and the line that states the best."""
    configure_jax()
    if arguments.plot is not None:
        check_plot(arguments.plot, arguments.file)
    table = jaxrel.read_table(arguments.file, decimal=arguments.decimal, sheet=arguments.sheet)
    names = [name for name, column in table.items() if column.dtype == float]
    name = names[0] if arguments.column is None and len(names) == 1 else arguments.column
    if name not in names:
        raise UsageError(
            f"choose --column among the columns of numbers: {', '.join(map(repr, names))}"
        )
    if (empty := np.isnan(table[name])).any():
        first = table.rows[empty.argmax()]
        warn(
            f"left out {empty.sum()} empty cells of {name!r}, the first in row {first}", UserWarning
        )
    found = jaxrel.fit(table[name][~empty], arguments.family, threshold=arguments.threshold)
    print(json.dumps({"column": name} | found.to_dict(), indent=2) if arguments.json else found)
    if arguments.plot is not None:
        figure = _figure((11, 4.5))
        left, right = figure.subplots(1, 2)
        jaxrel.plot.probability(found, ax=left)
        jaxrel.plot.return_levels(found, ax=right)
        figure.savefig(arguments.plot, dpi=150)


def report(arguments: argparse.Namespace) -> None:
    """Write the page of a saved result."""
    from jaxrel.plot.canvas import NothingToDraw

    configure_jax()
    output = arguments.output or os.fspath(Path(arguments.file).with_suffix(".html"))
    check_output("--output", output, arguments.file)
    result = jaxrel.load(arguments.file)
    inputs, plot, pictures = (getattr(result, "origin", None) or {}).get("inputs"), jaxrel.plot, []
    calls: list[tuple] = []
    if isinstance(inputs, jaxrel.Inputs):
        # No picture runs a black box, so this one stands for a model that is not at hand.
        problem = jaxrel.Problem(jaxrel.BlackBox(print), inputs)
        calls += [(plot.limit_state, problem, result), (plot.importance, result, problem)]
        calls += [(plot.posterior, result, problem)]
    alone = (
        plot.convergence,
        plot.levels,
        plot.design_path,
        plot.curve,
        plot.sobol,
        plot.bounds,
        plot.factors,
    )
    calls += [(picture, result) for picture in alone]
    for picture, *given in calls:
        figure = _figure((7, 4.2))
        try:
            picture(*given, ax=figure.add_subplot())
        except NothingToDraw:  # Each refuses the results that it is not for.
            continue
        pictures.append((picture.__name__.replace("_", " "), figure))
    text = page(result, arguments.title or Path(arguments.file).stem, pictures)
    with replacing(output) as file:
        file.write(text.encode(errors="replace"))


def _figure(size: tuple[float, float]) -> Any:
    return import_extra("matplotlib.figure", "plot").Figure(size, layout="constrained")

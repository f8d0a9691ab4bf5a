"""``jaxrel fit`` and ``jaxrel report``."""

import argparse
import json
import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import jaxrel
from jaxrel.cli.arguments import UsageError
from jaxrel.cli.outputs import check_output, check_plot
from jaxrel.cli.workers import configure_jax
from jaxrel.errors import import_extra, warn
from jaxrel.tables.request import UnknownColumnError
from jaxrel.tables.rows import name_rows
from jaxrel.tables.table import Table
from jaxrel.workflow.archive import replacing
from jaxrel.workflow.report import page

_READING_OPTIONS = ("decimal", "sheet", "missing", "header", "footer", "delimiter")


def fit(arguments: argparse.Namespace) -> None:
    """Print the ranking of a column's fits, and the line that states the recommended law."""
    configure_jax()
    if arguments.plot is not None:
        check_plot(arguments.plot, arguments.file)
    table, name = _read_column(arguments)
    if (empty := np.isnan(table[name])).any():
        rows = name_rows(np.array(table.rows)[empty].tolist())
        warn(f"left out {rows}, where {name!r} has no value", UserWarning)
    found = jaxrel.fit(table[name][~empty], arguments.family, threshold=arguments.threshold)
    print(json.dumps({"column": name} | found.to_dict(), indent=2) if arguments.json else found)
    if arguments.plot is not None:
        figure = _figure((11, 4.5))
        left, right = figure.subplots(1, 2)
        jaxrel.plot.probability(found, ax=left)
        jaxrel.plot.return_levels(found, ax=right)
        figure.savefig(arguments.plot, dpi=150)


def _read_column(arguments: argparse.Namespace) -> tuple[Table, str]:
    """The table, and the name of the column to fit. What the others hold is no error."""
    given = {name: getattr(arguments, name) for name in _READING_OPTIONS}
    try:
        with warnings.catch_warnings(record=True) as said:
            table = jaxrel.read_table(arguments.file, columns=arguments.column, **given)
    except UnknownColumnError as error:
        raise UsageError(str(error).replace("columns names", "--column names")) from None
    except ValueError as error:
        raise ValueError(_as_flags(str(error))) from None
    for warning in said:
        warn(_as_flags(str(warning.message)), UserWarning)
    names = [name for name, column in table.items() if column.dtype == float]
    names = [name for name in names if not np.isnan(table[name]).all()]
    if not names:
        raise ValueError(f"{arguments.file} has no numbers in {', '.join(map(repr, table))}")
    if len(names) > 1:
        raise UsageError(
            f"choose --column among the columns of numbers: {', '.join(map(repr, names))}"
        )
    return table, names[0]


def _as_flags(message: str) -> str:
    """A message of the library's, with its options as they are typed here."""
    message = message.replace("header=False", "--header none").replace("columns=", "--column ")
    return re.sub(rf"\b({'|'.join(_READING_OPTIONS)})=", r"--\1 ", message)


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

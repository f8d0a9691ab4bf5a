"""``jaxrel ask``, ``jaxrel tell`` and ``jaxrel status``."""

import argparse
import csv
import inspect
import json
import sys
from typing import Any

import numpy as np

import jaxrel
from jaxrel.cli import model_file
from jaxrel.cli.arguments import UsageError
from jaxrel.cli.commands import method_options
from jaxrel.cli.outputs import check_output, output_to_stderr
from jaxrel.cli.workers import configure_jax
from jaxrel.model.store.database import as_path, open_store
from jaxrel.model.store.requests import studies
from jaxrel.tables.numbers import is_missing, is_number, last_digit
from jaxrel.workflow.study import Study

# A spreadsheet takes a cell that begins with one of these for a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r", "'")
_DIGITS = 1e-6
"""Of a coordinate: a spreadsheet shows about seven digits of a number that it was given whole."""


def ask(arguments: argparse.Namespace) -> Any:
    """Print the wanted points as CSV. Once there are none, print and return the result."""
    if arguments.save is not None:
        check_output("--save", arguments.save, arguments.store, arguments.problem)
    with output_to_stderr():
        study = _open(arguments)
        ids, points = study._waiting()
    coordinates, values = _columns(study)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["id", *coordinates, *values])
    for number, point in zip(ids.tolist(), points.tolist(), strict=True):
        writer.writerow([number, *point, *[""] * len(values)])
    if len(ids):
        return None
    print(study.result, file=sys.stderr)
    if arguments.save is not None:
        jaxrel.save(study.result, arguments.save)
    return study.result


def tell(arguments: argparse.Namespace) -> None:
    """Store the values of a file: all of them, or none."""
    study, path = _open(arguments), arguments.results
    table = jaxrel.read_table(path, decimal=arguments.decimal)
    coordinates, values = _columns(study)
    # A spreadsheet may drop the apostrophe that kept a name text.
    named = {name.removeprefix("'"): name for name in table}
    found: dict[str, Any] = {
        name: name if name in table else named.get(name.removeprefix("'"))
        for name in ("id", *coordinates, *values)
    }
    if absent := [name for name in ("id", *values) if found[name] is None]:
        raise ValueError(
            f"{path} has no column {absent[0]!r}: it has {', '.join(map(repr, table))}"
        )
    with study._open() as (_, requests):
        asked = requests.asked()
    places, known = (
        [f"{path}, row {row}" for row in table.rows],
        {n: i for i, n in enumerate(asked.ids)},
    )
    for place, number in zip(places, table[found["id"]], strict=True):
        if number not in known:
            raise ValueError(f"{place}: no point has the id {number}; nothing was stored")
    points = asked.points[[known[number] for number in table[found["id"]]]]
    for name, wanted in zip(coordinates, points.T, strict=True):
        if found[name] is not None:
            given, rounding = _numbers(table, found[name], places)
            if (off := ~(np.abs(given - wanted) <= rounding + _DIGITS * np.abs(wanted))).any():
                i = off.argmax()
                raise ValueError(
                    f"{places[i]}: {name} is {given[i]}, but that id has {wanted[i]}; "
                    "nothing was stored"
                )
    y, rounding = np.stack([_numbers(table, found[name], places) for name in values], axis=-1)
    # An empty cell is a run that has not ended, and NaN one that failed.
    ended = np.any([[cell != "" for cell in table.cells[found[name]]] for name in values], axis=0)
    y = y if study._problem.system is not None else y[:, 0]
    study._store(points[ended], y[ended], np.array(places)[ended].tolist(), rounding[ended])
    print(
        f"stored {ended.sum()} runs"
        + f"; {np.sum(~ended)} rows have no value yet" * (not ended.all())
    )


def status(arguments: argparse.Namespace) -> None:
    """Say how far each study of a store has come. It takes no step, and writes nothing."""
    configure_jax()
    with open_store(as_path(arguments.store)) as database:
        found = [requests.summary() | {"tag": tag} for tag, requests in studies(database).items()]
    if not found:
        raise ValueError(f"{arguments.store} holds no study: begin one with jaxrel ask")
    line = "{method}, tag {tag!r}: {told} runs told, {failed} failed; {state}"
    print(
        json.dumps(found, indent=2)
        if arguments.json
        else "\n".join(line.format(**own) for own in found)
    )


def _open(arguments: argparse.Namespace) -> Study:
    """The study with the options that were given, and otherwise with those that it had."""
    configure_jax()
    inputs, stated = model_file.load_for_study(arguments.problem)
    kept: dict[str, Any] = {}
    if (store := as_path(arguments.store)).exists():
        with open_store(store) as database:
            requests = studies(database).get(stated.get("tag", ""))
            kept = requests.state().settings if requests else {}  # type: ignore[union-attr]
    if not kept and arguments.command == "tell":
        raise UsageError(
            f"{arguments.store} holds no study of this model: begin one with jaxrel ask"
        )
    name = getattr(arguments, "method", None) or kept.get("method", "meta_is")
    settings = json.loads(kept["options"]) if name == kept.get("method") else {}
    if arguments.command == "ask":
        accepted = inspect.signature(getattr(jaxrel, name)).parameters
        settings |= method_options(arguments, name, accepted)
    key = settings.pop("key", np.array(json.loads(kept.get("key", "[0, 0]")), np.uint32))
    network = getattr(arguments, "network_store", False)
    return Study(key, inputs, name, store=store, network_store=network, **stated, **settings)


def _columns(study: Study) -> tuple[list[str], list[str]]:
    """The names of the coordinates and of the values; each is text to a spreadsheet, and unique."""
    components = study._box["components"]
    values = [f"g[{i}]" for i in range(components)] if components else ["g"]
    coordinates: list[str] = []
    for stem, shape in study._job.variables.shapes:
        for index in np.ndindex(shape):
            name = "'" * stem.startswith(_FORMULA) + f"{stem.strip()}{list(index) or ''}"
            while name in ("", "id", *values, *coordinates):
                name += "_"
            coordinates.append(name)
    return coordinates, values


def _numbers(table: Any, name: Any, places: list[str]) -> np.ndarray:
    """A column's values, and how far each may have been rounded."""
    cells, values = table.cells[name], table[name]
    if values.dtype != float:
        for place, cell in zip(places, cells, strict=True):
            if not is_missing(cell) and not is_number(cell):
                raise ValueError(f"{place}, column {name!r}: {cell!r:.60} is no number")
        values = np.full(len(cells), np.nan)
    finite = zip(cells, np.isfinite(values), strict=True)
    return np.array([values, [0.51 * last_digit(cell) if ok else 0.0 for cell, ok in finite]])

"""``jaxrel ask``, ``jaxrel tell`` and ``jaxrel status``."""

import argparse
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
from jaxrel.cli.results_file import Columns, ResultsFile, write_points
from jaxrel.cli.workers import configure_jax
from jaxrel.model.store.database import as_path, open_store
from jaxrel.model.store.requests import studies
from jaxrel.tables.table import read_records
from jaxrel.workflow.study import Study
from jaxrel.workflow.telling import Receipt

_ROWS_SHOWN = 10


def ask(arguments: argparse.Namespace) -> Any:
    """Print the wanted points as CSV. Once there are none, print and return the result."""
    if arguments.save is not None:
        check_output("--save", arguments.save, arguments.store, arguments.problem)
    with output_to_stderr():
        study = _open(arguments)
        ids, points = study._waiting()
    write_points(sys.stdout, _columns(study), ids, points)
    if len(ids):
        return None
    print(study.result, file=sys.stderr)
    if arguments.save is not None:
        jaxrel.save(study.result, arguments.save)
    return study.result


def tell(arguments: argparse.Namespace) -> None:
    """Store the values of a file: all of them, or none."""
    study, path = _open(arguments), arguments.results
    table = read_records(path, decimal=arguments.decimal, sheet=arguments.sheet)
    told, waiting = ResultsFile(path, table, _columns(study), study._asked()).read()
    try:
        receipt = study._keep(told, arguments.replace)
    except ValueError as error:
        raise ValueError(str(error).replace("replace=True", "--replace")) from None
    print(*receipt.replaced, _summary(receipt, waiting), sep="\n")


def _summary(receipt: Receipt, waiting: list[int]) -> str:
    failed = sum(run.error is not None for run in receipt.stored)
    parts = [f"stored {len(receipt.stored)} runs, of which {failed} failed"]
    if receipt.replaced:
        parts.append(f"{len(receipt.replaced)} replaced an earlier value")
    if receipt.repeated:
        parts.append(f"{receipt.repeated} were told before, and keep their values")
    rows = ", ".join(map(str, waiting[:_ROWS_SHOWN])) + ", ..." * (len(waiting) > _ROWS_SHOWN)
    parts.append(f"{len(waiting)} rows left waiting" + (f" for a value: {rows}" if waiting else ""))
    return "; ".join(parts)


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
    network = arguments.network_store
    return Study(key, inputs, name, store=store, network_store=network, **stated, **settings)


def _columns(study: Study) -> Columns:
    return Columns.of(study._job.variables, study._box["components"])

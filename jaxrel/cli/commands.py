"""``jaxrel run`` and ``jaxrel list``."""

import argparse
import contextlib
import inspect
import json
import sys
from typing import Any

import jax

import jaxrel
from jaxrel import catalog
from jaxrel.cli import model_file
from jaxrel.cli.arguments import UsageError
from jaxrel.cli.outputs import check_output, check_plot, output_to_stderr
from jaxrel.cli.workers import boxed, configure_jax
from jaxrel.result import Result


def list_problems(arguments: argparse.Namespace) -> None:
    """Print the catalog."""
    configure_jax()
    rows: list[dict[str, Any]] = [
        {
            "name": entry.name,
            "inputs": entry.problem.inputs.dim,
            "reference": entry.reference,
            "description": entry.description,
        }
        for entry in map(catalog.get, catalog.names())
    ]
    if arguments.json:
        print(json.dumps(rows, indent=2))
        return
    width = max(map(len, catalog.names()))
    print(f"{'name':<{width}}  inputs  pf")
    for row in rows:
        print("{name:<{0}}  {inputs:>6}  {reference:.3e}  {description}".format(width, **row))


def run(arguments: argparse.Namespace) -> Result:
    """Analyse a problem and print the result. What can be refused is refused before any run."""
    configure_jax()
    source = arguments.problem
    from_file = model_file.is_file(source)
    name = arguments.method or ("estimate" if from_file else "meta_is")
    method = getattr(jaxrel, name)
    accepted = inspect.signature(method).parameters
    keywords: dict[str, Any] = {"key": jax.random.key(0)} if "key" in accepted else {}
    if "progress" in accepted and arguments.progress is None:
        keywords["progress"] = sys.stderr.isatty()
    keywords |= method_options(arguments, name, accepted)
    if arguments.save is not None:
        check_output("--save", arguments.save, arguments.store, arguments.plot, source)
    if arguments.plot is not None:
        check_plot(arguments.plot, arguments.store)
    with output_to_stderr() if arguments.json else contextlib.nullcontext():
        problem = model_file.load(source)
        store = arguments.store, arguments.network_store
        with boxed(problem, source, arguments.workers, *store) as analysed:
            result = method(problem=analysed, **keywords)
    reference = None if from_file else catalog.get(source).reference
    if arguments.json:
        seed = (arguments.seed or 0) if "key" in keywords else None
        about = {"problem": source, "seed": seed, "reference": reference}
        print(json.dumps(about | result.to_dict(), indent=2, allow_nan=False))
    else:
        print(source if reference is None else f"{source} (reference pf {reference:.5g})")
        print(result)
    sys.stdout.flush()
    if arguments.save is not None:
        jaxrel.save(result, arguments.save)
    if arguments.plot is not None:
        _write_plot(result, problem, source, arguments.plot)
    return result


def method_options(arguments: argparse.Namespace, method: str, accepted: Any) -> dict[str, Any]:
    """The method's arguments that were given. An option that it does not take is refused."""
    given = {
        "--seed": ("key", None if arguments.seed is None else jax.random.key(arguments.seed)),
        "--target-cov": ("target_cov", arguments.target_cov),
        "--max-calls": ("max_calls", arguments.max_calls),
        "--progress": ("progress", getattr(arguments, "progress", None) or None),
        "--batch": ("batch", getattr(arguments, "batch", None)),
    }
    keywords = {}
    for option, (keyword, value) in given.items():
        if value is not None and keyword not in accepted:
            raise UsageError(f"{option} does not apply to {method}")
        if value is not None:
            keywords[keyword] = value
    return keywords


def _write_plot(result: Result, problem: Any, title: str, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure()
    jaxrel.plot.summary(result, problem, title=title, figure=figure)
    figure.savefig(path, dpi=150)

"""``jaxrel run`` and ``jaxrel list``."""

import argparse
import contextlib
import inspect
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

import jaxrel
from jaxrel import catalog
from jaxrel.cli import model_file
from jaxrel.cli.arguments import UsageError
from jaxrel.cli.settings import configure_jax
from jaxrel.cli.workers import boxed
from jaxrel.errors import import_extra
from jaxrel.result import Result

_PLOT_FORMATS = (".png", ".pdf", ".svg")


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
    keywords = _keywords(arguments, name, inspect.signature(method).parameters)
    if arguments.plot is not None:
        _check_plot(Path(arguments.plot), arguments.store)
    with _output_to_stderr() if arguments.json else contextlib.nullcontext():
        problem = model_file.load(source)
        with boxed(problem, source, arguments.workers, arguments.store) as analysed:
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
    if arguments.plot is not None:
        _write_plot(result, problem, source, arguments.plot)
    return result


def _keywords(arguments: argparse.Namespace, method: str, accepted: Any) -> dict[str, Any]:
    """The method's arguments. An option that it does not take is refused."""
    given = {
        "--seed": ("key", arguments.seed),
        "--target-cov": ("target_cov", arguments.target_cov),
        "--max-calls": ("max_calls", arguments.max_calls),
        "--progress": ("progress", arguments.progress or None),
    }
    keywords = {}
    for option, (keyword, value) in given.items():
        if value is not None and keyword not in accepted:
            raise UsageError(f"{option} does not apply to {method}")
        if value is not None:
            keywords[keyword] = value
    if "key" in accepted:
        keywords["key"] = jax.random.key(arguments.seed or 0)
    if "progress" in accepted and arguments.progress is None:
        keywords["progress"] = sys.stderr.isatty()
    return keywords


def _check_plot(path: Path, store: str | None) -> None:
    if path.suffix.lower() not in _PLOT_FORMATS:
        raise UsageError(f"--plot must end in {', '.join(_PLOT_FORMATS)}, not {path.name!r}")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise UsageError(f"--plot cannot be written to {path}")
    if store is not None and path.resolve() == Path(store).resolve():
        raise UsageError("--plot would overwrite --store")
    import_extra("matplotlib", "plot")


def _write_plot(result: Result, problem: Any, title: str, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure()
    jaxrel.plot.summary(result, problem, title=title, figure=figure)
    figure.savefig(path, dpi=150)


@contextlib.contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Keep what a model or its child processes print out of the JSON."""
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(original, 1)
        os.close(original)

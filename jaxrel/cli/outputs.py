"""Checks of the files that a command will write, made before it spends anything."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from jaxrel.cli.arguments import UsageError
from jaxrel.errors import import_extra

_PLOT_FORMATS = (".png", ".pdf", ".svg")


def check_output(option: str, name: str, *kept: str | None) -> None:
    """Refuse a place that cannot be written, or that holds one of the ``kept`` files."""
    path = Path(name)
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise UsageError(f"{option} cannot be written to {path}")
    for other in kept:
        if other is not None and path.resolve() == Path(other).resolve():
            raise UsageError(f"{option} would overwrite {other}")


def check_plot(name: str, *kept: str | None) -> None:
    """As `check_output`, for a picture."""
    if Path(name).suffix.lower() not in _PLOT_FORMATS:
        raise UsageError(f"--plot must end in {', '.join(_PLOT_FORMATS)}, not {Path(name).name!r}")
    check_output("--plot", name, *kept)
    import_extra("matplotlib", "plot")


@contextlib.contextmanager
def output_to_stderr() -> Iterator[None]:
    """Keep what a model or its child processes print out of the JSON or CSV."""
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

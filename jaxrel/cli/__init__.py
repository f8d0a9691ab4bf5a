"""The ``jaxrel`` command. JAX is imported only once the arguments have been understood."""

import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

from jaxrel.cli.arguments import UsageError, parse
from jaxrel.errors import ConvergenceWarning

ERROR, USAGE, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = None
    try:
        arguments = parse(argv)
        from jaxrel.cli import commands

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.showwarning = _show_warning
            if arguments.command == "list":
                commands.list_problems(arguments)
                return 0
            result = commands.run(arguments)
        if result.converged:
            return 0
        _say("not converged", result.message)
        return NOT_CONVERGED
    except UsageError as error:
        _say("error", error)
        return USAGE
    except KeyboardInterrupt:
        print("jaxrel: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        return ERROR
    except (Exception, SystemExit) as error:
        if arguments is None:
            raise
        if getattr(arguments, "traceback", False):
            traceback.print_exception(error)
        from jaxrel.cli.model_file import explain

        _say("error", explain(error, getattr(arguments, "problem", "")))
        return ERROR


def _say(kind: str, message: Any) -> None:
    print(f"jaxrel: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _show_warning(message: Any, *_where: Any, **_more: Any) -> None:
    _say("warning", message)

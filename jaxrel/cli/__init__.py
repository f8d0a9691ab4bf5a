"""The ``jaxrel`` command. JAX is imported only once the arguments have been understood."""

import importlib
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

from jaxrel.cli.arguments import UsageError, parse
from jaxrel.errors import ConvergenceWarning

ERROR, USAGE, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130
_COMMANDS = {
    "run": ("commands", "run"),
    "list": ("commands", "list_problems"),
    **{name: ("data", name) for name in ("fit", "report")},
    **{name: ("study", name) for name in ("ask", "tell", "status")},
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = None
    try:
        arguments = parse(argv)
        module, function = _COMMANDS[arguments.command]
        command = getattr(importlib.import_module(f"jaxrel.cli.{module}"), function)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.showwarning = _show_warning
            result = command(arguments)
        if result is None or result.converged:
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

        _say("error", explain(error, getattr(arguments, "problem", None) or ""))
        return ERROR


def _say(kind: str, message: Any) -> None:
    print(f"jaxrel: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _show_warning(message: Any, *_where: Any, **_more: Any) -> None:
    _say("warning", message)

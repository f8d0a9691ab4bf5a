"""The command line's grammar."""

import argparse
import math
from collections.abc import Callable, Sequence
from typing import NoReturn

from jaxrel import __version__

METHODS = (
    "estimate",
    "meta_is",
    "ak_mcs",
    "monte_carlo",
    "subset",
    "sis",
    "cross_entropy",
    "form",
    "sorm",
    "multi_form",
    "importance_sampling",
    "line_sampling",
)
_MOST_WORKERS = 1024


class UsageError(Exception):
    """The arguments make no sense, alone or together."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The arguments; an option that was not given is None."""
    parser = _Parser(prog="jaxrel", description="Estimate small probabilities of failure.")
    parser.add_argument("--version", action="version", version=f"jaxrel {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{run,list}")
    run = commands.add_parser(
        "run",
        help="analyse a problem",
        description="Estimate a failure probability.",
        epilog="Exit status: 0 converged, 1 error, 2 bad arguments, 3 not converged, "
        "130 interrupted.",
    )
    add = run.add_argument
    add("problem", help="a name from `jaxrel list`, or a Python file that defines `problem`")
    add(
        "--method",
        type=lambda name: name.lower().replace("-", "_"),
        choices=METHODS,
        metavar="NAME",
        help=f"{', '.join(METHODS)} (default: meta_is for a name, estimate for a file)",
    )
    add("--target-cov", type=_fraction, metavar="COV", help="relative error, such as 0.02")
    add("--max-calls", type=_whole(1, 2**52), metavar="N", help="most evaluations of g")
    add("--seed", type=_whole(0, 2**53), metavar="N", help="random seed (default: 0)")
    add("--workers", type=_whole(1, _MOST_WORKERS), metavar="N", help="run g in N processes")
    add("--store", metavar="FILE", help="save every run of g in this SQLite file, and reuse them")
    add("--plot", metavar="FILE", help="write a one-page summary: .png, .pdf or .svg")
    add("--json", action="store_true", help="print the result as JSON")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show progress on standard error (default: if that is a terminal)",
    )
    add("--traceback", action="store_true", help="show where an error came from")
    listing = commands.add_parser("list", help="list the catalog's problems")
    listing.add_argument("--json", action="store_true", help="print the list as JSON")
    return parser.parse_args(argv)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _fraction(text: str) -> float:
    if not 0 < (value := _number(text)) < 1:
        raise argparse.ArgumentTypeError(f"must lie between 0 and 1 (0.02 is 2%), not {text!r}")
    return value


def _whole(least: int, most: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not (least <= (value := _number(text)) <= most and value.is_integer()):
            raise argparse.ArgumentTypeError(
                f"must be a whole number from {least} to {most:,}, not {text!r}"
            )
        return int(value)

    return convert

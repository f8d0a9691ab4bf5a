"""The command line's grammar."""

import argparse
import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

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
    "subspace_sampling",
    "union_sampling",
    "directional_sampling",
)
_MOST_WORKERS = 1024
_EXITS = "Exit status: 0 success, 1 error, 2 bad arguments, 3 not converged, 130 interrupted."
_MODEL = "a Python file that defines `inputs` or `problem`"
_STORE = {"required": True, "metavar": "FILE", "help": "the SQLite file that holds the study"}
_NETWORK = {"action": "store_true", "help": "the store is on a network file system"}
_DECIMAL = {"choices": (".", ","), "metavar": "MARK", "help": "the decimal mark, if it is unclear"}


class UsageError(Exception):
    """The arguments make no sense, alone or together."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The arguments; an option that was not given is None."""
    parser = _Parser(prog="jaxrel", description="Estimate small probabilities of failure.")
    parser.add_argument("--version", action="version", version=f"jaxrel {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> Callable[..., Any]:
        own = commands.add_parser(
            name, help=purpose, description=purpose.capitalize(), epilog=_EXITS
        )
        own.add_argument("--traceback", action="store_true", help="show where an error came from")
        return own.add_argument

    add = command("run", "estimate a failure probability")
    add("problem", help="a name from `jaxrel list`, or a Python file that defines `problem`")
    _add_analysis(add, "meta_is for a name, estimate for a file")
    add("--workers", type=_whole(1, _MOST_WORKERS), metavar="N", help="run g in N processes")
    add("--store", metavar="FILE", help="save every run of g in this SQLite file, and reuse them")
    add("--plot", metavar="FILE", help="write a one-page summary: .png, .pdf or .svg")
    add("--json", action="store_true", help="print the result as JSON")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show progress on standard error (default: if that is a terminal)",
    )

    add = command("list", "list the catalog's problems")
    add("--json", action="store_true", help="print the list as JSON")

    add = command("fit", "fit distributions to a column of data")
    add("file", help="a CSV, text or Excel file")
    add("--column", metavar="NAME", help="needed if several columns hold numbers")
    add("--family", action="append", metavar="NAME", help="fit only this one; may be repeated")
    add("--threshold", type=float, metavar="X", help="fit only the peaks over X")
    add("--sheet", metavar="NAME", help="needed if several sheets of a workbook hold numbers")
    add("--missing", action="append", metavar="CODE", help="stands for no value; may be repeated")
    add("--header", type=_header, metavar="ROW", help="the row of the names, from 1; or none")
    add("--footer", type=_whole(0, 10**9), metavar="N", help="so many last rows are no data")
    add("--delimiter", type=_delimiter, metavar="CHARACTER", help="or tab; '' for one column")
    add("--decimal", **_DECIMAL)
    add("--plot", metavar="FILE", help="write a probability plot and the return levels")
    add("--json", action="store_true", help="print the ranking as JSON")

    add = command("ask", "print the points that a study wants, as CSV")
    add("problem", help=_MODEL)
    add("--store", **_STORE)
    _add_analysis(add, "meta_is")
    add("--batch", type=_whole(1, 256), metavar="N", help="runs between two fits of a surrogate")

    add = command("tell", "give a study the values of its points")
    add("problem", help=_MODEL)
    add("results", help="the file from `jaxrel ask`, with its column g filled in")
    add("--store", **_STORE)
    add("--network-store", **_NETWORK)
    add("--replace", action="store_true", help="correct values that were told before")
    add("--sheet", metavar="NAME", help="needed if several sheets of a workbook hold numbers")
    add("--decimal", **_DECIMAL)

    add = command("status", "say how far a study has come")
    add("problem", nargs="?", help="not needed")
    add("--store", **_STORE)
    add("--json", action="store_true", help="print it as JSON")

    add = command("report", "write a saved result as one HTML page")
    add("file", help="a file from --save")
    add("-o", "--output", metavar="FILE", help="default: the same name with .html")
    add("--title", metavar="TEXT", help="the page's heading")
    return parser.parse_args(argv)


def _add_analysis(add: Callable[..., Any], default: str) -> None:
    add(
        "--method",
        type=lambda name: name.lower().replace("-", "_"),
        choices=METHODS,
        metavar="NAME",
        help=f"{', '.join(METHODS)} (default: {default})",
    )
    add("--target-cov", type=_fraction, metavar="COV", help="relative error, such as 0.02")
    add("--max-calls", type=_whole(1, 2**52), metavar="N", help="most evaluations of g")
    add("--seed", type=_whole(0, 2**53), metavar="N", help="random seed (default: 0)")
    add("--network-store", **_NETWORK)
    add("--save", metavar="FILE", help="save the result, for `jaxrel report` or jaxrel.load")


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _fraction(text: str) -> float:
    if not 0 < (value := _number(text)) < 1:
        raise argparse.ArgumentTypeError(f"must lie between 0 and 1 (0.02 is 2%), not {text!r}")
    return value


def _delimiter(text: str) -> str:
    return "\t" if text in ("tab", r"\t") else text


def _header(text: str) -> int:
    return False if text.lower() == "none" else _whole(1, 10**9)(text)


def _whole(least: int, most: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not (least <= (value := _number(text)) <= most and value.is_integer()):
            raise argparse.ArgumentTypeError(
                f"must be a whole number from {least} to {most:,}, not {text!r}"
            )
        return int(value)

    return convert

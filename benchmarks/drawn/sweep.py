"""Analyse one drawn problem, and sum up many."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxrel as rel
from benchmarks.drawn import draw

HEADER = (
    "kind",
    "problems",
    "converged",
    "and held",
    "converged, 30% off",
    "pf = 0",
    "median calls",
    "most calls",
)
_FAR_OFF = 0.3


def analyse(
    method: Callable[..., Any], kind: str, seed: int, black_box: bool, **options: Any
) -> dict[str, Any]:
    """One row of the log. `quantile` is asked for the level of the true pf, which is 0."""
    case, start = draw(kind, seed), time.process_time()
    is_quantile = method is rel.quantile
    options |= {"alpha": case.pf} if is_quantile else {}
    try:
        with warnings.catch_warnings(action="ignore"):
            result = method(jax.random.key(seed), case.problem(black_box), **options)
    except (rel.ModelError, ValueError) as error:
        found = {"status": f"{type(error).__name__}: {error}", "held": False}
    else:
        (low, high), truth = result.interval(), 0.0 if is_quantile else case.pf
        found = {
            "status": result.status.name,
            "held": bool(result.converged and low <= truth <= high),
            "inside": bool(low <= truth <= high),
            "ratio": np.nan if is_quantile else float(result.pf) / case.pf,
            "calls": int(result.n_calls),
        }
    return found | {"dim": len(case.laws), "seconds": round(time.process_time() - start, 1)}


def summary(label: str, rows: list[dict[str, Any]]) -> list[Any]:
    """A row of the table."""
    converged = [row for row in rows if row["status"] == "CONVERGED"]
    held = sum(row["held"] for row in rows)
    far_off = sum(abs(row["ratio"] - 1) > _FAR_OFF for row in converged)
    zeros = sum(row.get("ratio") == 0 for row in rows)
    calls = [row.get("calls", np.inf) for row in rows]
    return [label, len(rows), len(converged), held, far_off, zeros, np.median(calls), max(calls)]

"""What `sensitivity` returns, and how it is printed."""

import dataclasses
import html
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrel import options
from jaxrel.gradients.error import NOISE
from jaxrel.result import _plain

_COLUMNS = ("value", "gradient", "stderr", "elasticity", "elasticity_stderr")
_HEADER = ("parameter", "value", "∂pf/∂θ", "±", "elasticity", "±")
_ROWS_SHOWN, _NAMES_SHOWN = 60, 10


class Sensitivity(eqx.Module):
    """Derivatives of pf, each as ``{input: {parameter: value}}``; ``params`` go under "params"."""

    _: dataclasses.KW_ONLY
    value: dict[Any, Any]
    gradient: dict[Any, Any]
    stderr: dict[Any, Any]
    """The standard error of ``gradient``, that of pf included; NaN for an approximation."""
    elasticity: dict[Any, Any]
    elasticity_stderr: dict[Any, Any]
    pf: jax.Array
    source: str = eqx.field(static=True)
    unavailable: tuple[str, ...] = eqx.field(static=True)
    """The parameters that were left out, for ``reason``."""
    reason: str = eqx.field(static=True)
    n_calls: jax.Array | None = None
    """The evaluations of ``g`` that the derivatives took, beyond those of the analysis."""
    n_gradient_calls: jax.Array | None = None
    """How many of those were with a gradient."""

    @property
    def noisy(self) -> tuple[str, ...]:
        """The parameters whose derivative is within 4 standard errors of 0: its sign is unsure."""
        return tuple(
            row["parameter"] for row in self.rows() if abs(row["gradient"]) < NOISE * row["stderr"]
        )

    def rows(self) -> list[dict[str, Any]]:
        """A record for each scalar parameter: its label under "parameter", and its figures."""
        records = []
        for name in self.value:
            columns = [jax.tree.leaves(getattr(self, column)[name]) for column in _COLUMNS]
            paths = [path for path, _ in jax.tree.flatten_with_path({name: self.value[name]})[0]]
            for path, *leaves in zip(paths, *columns, strict=True):
                arrays = [np.asarray(leaf) for leaf in leaves]
                for index in np.ndindex(arrays[0].shape):
                    label = label_of(path) + (str(list(index)) if index else "")
                    figures = {c: float(a[index]) for c, a in zip(_COLUMNS, arrays, strict=True)}
                    records.append({"parameter": label} | figures)
        return records

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain Python values, ready for JSON; what is not finite is ``None``."""
        names = ("pf", *_COLUMNS, "unavailable", "n_calls", "n_gradient_calls")
        return _plain({name: getattr(self, name) for name in names})

    def _cells(self) -> tuple[list[tuple[str, ...]], list[str]]:
        """The table, and the notes below it."""
        records, notes = self.rows(), []
        if len(records) > _ROWS_SHOWN:
            notes.append(f"the {_ROWS_SHOWN} largest elasticities of {len(records):,}")
            records = sorted(records, key=lambda row: -abs(row["elasticity"]))[:_ROWS_SHOWN]
        if noisy := self.noisy:
            others = f" and {len(noisy) - _NAMES_SHOWN} others" * (len(noisy) > _NAMES_SHOWN)
            notes.append(f"mostly noise: {', '.join(noisy[:_NAMES_SHOWN])}{others}")
        if self.n_calls:
            gradients = f"{int(self.n_gradient_calls or 0):,} with a gradient"
            notes.append(f"{int(self.n_calls):,} more calls of g, {gradients}")
        if self.unavailable:
            notes.append(f"no derivative for {', '.join(self.unavailable)}: {self.reason}")
        cells = [
            (row["parameter"], *(_number(row[c], 2 if "stderr" in c else 4) for c in _COLUMNS))
            for row in records
        ]
        return [_HEADER, *cells], notes

    def __repr__(self) -> str:
        if options.is_traced(self) or np.ndim(self.pf):
            return eqx.tree_pformat(self)
        cells, notes = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in cells
        ]
        return "\n  ".join([f"sensitivity of pf = {self.pf:.5g} ({self.source})", *lines, *notes])

    def _repr_html_(self) -> str:
        cells, notes = self._cells()
        rows = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for row, tag in zip(cells, ["th", *["td"] * (len(cells) - 1)], strict=True)
        )
        below = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>" + below


def label_of(path: tuple) -> str:
    """A leaf's name in a table, such as ``R.mean``; a list's inputs go by their position."""
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _number(value: float, digits: int) -> str:
    return "–" if np.isnan(value) else f"{value:.{digits}g}"

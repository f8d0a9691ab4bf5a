"""One self-contained page to attach to a calculation."""

import base64
import html
import io
from collections.abc import Iterable
from typing import Any

from jaxrel.inputs import Inputs
from jaxrel.result import Outcome

_STYLE = """
body { font: 15px/1.5 sans-serif; max-width: 56em; margin: 2em auto; padding: 0 1em; color: #222 }
th { text-align: left; vertical-align: top; padding-right: 2em; white-space: nowrap }
td, h1 { overflow-wrap: anywhere } pre { overflow-x: auto } img { max-width: 100% }
.warning { border-left: 4px solid #d55e00; background: #fff3ea; padding: 0.5em 1em }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def page(result: Any, title: str, pictures: Iterable[tuple[str, Any]]) -> str:
    """The HTML of a result, with these captions and Matplotlib figures. Every name stays text."""
    if not isinstance(result, Outcome):
        raise TypeError(f"a report needs the result of an analysis, not {type(result).__name__}")
    origin, text = result.origin or {}, html.escape
    inputs = origin.get("inputs") or "not recorded"
    warnings = [] if result.converged.all() else [f"Not converged: {result.message}"]
    if result.n_nan.any():
        warnings.append(f"{result.n_nan} runs gave no value, and were classed by on_nan.")
    method = {"method": result.method, "key": origin.get("key"), **origin.get("options", {})}
    method |= {name: origin.get(name) for name in ("system", "on_nan", "tag")}
    sections = {
        "Result": result._repr_html_(),
        "Inputs": f"<pre>{text(repr(inputs) if isinstance(inputs, Inputs) else str(inputs))}</pre>",
        "Method": _table(method),
        "Pictures": "".join(_image(*picture) for picture in pictures),
        "Versions": _table(origin.get("versions", {})),
    }
    return "\n".join(
        [
            '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{text(title)}</title><style>{_STYLE}</style></head><body><h1>{text(title)}</h1>",
            *(f'<p class="warning">{text(warning)}</p>' for warning in warnings),
            *(f"<h2>{heading}</h2>{body}" for heading, body in sections.items() if body),
            "</body></html>\n",
        ]
    )


def _table(values: dict[str, Any]) -> str:
    shown = ((name, value) for name, value in values.items() if value not in (None, ""))
    rows = (f"<tr><th>{html.escape(n)}</th><td>{html.escape(str(v))}</td></tr>" for n, v in shown)
    return f"<table>{''.join(rows)}</table>"


def _image(caption: str, figure: Any) -> str:
    figure.savefig(picture := io.BytesIO(), format="png", dpi=110)
    data = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{html.escape(caption)}" src="data:image/png;base64,{data}">'

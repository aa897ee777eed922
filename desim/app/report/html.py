"""The pieces of a page. All text passes through `escape` here, so a user's names stay text."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable
from html import escape
from typing import TYPE_CHECKING, Any

from desim.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff;
       max-width: 48rem; margin: 0 auto; padding: 1.5rem 1rem 3rem; overflow-wrap: break-word }
h1 { font-size: 1.5rem; line-height: 1.25 }
h2 { font-size: 1.1rem; margin: 2rem 0 .5rem }
.lead { font-size: 1.15rem; background: #eef5fb; border-left: 4px solid #1f77b4; padding: 1rem }
.lead.doubtful { background: #fdf5e6; border-color: #d98e04 }
.table { overflow-x: auto }
.table p, figcaption { color: #55606c; font-size: .875rem }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .35rem .5rem; text-align: right; border-bottom: 1px solid #dde2e7 }
th { vertical-align: bottom; border-bottom-color: #1c2530 }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
table + div { margin-top: 1.5rem }
figure { margin: 0 }
img { display: block; width: 100%; max-width: 36rem; margin: 0 auto }
pre { background: #f3f5f7; padding: .75rem; white-space: pre-wrap }
@media (max-width: 30rem) { table { font-size: .8rem } th, td { padding: .3rem .25rem } }
"""


def page(title: str, parts: Iterable[str]) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n{''.join(parts)}</body></html>\n"
    )


def section(heading: str, *parts: str) -> str:
    """Nothing at all if there is nothing to show."""
    return f"<h2>{escape(heading)}</h2>{''.join(parts)}\n" if any(parts) else ""


def lead(text: str, doubtful: bool = False) -> str:
    return f'<p class="lead{" doubtful" * doubtful}">{escape(text)}</p>\n'


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def code(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def bullets(items: Iterable[str]) -> str:
    inner = "".join(f"<li>{escape(item)}</li>" for item in items)
    return inner and f"<ul>{inner}</ul>"


def table(content: Table) -> str:
    return f'<div class="table">{content._repr_html_()}</div>' if content.rows else ""


def figure(draw: Callable[["Figure"], Any], caption: str, height: float = 3.2) -> str:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    drawn, svg = Figure(figsize=(5.2, height), layout="constrained"), io.BytesIO()
    # Text stays text, so the browser supplies any letter that matplotlib's font lacks.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "desim"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(drawn)
        drawn.savefig(svg, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    words = escape(caption)
    return f'<figure><img alt="{words}" src="{source}"><figcaption>{words}</figcaption></figure>'

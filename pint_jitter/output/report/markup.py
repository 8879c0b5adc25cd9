"""The parts of a page that works offline. All text is escaped here, so a header's stays text."""

import base64
import html
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from urllib.parse import quote

from matplotlib.figure import Figure

from pint_jitter.output.plots import MICROSECONDS, render

_MANY_ROWS = 30
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: white;
       max-width: 62rem; margin: 0 auto; padding: 1rem; overflow-wrap: anywhere }
#verdict { font-size: 1.25rem; padding: .8rem 1rem; background: #eef3f8; margin-top: 0 }
h1 { font-size: 1.5rem } h2 { font-size: 1.25rem; border-bottom: 1px solid #ccd }
h3 { font-size: 1.05rem; margin-bottom: 0 } h3 + p { margin: 0 0 .5rem; color: #4a5565 }
img { width: 100% } th { text-align: left; padding-right: 1.5rem; overflow-wrap: normal }
th, td { vertical-align: top } .grid { overflow-x: auto; margin: .5rem 0 }
.grid table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
.grid th, .grid td { padding: .2rem 1rem .2rem 0; border-bottom: 1px solid #e3e6ea;
                     overflow-wrap: normal }
strong { color: #b03000 } summary { cursor: pointer }
aside, .urgent { padding: .3rem 1rem; margin-bottom: 1rem; background: #fdeee8 }
"""


@dataclass(frozen=True)
class Markup:
    """HTML that is safe already."""

    html: str


def text(value: object) -> str:
    if isinstance(value, Markup):
        return value.html
    return html.escape(re.sub(r"(?<=\d) us\b", f" {MICROSECONDS}", str(value)))


def link(label: str, target: str) -> Markup:
    return Markup(f'<a href="./{quote(target)}">{text(label)}</a>')


def stressed(value: object, *, when: bool = True) -> Markup:
    return Markup(f"<strong>{text(value)}</strong>" if when else text(value))


def is_stressed(value: object) -> bool:
    return text(value).startswith("<strong>")


def heading(title: str, caption: str = "") -> str:
    return f"<h2>{text(title)}</h2>" + f"<p>{text(caption)}</p>" * bool(caption)


def figure(title: str, caption: str, drawn: Figure) -> str:
    image = f"data:image/png;base64,{base64.b64encode(render(drawn)).decode()}"
    return f'<h3>{text(title)}</h3><p>{text(caption)}</p><img alt="{text(title)}" src="{image}">'


def facts(values: Mapping[str, object]) -> str:
    rows = (f"<tr><th>{text(k)}</th><td>{text(v)}</td></tr>" for k, v in values.items())
    return f"<table>{''.join(rows)}</table>"


def grid(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    head = "".join(f"<th>{text(column)}</th>" for column in columns)
    body = "\n".join(
        f"<tr>{''.join(f'<td>{text(cell)}</td>' for cell in row)}</tr>" for row in rows
    )
    return f'<div class="grid"><table><tr>{head}</tr>\n{body}</table></div>'


def folded(title: str, content: str, *, shown: bool = False) -> str:
    return f"<details{' open' * shown}><summary>{text(title)}</summary>{content}</details>"


def table(
    title: str, columns: Sequence[str], rows: Sequence[Sequence[object]], *, shown: bool = True
) -> str:
    """Nothing, if there are no rows. One with many starts folded."""
    content = grid(columns, rows)
    return (
        folded(f"{title} ({len(rows)})", content, shown=shown and len(rows) <= _MANY_ROWS)
        if rows
        else ""
    )


def urgent(title: str, items: Sequence[object]) -> str:
    return f'<section class="urgent">{listing(title, items, shown=True)}</section>' if items else ""


def listing(title: str, items: Sequence[object], *, shown: bool = False) -> str:
    """Nothing, if there are no items."""
    entries = "".join(f"<li>{text(item)}</li>" for item in items)
    return folded(f"{title} ({len(items)})", f"<ul>{entries}</ul>", shown=shown) if items else ""


def document(title: str, verdict: str, parts: Iterable[str]) -> str:
    lines = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{text(title)}</title><style>{_STYLE}</style></head><body>",
        f'<p id="verdict">{text(verdict)}</p><h1>{text(title)}</h1>',
    ]
    return "\n".join([*lines, *filter(None, parts), "</body></html>\n"])


def with_notice(page: str, html: str) -> str:
    """At the very top of a `document`, in place of any earlier notice."""
    head, _, body = page.partition("<body>")
    return f"{head}<body><aside>{html}</aside>{body.rpartition('</aside>')[2]}"

"""The HTML that a report is made of, and its style. Every name from the data goes through `escaped`."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from mme.results.text import number, printable

MOST_ROWS = 120  # of a table
_LONGEST = 2_000  # characters of a text
STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#1c2530;background:#fff}
body{max-width:1180px;margin:0 auto;padding:16px 20px 48px}
h1{font-size:26px;margin:8px 0}h2{font-size:19px;margin:32px 0 8px;padding-bottom:4px;border-bottom:2px solid #1f5f8b}
p,li,h1{overflow-wrap:anywhere}p{margin:6px 0}.aside{color:#55616e;font-size:13.5px}
code{display:block;background:#f1f5f8;padding:6px 10px;margin:4px 0;border-radius:4px;overflow-wrap:anywhere}
.alert{background:#fdeceb;border-left:4px solid #b3261e;padding:8px 12px}
.grid{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(340px,100%),1fr));gap:12px 24px;align-items:start}
.halves{grid-template-columns:repeat(auto-fill,minmax(min(480px,100%),1fr))}
.genome{display:flex;flex-wrap:wrap;gap:0 16px}.genome figure{flex:1 1 300px}
.genome figure:first-child{flex:2 1 600px}.genome figure:first-child svg{max-width:none}
figure{margin:0}svg{width:100%;max-width:480px;height:auto}.scroll{overflow-x:auto;margin:8px 0}
table{border-collapse:collapse;font-size:14px;font-variant-numeric:tabular-nums}caption{text-align:left;font-weight:600}
th,td{padding:3px 9px;text-align:right;border-bottom:1px solid #dde3e9;white-space:nowrap}
th{color:#55616e;font-weight:500}th:first-child,td:first-child{text-align:left;padding-left:0;white-space:normal}
.tables{display:flex;flex-wrap:wrap;gap:4px 36px;align-items:start}.tables>*{max-width:100%}.tables figure{width:366px}
td small{display:block;color:#55616e;font-size:11.5px;line-height:1.1;font-weight:400}
.matrix td{vertical-align:top}.variance{font-weight:600;background:#f1f5f8}.correlation{color:#1f5f8b;font-style:italic}
summary{cursor:pointer;color:#1f5f8b}
@media(max-width:480px){body{padding:8px 10px 32px}table{font-size:12px}th,td{padding:3px 4px}}
"""


def escaped(value: Any) -> str:
    """Return a value as HTML that shows it as it is."""
    text = printable(value)
    return escape(text if len(text) <= _LONGEST else f"{text[:_LONGEST]}…")


def tag(name: str, value: Any, css_class: str = "") -> str:
    opening = f"{name} class={css_class}" if css_class else name
    return f"<{opening}>{escaped(value)}</{name}>"


def aside(text: str) -> str:
    return tag("p", text, "aside")


def section(title: str, html: str) -> str:
    return f"<section>{tag('h2', title)}{html}</section>" if html else ""


def grid(items: Iterable[str], css_class: str = "") -> str:
    html = "".join(items)
    return f'<div class="grid {css_class}">{html}</div>' if html else ""


def side_by_side(tables: Iterable[str]) -> str:
    html = "".join(tables)
    return f"<div class=tables>{html}</div>" if html else ""


def html_table(headings: Sequence[str], rows: Iterable[Sequence[Any]], caption: str = "") -> str:
    """Return a table without its empty columns, or nothing if it has no rows."""
    cells = [[number(cell, 4) if isinstance(cell, float) else cell for cell in row] for row in rows]
    if not cells:
        return ""
    shown = [column for column in range(len(headings)) if any(row[column] not in (None, "") for row in cells)]

    def table_row(cell_tag: str, row: Sequence[Any]) -> str:
        return "<tr>" + "".join(tag(cell_tag, row[column]) for column in shown) + "</tr>"

    body = tag("caption", caption) if caption else ""
    body += table_row("th", headings)
    body += "".join(table_row("td", row) for row in cells[:MOST_ROWS])
    more = aside(f"and {len(cells) - MOST_ROWS:,} more rows") if len(cells) > MOST_ROWS else ""
    return f"<div class=scroll><table>{body}</table>{more}</div>"

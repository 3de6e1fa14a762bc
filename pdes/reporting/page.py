"""A document as HTML that loads nothing and runs nothing.

Every string is escaped here. A plot is an image, so that even its text is inert.
"""

from base64 import b64encode
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from itertools import groupby

from matplotlib.figure import Figure

from pdes.reporting.document import Document, Plot, Section, Table, left_out
from pdes.reporting.drawing import svg_of
from pdes.reporting.wording import printable

MAX_ROWS = 5000

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# Scoped, since the same markup goes into a notebook.
_CSS = """
.pdes { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 1120px; margin: auto; padding: 8px 16px 32px; }
.pdes h1, .pdes p, .pdes li { overflow-wrap: anywhere; }
.pdes h1 { font-size: 24px; margin: 16px 0 8px; }
.pdes h2 { font-size: 18px; margin: 32px 0 8px; border-bottom: 1px solid #ddd; }
.pdes p { margin: 6px 0; max-width: 56em; }
.pdes .warnings { background: #fff4e0; border-left: 4px solid #d55e00; padding: 8px 8px 8px 28px;
  max-height: 18em; overflow: auto; }
.pdes .table { max-height: 28em; overflow: auto; margin: 12px 0; width: fit-content;
  max-width: 100%; }
.pdes table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
.pdes tbody tr { background: #fff; color: #222; }
.pdes tbody tr:nth-child(even) { background: #f6f7f8; }
.pdes th { position: sticky; top: 0; background: #e9edf0; color: #222; }
.pdes th, .pdes td { padding: 3px 12px; text-align: right; vertical-align: top;
  white-space: nowrap; }
.pdes .words { text-align: left; white-space: normal; overflow-wrap: break-word; max-width: 44em; }
.pdes .plots { display: grid; gap: 16px; margin: 12px 0; align-items: start;
  grid-template-columns: repeat(auto-fill, minmax(min(440px, 100%), 1fr)); }
.pdes img { width: 100%; }
@media print { .pdes .table, .pdes .warnings { max-height: none; } }
"""


def _text(text: str) -> str:
    return escape(printable(text))


def _row(tag: str, cells: Sequence[str], left: int) -> str:
    starts = [f'<{tag} class="words">'] * left + [f"<{tag}>"] * (len(cells) - left)
    each = (f"{start}{_text(cell)}</{tag}>" for start, cell in zip(starts, cells, strict=True))
    return f"<tr>{''.join(each)}</tr>"


def _table(table: Table) -> Iterator[str]:
    yield '<div class="table"><table>'
    if table.header:
        yield f"<thead>{_row('th', table.header, table.left)}</thead>"
    yield "<tbody>"
    yield from (_row("td", row, table.left) for row in table.rows[:MAX_ROWS])
    yield "</tbody></table></div>"
    if cut := left_out(MAX_ROWS, len(table.rows), "rows"):
        yield f"<p>{cut}</p>"


def _section(section: Section, figures: Mapping[str, Figure]) -> Iterator[str]:
    yield f"<h2>{_text(section.title)}</h2>"
    for kind, blocks in groupby(section.blocks, type):
        yield '<div class="plots">' if kind is Plot else "<div>"
        for block in blocks:
            if isinstance(block, Plot):
                image = b64encode(svg_of(figures[block.name])).decode()
                yield f'<img alt="{_text(block.name)}" src="data:image/svg+xml;base64,{image}">'
            elif isinstance(block, Table):
                yield from _table(block)
            else:
                yield f"<p>{_text(block)}</p>"
        yield "</div>"


def fragment(document: Document, figures: Mapping[str, Figure]) -> str:
    # Without these classes, a notebook typesets whatever lies between two dollar signs.
    lines = [f"<style>{_CSS}</style>", '<div class="pdes tex2jax_ignore mathjax_ignore">']
    lines.append(f"<h1>{_text(document.title)}</h1>")
    lines += [f"<p>{_text(line)}</p>" for line in document.summary]
    if document.warnings:
        items = "".join(f"<li>{_text(warning)}</li>" for warning in document.warnings)
        lines.append(f'<ul class="warnings">{items}</ul>')
    for section in document.sections:
        lines += _section(section, figures)
    return "\n".join([*lines, "</div>"])


def whole_page(title: str, body: str) -> str:
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="generator" content="pdes">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{_text(title)}</title>\n</head>\n<body>\n{body}\n</body>\n</html>\n"
    )

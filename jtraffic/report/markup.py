"""The parts of a page: one HTML file that loads nothing and runs nothing."""

import base64
import html
from collections.abc import Sequence

from jtraffic.plots import panels
from jtraffic.plots.drawing import as_svg, inches

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 1360px; margin: 0 auto;
  padding: 0 16px 32px; overflow-wrap: anywhere }
h1 { font-size: 1.4em; line-height: 1.25 }
h2 { font-size: 1.2em; margin: 1.4em 0 0; padding-top: .6em; border-top: 1px solid #ddd }
p { max-width: 60em; margin: .4em 0 }
.verdict { max-width: none; padding: .6em 1em; border-left: 8px solid }
.verdict strong { display: block; font-size: 1.3em }
.good { border-color: #009e73; background: #e6f5f1 }
.fair { border-color: #e69f00; background: #fdf5e5 }
.poor { border-color: #d55e00; background: #fbefe5 }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .2em 1em }
dt, .note { color: #555 }
dd { margin: 0 }
.key { position: sticky; top: 0; background: #fff; padding: .4em 0; font-size: min(.9em, 3.2vw) }
.key span { white-space: nowrap; margin-right: .8em }
.key i { display: inline-block; width: 1.2em; margin-right: .3em; vertical-align: middle }
.plots { display: grid; gap: 8px }
@media (min-width: 580px) { .plots { grid-template-columns: repeat(2, minmax(0, 440px)) } }
@media (min-width: 1120px) { .plots { grid-template-columns: repeat(4, 1fr) } }
.plots.few { grid-template-columns: repeat(auto-fill, minmax(min(340px, 100%), 1fr)) }
.wide { overflow-x: auto }
.fans img { width: 100%; min-width: 640px; height: auto }
.wide th { white-space: nowrap }
.plots table { align-self: start; justify-self: start }
@media (min-width: 1120px) { .plots table { grid-column: 2 / -1 } }
.plots img { width: 100%; height: auto; break-inside: avoid }
.tables { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(560px, 100%), 1fr)); gap: 0 32px;
  align-items: start }
table { border-collapse: collapse; font-size: .85em; font-variant-numeric: tabular-nums }
caption { text-align: left; font-weight: bold; padding: 1em 0 .3em }
th, td { padding: .2em .4em; border-bottom: 1px solid #eee; text-align: right }
td, thead th { overflow-wrap: normal }
td:not(.note) { white-space: nowrap }
tbody th { text-align: left; font-weight: normal; padding-left: 0 }
"""


def document(title: str, body: Sequence[str]) -> str:
    """The whole page, from a title as text and the lines of its body as HTML."""
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
        "style-src 'unsafe-inline'\">",
        f"<title>{text(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{text(title)}</h1>",
        *body,
        "</body>\n</html>\n",
    ]
    return "\n".join(lines)


def verdict(sentences: str, grade: str) -> str:
    """A box in the grade's colour, with the first sentence as its heading."""
    first, _, reasons = sentences.partition(". ")
    return f'<p class="verdict {grade}"><strong>{text(first)}.</strong> {text(reasons)}</p>'


def image(panel: panels.Panel) -> str:
    words = text(f"{panel.title}: {panel.y.label} against {panel.x.label}")
    size = f'width="{inches(panel)[0] * 100:.0f}" height="{inches(panel)[1] * 100:.0f}"'
    return f'<img alt="{words}" {size} src="data:image/svg+xml;base64,{base64.b64encode(as_svg(panel)).decode()}">'


def table(caption: str, heads: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Each row has a title first and a note last."""
    if not rows:
        return ""
    body = "\n".join(
        f"<tr><th>{text(title)}</th>{''.join(f'<td>{text(cell)}</td>' for cell in cells)}"
        f'<td class="note">{text(note)}</td></tr>'
        for title, *cells, note in rows
    )
    head = "".join(f"<th>{text(name)}</th>" if name and place else "<td></td>" for place, name in enumerate(heads))
    return f"<table><caption>{text(caption)}</caption><thead><tr>{head}</tr></thead><tbody>\n{body}\n</tbody></table>"


def text(words: str) -> str:
    return html.escape(panels.visible(words))

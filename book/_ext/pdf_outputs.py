"""Turn what a cell shows as HTML into LaTeX: tables, results and sliders."""

import hashlib
import re
import textwrap
from base64 import b64decode
from pathlib import Path
from typing import NamedTuple

from bs4 import BeautifulSoup, NavigableString, PageElement, Tag
from sphinx.util.texescape import escape

_PAGE_WIDTH = 118  # Characters of a table that fit across the page, at its usual size
_PAGE_LINES = 36  # A longer table may break across pages.
_LONG_TEXT = 45  # A wider column is set as paragraphs.
_SHADE = re.compile(r"([^{}]+)\{\s*background-color: #(\w{6});\s*color: #(\w{6});\s*\}")
_MARKUP = {
    "b": r"\textbf{{}}",
    "br": "\\par\n",
    "code": r"\texttt{{}}",
    "div": "\\par {}\\par\n",
    "li": "\\item {}\n",
    "ol": "\\begin{enumerate}\\small {}\\end{enumerate}\n",
    "p": "\\par {}\\par\n",
    "small": "\\begin{resultnotes}{}\\end{resultnotes}\n",
    "summary": "\\par\\medskip\\textbf{{}}\\par\\nobreak\n",
}


class Cell(NamedTuple):
    """One entry of a table."""

    lines: list[str]
    span: int = 1
    is_heading: bool = False
    shade: tuple[str, str] | None = None


def _text(text: str) -> str:
    return escape(text, "xelatex")


def _grid(rows: list[Tag], shades: dict[str, tuple[str, str]]) -> list[list[Cell]]:
    """Lay out rows, with a blank wherever an entry above spans them."""
    grid, covered = [], set()
    for r, row in enumerate(rows):
        cells, column = [], 0
        for entry in row.find_all(["th", "td"]):
            while (r, column) in covered:
                cells.append(Cell([""]))
                column += 1
            depth, span = (
                int(str(entry.get(key, 1))) for key in ("rowspan", "colspan")
            )
            covered |= {(r + below, column) for below in range(1, depth)}
            lines = list(entry.stripped_strings) or [""]
            shade = shades.get(f"#{entry.get('id')}")
            cells.append(Cell(lines, span, entry.name == "th", shade))
            column += span
        grid.append(cells)
    return grid


def _wrapped(row: list[Cell], widths: list[int]) -> list[Cell]:
    """Break each heading into lines about as wide as its columns."""
    cells, column = [], 0
    for cell in row:
        width = max(sum(widths[column : column + cell.span]), 9)
        lines = textwrap.wrap(" ".join(cell.lines), width, break_long_words=False)
        cells.append(cell._replace(lines=lines or [""]))
        column += cell.span
    return cells


def _row(cells: list[Cell], is_head: bool = False) -> str:
    entries = []
    for cell in cells:
        text = r"\\".join(f"{{{_text(line)}}}" for line in cell.lines)
        if len(cell.lines) > 1:
            text = rf"\makecell[{'b' if is_head else 't'}r]{{{text}}}"
        if cell.shade:
            back, front = cell.shade
            text = rf"\cellcolor[HTML]{{{back}}}\color[HTML]{{{front}}}{text}"
        if cell.span > 1:
            text = rf"\multicolumn{{{cell.span}}}{{c}}{{{text}}}"
        entries.append(text)
    return " & ".join(entries) + "\\\\\n"


def table(element: Tag, styles: str) -> str:
    """Set a table at a size that fits the page."""
    shades = {
        name.strip(): (back.upper(), front.upper())
        for names, back, front in _SHADE.findall(styles)
        for name in names.split(",")
    }
    head, body = (_grid(element.select(f"{p} tr"), shades) for p in ("thead", "tbody"))
    columns = list(zip(*body, strict=True))
    widths = [max(len(line) for c in cells for line in c.lines) for cells in columns]
    head = [_wrapped(row, widths) for row in head]
    for row in filter(lambda row: len(row) == len(widths), head):
        widths = [max(w, *map(len, c.lines)) for w, c in zip(widths, row, strict=True)]

    long = [width for width in widths if width > _LONG_TEXT]
    taken = sum(widths) - sum(long) + 2 * len(widths)
    room = max(_PAGE_WIDTH - taken, 30 * len(long))
    layout = ""
    for width, cells in zip(widths, columns, strict=True):
        if width > _LONG_TEXT:
            share = min(width, room * width / sum(long)) / _PAGE_WIDTH
            layout += rf">{{\raggedright\arraybackslash}}p{{{share:.2f}\linewidth}}"
        else:
            layout += "l" if cells[0].is_heading else "r"
    top = "\\toprule\n" + "".join(_row(row, True) for row in head) + "\\midrule\n"
    rest = "".join(map(_row, body)) + "\\bottomrule\n"
    caption = _text(element.caption.text) if element.caption else ""
    if sum(max(len(cell.lines) for cell in row) for row in body) <= _PAGE_LINES:
        return f"\\shorttable{{{caption}}}{{{layout}}}{{{top}{rest}}}\n"
    size = 8.5 * min(1, _PAGE_WIDTH / (taken + min(room, sum(long))))
    return (
        f"\\begin{{pagedtable}}{{{caption}}}{{{size:.1f}}}\\begin{{longtable}}{{{layout}}}"
        f"{top}\\endhead\n{rest}\\end{{longtable}}\\end{{pagedtable}}\n"
    )


def slider(element: Tag, folder: Path) -> str:
    """Show the frame that the slider starts on beside its last, each with its setting."""
    frames, label = element.select("img"), element.select("input")[0]["aria-label"]
    start = next(frame for frame in frames if "block" in str(frame["style"]))
    panels = ""
    for frame in (start, frames[-1]):
        image = b64decode(str(frame["src"]).partition(",")[2])
        name = f"{hashlib.sha256(image).hexdigest()}.png"
        (folder / name).write_bytes(image)
        setting = _text(f"{label}: {frame['data-value']}")
        panels += rf"\sliderframe{{{name}}}{{{setting}}}"
    return f"\\sliderframes{{{panels}}}\n"


def latex(html: str, folder: Path) -> str:
    """Convert one output. Its pictures are written to `folder`."""
    soup = BeautifulSoup(html, "html.parser")
    styles = "".join(style.extract().text for style in soup.select("style"))

    def convert(element: PageElement) -> str:
        if isinstance(element, NavigableString):
            return _text(re.sub(r"\s+", " ", element))
        assert isinstance(element, Tag)
        if element.has_attr("hidden"):
            return ""
        if element.name == "table":
            return table(element, styles)
        if "mislib-slider" in element.get_attribute_list("class"):
            return slider(element, folder)
        inside = "".join(map(convert, element.children))
        if element.name == "ol" and not inside.strip():
            return ""
        return _MARKUP.get(element.name, "{}").replace("{}", inside, 1)

    return convert(soup)

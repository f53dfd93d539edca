"""A report as a web page, a Word file or RTF. In each form, a user's text stays text."""

import base64
import copy
import importlib.util
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from importlib import resources
from typing import TYPE_CHECKING, NamedTuple

import jinja2

from jaxsurv.errors import DataError
from jaxsurv.report._document import Document, Figure, Items, ShownTable, Text

if TYPE_CHECKING:
    from docx.document import Document as Word
    from docx.oxml.table import CT_Row
    from docx.table import Table
    from docx.text.paragraph import Paragraph


DRAFT = "This plan is a draft, guessed from the file's columns. Check these choices before relying on it."
_WIDTH, _HEIGHT = 9.5, 5.2
"""The most inches that a table or a figure takes on a landscape page."""
_MOST_KEPT = 14
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f\ud800-\udfff\ufffe\uffff]")


class Heading(NamedTuple):
    """A title, whose depth is 0 for the whole report's."""

    text: str
    depth: int


def _in_order(document: Document) -> Iterator[Heading | Text | Items | ShownTable | Figure]:
    """Yield every block of a document, with the tables and figures numbered as the page's style numbers them."""
    yield from (Heading(document.title, 0), Text(document.subtitle))
    if document.guesses:
        yield from (Text(DRAFT), Items(document.guesses))
    counters = {"table": itertools.count(1), "figure": itertools.count(1)}
    for section in document.sections:
        yield Heading(section.title, section.depth)
        for block in section.blocks:
            if isinstance(block, ShownTable | Figure):
                block = block._replace(caption=f"{block.kind.title()} {next(counters[block.kind])}. {block.caption}")
            yield block
    yield from (Heading("The plan", 1), Text(document.plan, "code"))


def as_html(document: Document) -> bytes:
    """Return the report as one web page. Everything put into it is escaped."""
    template = resources.files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment.from_string(template).render(draft=DRAFT, **document._asdict()).encode()


def _plain(text: str) -> str:
    return _UNPRINTABLE.sub(" ", text)


def _kept(grid: ShownTable) -> list[bool]:
    """Return which rows share a page with what follows: all of a short table, and the end of a long one."""
    count, lines = len(grid.rows), sum(1 + max(cell.count("\n") for cell in row) for row in grid.rows)
    return [
        (lines <= _MOST_KEPT or line >= count - (2 if lines == count else 1)) and (line < count - 1 or bool(grid.note))
        for line in range(count)
    ]


def _word_paragraph(word: "Word", text: str, style: str) -> "Paragraph":
    """Add a paragraph. Its style is given by its id, since finding one by name searches them all."""
    paragraph = word.add_paragraph(_plain(text))
    paragraph._p.style = style
    return paragraph


def _word_row(table: "Table", labels: int, *, head: bool, kept: bool) -> "CT_Row":
    """Return an empty row, to be copied. One that is `kept` is on the same page as what follows it."""
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.shared import Pt

    row = table.add_row()
    row._tr.get_or_add_trPr().extend(map(OxmlElement, ["w:cantSplit", "w:tblHeader"][: 1 + head]))
    for place, cell in enumerate(row.cells):
        paragraph = cell.paragraphs[0]
        run = paragraph.add_run()
        run.bold, run.font.size = head, Pt(9)
        paragraph.alignment = WD_ALIGN_PARAGRAPH.LEFT if place < labels else WD_ALIGN_PARAGRAPH.CENTER
        paragraph.paragraph_format.keep_with_next = kept
    table._tbl.remove(row._tr)
    return row._tr


def _word_table(word: "Word", grid: ShownTable) -> None:
    """Add a table to a Word file, with its caption and its note."""
    from docx.oxml.ns import qn
    from docx.shared import Inches, Pt

    _word_paragraph(word, grid.caption, "Caption").paragraph_format.keep_with_next = True
    table = word.add_table(0, len(grid.heads))
    table._tbl.tblStyle_val, table.autofit = "TableGrid", False
    for column, inches in zip(table.columns, grid.widths(_WIDTH), strict=True):
        column.width = Inches(inches)
    kinds = [(True, True), *((False, kept) for kept in _kept(grid))]
    blanks = {(head, kept): _word_row(table, grid.labels, head=head, kept=kept) for head, kept in set(kinds)}
    for kind, texts in zip(kinds, [grid.heads, *grid.rows], strict=True):
        table._tbl.append(row := copy.deepcopy(blanks[kind]))
        for run, text in zip(list(row.iter(qn("w:r"))), texts, strict=True):
            run.text = _plain(text)
    key = word.add_paragraph()
    key.add_run(_plain(grid.note)).font.size = Pt(8)
    key.paragraph_format.space_before, key.paragraph_format.keep_together = Pt(5 * bool(grid.note)), True


def _number_pages(footer: "Paragraph") -> None:
    """Write "Page 1 of 9" in a footer, as fields that Word fills in."""
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    footer.alignment = WD_ALIGN_PARAGRAPH.RIGHT
    for words, name in (("Page ", "PAGE"), (" of ", "NUMPAGES")):
        footer.add_run(words)
        footer._p.append(field := OxmlElement("w:fldSimple", {qn("w:instr"): name}))
        field.append(footer.add_run("1")._r)


def _undated(archive: io.BytesIO) -> bytes:
    """Return a zip archive without its dates, so that the same plan gives the same bytes."""
    content = io.BytesIO()
    with zipfile.ZipFile(archive) as dated, zipfile.ZipFile(content, "w") as undated:
        for name in dated.namelist():
            undated.writestr(zipfile.ZipInfo(name), dated.read(name), zipfile.ZIP_DEFLATED)
    return content.getvalue()


def as_docx(document: Document) -> bytes:
    """Return the report as a Word file, on landscape pages, with Word's own styles for headings and captions."""
    import docx
    from docx.enum.section import WD_ORIENT
    from docx.shared import Inches, Pt

    word = docx.Document()
    page, about = word.sections[0], word.core_properties
    page.orientation, page.page_width, page.page_height = WD_ORIENT.LANDSCAPE, Inches(11), Inches(8.5)
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Inches(0.75)
    about.title, about.author, about.comments = _plain(document.title)[:255], "", ""
    word.styles["Normal"].font.name, word.styles["Normal"].font.size = "Times New Roman", Pt(10)
    word.styles["Title"].font.size, word.styles["Title"].paragraph_format.space_after = Pt(16), Pt(4)
    word.styles["Heading 1"].paragraph_format.space_before = Pt(12)
    page.footer_distance = Inches(0.4)
    _number_pages(page.footer.paragraphs[0])
    for block in _in_order(document):
        if isinstance(block, Heading):
            _word_paragraph(word, block.text, f"Heading{block.depth}" if block.depth else "Title")
        elif isinstance(block, Text):
            word.add_paragraph(_plain(block.text), "macro" if block.kind == "code" else None)
        elif isinstance(block, Items):
            for line in block.lines:
                word.add_paragraph(_plain(line), "List Bullet")
        elif isinstance(block, ShownTable):
            _word_table(word, block)
        else:
            _word_paragraph(word, block.caption, "Caption").paragraph_format.keep_with_next = True
            word.add_picture(io.BytesIO(block.png), width=Inches(block.fitted(_WIDTH, _HEIGHT)[0]))
    word.save(content := io.BytesIO())
    return _undated(content)


def _escaped(text: str) -> str:
    """Return text as RTF, in ASCII, with no control word of the user's making."""
    units = memoryview(_plain(text).encode("utf-16")[2:]).cast("h")
    marks = {9: r"\tab ", 10: r"\line "} | {ord(special): f"\\'{ord(special):x}" for special in "\\{}"}
    return "".join(marks.get(unit, chr(unit) if 0 < unit < 127 else f"\\u{unit}\\'3f") for unit in units)


def _rtf_table(grid: ShownTable) -> str:
    """Return the RTF of a table: the rows of the document that rtflite makes of it."""
    import polars
    import rtflite

    sides = ["l" if place < grid.labels else "c" for place in range(len(grid.heads))]
    look = {"col_rel_width": grid.widths(_WIDTH), "text_convert": [[False]], "text_justification": [sides]}
    cells = [list(map(_escaped, row)) for row in grid.rows]
    code = rtflite.RTFDocument(
        df=polars.DataFrame(cells, schema=[f"column {place}" for place in range(len(sides))], orient="row"),
        rtf_page=rtflite.RTFPage(orientation="landscape", nrow=10**6, col_width=_WIDTH),
        rtf_column_header=[rtflite.RTFColumnHeader(text=list(map(_escaped, grid.heads)), **look)],
        rtf_body=rtflite.RTFBody(**look),
    ).rtf_encode()
    rows = code[code.index(r"\trowd") : code.rindex("}")].split(r"\trowd")[1:]
    return "".join(
        r"\trowd\trkeep" + (r"\trhdr" if line == 0 else "") + (row.replace(r"\pard", r"\pard\keepn") if kept else row)
        for line, (row, kept) in enumerate(zip(rows, [True, *_kept(grid)], strict=True))
    )


def _rtf_paragraph(text: str, look: str = "") -> str:
    return rf"{{\pard\sa120\fs20{look} {_escaped(text)}\par}}"


def as_rtf(document: Document) -> bytes:
    """Return the report as RTF.

    rtflite lays out the tables. It has no running text, so the paragraphs between them are written here.
    """
    parts = [
        r"{\rtf1\ansi\deff0\uc1{\fonttbl{\f0\froman Times New Roman;}{\f1\fmodern Courier New;}}",
        r"\paperw15840\paperh12240\landscape\margl1080\margr1080\margt1080\margb1080",
        r"\footery576{\footer\pard\qr\fs18 Page {\field{\*\fldinst PAGE}{\fldrslt 1}}",
        r" of {\field{\*\fldinst NUMPAGES}{\fldrslt 1}}\par}",
    ]
    for block in _in_order(document):
        if isinstance(block, Heading):
            parts.append(_rtf_paragraph(block.text, rf"\keepn\sb240\b\fs{32 - 4 * block.depth}"))
        elif isinstance(block, Text):
            parts.append(_rtf_paragraph(block.text, r"\f1\fs16" if block.kind == "code" else ""))
        elif isinstance(block, Items):
            parts += [_rtf_paragraph(f"•\t{line}", r"\li360\fi-360") for line in block.lines]
        elif isinstance(block, ShownTable):
            parts += [
                _rtf_paragraph(block.caption, r"\keepn\b"),
                _rtf_table(block),
                _rtf_paragraph(block.note, r"\keep\sb100\fs16"),
            ]
        else:
            width, height = (round(1440 * side) for side in block.fitted(_WIDTH, _HEIGHT))
            across, down = (int.from_bytes(block.png[place : place + 4]) for place in (16, 20))
            size = rf"\picw{across}\pich{down}\picwgoal{width}\pichgoal{height}"
            parts.append(_rtf_paragraph(block.caption, r"\keepn\b"))
            parts.append(rf"{{\pard\qc\sa120{{\pict\pngblip{size} {block.png.hex()}}}\par}}")
    return "\n".join([*parts, "}"]).encode("ascii")


WRITERS: dict[str, Callable[[Document], bytes]] = {"html": as_html, "docx": as_docx, "rtf": as_rtf}


def require_writers(formats: Iterable[str]) -> None:
    """Refuse, before any long work, a format whose library is not installed."""
    if "rtf" in formats and importlib.util.find_spec("rtflite") is None:
        raise DataError("output.formats has 'rtf', which needs rtflite. Install it with: pip install 'jaxsurv[rtf]'")

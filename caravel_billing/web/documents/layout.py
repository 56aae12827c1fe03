"""Draws a printout on A4. It is slow to import and to run, so only a worker thread does either."""

from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from fpdf import FPDF
from fpdf.enums import Align, XPos, YPos

from caravel_billing.web.documents.fonts import Fonts
from caravel_billing.web.documents.wording import Printout

# Lengths are in millimetres, and the sizes of type in points.
MARGIN, GAP, FOOTER_HEIGHT = 20, 8, 28
COLUMNS = (80, 58, 32)
BLACK, GREY, RULE = 20, 95, 200
MAX_CELL_CHARS = 1_000


def draw(printout: Printout) -> bytes:
    with TemporaryDirectory(prefix="caravel-fonts-") as folder:
        return bytes(_Sheet(printout, Path(folder)).output())


class _Sheet(FPDF):
    def __init__(self, printout: Printout, font_folder: Path) -> None:
        super().__init__(format="A4")
        self._printout = printout
        self._typefaces = Fonts(self, font_folder)
        self.alias_nb_pages("")  # or "{nb}" in a name would be printed as the count of pages
        self.set_title(printout.title)
        self.set_lang("en")
        self.set_creation_date(datetime.fromtimestamp(printout.issued_at, UTC))
        self.set_margins(MARGIN, MARGIN)
        self.set_auto_page_break(True, FOOTER_HEIGHT)
        self.c_margin = 0
        self.add_page()
        self.set_draw_color(RULE)
        self._heading()
        self._parties()
        self._lines()
        self._sections()

    def footer(self) -> None:
        self.set_y(GAP - FOOTER_HEIGHT)
        self._paragraph(f"{self._printout.footer} Page {self.page_no()}.", size=7.5, colour=GREY)

    def _heading(self) -> None:
        self._paragraph(self._printout.title, size=20)
        for fact in self._printout.facts:
            self._paragraph(fact, colour=GREY)
        self.ln(GAP)

    def _parties(self) -> None:
        width, top, bottom = (self.epw - GAP) / 2, self.y, self.y
        parties = {"From": self._printout.seller, "To": self._printout.buyer}
        for column, (label, (name, *details)) in enumerate(parties.items()):
            self.set_xy(MARGIN + column * (width + GAP), top)
            self._paragraph(label, size=8, colour=GREY, width=width)
            self._paragraph(name, size=11.5, width=width)
            for line in details:
                self._paragraph(line, width=width)
            bottom = max(bottom, self.y)
        self.set_y(bottom + GAP)

    def _lines(self) -> None:
        self._row(("Description", "Period", "Amount"), size=8, colour=GREY)
        for row in self._printout.rows:
            self._row(row, size=9)
        self.ln(2)
        *parts, total = self._printout.sums
        if self.will_page_break(GAP * len(self._printout.sums)):
            self.add_page()
        for part in parts:
            self._sum(*part, size=9.5)
        self._sum(*total, size=12)

    def _row(self, cells: tuple[str, str, str], *, size: float, colour: int = BLACK) -> None:
        self.set_font_size(size)
        texts = [" ".join(cell.split())[:MAX_CELL_CHARS] for cell in cells]
        widths = (COLUMNS[0] - 4, *COLUMNS[1:])
        height = 3 + max(self._height(text, width, size) for text, width in zip(texts, widths, strict=True))
        if self.will_page_break(height):
            self.add_page()
        top = self.y
        for column, align in enumerate((Align.L, Align.L, Align.R)):
            self.set_xy(MARGIN + sum(COLUMNS[:column]), top + 1.5)
            self._paragraph(texts[column], size=size, colour=colour, width=widths[column], align=align)
        self.set_y(top + height)
        self.line(MARGIN, self.y, MARGIN + self.epw, self.y)

    def _sum(self, label: str, amount: str, *, size: float) -> None:
        top, width = self.y + 1, COLUMNS[2] + GAP
        self.set_xy(MARGIN + self.epw - width, top)
        self._paragraph(amount, size=size, width=width, align=Align.R)
        bottom = self.y
        self.set_xy(MARGIN, top)
        self._paragraph(label, size=size, width=self.epw - width, align=Align.R)
        self.set_y(max(bottom, self.y))

    def _sections(self) -> None:
        for heading, paragraphs in self._printout.sections.items():
            self.ln(GAP)
            if self.will_page_break(2 * GAP):
                self.add_page()
            self._paragraph(heading, size=8, colour=GREY)
            for text in paragraphs:
                self._paragraph(text)

    def _height(self, text: str, width: float, size: float) -> float:
        printable = self._typefaces.prepare(text)
        lines = self.multi_cell(width, text=printable, align=Align.L, dry_run=True, output="LINES")
        assert isinstance(lines, list)
        return len(lines) * _leading(size)

    def _paragraph(
        self, text: str, *, size: float = 9.5, colour: int = BLACK, width: float = 0, align: Align = Align.L
    ) -> None:
        self.set_font_size(size)
        self.set_text_color(colour)
        printable = self._typefaces.prepare(text)
        self.multi_cell(width, _leading(size), printable, align=align, new_x=XPos.LEFT, new_y=YPos.NEXT)


def _leading(size: float) -> float:
    return size / 2

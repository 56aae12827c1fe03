"""The fonts of a PDF. FiraGO has most alphabets; the large CJK font is loaded only for text that needs it."""

import unicodedata
from collections.abc import Container
from pathlib import Path

import pymupdf_fonts
from fpdf import FPDF
from fpdf.fonts import TTFFont
from noto_cjk_sans_jp_regular import FONT_PATH as CJK_FONT

MAIN, CJK = "firago", "cjk"
MISSING = "\N{WHITE SQUARE}"


class Fonts:
    def __init__(self, pdf: FPDF, folder: Path) -> None:
        """The library reads fonts from files, so `folder` must last until the PDF is written."""
        self._pdf = pdf
        file = folder / "FiraGO.ttf"
        file.write_bytes(pymupdf_fonts.myfont("figo"))
        self._main = self._add(MAIN, str(file))
        self._cjk: Container[int] | None = None
        pdf.set_font(MAIN)

    def prepare(self, text: str) -> str:
        """Readies the PDF for this text, and gives it with a box for each character that no font has."""
        printable = "".join(map(self._printable, unicodedata.normalize("NFC", text)))
        # Shaping places each glyph by itself, which makes text harder to copy out of the PDF.
        self._pdf.set_text_shaping(any(map(_needs_shaping, printable)))
        return printable

    def _printable(self, character: str) -> str:
        if character == "\n":
            return character
        if character.isspace():
            return " "
        if ord(character) in self._main:
            return character
        if unicodedata.category(character) in ("Cc", "Cf") or "VARIATION" in unicodedata.name(character, ""):
            return ""
        if self._cjk is None:
            self._cjk = self._add(CJK, str(CJK_FONT))
            self._pdf.set_fallback_fonts([CJK])
        return character if ord(character) in self._cjk else MISSING

    def _add(self, family: str, file: str) -> Container[int]:
        self._pdf.add_font(family, fname=file)
        font = self._pdf.fonts[family]
        assert isinstance(font, TTFFont)
        return font.cmap


def _needs_shaping(character: str) -> bool:
    """It runs from right to left, or is a mark that joins another letter."""
    return unicodedata.bidirectional(character) in ("R", "AL") or unicodedata.category(character) in (
        "Mn",
        "Mc",
    )

"""Fonts for labels that the usual font cannot show, such as Chinese and Japanese ones."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from bayesdemog.errors import warn


def add_fallback_fonts(figure: Figure) -> None:
    """Give each text, after its own fonts, installed ones for the letters that those lack."""
    unknown = set[str]()
    for label in figure.findobj(Text):
        if label.get_text().isascii():
            continue
        lacking, families = set(label.get_text()) - {"\n"}, label.get_fontfamily()
        for family in families:
            lacking = _lacking(_file_of(family), lacking)
        more, left = _families_for(frozenset(lacking))
        label.set_fontfamily([*families, *more])
        unknown |= left
    if unknown:
        warn(
            f'No installed font has the letters "{"".join(sorted(unknown)[:5])}", so the plot '
            "shows boxes. Install one, such as Noto Sans CJK for Chinese, Japanese and Korean."
        )


def _file_of(family: str) -> str:
    return font_manager.findfont(font_manager.FontProperties(family=[family]))


def _lacking(file: str, letters: Iterable[str]) -> set[str]:
    font = font_manager.get_font(file)
    return {letter for letter in letters if not font.get_char_index(ord(letter))}


def _families_for(letters: frozenset[str]) -> tuple[list[str], set[str]]:
    """Families that between them have these letters, and any letters that none has."""
    families, left = [], set(letters)
    for family, codes in _installed(len(font_manager.fontManager.ttflist)) if letters else ():
        if found := {letter for letter in left if ord(letter) in codes}:
            families.append(family)
            left -= found
    return families, left


@cache
def _installed(_registered: int) -> list[tuple[str, frozenset[int]]]:
    """Each family and its letters, with the sans-serif ones first, and the fuller among those.

    Matplotlib's list of fonts is made once, and lacks any that were installed since.
    """
    manager = font_manager.fontManager
    for file in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError):  # such as a font of bitmaps
            manager.addfont(file)
    files = {font.name: font.fname for font in manager.ttflist if font.style == "normal"}
    found = [
        (family, frozenset(FT2Font(file).get_charmap()))
        for family, file in files.items()
        if "lastresort" not in family.lower().replace(" ", "")  # which draws a box for any letter
    ]
    plain = ("Sans", "Gothic", "Hei", "PingFang")
    return sorted(
        found, key=lambda font: (not any(k in font[0] for k in plain), -len(font[1]), font[0])
    )

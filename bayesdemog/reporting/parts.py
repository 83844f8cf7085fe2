"""The pieces of a report: paragraphs, figures and tables."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

import pandas as pd
from markupsafe import escape
from matplotlib.figure import Figure
from PIL import Image

from bayesdemog._utils import display
from bayesdemog.errors import DataWarning, InputError

OPEN_ROWS, MOST_ROWS = 24, 1000
DPI = 110
BUDGET = 4_500_000  # bytes for all the parts, which keeps a page under 5 MB


class Part(NamedTuple):
    """A caption, alone or with a figure or a table. A long table starts folded."""

    caption: str
    image: str = ""
    width: int = 0
    header: tuple[str, ...] = ()
    rows: tuple[tuple[str, ...], ...] = ()
    numeric: tuple[bool, ...] = ()

    @property
    def folded(self) -> bool:
        return len(self.rows) > OPEN_ROWS

    @property
    def size(self) -> int:
        """At most how many bytes it takes in the page."""
        cells = [cell for row in (self.header, *self.rows) for cell in row]
        words = escape("".join([self.caption, self.caption, *cells])).encode()
        return len(self.image) + len(words) + 20 * len(cells) + 10 * len(self.rows) + 200


def figure(
    caption: str, plot: Callable[..., object], *arguments: object, **options: object
) -> Part:
    """A plot as an inline image. One that would be too large to read gives way to a sentence.

    The figure is not pyplot's, so a report opens no window and leaves nothing behind.
    """
    drawn, plain, small = Figure(), io.BytesIO(), io.BytesIO()
    try:
        plot(*arguments, **options, ax=drawn)
    except InputError as error:
        return Part(f"Not drawn: {caption[0].lower()}{caption[1:]} {error}")
    for note in drawn.texts:  # a page's reader has no arguments to give
        note.set_text(re.sub(r"\s*Choose\s+\w+\s+with\s+`where`\.", "", note.get_text()))
    drawn.savefig(plain, format="png", dpi=DPI, facecolor="white", pil_kwargs={"compress_level": 1})
    # A palette makes the file a third as large.
    image = Image.open(plain).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(small, "png")
    encoded = base64.b64encode(small.getvalue()).decode()
    return Part(caption, f"data:image/png;base64,{encoded}", image.width)


def table(caption: str, frame: pd.DataFrame, most: int = MOST_ROWS) -> Part:
    """The first ``most`` rows of a frame as text, without its empty columns."""
    shown = frame[:most].drop(columns=["mean", "sd"] if "median" in frame else [], errors="ignore")
    words = display.as_strings(shown)
    used = [name for name in words if (words[name] != "").any()]
    if len(shown) < len(frame):
        caption += f" These are the first {len(shown):,} of {len(frame):,} rows."
    numeric = tuple(shown[name].dtype.kind in "iuf" for name in used)
    rows = tuple(map(tuple, words[used].to_numpy()))
    return Part(caption, header=tuple(used), rows=rows, numeric=numeric)


def with_warnings(parts: Iterable[Part]) -> list[Part]:
    """The parts, after a paragraph for each warning that making them raises."""
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        made = list(parts)
    notes = dict.fromkeys(str(each.message) for each in caught if each.category is DataWarning)
    return [*map(Part, notes), *made] if made else []


def within_budget(sections: dict[str, list[Part]]) -> dict[str, list[Part]]:
    """The sections, in which the largest parts give way to a sentence until the rest fit."""
    sizes = {(title, k): part.size for title in sections for k, part in enumerate(sections[title])}
    kept, total = {title: list(parts) for title, parts in sections.items()}, sum(sizes.values())
    for title, k in sorted(sizes, key=sizes.__getitem__, reverse=True):
        if total <= BUDGET:
            break
        caption = kept[title][k].caption
        kept[title][k] = Part(f"Left out to keep this page small: {caption}")
        total += kept[title][k].size - sizes[title, k]
    return kept

"""The pieces of a report: paragraphs, figures and tables."""

import base64
import io
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

from bayesdemog._utils import display
from bayesdemog.errors import InputError

OPEN_ROWS, MOST_ROWS = 24, 1000
DPI = 110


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

"""What the plots share: colours, number formats, and a grid of panels with one legend."""

import textwrap
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import wraps
from typing import Any, TypeAlias, TypeVar, cast

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

from bayesdemog.errors import InputError, plural, warn
from bayesdemog.plots.fonts import add_fallback_fonts

# Okabe and Ito's colours stay distinct for colour-blind readers. Dashes tell them apart in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
DASHES = ("-", "--", "-.", ":", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)), (0, (1, 3)), (0, (8, 3)))
GREY = "#999999"
WIDTH, MOST_PANELS, LOG_RANGE = 9.6, 64, 20
STEPS = (1, 2, 5, 10)
_STYLE: Any = {
    "text.parse_math": False,  # a state may be called "$x$"
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#ebebeb",
    "legend.frameon": False,
}

Target: TypeAlias = Axes | Sequence[Axes] | Figure | None
# One Axes, or an array of them. The data decide which, so a union would only burden the caller.
Drawn: TypeAlias = Any
Function = TypeVar("Function", bound=Callable[..., Any])


def styled(function: Function) -> Function:
    """Run a plot under our style, and leave the user's own settings as they were.

    A label in a script that the user's fonts lack gets any installed font that has it.
    """

    @wraps(function)
    def wrapper(*arguments: Any, **options: Any) -> Any:
        with mpl.rc_context(_STYLE):
            drawn = function(*arguments, **options)
            add_fallback_fonts(np.ravel(drawn)[0].figure)
        return drawn

    return cast(Function, wrapper)


def _extreme(value: float) -> bool:
    return abs(value) >= 1e10 or 0 < abs(value) < 1e-6


def number(value: float, powers: bool = False) -> str:
    """A tick's label: with commas, or as a power of ten if it is extreme or ``powers`` is set."""
    if value and (powers or _extreme(value)):
        digits, power = f"{value:.2e}".split("e")
        return f"{float(digits):g}e{int(power)}".replace("-", "−")
    return f"{float(f'{value:.10g}'):,.8f}".rstrip("0").rstrip(".").replace("-", "−")


class Numbers(Formatter):
    """Plain numbers, or powers of ten all along an axis on which any label needs one."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return number(x)

    def format_ticks(self, values: list[float]) -> list[str]:
        low, high = sorted(cast(Any, self.axis).get_view_interval())
        powers = any(_extreme(value) for value in values if low <= value <= high)
        return [number(value, powers) for value in values]


def scale(axes: Axes, side: str, log: bool = False, dates: bool = False) -> None:
    """Set an axis's scale, with labels that are plain numbers. Call it after drawing."""
    axis = getattr(axes, f"{side}axis")
    if log:
        getattr(axes, f"set_{side}scale")("log")
        low, high = sorted(axis.get_view_interval())
        subs = (1, 2, 5) if high < 100 * low else (1,)
        axis.set_major_locator(
            LogLocator(subs=subs, numticks=6) if high > 5 * low else MaxNLocator(4, steps=STEPS)
        )
        axis.set_minor_formatter(NullFormatter())
    else:
        axis.set_major_locator(MaxNLocator(5 if dates else "auto", steps=STEPS, integer=dates))
    axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:.10g}") if dates else Numbers())


def scaled(unit: str, log: bool) -> str:
    """An axis's label, which says if the scale is logarithmic."""
    return f"{unit} (log scale)".strip() if log else unit


def wants_log(lower: ArrayLike, upper: ArrayLike) -> bool:
    """Whether positive values spread so far that a plain scale would hide the small ones."""
    low, high = np.asarray(lower, dtype=float), np.asarray(upper, dtype=float)
    least = np.min(low, where=low > 0, initial=np.inf)
    return bool(not (low < 0).any() and np.nanmax(high, initial=0) > LOG_RANGE * least)


def name_ticks(
    axes: Axes, side: str, names: Collection[str], most: int | None = None, **options: object
) -> None:
    """Put names, as plain text, at 0, 1, 2 and so on, or ``most`` of them at even steps."""
    step = -(-len(names) // most) if most else 1
    places, shown = range(0, len(names), step), list(names)[::step]
    getattr(axes, f"set_{side}ticks")(places, shown, parse_math=False, **options)


class Panels:
    """Axes in a grid, one for each title: the caller's own, or new ones in a figure.

    ``height`` is that of a row in inches, and ``across`` is the most panels in a row.
    """

    def __init__(
        self, ax: Target, titles: Sequence[str], height: float | None = None, across: int = 5
    ) -> None:
        count = len(titles)
        if count > MOST_PANELS:
            raise InputError(f"This would take {count:,} panels. Choose fewer with `where`.")
        self.columns = min(
            across, count if count < 4 else 2 if count == 4 else 3 + (count > 9) + (count > 20)
        )
        rows = -(-count // self.columns)
        self._owns_figure = ax is None or isinstance(ax, Figure)
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.figure()
        if isinstance(ax, Figure):
            height = height or (3.6, 3.0, 2.4, 1.9, 1.55)[self.columns - 1]
            ax.set_size_inches(WIDTH if count > 1 else 7.2, rows * height + 0.4)
            ax.set_layout_engine("constrained")
            self.axes = [ax.add_subplot(rows, self.columns, k + 1) for k in range(count)]
        else:
            self.axes = list(np.ravel(np.array(ax, dtype=object)))
            if len(self.axes) != count:
                raise InputError(
                    f"This takes {plural(count, 'panel')}, but `ax` has {len(self.axes)}."
                )
        self.figure = cast(Figure, self.axes[0].figure)
        for axes, title in zip(self.axes, titles, strict=True):
            axes.set_title(textwrap.fill(title, 110 // self.columns), parse_math=False)
            axes.tick_params(labelsize=8 if self.columns < 5 else 7)

    def finish(
        self,
        x: str | Sequence[str],
        y: str | Sequence[str],
        legend: Mapping[str, Artist] | None = None,
        notes: Sequence[str] = (),
    ) -> Drawn:
        """Label the outer axes, and put one legend above the panels and any notes below.

        ``x`` and ``y`` are one label, or one for each panel.
        """
        if notes and self._owns_figure:
            width = int(self.figure.get_figwidth() * 15)
            self.figure.supxlabel(textwrap.fill(" ".join(notes), width), size=8, color="#444444")
        elif notes:
            warn(" ".join(notes))
        units = [y] * len(self.axes) if isinstance(y, str) else y
        for k, (axes, unit) in enumerate(zip(self.axes, units, strict=True)):
            if not (self._owns_figure and isinstance(x, str)) or k + self.columns >= len(self.axes):
                axes.set_xlabel(x if isinstance(x, str) else x[k])
            if not self._owns_figure or k % self.columns == 0 or unit != units[k - 1]:
                label = textwrap.fill(
                    unit, 50 if self.columns < 3 else 24 if self.columns < 5 else 18
                )
                axes.set_ylabel(label.replace(" (log\nscale)", "\n(log scale)"))
        if legend:
            # matplotlib leaves out a label that starts with an underscore.
            names = [f" {name}" if name.startswith("_") else name for name in legend]
            if self._owns_figure:
                room = self.figure.get_figwidth() * 13 // (max(map(len, names)) + 8)
                columns = int(np.clip(room, 1, len(names)))
                self.figure.legend(
                    legend.values(), names, loc="outside upper center", ncols=columns
                )
            else:
                self.axes[0].legend(legend.values(), names)
        return self.axes[0] if len(self.axes) == 1 else np.array(self.axes, dtype=object)

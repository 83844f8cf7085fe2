"""Progress on standard error: bars for the chains, and for any other step that proves to be long.

A step shows nothing until it has run for ``DELAY`` seconds. Steps nest, and one inside a step that
is not shown is not shown either, so only the outermost needs to know what the user asked for.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

Item = TypeVar("Item")

DELAY = 2.0


class _Running(threading.local):
    """For each step that a thread is in, outermost first, its bars, or None if it is not shown."""

    def __init__(self) -> None:
        self.steps: list[Progress | None] = []


_running, _announced = _Running(), set[str]()


def progress_bars(shown: bool, **options: Any) -> "Progress":
    """Bars that are drawn at once, as the chains' are."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = *Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn()
    return Progress(*columns, console=Console(stderr=True), disable=not shown, **options)


@contextmanager
def step(
    description: str, total: float | None = None, shown: bool = True
) -> Iterator[Callable[..., None]]:
    """A step of any length. Call what it yields with each amount that is done, by default one.

    >>> with step("Adding up", total=2, shown=False) as advance:
    ...     advance()
    """
    steps = _running.steps
    outermost = not steps
    bars = None if not shown else _step_bars() if outermost else steps[-1]
    steps.append(bars)
    try:
        if bars is None:
            yield lambda amount=1: None
        else:
            with _task(bars, description, total, outermost) as task:
                yield lambda amount=1: bars.advance(task, amount)
    finally:
        steps.remove(bars)


def announce(sentence: str) -> None:
    """Print a line once in a process, unless the step that is running is not shown."""
    bars = _running.steps[-1] if _running.steps else None
    if bars is not None and sentence not in _announced:
        _announced.add(sentence)
        bars.console.print(sentence, markup=False, highlight=False, soft_wrap=True)


def tracked(
    items: Iterable[Item], description: str, total: int | None = None, shown: bool = True
) -> Iterator[Item]:
    """The same items, as a :func:`step` that advances with each.

    >>> sum(tracked(range(4), "Adding up"))
    6
    """
    if total is None and isinstance(items, Sized):
        total = len(items)
    with step(description, total, shown) as advance:
        for item in items:
            yield item
            advance()


def _step_bars() -> "Progress":
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    return Progress(
        *Progress.get_default_columns()[:3],
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    )


@contextmanager
def _task(
    bars: "Progress", description: str, total: float | None, outermost: bool
) -> Iterator["TaskID"]:
    """A bar that appears after the delay. A log, which cannot be redrawn, gets one line."""
    task = bars.add_task(description, total=total, visible=False)

    def appear() -> None:
        if bars.console.is_terminal:
            bars.update(task, visible=True)
            bars.start()
        else:
            bars.console.file.write(f"{'' if outermost else '  '}{description} ...\n")
            bars.console.file.flush()

    timer = threading.Timer(DELAY, appear)
    timer.daemon = True
    timer.start()
    try:
        yield task
    finally:
        timer.cancel()
        timer.join()
        bars.remove_task(task)
        if outermost and bars.live.is_started:
            bars.stop()

"""How far the sources are from balance, and whether a slip in their dates would explain it.

The error of closure is the change in the counted population, less the counted components.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError, listing
from bayesdemog.kinds.account.checks.counted import Groups, area_column, trusted
from bayesdemog.kinds.account.structure.measure import Measurement, measurable
from bayesdemog.kinds.account.structure.network import Network

MOST_PERIODS, MOST_AREAS = 12, 6  # that are listed
OLD = 60  # from this age, deaths far outnumber migrants
# A shift must cut the squared errors by this factor, with so small a chance that luck would.
FAR_BETTER, LUCK = 3.0, 0.001
FEWEST_DATES = 4


class Closure(NamedTuple):
    """Arrays over (area, span), where a span runs between two dates with a population count."""

    error: np.ndarray  # NaN where the area's population is not counted at both
    people: np.ndarray  # at the span's start
    missing: dict[str, np.ndarray]  # by component: where it is not wholly counted


def _components(network: Network, column: str | None) -> list[str]:
    """Those that can change the population of a column's levels."""
    names = measurable(network)[1:]
    return [name for name in names if name != "moves" or column == "state"]


def closure(
    network: Network, measurements: Sequence[Measurement], column: str | None, dates: np.ndarray
) -> Closure:
    """For the levels of a column, or for everyone, between the ``dates`` that are marked."""
    place = dates.cumsum() - 1
    stocks = Groups(network, column, np.where(dates, place, -1))
    people = stocks.population(trusted(measurements, "population"))[:, 0]
    groups = Groups(network, column, np.where(place < place[-1], place, -1)[:-1])
    error, missing = np.diff(people), {}
    for name in _components(network, column):
        gain = groups.gain(trusted(measurements, name), name)[:, 0]
        error, missing[name] = error - np.nan_to_num(gain), np.isnan(gain)
    return Closure(error, people[:, :-1], missing)


def describe(network: Network, measurements: Sequence[Measurement]) -> Iterator[str]:
    """Lines for ``bayesdemog check``."""
    shape, column = network.shape, area_column(network.shape)
    every = Groups(network, None, np.arange(shape.periods + 1))
    dates = np.isfinite(every.population(trusted(measurements, "population")).ravel())
    if dates.sum() < 2:
        yield "no error of closure, since the whole population is not counted at two of its dates"
        return
    times = [text(date) for date in shape.dates[dates]]
    spans = [f"{start}–{end}" for start, end in pairwise(times)]
    whole = closure(network, measurements, None, dates)
    areas = closure(network, measurements, column, dates) if column else whole
    yield "error of closure (the change in the counted population, less the counted components)"
    yield from _uncounted(whole, "")
    told = [name for name, lacking in whole.missing.items() if lacking.all()]
    shown = np.sort(np.argsort(-np.abs(whole.error[0]), kind="stable")[:MOST_PERIODS])
    if not whole.error.round().any():
        yield "  by period: none"
    else:
        some = f", the largest {len(shown)} of {len(spans)}" * (len(shown) < len(spans))
        yield f"  by period{some}:"
        parts = [f"{spans[k]} {_size(whole.error[0, k], whole.people[0, k])}" for k in shown]
        yield from (f"    {'; '.join(parts[k : k + 3])}" for k in range(0, len(parts), 3))
    if column and np.isfinite(areas.error).any():
        yield from _by_area(areas, column, shape.people[column], spans)
        rest = {
            name: lacking
            for name, lacking in areas.missing.items()
            if name not in told and (lacking != whole.missing.get(name, False)).any()
        }
        yield from (f"  {line}" for line in _uncounted(areas._replace(missing=rest), column))


def _uncounted(found: Closure, column: str) -> Iterator[str]:
    """Which components are part of the error."""
    never = [name for name, lacking in found.missing.items() if lacking.all()]
    at_times = [k for k, lacking in found.missing.items() if lacking.any() and k not in never]
    by = f" by {column}" * bool(column)
    if never:
        yield f"  it includes {listing(never)}, which no source counts in full{by}"
    if at_times:
        yield f"  it includes {listing(at_times)} where no source counts that in full{by}"


def _by_area(found: Closure, column: str, names: np.ndarray, spans: list[str]) -> Iterator[str]:
    """The areas with the largest errors for their size, and the largest in any one span."""
    error, known = np.nan_to_num(found.error).round(), np.isfinite(found.error)
    if not error.any():
        yield f"  by {column}: none"
        return
    people = np.nan_to_num(found.people)
    first, total = people[np.arange(len(names)), known.argmax(axis=1)], error.sum(axis=1)
    share = np.abs(total) / first.clip(1)
    order = [k for k in np.argsort(-share, kind="stable") if known[k].any()]
    yield (
        f"  by {column}, over all the periods: {100 * np.median(share[order]):.2g}% in the "
        f"median of {len(order):,}{', and most in' * bool(total.any())}"
    )
    parts = [f'"{names[k]}" {_size(total[k], first[k])}' for k in order[:MOST_AREAS] if total[k]]
    yield from (f"    {'; '.join(parts[k : k + 2])}" for k in range(0, len(parts), 2))
    if len(spans) > 1:
        k, t = np.unravel_index(np.argmax(np.abs(error) / people.clip(1)), error.shape)
        size = _size(error[k, t], people[k, t])
        yield f'    in one period, most in "{names[k]}", {spans[t]} {size}'


def _size(error: float, people: float) -> str:
    return f"{round(error):+,} ({100 * error / max(people, 1):+.2f}%)"


def shift_doubts(network: Network, measurements: Sequence[Measurement]) -> Iterator[str]:
    """A message for each population source that would fit far better a period later or earlier."""
    stocks = [
        each
        for each in measurements
        if each.source._at_dates and each.whole and each.labels["time"].nunique() >= FEWEST_DATES
    ]
    evidence, column = cache(partial(_Evidence, network, measurements)), area_column(network.shape)
    for stock in stocks:
        pairs = evidence(column if column in stock.labels else None).pairs(stock)
        for step in (1, -1):
            scores = {what: _improvement(*pair, step) for what, pair in pairs.items()}
            better = {
                what: ratio
                for what, (ratio, luck) in scores.items()
                if ratio > FAR_BETTER and luck < LUCK
            }
            if better and min(ratio for ratio, _ in scores.values()) > 1 / FAR_BETTER:
                yield _shift_message(stock, step * network.shape.length, better)
                break


@contextmanager
def explained_by(doubts: Sequence[str]) -> Iterator[None]:
    """A slip in the dates can make exact sources contradict each other, so an error tells it."""
    try:
        yield
    except InputError as error:
        raise InputError("\n".join([*doubts, str(error)])) from None


class _Evidence:
    """The counted flows that a population source can be held against, over (area, period).

    Where migration is not counted it can hide a slip in the totals, but seldom among infants or
    the old.
    """

    def __init__(
        self, network: Network, measurements: Sequence[Measurement], column: str | None
    ) -> None:
        shape, self.network = network.shape, network
        self.column, periods = column, np.arange(shape.periods)
        self.old = int(np.searchsorted(shape.age_breaks, OLD))
        self.flows: dict[str, np.ndarray] = {}
        groupings = {"the totals": Groups(network, self.column, periods)}
        if 1 < self.old < shape.ages - 1:
            bands = 1 * (np.arange(shape.ages) >= self.old)
            groupings[f"the cohorts over {OLD}"] = Groups(network, self.column, periods, bands)
        for name in _components(network, self.column):
            sources = trusted(measurements, name)
            for what, groups in groupings.items() if sources else ():
                gain = groups.gain(sources, name)[:, -1]
                if name == "births" and what == "the totals" and shape.ages > 1:
                    self.flows["births against infants"] = gain
                # A component serves an area only if it is counted there in most periods.
                gain = np.where(np.isnan(gain).mean(axis=1, keepdims=True) > 0.5, 0, gain)
                self.flows[what] = self.flows.get(what, 0) + gain

    def pairs(self, stock: Measurement) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each kind of evidence: what the source says that the flows were, and their count."""
        shape, dates = self.network.shape, np.arange(self.network.shape.periods + 1)

        def people(bands: np.ndarray | int) -> np.ndarray:
            return Groups(self.network, self.column, dates, bands).population([stock])

        implied, ages = {"the totals": np.diff(people(0)[:, 0])}, np.arange(shape.ages)
        if shape.ages > 1:
            bands = people(np.searchsorted([1, self.old, self.old + 1], ages, "right"))
            implied["births against infants"] = bands[:, 0, 1:]
            if bands.shape[1] == 4:
                implied[f"the cohorts over {OLD}"] = bands[:, 3, 1:] - bands[:, 2:, :-1].sum(axis=1)
        return {what: (implied[what], flows) for what, flows in self.flows.items()}


def _improvement(implied: np.ndarray, counted: np.ndarray, step: int) -> tuple[float, float]:
    """The factor by which a shift cuts the squared errors, and the chance of that by luck.

    Each area's mean error is taken out, since that may be migration, and each area has one vote.
    The chance is from an F test. Areas share their shocks, so they count as their square root.
    """
    periods = np.arange(max(-step, 0), implied.shape[1] - max(step, 0))
    errors = np.array([implied[:, periods] - counted[:, periods + k] for k in (0, step)])
    known = np.isfinite(errors).all(axis=0)
    errors, known = errors[:, known.sum(axis=1) > 1], known[known.sum(axis=1) > 1]
    if not len(known):
        return 1.0, 1.0
    errors, sizes = np.where(known, errors, 0), known.sum(axis=1)
    # Counts are whole, so an error of one person means little.
    squares = (errors**2).sum(axis=2) - errors.sum(axis=2) ** 2 / sizes + sizes
    now, shifted = (squares / squares.sum(axis=0)).sum(axis=1)
    freedom = (sizes - 1).sum() / np.sqrt(len(sizes))
    return now / shifted, fdtrc(freedom, freedom, now / shifted)


def _shift_message(stock: Measurement, shift: float, better: dict[str, float]) -> str:
    what = max(better, key=better.__getitem__)
    when = "a year" if abs(shift) == 1 else f"{text(abs(shift))} years"
    message = (
        f"{stock.table.name}: these populations would fit the flows far better {when} "
        f"{'later' if shift > 0 else 'earlier'}. In {what}, the errors of closure would vary "
        f"{np.sqrt(better[what]):,.1f} times less. "
    )
    advice = f'give source "{stock.name}" shift = {text(shift)}.'
    if shift < 0:
        return f"{message}A flow's time is the start of its period. If that is so here, {advice}"
    return (
        f"{message}If they are counts at the end of their year, such as 31 December, {advice} If "
        f"instead the flows are named by their period's end, give those shift = {text(-shift)}."
    )

"""Cutting stays out of visits, on the assumption that a gap hides no return."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayesdemog._utils.spec import labels
from bayesdemog.errors import InputError, plural, suggest, warn
from bayesdemog.kinds.durations.spells import BOUNDS
from bayesdemog.kinds.histories.times import write_times
from bayesdemog.kinds.histories.visits import Visits
from bayesdemog.tables.table import Table


def cut_stays(
    visits: Visits,
    sets: Mapping[str, Sequence[str]],
    stays: Sequence[str],
    from_first: bool,
    through: Mapping[str, Sequence[str]],
    censor: Sequence[str],
) -> Table:
    """A table with a row for each stay, and the covariates of the first visit in it.

    A stay is a run of visits in one of the states ``stays``. It starts in the gap before the run
    and ends in the gap after. A visit whose set includes such a state is passed over. The other
    arguments are those of ``Durations``.
    """
    present = set(visits.state)
    routes = [*through, *(name for ends in through.values() for name in labels("through", ends))]
    for key, names in (("state", stays), ("censor", censor), ("through", routes)):
        for name in set(names) - present:
            raise InputError(f'{key}: nobody is ever in "{name}". {suggest(name, sorted(present))}')
    if through and len(stays) > 1:
        raise InputError("`through` needs a single `state`.")
    vague = [name for name, members in sets.items() if set(labels(name, members)) & set(stays)]
    informative = ~np.isin(visits.state, vague)
    at_first, visits = visits.first[informative], visits.keep(informative)
    state, time, entry = visits.state, visits.time, visits.entry

    fresh = visits.first | entry | (state != np.roll(state, 1))
    first, last = np.flatnonzero(fresh), np.flatnonzero(np.roll(fresh, -1))
    wanted = np.isin(state[first], stays)
    open_already = visits.first[first] & ~entry[first] & ~(at_first[first] & from_first)
    lost = int((wanted & open_already).sum())
    first, last = first[wanted & ~open_already], last[wanted & ~open_already]
    start = np.where(entry[first] | visits.first[first], time[first], time[first - 1])
    bounds = [np.array([start, time[first], *_ends(visits, last, censor)])]

    gaps, passed = visits.opening, np.zeros(len(visits.opening), dtype=bool)
    for origin, destinations in through.items():
        passed |= (state[gaps] == origin) & np.isin(
            state[gaps + 1], labels("through", destinations)
        )
    gaps = gaps[passed]
    bounds.append(np.array([time[gaps], time[gaps + 1], *_ends(visits, gaps, ())]))

    advice = "If the first row marks the start of such a stay, say from_first=True."
    cause = f"{plural(lost, 'stay')} had begun before the first visit, so the start is not known"
    source = np.append(first, gaps)
    if len(source) == 0:
        raise InputError(f"{visits.table.name}: no stay is left, as {cause}. {advice}")
    if lost:
        warn(f"{visits.table.name}: {cause}. They are left out. {advice}")
    if not through and (start < time[first]).any():
        warn(
            f"{visits.table.name}: a stay that starts and ends between two visits is missed, so "
            "stays will seem too long. Where the visits imply such a stay, say so with `through`."
        )
    order = np.argsort(source, kind="stable")
    frame = visits.table.frame.iloc[visits.row[source[order]]]
    frame = frame.drop(columns=["time", "state"], errors="ignore")
    for name, values in zip(BOUNDS, np.hstack(bounds)[:, order], strict=True):
        frame[name] = write_times(values, visits.dated)
    if len(stays) > 1:
        frame["stay"] = state[source[order]]
    return replace(visits.table, frame=frame)


def _ends(visits: Visits, last: np.ndarray, censor: Sequence[str]) -> list[np.ndarray]:
    """The interval in which a stay ends, given the last visit before it does."""
    after = np.where(visits.last[last], last, last + 1)
    censored = visits.last[last] | np.isin(visits.state[after], censor)
    changed = visits.entry[after] & (visits.state[after] != visits.state[last])
    exact = np.where(censored, visits.complete[after], changed)
    return [
        visits.time[np.where(exact, after, last)],
        np.where(censored, np.nan, visits.time[after]),
    ]

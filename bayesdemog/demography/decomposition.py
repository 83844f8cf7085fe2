"""A gap in expectancy between two groups, split by move and by age.

With l(x) the row vector of survivors in group A, and e(x) the column of expectancies by state in
group B, the gap is exactly

    (l_A(0) − l_B(0))·e(0) + ∫ l(x)·(Q_A(x) − Q_B(x))·e(x) dx.

So a higher rate from i to j at age x counts for those at risk of it, lᵢ(x), times what the move is
worth, eⱼ(x) − eᵢ(x). That is Pollard's (1982) formula for several states. The result is the mean of
this and of the same with the groups exchanged, so it depends on no order of the moves or the ages.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text
from bayesdemog.ctmc.exponential import exponential
from bayesdemog.demography.course import Course
from bayesdemog.demography.hidden_cohort import HiddenCohort
from bayesdemog.demography.life_table import life_table
from bayesdemog.demography.multistate import LifeTableCohort
from bayesdemog.demography.scenario import At, RateSource
from bayesdemog.demography.schedule import Where
from bayesdemog.demography.starts import Radix, Start
from bayesdemog.errors import InputError, choice, suggest
from bayesdemog.posterior.quantities.quantity import Quantity, column, crossed
from bayesdemog.tables.table import as_text, group_codes

START = "(start)"  # in place of a move's origin and destination


def decompose(
    source: RateSource,
    column: str,
    against: str | float | None = None,
    *,
    start: Start = None,
    ages: float | Sequence[float] | None = None,
    to: float | None = None,
    born: float | Sequence[float] | None = None,
    emigration: bool | None = None,
    at: At = None,
    where: Where = None,
    new_stay: bool | None = None,
) -> Quantity:
    """Decompose a difference in life or state expectancy between groups, by move and by age.

    A row is the part of the difference from the reference group, in the years lived in ``state``,
    that is due to the rate from ``origin`` to ``destination`` in the group that starts at ``age``.
    If the groups start in different states, the move "(start)" has the part that is due to that. In
    every draw the parts add up to the difference at the first age, which
    ``sum("age", "origin", "destination")`` therefore gives.

    Parameters
    ----------
    source, start, ages, to, born, emigration, at, where, new_stay
        As for :func:`life_table`.
    column, against
        The column of the groups, such as "sex" or "time", and its reference level: by default, the
        first.

    Examples
    --------
    >>> import pandas as pd
    >>> deaths = pd.DataFrame({"sex": ["female", "male"], "age": "0-49", "rate": [0.001, 0.002]})
    >>> deaths = pd.concat([deaths, deaths.assign(age="50+", rate=[0.03, 0.04])])
    >>> decompose(deaths, "sex", "male").table()[["sex", "against", "age", "value"]].round(2)
          sex against  age  value
    0  female    male    0   2.54
    1  female    male   50   7.73
    """
    options: dict[str, Any] = {"start": start, "ages": ages, "to": to, "born": born}
    life = life_table(
        source, **options, emigration=emigration, at=at, where=where, new_stay=new_stay
    )
    life._warn_if_truncated("an expectancy counts")
    schedule, groups, courses = life._schedule, life._groups, life._courses
    levels = as_text(
        groups[choice("The column", column, groups.columns.drop("start", errors="ignore"))]
    )
    known = list(dict.fromkeys(levels))
    if (against := known[0] if against is None else text(against)) not in known:
        raise InputError(f'against: no {column} is "{against}". {suggest(against, known)}')
    family = group_codes(groups.drop(columns=column))
    reference = dict(zip(family[levels == against], np.flatnonzero(levels == against), strict=True))
    compared = [k for k in np.flatnonzero(levels != against) if family[k] in reference]
    if not compared:
        raise InputError(
            f'There is no other {column} to set against "{against}". For a covariate, give its '
            "values in `at`."
        )

    moves = pd.DataFrame(schedule.pairs)[["origin", "destination"]]
    differ = life._people._prevalence is not None or bool(
        schedule.memory and schedule.memory.since is not None
    )
    parts = []
    for k in compared:
        pair = courses[k], courses[reference[family[k]]]
        if not np.array_equal(pair[0].ages, pair[1].ages):
            raise InputError("The groups' rates cover different ages. Give `ages` and `to`.")
        rows = _rows(pair[0].ages, moves, schedule.names, differ)
        parts.append((rows, partial(_parts, life._people, *pair, differ)))
    labels = groups.iloc[compared].copy()
    labels.insert(
        labels.columns.get_loc(column) + 1,
        "against",
        groups[column].iloc[int((levels == against).argmax())],
    )
    joined = schedule.joined(labels, parts)
    quantity = schedule.quantity(f"gap in expectancy by {column}", f"{schedule.unit}s", *joined)
    quantity._breaks["age"] = np.unique(np.concatenate([course.ages for course in courses]))
    return quantity._of_groups(groups)


def _rows(ages: np.ndarray, moves: pd.DataFrame, names: Sequence[str], start: bool) -> pd.DataFrame:
    rows = crossed(column("age", ages[:-1]), moves, column("state", names))
    first = rows.iloc[: len(names) * start].assign(origin=START, destination=START)
    return pd.concat([first, rows], ignore_index=True)


def _parts(people: Radix, one: Course, other: Course, with_start: bool) -> np.ndarray:
    """Over (chain, draw, row)."""
    rows, fine = one.ages, [each.with_ages([*one.edges, *other.edges]) for each in (one, other)]
    starts, marks = [people(course) for course in fine], np.searchsorted(fine[0].edges, rows[:-1])

    def compute(batch: slice) -> np.ndarray:
        a, b = (
            course.cohort(start, course.surface.values(batch), batch)
            for course, start in zip(fine, starts, strict=True)
        )
        at_start, by_piece = _split(a, b)
        by_row = np.add.reduceat(by_piece, marks, axis=1).reshape(len(by_piece), -1)
        return np.hstack([at_start, by_row]) if with_start else by_row

    return one.surface.schedule.gather(8 * fine[0].width, compute)


def _split(a: LifeTableCohort, b: LifeTableCohort) -> tuple[np.ndarray, np.ndarray]:
    """The start's part, over (draw, state), and the others, over (draw, piece, move, state)."""
    change, seen, classes = a.rates - b.rates, np.eye(a.size), 1
    maps = np.eye(change.shape[-1])[None, None]
    if isinstance(a, HiddenCohort) and isinstance(b, HiddenCohort):
        seen, classes, maps = a.mixture.seen, a.mixture.chain.classes, a.mixture.maps
        a, b = a.inner, b.inner
    worth = (_worth(a, b, seen) + _worth(b, a, seen)) / 2
    worth = worth.reshape(len(change), classes, *worth.shape[1:])
    by_piece = (maps[:, :, None] @ worth).sum(axis=1) * change[..., None]
    ahead = (a.expectancies[:, 0] + b.expectancies[:, 0]) @ seen / 2
    at_start = ((a.start - b.start)[..., None] * ahead).sum(axis=1)
    return at_start.reshape(len(change), classes, -1).sum(axis=1), by_piece


def _worth(living: LifeTableCohort, valued: LifeTableCohort, seen: np.ndarray) -> np.ndarray:
    """∫ lᵢ(x)·(eⱼ(x) − eᵢ(x)) dx, over (draw, piece, move i → j, state whose years are counted).

    ∫ e(x)·l(x) dx is a corner of the exponential of a block matrix (Van Loan 1978). In an open age
    group e is constant, so it is e times the years that are lived.
    """
    size, widths = living.size, np.diff(living.edges)
    ahead = valued.expectancies @ seen
    at_end = np.concatenate([ahead[:, 1:], np.zeros(ahead[:, :1].shape)], axis=1)
    # Over (draw, piece, state): e gains a last entry of one, through which the years add up.
    blocks = np.zeros((*ahead.shape[:2], seen.shape[1], 2 * size + 1, 2 * size + 1))
    blocks[..., :size, :size], blocks[..., :size, size] = valued._q[:, :, None], seen.T
    blocks[..., size + 1 :, size + 1 :] = living._q[:, :, None]
    ends = np.pad(at_end.swapaxes(-1, -2), ((0, 0), (0, 0), (0, 0), (0, 1)), constant_values=1)
    blocks[..., : size + 1, size + 1 :] = ends[..., None] * living.survivors[:, :-1, None, None]
    products = exponential(blocks, np.nan_to_num(widths, posinf=0)[:, None])[..., :size, size + 1 :]
    if np.isinf(widths[-1]):
        products[:, -1] = np.einsum("djs,di->dsji", ahead[:, -1], living.person_years[:, -1])
    inside = living.destination < size
    gained = products[..., living.destination * inside, living.origin] * inside
    return (gained - products[..., living.origin, living.origin]).swapaxes(-1, -2)

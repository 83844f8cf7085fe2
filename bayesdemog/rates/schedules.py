"""The mean and the components of an ``SVD`` term's schedules, on the model's ages.

Each schedule's log rates lose the mean schedule of their group, and then their own mean over age,
which the term's level stands for. If what is left of n schedules in g groups is U·diag(s)·Vᵀ, the
components are the first columns of V·diag(s)/√(n − g). Among the schedules, their weights then
have a variance of one.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from bayesdemog.errors import InputError, listing, plural, suggest
from bayesdemog.rates.grid import AXES, ROUNDING
from bayesdemog.rates.layout import Layout
from bayesdemog.rates.rates import YEARS
from bayesdemog.rates.terms import SVD
from bayesdemog.tables.labels import age_label, parse_age
from bayesdemog.tables.table import group_codes
from bayesdemog.tables.words import fold, is_female, is_sex

MOST_YEARS_LEFT = 10  # that those in an open age group are taken to have


class Decomposition(NamedTuple):
    mean: np.ndarray  # over the term's `by`, and age
    components: np.ndarray  # over (age, component). Each sums to zero


def decomposed(layout: Layout) -> Decomposition:
    term = layout.term
    assert isinstance(term, SVD)
    logs = np.log(on_ages(layout, term))
    group, of_level = _groups(layout, term)
    means = pd.DataFrame(logs).groupby(group).mean().to_numpy()
    rest = logs - means[group]
    _, sizes, vectors = np.linalg.svd(rest - rest.mean(axis=1, keepdims=True), full_matrices=False)
    if (found := int((sizes > 1e-8).sum())) < term.rank:
        raise InputError(
            f"rank is {term.rank}, but over {plural(logs.shape[1], 'age group')} its "
            f"{plural(len(logs), 'schedule')} have only {plural(found, 'component')}. Give a lower "
            "`rank`, or more schedules."
        )
    vectors = vectors[: term.rank].T
    signs = np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(term.rank)])
    spread = sizes[: term.rank] / np.sqrt(len(logs) - len(means))
    return Decomposition(means[of_level] - means[of_level].mean(), vectors * signs * spread)


def _groups(layout: Layout, term: SVD) -> tuple[np.ndarray, np.ndarray]:
    """The group of each schedule, and that of each combination of the levels of ``by``."""
    labels, shape = term._schedules.labels, layout.shape[1 : 1 + len(term.by)]
    places = np.indices(shape).reshape(len(shape), int(np.prod(shape)))
    keys = pd.DataFrame(index=range(len(labels) + places.shape[1]))
    for column, place in zip(term.by, places, strict=True):
        levels = layout.levels[column]
        header = "sex" if column not in labels and all(map(is_sex, levels)) else column
        if header in AXES or header not in labels:
            continue
        key = is_female if all(map(is_sex, [*levels, *labels[header]])) else fold
        theirs = [*map(key, labels[header])]
        for level in (level for level in levels if key(level) not in theirs):
            raise InputError(
                f'{term._table.name} has no schedule for {column} "{level}". '
                f"{suggest(level, labels[header].unique())}"
            )
        keys[column] = [*theirs, *map(key, levels[place])]
    group, wanted = np.split(group_codes(keys), [len(labels)])
    if wanted.max() > group.max():
        raise InputError(f"{term._table.name} lacks some combinations of {listing(keys)}.")
    return group, wanted.reshape(shape)


def on_ages(layout: Layout, term: SVD) -> np.ndarray:
    """The schedules' rates in the term's age groups, over (schedule, group).

    Both sets of groups are cut at each other's breaks. A part of a schedule's group has a log rate
    on the line between the groups' middles. The parts are then averaged by their widths or, for
    exits, by the years lived in the schedule's own life table.
    """
    (_, edges, rates), year = term._schedules, 1 / YEARS[layout.grid.unit]
    if isinstance(term.schedules, str):
        edges, rates = (edges * year).round(ROUNDING), rates / year
    lower, upper = _bounds(layout)
    if lower[0] < edges[0] or upper[-1] > edges[-1]:
        raise InputError(
            f"{term._table.name} covers the ages {age_label(edges[0], edges[-1])}, but the rates "
            f"have {age_label(lower[0], upper[-1])}. Keep the term to the former with `where`."
        )
    cuts = np.unique([*edges, *lower, *upper])
    if layout.exits and edges[0] == 0 and cuts[1] < edges[1]:
        raise InputError(
            f'{term._table.name} starts with the group "{age_label(*edges[:2])}", within which '
            "rates fall too steeply to be divided. Give finer schedules, or wider `ages`."
        )
    widths, group = np.diff(cuts), np.searchsorted(edges, cuts[:-1], side="right") - 1
    beyond = np.diff(edges[np.isfinite(edges)])[-1:].sum() / 2
    if layout.exits:
        beyond = min(1 / rates[:, -1].mean(), MOST_YEARS_LEFT * year)
    known, wanted = (
        ends[:-1] + np.nan_to_num(np.diff(ends) / 2, posinf=beyond) for ends in (edges, cuts)
    )
    parts, cut = rates[:, group], np.bincount(group)[group] > 1
    if cut.any() and len(known) > 1:
        line = scipy.interpolate.make_interp_spline(known, np.log(rates), k=1, axis=1)
        last = known[-1] if np.isinf(edges[-1]) and not layout.exits else np.inf
        parts[:, cut] = np.exp(line(wanted[cut].clip(max=last)))
    weights = np.broadcast_to(np.nan_to_num(widths, posinf=2 * beyond), parts.shape)
    if layout.exits:
        hazard = np.pad((parts * widths)[:, :-1].cumsum(axis=1), ((0, 0), (1, 0)))
        weights = np.exp(-hazard.clip(max=500)) * -np.expm1(-parts * widths) / parts
    inside = (cuts[:-1, None] >= lower) & (cuts[1:, None] <= upper)
    return (weights * parts) @ inside / (weights @ inside)


def _bounds(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Where each of the term's age groups starts and ends."""
    labels = layout.levels["age"]
    if "age" in layout.grid.breaks:
        edges, group = layout.grid.breaks["age"], pd.Index(layout.grid.labels("age"))
        return edges[group.get_indexer(labels)], edges[group.get_indexer(labels) + 1]
    for label in (label for label in labels if parse_age(label) is None):
        raise InputError(f'age "{label}" is not an age such as "7", "5-9" or "99+".')
    lower, upper = np.array([parse_age(label) for label in labels]).T
    return lower, upper

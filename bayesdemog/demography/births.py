"""Whose time a birth rate multiplies, by the rule of ``States(mothers=)``."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text
from bayesdemog.demography.schedule import Schedule, Surface
from bayesdemog.errors import InputError
from bayesdemog.posterior.quantities.quantity import age_bounds
from bayesdemog.states import MOTHER
from bayesdemog.tables.filters import age_range, matches
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.words import is_female, is_sex

SEX_RATIO = 1.05  # boys for each girl, in most populations


class Fertility(NamedTuple):
    """The rates at which one group's children are born to some mothers."""

    group: int
    surface: Surface
    states: np.ndarray  # each flow's state of birth
    mothers: np.ndarray  # weights of exposure, over (flow, mother's group, mother's state)


def bearing_ages(mothers: Mapping[str, object]) -> tuple[float, float]:
    """The exact ages between which women bear children."""
    if bounds := age_range(ages := mothers.get("age", "0+")):
        return bounds
    raise InputError(f'mothers: give the ages as one range, such as "15-49", not {ages!r}.')


def bearing_years(breaks: np.ndarray, mothers: Mapping[str, object]) -> np.ndarray:
    """How much of each age group is of childbearing age."""
    if bounds := age_range(ages := mothers.get("age", "0+")):
        return np.diff(breaks.clip(*bounds))
    groups = np.array(list(map(age_label, breaks, breaks[1:])), dtype=object)
    bearing = matches("age", groups, ages, key=lambda label: age_bounds(label)[0])
    return np.where(bearing, np.diff(breaks), 0)


def summed_over_ages(event: str, widths: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Σ n·f(x) over (draw, flow), from rates over (draw, age, flow)."""
    if np.isinf(widths[-1]) and rates[:, -1].any():
        raise InputError(
            f'"{event}" has no last age, so its total is infinite. Close the last age '
            'group, as in "45-49", or leave it out with `where`.'
        )
    return np.einsum("dkf,k->df", rates, np.where(np.isinf(widths), 0, widths))


def _shares(schedule: Schedule, children: pd.DataFrame) -> np.ndarray:
    """The part of the birth rates that goes to each group, by columns that those rates lack."""
    shares = np.ones(len(children))
    for name, labels in children.items():
        if schedule.children.get(name) == 1:
            if not all(map(is_sex, labels)):
                raise InputError(
                    f'The births are not counted by the child\'s "{name}", so they cannot be added '
                    'to this start. Fit births that are, or call the sexes "female" and "male".'
                )
            schedule.warn(
                f"The births are not counted by the child's {name}, so the projection takes "
                f"{100 * SEX_RATIO:g} boys to be born for every 100 girls."
            )
            shares *= np.where([*map(is_female, labels)], 1, SEX_RATIO) / (1 + SEX_RATIO)
        elif name not in schedule.children and labels.nunique() > 1:
            schedule.warn(
                f'The birth rates have no "{name}", so the children of each {name} are born at '
                f"the whole rate. If it is that of all children together, divide it by {name}."
            )
    return shares


def fertilities(
    schedule: Schedule, flows: np.ndarray, groups: pd.DataFrame, mothers: Mapping[str, object]
) -> Iterator[Fertility]:
    """The birth rates for each group of children, and the mothers whose exposure they multiply.

    A child is like its mother, except in a column that ``mothers`` or the rates name for her.
    """
    levels = {"state": np.array(schedule.names)[None, :]}
    levels |= {str(name): column.to_numpy()[:, None] for name, column in groups.items()}
    bearing = np.ones((len(groups), len(schedule.names)), dtype=bool)
    for name in set(mothers) - {"age"}:
        if name not in levels:
            raise InputError(f'Births depend on "{name}", so the start needs that column.')
        matched = matches(name, levels[name].ravel().astype(object), mothers[name], strict=True)
        bearing &= matched.reshape(levels[name].shape)

    known = schedule.groups(flows, period=False)
    unlabelled = [name for name in mothers if name in groups and name not in known]
    shares = _shares(schedule, groups[unlabelled])
    known = known[[name for name in known if name.startswith(MOTHER)]]
    kinds = known.drop_duplicates().to_dict("records") if known.shape[1] else [{}]
    homes = [schedule.flows[k].destination for k in flows]
    for group in range(len(groups)):
        child = {str(name): column.iloc[group] for name, column in groups.items()}
        for kind in kinds:
            chosen = np.repeat(bearing[None], len(flows), axis=0)
            for place, home in enumerate(homes):
                for name, level in {**child, "state": home}.items():
                    if MOTHER + name in kind or name not in mothers:
                        chosen[place] &= levels[name] == text(kind.get(MOTHER + name, level))
            if len(schedule.rows_of(flows, child | kind)):
                states = pd.Index(schedule.names).get_indexer(homes)
                yield Fertility(
                    group, Surface(schedule, flows, child | kind), states, chosen * shares[group]
                )

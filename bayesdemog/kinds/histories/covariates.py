"""Columns of the visits as standardised regressors: for mistakes, first states and outcomes."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog._utils.limits import within_memory
from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError, suggest
from bayesdemog.kinds.histories.visits import Visits, sorted_codes
from bayesdemog.tables.table import as_text


class Covariate(NamedTuple):
    """A column of numbers, with one regressor, or of labels, with one for each but the first."""

    column: str
    levels: tuple[str, ...] = ()
    centre: float = 0.0
    spread: float = 1.0
    binary: bool = False  # its numbers are 0 and 1, and are left as they are

    @property
    def names(self) -> list[str]:
        """Of its regressors."""
        labelled = [f"{self.column} {level} against {self.levels[0]}" for level in self.levels[1:]]
        return labelled if self.levels else [self.column]

    def regressors(self, values: np.ndarray) -> np.ndarray:
        """Over (value, regressor)."""
        if self.levels:
            return 1.0 * (values[:, None] == np.array(self.levels[1:], dtype=object))
        return (values[:, None].astype(float) - self.centre) / self.spread

    def at_visits(self, visits: Visits, chosen: np.ndarray) -> np.ndarray:
        values = _values(visits, self.column, chosen, numeric=not self.levels)
        if self.levels and (new := ~np.isin(values, self.levels)).any():
            label = values[new.argmax()]
            cause = f'has {self.column} "{label}", which the fit has not met.'
            visits.refuse(chosen[new], f"{cause} {suggest(label, self.levels)}")
        return self.regressors(values)

    def in_group(self, group: Mapping[str, object]) -> np.ndarray:
        """For a row of labels. A number that it lacks is at its centre."""
        value = group.get(self.column, self.centre)
        return self.regressors(np.array([text(value) if self.levels else value], dtype=object))[0]

    @property
    def shown(self) -> pd.DataFrame:
        """The values at which results are given."""
        return pd.DataFrame(
            {self.column: self.levels or ([0, 1] if self.binary else [self.centre])}
        )


def _values(visits: Visits, column: str, chosen: np.ndarray, numeric: bool) -> np.ndarray:
    return visits.calendar[chosen] if column == "time" else visits.column(column, chosen, numeric)


def covariate(
    visits: Visits, column: str, chosen: np.ndarray, numeric: bool | None = None
) -> Covariate:
    """A column as it is at the ``chosen`` visits. By default, it is ``numeric`` if it can be.

    Numbers take their centre and spread from the first visits where they can. Those do not depend
    on what happened later, so neither does the prior.
    """
    if numeric is None:
        labels = as_text(visits.table.frame[column])[visits.row[chosen]]
        numbers = pd.to_numeric(labels[labels != ""], errors="coerce")
        numeric = column == "time" or not np.isnan(numbers).any()
    values = _values(visits, column, chosen, numeric)
    if not numeric:
        return Covariate(column, tuple(sorted_codes(values)[1]))
    if np.isin(values, [0, 1]).all():
        return Covariate(column, binary=True)
    first = values[visits.first[chosen]]
    usual = first if len(first) and np.ptp(first) > 0 else values
    return Covariate(column, (), float(usual.mean()), float(usual.std()) or 1.0)


def covariates_of(
    key: str, visits: Visits, columns: Sequence[str], chosen: np.ndarray
) -> list[Covariate]:
    """Those that the option ``key`` names, each of which must vary among the ``chosen`` visits."""
    found = [covariate(visits, column, chosen) for column in columns]
    size = 8 * len(visits) * sum(len(each.names) for each in found)
    within_memory(size, f"`{key}`", "Use columns that have fewer labels.")
    for each in found:
        if not np.ptp(each.at_visits(visits, chosen), axis=0).any():
            raise InputError(
                f'{key}: "{each.column}" has one value in all the rows that it is for.'
            )
    return found

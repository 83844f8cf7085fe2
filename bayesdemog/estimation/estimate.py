"""The result of a classical estimator."""

import copy
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils import display
from bayesdemog._utils.summary import COLUMNS
from bayesdemog.errors import InputError, choice, whole
from bayesdemog.memory import Memory
from bayesdemog.rates.design import Design
from bayesdemog.states import Flow, States
from bayesdemog.tables.table import RESERVED

if TYPE_CHECKING:
    from bayesdemog.kind import DataKind


def rate_labels(
    flows: tuple[Flow, ...],
    flow: np.ndarray,
    labels: pd.DataFrame,
    unit: str,
    memory: Memory | None = None,
) -> pd.DataFrame:
    """The leading columns of every table of rates: each cell's flow, labels and unit."""
    described = pd.DataFrame(flows)[["component", "origin", "destination"]].iloc[flow]
    units = [
        f"people per {unit}" if each_flow.counted else f"per person-{unit}" for each_flow in flows
    ]
    if memory:
        units = [words + memory.whose(each) for words, each in zip(units, flows, strict=True)]
    frame = pd.concat([described.reset_index(drop=True), tidy_labels(labels)], axis=1)
    return frame.assign(unit=np.array(units)[flow])


def without_covariates(rates: pd.DataFrame) -> pd.DataFrame:
    """One of the package's tables of rates, less the covariates that follow from its labels.

    The table may have come back from a file, so a covariate is known only by its values: it is a
    column of real numbers without which the rows are still distinct.
    """
    if not {"component", "unit"} <= set(rates):
        return rates
    labels = rates.iloc[:, : rates.columns.isin(["unit", "rate", "value", *COLUMNS]).argmax()]
    for name in [name for name in labels if name not in RESERVED and labels[name].nunique() > 1]:
        numbers = pd.to_numeric(labels[name], errors="coerce")
        real = labels[name].dtype.kind == "f" or (numbers % 1 > 0).any()
        if real and numbers.notna().all() and not labels.drop(columns=name).duplicated().any():
            rates, labels = rates.drop(columns=name), labels.drop(columns=name)
    return rates


def tidy_labels(labels: pd.DataFrame) -> pd.DataFrame:
    """The labels as results give them, with ``time`` as a number, whole where it can be."""
    labels = labels.reset_index(drop=True)
    if "time" in labels:
        time = pd.to_numeric(labels["time"].replace("", np.nan)).astype(float)
        labels["time"] = time.astype(int) if (time % 1 == 0).all() else time
    return labels


def without_clashes(labels: pd.DataFrame, taken: Collection[str]) -> pd.DataFrame:
    """Add a last "_" to each column of the user's whose name a result has ``taken``."""
    return labels.rename(columns={name: f"{name}_" for name in taken})


class FittedTerms(NamedTuple):
    """A maximum of a likelihood on the terms."""

    states: States
    design: Design
    entries: Mapping[str, "DataKind"]
    at: Mapping[str, float]  # the covariates at which its rates are shown
    point: np.ndarray
    root: np.ndarray | None  # of the point's covariance, unless the data leave some of it unbounded
    labelled: Callable[[np.ndarray], xr.Dataset]  # points over (chain, draw, ...) as a posterior


class Estimate:
    """Point estimates, as :func:`bayesdemog.classical` returns them.

    A kind of data from outside the package makes one from its method's name, its tables by name
    (``"rates"`` among them), and any log-likelihood.

    Attributes
    ----------
    method
        The estimator's name.
    tables
        The names that :meth:`table` accepts.
    log_likelihood
        The maximised log-likelihood, or None for a method that maximises none.
    """

    _times: tuple[float, ...] | None = None  # any breaks that the rates were given
    _mothers: Mapping[str, object] | None = None  # those of the states, if it has births
    _terms: FittedTerms | None = None
    _draws: tuple[int, int] | None = None  # how many its results' intervals take, and their seed

    def __init__(
        self,
        method: str,
        tables: Mapping[str, pd.DataFrame | Callable[[], pd.DataFrame]],
        log_likelihood: float | None = None,
    ) -> None:
        self.method, self.log_likelihood = method, log_likelihood
        self._tables = dict(tables)
        self.tables = tuple(tables)
        self._notes: list[str] = []
        self._refused: dict[str, str] = {}  # the reason, by table

    def rates(self) -> pd.DataFrame:
        """A data frame with each ``rate`` and its standard error ``se``."""
        return self.table("rates")

    def table(self, name: str) -> pd.DataFrame:
        """The result that has this ``name`` in ``tables``, as a data frame."""
        # A large table is made only when it is asked for.
        table = self._tables[choice("table", name, self.tables)]
        if name in self._refused:
            raise InputError(self._refused[name])
        return table() if callable(table) else table.copy()

    def with_intervals(self, draws: int = 1000, *, seed: int = 0) -> "Estimate":
        """The same estimate, as a source of life tables and other results that have intervals.

        Those come from draws of the coefficients' asymptotic normal distribution, and are
        summarised as a fit's are. It is for the method "mle".

        Parameters
        ----------
        draws, seed
            The number of draws, and the seed of their random numbers.

        Examples
        --------
        >>> import pandas as pd
        >>> import bayesdemog as bd
        >>> stays = bd.Durations(pd.DataFrame({"lower": [10], "upper": [10], "count": [400]}))
        >>> estimate = bd.classical(bd.States(exits=["dead"]), stays, "mle").with_intervals()
        >>> bd.life_table(estimate).expectancy().table()[["lower", "upper"]].round()
           lower  upper
        0    9.0   11.0
        """
        if self._terms is None:
            raise InputError(
                f'Method "{self.method}" gives no covariance of its rates, so results have no '
                'intervals. Use "mle" if the data have it, or a fit.'
            )
        if self._terms.root is None:
            raise InputError(
                "The data set no bound on some of this estimate, as an empty `se` in its tables "
                "shows, so it is far from normal. Simplify the model, or use a fit."
            )
        other = copy.copy(self)
        other._draws = whole("draws", draws, 2), whole("seed", seed, 0)
        return other

    def __repr__(self) -> str:
        title = f"Estimate(method={self.method!r}, tables={self.tables})"
        return "\n  ".join([title, *self._notes])

    def _repr_html_(self) -> str:
        return display.box(
            display.outline(repr(self).splitlines()), display.first_rates(self.rates())
        )

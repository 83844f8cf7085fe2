"""Terms for what is not a rate: a net flow's spread, a source's coverage, a population prior."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.spec import variable
from bayesdemog.errors import InputError
from bayesdemog.rates.design import Design, make_design
from bayesdemog.rates.grid import Axes, Span, make_grid
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import Term
from bayesdemog.states import States, flows_of
from bayesdemog.tables.table import SIDES, group_codes

PRIOR_DRAWS, PRIOR_SDS = 20, 4.0  # for a ceiling: the draws, and its height above their mean
# A design is read for every batch of draws, so it is remembered as long as its predictor lives.
_DESIGNS: WeakKeyDictionary["AuxiliaryPredictor", dict[str, Design]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class AuxiliaryPredictor:
    """A positive number for each row of ``frame``, whose log is a sum of terms.

    It borrows the machinery of the rates. Each state, or each origin and destination, is given
    one exit, whose "rate" is that number, so ``per`` works as it does for moves.
    """

    path: tuple[str, ...]  # follows the entry's name in its variables': ("census", "coverage")
    terms: Mapping[str, Term]
    frame: pd.DataFrame
    spans: dict[str, Span]
    baseline: float  # the prior mean of its log level
    approximation: tuple[np.ndarray, np.ndarray]  # each row's rough log value, and its precision
    rows: np.ndarray | None = None  # those that the model uses, if a fold leaves some out

    def __post_init__(self) -> None:
        self.design()  # which refuses terms that do not suit the rows

    @property
    def what(self) -> str:
        return self.path[-1]

    @cached_property
    def rates(self) -> Rates:
        """The terms, with any level that they imply, on the borrowed states."""
        names = list(dict.fromkeys(_holders(self.frame)))
        exit_name = self.what if self.what not in ("population", *names) else f"{self.what} level"
        return Rates(States(names, moves={}, exits=[exit_name]), self.terms)

    def flow(self, frame: pd.DataFrame) -> np.ndarray:
        """The borrowed exit that each row belongs to."""
        origins = pd.Index([flow.origin for flow in flows_of(self.rates.states)])
        return origins.get_indexer(_holders(frame))

    def design(self, entry: str = "") -> Design:
        """The terms laid out over the rows, with their variables named for a data entry."""
        designs = _DESIGNS.setdefault(self, {})
        if entry not in designs:
            designs[entry] = self._lay_out(variable(entry, *self.path) if entry else self.what)
        return designs[entry]

    def _lay_out(self, prefix: str) -> Design:
        flows = flows_of(self.rates.states)
        breaks = {axis: np.concatenate(span) for axis, span in self.spans.items()}
        grid = make_grid(self.rates, [Axes(breaks)])
        frame = self.frame[[name for name in (*grid.labelled, *grid.numeric) if name in self.frame]]
        cells = grid.cells(frame, self.flow(self.frame), *self.approximation, self.spans)
        terms = {variable(prefix, name): term for name, term in self.rates.terms.items()}
        try:
            return make_design(
                flows, terms, grid, {self.what: cells}, np.full(len(flows), self.baseline)
            )
        except InputError as error:
            raise InputError(str(error).replace(variable(prefix, ""), f"{self.what}: ")) from None

    def values(self, entry: str, posterior: xr.Dataset) -> np.ndarray:
        """The numbers that some draws of the terms give, over (chain, draw, row)."""
        return self.design(entry).entry_rates(posterior, self.what)

    def ceiling(self) -> np.ndarray:
        """Roughly, the most that the prior allows in each row, from a few draws of its log."""
        design, rng = self.design(), np.random.default_rng(0)
        total, squares = np.zeros((2, len(self.frame)))
        for _ in range(PRIOR_DRAWS):
            logs = np.log(self.values("", design.draw_prior(rng, 1, 1))[0, 0])
            total, squares = total + logs, squares + logs**2
        mean = total / PRIOR_DRAWS
        return np.exp(mean + PRIOR_SDS * np.sqrt((squares / PRIOR_DRAWS - mean**2).clip(0)))

    def describe(self) -> list[str]:
        return [f"  {line.replace(variable('', ''), ' ', 1)}" for line in self.design().describe()]


def _holders(frame: pd.DataFrame) -> np.ndarray:
    """Each row's state, or "origin to destination", or "all" if the rows have neither."""
    sides = [name for name in SIDES if name in frame]
    if not sides:
        return np.full(len(frame), "all", dtype=object)
    names = [" to ".join(row) for row in frame[sides].drop_duplicates().to_numpy()]
    return np.array(names, dtype=object)[group_codes(frame[sides])]

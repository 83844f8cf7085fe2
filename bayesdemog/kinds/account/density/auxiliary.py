"""Terms for what is not a rate: a net flow's spread, a source's coverage, a population prior."""

from collections.abc import Mapping
from typing import Any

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
from bayesdemog.tables.table import group_codes


class AuxiliaryPredictor:
    """A positive number for each row of ``frame``, whose log is a sum of terms.

    Each state, or each origin and destination, plays the part of a move, so ``per`` works.
    """

    def __init__(
        self,
        what: str,
        terms: Mapping[str, Term],
        frame: pd.DataFrame,
        spans: dict[str, Span],
        baseline: float,
        approximation: tuple[np.ndarray, np.ndarray],
    ) -> None:
        self.what, self._approximation, self._baseline = what, approximation, baseline
        self.frame, self.spans = frame, spans
        self.rows: np.ndarray | None = None  # if the model uses only some
        self._names = self.holders(frame)
        exit_name = what if what not in ("population", *self._names) else f"{what} level"
        states = States(list(dict.fromkeys(self._names)), moves={}, exits=[exit_name])
        self._flows = flows_of(states)
        self.terms = Rates(states, terms).terms
        breaks = {axis: np.concatenate(span) for axis, span in spans.items()}
        self._grid = make_grid(Rates(states, self.terms), [Axes(breaks)])
        self._designs: dict[str, Design] = {}
        self.design(what)

    @staticmethod
    def holders(frame: pd.DataFrame) -> np.ndarray:
        sides = [name for name in ("state", "origin", "destination") if name in frame]
        if not sides:
            return np.full(len(frame), "all", dtype=object)
        codes = group_codes(frame[sides])
        names = [" to ".join(row) for row in frame[sides].drop_duplicates().to_numpy()]
        return np.array(names, dtype=object)[codes]

    def flow(self, frame: pd.DataFrame) -> np.ndarray:
        return pd.Index([flow.origin for flow in self._flows]).get_indexer(self.holders(frame))

    def design(self, prefix: str) -> Design:
        """The terms, with their variables named under ``prefix``."""
        if prefix not in self._designs:
            wanted = (*self._grid.labelled, *self._grid.numeric)
            frame = self.frame[[name for name in wanted if name in self.frame]]
            cells = self._grid.cells(frame, self.flow(self.frame), *self._approximation, self.spans)
            terms = {variable(prefix, name): term for name, term in self.terms.items()}
            baseline = np.full(len(self._flows), self._baseline)
            try:
                design = make_design(self._flows, terms, self._grid, {self.what: cells}, baseline)
            except InputError as error:
                raise InputError(
                    str(error).replace(variable(prefix, ""), f"{self.what}: ")
                ) from None
            self._designs[prefix] = design
        return self._designs[prefix]

    def build(self, prefix: str, start: dict[str, np.ndarray]) -> Any:
        """Add the terms to the current PyMC model, and their starting values to ``start``."""
        from bayesdemog.rates.build import Effects

        effects = Effects(self.design(prefix))
        start |= effects.initial_values
        values = effects.rates(self.what)
        return values if self.rows is None else values[self.rows]

    def values(self, prefix: str, posterior: xr.Dataset) -> np.ndarray:
        return self.design(prefix).entry_rates(posterior, self.what)

    def describe(self) -> list[str]:
        lines = self.design(self.what).describe()
        return [f"  {line.replace(variable('', ''), ' ', 1)}" for line in lines]

"""The draws of a bound model, and the summaries of its rates and terms."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils import progress, recording
from bayesdemog._utils.spec import SEPARATOR, is_innovations, variable
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.errors import InputError, probability
from bayesdemog.estimation.estimate import tidy_labels
from bayesdemog.inference import pointwise
from bayesdemog.inference.derived import designs_of
from bayesdemog.kind import Series
from bayesdemog.posterior.frames import own_rate_frame, stacked, summarised, without_blanks
from bayesdemog.posterior.own_rates import OwnRates, scattered
from bayesdemog.posterior.reported_rates import ReportedRates

CENTRE = "centred_at"
MOST_CELLS_UNASKED = 1_000_000


class PosteriorSample:
    """What a ``Fit`` wraps, and all that the verdict knows of one.

    ``groups`` are ArviZ's, by name, and ``settings`` is the record of the run.
    """

    def __init__(
        self, model: BoundModel, groups: Mapping[str, xr.Dataset], settings: Mapping[str, Any]
    ) -> None:
        self.model, self.groups, self.settings = model, dict(groups), settings
        self.posterior = groups["posterior"]
        self._shown = settings.get("progress", True)
        self._summaries: dict[tuple[str, str], pd.DataFrame] = {}

    @property
    def prior_only(self) -> bool:
        return self.settings["sampler"] == "prior"

    @property
    def approximate(self) -> bool:
        return self.settings["sampler"] == "laplace"

    @property
    def independent(self) -> bool:
        """Whether the draws are known to be independent of each other."""
        return self.approximate and bool(self.settings["check"].get("independent"))

    def step(self, description: str) -> AbstractContextManager[Callable[..., None]]:
        """Show a step's progress if it proves long, and that of those within it."""
        return progress.step(description, shown=self._shown)

    @property
    def extended(self) -> list[str]:
        """The variables that a user added to the PyMC model."""
        return self.settings.get("extended") or []

    @property
    def changed(self) -> list[str]:
        """Those, and what the user observed or fixed there."""
        return [*self.extended, *self.settings.get("conditioned", [])]

    @property
    def has_account(self) -> bool:
        """Whether the draws hold an account's counts. Draws from the prior alone have none."""
        return bool(recording.holding(self.posterior, recording.COUNTS, recording.SUMS))

    @property
    def reconciled(self) -> list[str]:
        """The entries whose counts are readings of true flows, which the fit then estimates."""
        cells = {} if self.prior_only else self.model.design.cells
        return [name for name in cells if cells[name].readings]

    @property
    def only_sums(self) -> bool:
        """Whether the fit was made with ``keep``, so that few of its draws have every count."""
        return recording.WHOLE in self.groups

    @property
    def is_large(self) -> bool:
        """Whether its counts are too many to hold in memory."""
        return bool(recording.large_variables(self.posterior))

    @property
    def has_many_cells(self) -> bool:
        """Whether a table with a row for each of an account's cells is made only on request."""
        counts = recording.holding(self.checked, recording.COUNTS).values()
        return sum(math.prod(array.shape[2:]) for array in counts) > MOST_CELLS_UNASKED

    @cached_property
    def checked(self) -> xr.Dataset:
        """The draws that checks of an account read. Each has every count."""
        if self.only_sums:
            whole = self.groups[recording.WHOLE]
            return self.posterior.sel(draw=whole["draw"]).assign(whole)
        if self.is_large:
            sizes = self.posterior.sizes
            return self.posterior.isel(draw=recording.checked_draws(sizes["chain"], sizes["draw"]))
        return self.posterior

    def log_likelihood(self) -> xr.Dataset:
        """That group, in which an entry that was too large to store is worked out on demand."""
        stored = self.groups.get("log_likelihood", xr.Dataset())
        if self.prior_only:
            return stored
        return pointwise.completed(self.model, self.posterior, stored, self._shown)

    def once(self, summary: Callable[..., pd.DataFrame], *arguments: object) -> pd.DataFrame:
        """A copy of ``summary(*arguments)``, which is worked out on the first call only."""
        key = (summary.__name__, repr(arguments))
        if key not in self._summaries:
            self._summaries[key] = summary(*arguments)
        return self._summaries[key].copy()

    def rates(self, at: dict[str, float], expected: bool, interval: float = 0.95) -> pd.DataFrame:
        """The table of ``Fit.rates``: the terms' rates, or each cell's own where it has one."""
        probability("interval", interval)
        if self.only_sums and not (expected or at):
            raise recording.NotKept(
                "This fit kept only sums, so its cells have no rates of their own. Leave "
                "`expected` out for the terms' rates, or fit again without `keep`."
            )
        with self.step("Working out the rates"):
            own = pd.DataFrame() if expected or at else self.once(self._own_rates, interval)
            if len(own) and self.model.merged:
                raise InputError("With `merged` states, only the expected rates are available.")
            replaced = own["flow"].unique().tolist() if len(own) else []
            table = self.once(self._expected_rates, at, interval, replaced)
        if len(own):
            table = tidy_labels(stacked([own, table]).sort_values("flow", kind="stable"))
        return without_blanks(table.drop(columns="flow"), kept=3)

    @cached_property
    def reported(self) -> ReportedRates:
        """The terms' rates, with each covariate as the data have it."""
        return ReportedRates(self.model.design, self.posterior, {})

    def first_rates(self, count: int) -> pd.DataFrame:
        """The first rows of the table of the terms' rates."""
        cells = np.arange(min(count, len(self.reported.flow)))
        table = self.reported.table(cells, 0.95, self.independent)
        return without_blanks(table.drop(columns="flow"), kept=3)

    def _expected_rates(
        self, at: dict[str, float], interval: float, replaced: list[int]
    ) -> pd.DataFrame:
        """The terms' rate in each reported cell, but for the flows that are ``replaced``."""
        rates = ReportedRates(self.model.design, self.posterior, at) if at else self.reported
        cells = np.flatnonzero(~np.isin(rates.flow, replaced))
        return rates.table(cells, interval, self.independent)

    @cached_property
    def own(self) -> dict[str, OwnRates]:
        """The rates of the cells that a ``Dispersion`` scatters, by data entry."""
        seed = self.settings["seed"]
        return {} if self.prior_only else scattered(self.model, self.posterior, seed)

    def _own_rates(self, interval: float) -> pd.DataFrame:
        entries = {} if self.prior_only else self.model.entries
        series = {name: entry.own_rates(name, self.posterior) for name, entry in entries.items()}
        series |= {name: own.chunks() for name, own in self.own.items()}
        return own_rate_frame(self.model.design, series, interval, self.independent)

    def effects(self, interval: float = 0.95) -> pd.DataFrame:
        """The table of ``Fit.effects``, with each slope's centre as its last label."""
        parameters = dict(self._named_parameters())
        with self.step("Summarising the effects"):
            parts = [summarised(one, interval, self.independent) for one in parameters.values()]
        table = stacked(parts)
        centres = _centres(self.model)
        if centres.keys() & parameters.keys():
            by_variable = [centres.get(name, np.nan) for name in parameters]
            sizes = [len(series.labels) for series in parameters.values()]
            # A classification of the same name keeps it.
            name = CENTRE + "_" * (CENTRE in table)
            table.insert(table.columns.get_loc("mean"), name, np.repeat(by_variable, sizes))
        return table

    def parameters(self) -> Iterator[Series]:
        """Each real variable of the posterior but cells and innovations, for ``effects``."""
        return (series for _, series in self._named_parameters())

    def _named_parameters(self) -> Iterator[tuple[str, Series]]:
        copies = {variable(name, term.per) for name, term in self.model.rates.terms.items()}
        memory = self.model.design.memory
        scores = [each.name for each in memory.scores] if memory else []
        for name, array in self.posterior.drop_vars(scores).items():
            if array.dtype.kind != "f" or "cells" in array.attrs or is_innovations(str(name)):
                continue
            array = array.transpose("chain", "draw", ...)
            term, _, rest = str(name).partition(SEPARATOR)
            frame = pd.DataFrame({"term": [term], "parameter": rest.replace(SEPARATOR, " ")})
            frame["parameter"] = frame["parameter"].replace("", "effect")
            for dim in map(str, array.dims[2:]):
                column = dim.rpartition(SEPARATOR)[2]
                if dim in copies or column in ("move", "all"):
                    column = "applies_to"
                elif column in frame or "_dim_" in column:
                    column = f"index_{frame.shape[1] - 2}"
                frame = frame.merge(pd.DataFrame({column: array[dim].values}), how="cross")
            yield str(name), Series(frame, array.values.reshape(*array.shape[:2], -1))


def _centres(model: BoundModel) -> dict[str, float]:
    """The value of the covariate at which each slope adds nothing, by the slope's variable."""
    designs = designs_of(model)
    layouts = [effect.layout for design in designs for effect in design.effects.values()]
    return {layout.name: layout.centre for layout in layouts if layout.term._slope}

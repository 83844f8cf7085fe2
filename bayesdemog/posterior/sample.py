"""The draws of a bound model, and the summaries of its rates and terms."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.spec import SEPARATOR, is_innovations, variable
from bayesdemog._utils.summary import batches, summarise
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.errors import InputError
from bayesdemog.kind import AccountHooks, Series
from bayesdemog.posterior.frames import own_rate_frame, rate_frame, stacked, summarised

PRIOR_DRAWS = 4000
CENTRE = "centred_at"


class PosteriorSample:
    """What a ``Fit`` wraps, and all that the verdict knows of one.

    ``groups`` are ArviZ's, by name, and ``settings`` is the record of the run.
    """

    def __init__(
        self, model: BoundModel, groups: Mapping[str, xr.Dataset], settings: Mapping[str, Any]
    ) -> None:
        self.model, self.groups, self.settings = model, dict(groups), settings
        self.posterior = groups["posterior"]
        self._summaries: dict[tuple[str, str], pd.DataFrame] = {}

    @property
    def prior_only(self) -> bool:
        return self.settings["sampler"] == "prior"

    @property
    def approximate(self) -> bool:
        return self.settings["sampler"] == "laplace"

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
        return any(array.attrs.get("cells") == "counts" for array in self.posterior.values())

    def once(self, summary: Callable[..., pd.DataFrame], *arguments: object) -> pd.DataFrame:
        """A copy of ``summary(*arguments)``, which is worked out on the first call only."""
        key = (summary.__name__, repr(arguments))
        if key not in self._summaries:
            self._summaries[key] = summary(*arguments)
        return self._summaries[key].copy()

    def rates(self, at: dict[str, float], expected: bool, interval: float = 0.95) -> pd.DataFrame:
        """The table of ``Fit.rates``: the terms' rates, or an account's own where it has them."""
        table = self.once(self._expected_rates, at, interval)
        cell_rates = pd.DataFrame() if expected or at else self.once(self._own_rates, interval)
        if len(cell_rates):
            if self.model.merged:
                raise InputError("With `merged` states, only the expected rates are available.")
            table = stacked([cell_rates, table[~table["flow"].isin(cell_rates["flow"])]])
            table = table.sort_values("flow", kind="stable", ignore_index=True)
        unused = [name for name in table.columns[3:] if (table[name].astype(object) == "").all()]
        return table.drop(columns=["flow", *unused])

    def _expected_rates(self, at: dict[str, float], interval: float) -> pd.DataFrame:
        """The terms' rate in each reported cell, a batch of cells at a time.

        ``variance_ratio`` compares the spread of the log rate with its spread under the prior.
        """
        design = self.model.design
        frame, flow = design.report_cells(at)
        prior = design.draw_prior(np.random.default_rng(0), 1, PRIOR_DRAWS)
        draws = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        parts = []
        for rows in batches(len(flow), max(draws, PRIOR_DRAWS) // 4):
            after, before = (
                design.predictor(draws_of_terms, frame.iloc[rows], flow[rows])
                for draws_of_terms in (self.posterior, prior)
            )
            with np.errstate(all="ignore"):
                ratio = (_width(after) / _width(before)) ** 2
                values = np.exp(after, out=after, where=~design.is_net(flow[rows]))
            parts.append(summarise(values, interval).assign(variance_ratio=ratio))
        summary = pd.concat(parts, ignore_index=True)
        return rate_frame(design.flows, design.grid.unit, flow, frame, summary)

    def _own_rates(self, interval: float) -> pd.DataFrame:
        entries = {} if self.prior_only else self.model.entries
        series = {name: entry.own_rates(name, self.posterior) for name, entry in entries.items()}
        return own_rate_frame(self.model.design, series, interval)

    def effects(self, interval: float = 0.95) -> pd.DataFrame:
        """The table of ``Fit.effects``, with each slope's centre as its last label."""
        parameters = dict(self._named_parameters())
        table = stacked([summarised(series, interval) for series in parameters.values()])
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
        for name, array in self.posterior.items():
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
    designs = [model.design]
    for name, entry in model.entries.items():
        if isinstance(entry, AccountHooks):
            designs += entry._designs(name)
    layouts = [effect.layout for design in designs for effect in design.effects.values()]
    return {layout.name: layout.centre for layout in layouts if layout.term.x}


def _width(values: np.ndarray) -> np.ndarray:
    """Two standard deviations, from quantiles, since a prior with a learnt scale has long tails."""
    low, high = np.quantile(values, [0.1587, 0.8413], axis=(0, 1))
    return high - low

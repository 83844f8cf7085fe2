"""Each cell's own rate under a dispersion, drawn when it is asked for and never stored."""

import zlib
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.summary import batches
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.kind import Series
from bayesdemog.posterior.own_cells import OwnCells, own_cells
from bayesdemog.rates.design import Design
from bayesdemog.rates.dispersion import LEAST_CV2, Dispersions
from bayesdemog.rates.predictor import DesignMatrix, Predictor
from bayesdemog.rates.reported import FLOW

Later = tuple[Design, xr.Dataset]  # the terms and their draws, carried on past the data


class OwnRates:
    """One data entry's cells. Their rates are the shared terms' value times a gamma factor.

    The cells that one count covers share a factor. A cell with no count has the factor's prior. As
    ever, the terms of one ``source`` are left out, though its bias is part of a count's mean.
    """

    def __init__(
        self, model: BoundModel, name: str, posterior: xr.Dataset, seed: int, later: Later | None
    ) -> None:
        design, layouts = model.design, model.design.scatters[name].dispersions.layouts
        self._design, self._name, self._posterior, self._seed = design, name, posterior, seed
        self._shown, self._draws = later or (design, posterior)
        self._entry = model.entries[name]
        self._dispersions = Dispersions(tuple(each for each in layouts if not each.term.source))
        reached = np.any([layout.copy >= 0 for layout in self._dispersions.layouts], axis=0)
        self.flows = np.intersect1d(np.flatnonzero(reached), design.cells[name].flow)

    @cached_property
    def cells(self) -> OwnCells:
        return own_cells(self._design, self._name, self._entry._tally(), self.flows, self._shown)

    @property
    def end(self) -> float | None:
        """When the data's last period ends, if they have periods."""
        tally = self._entry._tally()
        if "time" not in tally.groups:
            return None
        return float(tally.groups["time"].astype(float).max() + tally.length)

    @cached_property
    def _matrix(self) -> DesignMatrix:
        return self._shown.matrix(self.cells.frame, self.cells.flow)

    @cached_property
    def _data(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's exposure, the range of its count, the place of its sd, and its key."""
        cells, tally = self.cells, self._entry._tally()
        seen, keys = cells.slot >= 0, cells.slot.astype(np.uint64)
        unseen = cells.labels[~seen].assign(**{FLOW: cells.flow[~seen]})
        keys[~seen] = pd.util.hash_pandas_object(unseen, index=False)
        entropy = np.random.SeedSequence([self._seed, 5, zlib.crc32(self._name.encode())])
        keys += entropy.generate_state(1, np.uint64)
        places = self._dispersions.places(cells.frame, cells.flow)
        exposure, ranges = tally.exposure[cells.slot], tally.ranges[cells.slot]
        return exposure * seen, ranges * np.where(seen[:, None], 1, [0, 0, 1, 1]), places, keys

    def reader(self, batch: slice = slice(None)) -> Callable[[np.ndarray], np.ndarray]:
        """From some cells' positions to their rates, on a batch of each chain's draws."""
        from bayesdemog.posterior.gamma_factors import scatter

        design, cells, name = self._design, self.cells, self._name
        posterior, asked = self._posterior.isel(draw=batch), design.cells[name]
        predictor = Predictor(self._matrix, self._draws.isel(draw=batch))
        sds = self._dispersions.values(posterior)
        shapes = 1 / np.maximum(sds.reshape(-1, sds.shape[2]).T.copy() ** 2, LEAST_CV2)
        draw = np.arange(self._posterior.sizes["draw"])[batch]
        draws = ((np.arange(len(sds))[:, None] << 32) + draw).ravel().astype(np.uint64)
        # Usually a count's rate is just its cell's.
        plain = len(asked.slot) == len(asked.crude) and design.active(name) == design.active(None)
        of_slots = None if plain else design.slot_rates(posterior, name)
        if counted_rates := self._entry._counted(partial(design.entry_rates, name=name)):
            of_slots = partial(np.take, counted_rates(posterior), axis=-1)
        shared_out = (cells.share != 1).any()

        def by_cell(values: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(values.transpose(2, 0, 1)).reshape(-1, len(draws))

        def read(rows: np.ndarray) -> np.ndarray:
            rates = by_cell(predictor.rates(rows))
            if shared_out:
                rates *= cells.share[rows, None]
            counted = rates if of_slots is None else by_cell(of_slots(cells.slot[rows].clip(0)))
            exposure, ranges, places, keys = (array[rows] for array in self._data)
            scatter(rates, counted, exposure, ranges, shapes, places, keys, draws)
            return rates.reshape(len(rows), *predictor.lead).transpose(1, 2, 0)

        return read

    def chunks(self, rows: np.ndarray | None = None) -> Iterator[tuple[int, Series]]:
        """The draws of some cells, or of all, a chunk of one flow at a time."""
        cells, read = self.cells, self.reader()
        rows = np.arange(len(cells.flow)) if rows is None else rows
        size = self._posterior.sizes["chain"] * self._posterior.sizes["draw"]
        for chunk in (rows[some] for some in batches(len(rows), size)):
            values, labels = read(chunk), cells.labels.iloc[chunk]
            flows, starts = np.unique(cells.flow[chunk], return_index=True)
            for flow, start, stop in zip(flows, starts, [*starts[1:], None], strict=True):
                yield int(flow), Series(labels.iloc[start:stop], values[..., start:stop])


def scattered(
    model: BoundModel, posterior: xr.Dataset, seed: int, later: Later | None = None
) -> dict[str, OwnRates]:
    """The own rates of each entry that has some."""
    found = {name: OwnRates(model, name, posterior, seed, later) for name in model.design.scatters}
    return {name: rates for name, rates in found.items() if len(rates.flows)}

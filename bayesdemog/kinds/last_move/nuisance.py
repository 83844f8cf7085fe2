"""What a census needs beside the rates: its start, arrivals, moves within states and stayers.

A group's shares at the start of the window, with its arrivals from abroad, have a Dirichlet prior.
The log of the moves within a state in one window is normal, and so is that of the excess variance.
A share of stayers, as in the mover-stayer model (Blumen, Kogan and McCarthy 1955), is uniform.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, ndtri

from bayesdemog._utils.draws import map_draws, one_draw
from bayesdemog._utils.spec import RAW, variable
from bayesdemog.ctmc.uniformization import MOST_JUMPS
from bayesdemog.errors import InputError, suggest
from bayesdemog.kind import RatesOf
from bayesdemog.kinds.last_move.census import Census
from bayesdemog.kinds.last_move.likelihood import CensusLikelihood, GroupParameters
from bayesdemog.kinds.observation import Parameter, coords_of
from bayesdemog.kinds.population import NO_SCORES
from bayesdemog.tables.table import describe_cells, first_rows, group_codes

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# Each state's weight in the Dirichlet prior on a group's start.
START_WEIGHT = 0.5
# Priors on log scales: moves within a state in one window, and the excess variance.
WITHIN_SD = 3.0
EXCESS_SD = 2.5
# The sampler starts from this many moves within a state where none was seen.
UNSEEN = 0.3
SHARES = "shares"  # of the start and the arrivals together


def stayer_classes(census: Census, by: tuple[str, ...]) -> tuple[pd.DataFrame, np.ndarray]:
    """The labels of each stayer fraction, and the fraction that each (group, state) uses."""
    cells = census.by_state()
    for column in by:
        if column not in cells:
            raise InputError(f'stayers: "{column}" is no classification. {suggest(column, cells)}')
    code = group_codes(cells[list(by)])
    return cells[list(by)].iloc[first_rows(code)], code.reshape(census.still.shape)


class Nuisance:
    """Builds those parameters, and reads them back.

    ``stayers`` is their known share, or the columns for whose levels a share is learnt.
    """

    def __init__(
        self, likelihood: CensusLikelihood, stayers: float | tuple[str, ...], overdispersed: bool
    ) -> None:
        self.likelihood, self.census = likelihood, likelihood.census
        self.overdispersed = overdispersed
        self.known = 0.0 if isinstance(stayers, tuple) else stayers
        self.classes = stayer_classes(self.census, stayers) if isinstance(stayers, tuple) else None

        # Which of each group's start, arrivals and rates within states are free, and their logs
        # and precisions, roughly. The sampler sees them all in one vector, standardised.
        start, arriving, within, *_ = likelihood.crude
        # A table that records such moves at all could have had them in any group and state.
        self.free = np.stack(
            [np.full(start.shape, crude.any()) for crude in (start + 1, arriving, within)], axis=1
        )
        weights = [start + START_WEIGHT, arriving + START_WEIGHT]
        moves = np.maximum(within * likelihood.exposure, UNSEEN) + WITHIN_SD**-2
        within = np.where(within > 0, within, UNSEEN / (likelihood.exposure + self.census.window))
        self.centre = np.log(np.stack([*weights, within], axis=1)[self.free])
        self.spread = np.stack([*weights, moves], axis=1)[self.free] ** -0.5

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Each parameter with its prior. With arrivals, ``shares`` has those beside the start."""
        census, names = self.census, list(self.census.states.names)
        groups = {"group": describe_cells(census.groups)}
        key, columns = "start", {"state": names}
        if self.free[:, 1].any():
            key, columns = SHARES, {"source": [*names, *(f"abroad → {name}" for name in names)]}
        weights = np.full((len(census.groups), *map(len, columns.values())), START_WEIGHT)
        parameters = {key: Parameter("Dirichlet", (weights,), {**groups, **columns})}
        if self.free[:, 2].any():
            prior = -np.log(census.window), WITHIN_SD
            parameters["within"] = Parameter("LogNormal", prior, {**groups, "state": names})
        if self.classes is not None:
            # pm.Uniform is the same prior, but its graph would have to be compiled for each fit.
            classes = {"stayer_class": describe_cells(self.classes[0])}
            parameters["stayers"] = Parameter("Beta", (1, 1), classes)
        if self.overdispersed:
            parameters["excess"] = Parameter("LogNormal", (0, EXCESS_SD), {})
        return parameters

    def by_group(self, given: Mapping[str, Any]) -> tuple[GroupParameters, Any]:
        """From one value of those ``parameters``, in NumPy or PyTensor, and with the excess."""
        size, nobody = self.census.size, np.zeros(self.census.still.shape)
        start, arriving = given.get("start"), nobody
        if start is None:
            start, arriving = given[SHARES][:, :size], given[SHARES][:, size:]
        stayers = nobody + self.known if self.classes is None else given["stayers"][self.classes[1]]
        within, scores = given.get("within", nobody), given.get("memory", NO_SCORES)
        excess = given.get("excess", np.zeros(()))
        return GroupParameters(start, arriving, within, stayers, scores), excess

    def free_values(self, name: str, posterior: xr.Dataset) -> xr.Dataset:
        """Any ``shares``, which a fit stores in two parts."""
        if SHARES not in self.parameters or variable(name, "arrivals") not in posterior:
            return xr.Dataset()
        coords = coords_of(name, self.parameters[SHARES].axes)
        shares = np.concatenate(self.read(name, posterior)[:2], axis=-1)
        return xr.Dataset({variable(name, SHARES): (("chain", "draw", *coords), shares)}, coords)

    def build(self, name: str) -> tuple[GroupParameters, "TensorVariable", dict[str, np.ndarray]]:
        """The groups' parameters and the ``excess``, in the sampler's form, and their start."""
        import pymc as pm
        import pytensor.tensor as pt

        census, free = self.census, self.free
        raw = pm.Flat(variable(name, RAW), shape=len(self.centre))
        logs = self.centre + self.spread * raw
        place = np.maximum(free.cumsum().reshape(free.shape) - 1, 0)
        values = pt.exp(logs)[place.ravel()].reshape(free.shape) * free

        # Independent gamma weights, once normalised, are Dirichlet. Their free total is given
        # the group's size, which makes each about as well determined as a Poisson count.
        total = (values * np.array([1.0, 1, 0])[:, None]).sum(axis=(1, 2))
        normal = -(((logs + np.log(census.window)) / WITHIN_SD) ** 2) / 2
        prior = pt.switch(np.nonzero(free)[1] == 2, normal, START_WEIGHT * logs).sum()
        pm.Potential(variable(name, "prior"), prior + (census.people * pt.log(total) - total).sum())

        stayers = np.full(census.still.shape, self.known)
        if self.classes is not None:
            stayers = self.parameters["stayers"].declare(name, "stayers")[self.classes[1]]
        excess = pt.constant(np.zeros(1))
        if self.overdispersed:
            excess = self.parameters["excess"].declare(name, "excess")[None]
        scores: Any = self.likelihood.people.memory.vector()
        parameters = GroupParameters(values[:, 0], values[:, 1], values[:, 2], stayers, scores)
        return parameters, excess, {raw.name: np.zeros(len(self.centre))}

    def outputs(self, name: str, posterior: xr.Dataset) -> xr.Dataset:
        """The start and the arrivals as shares of each group, and the rates within states."""
        if variable(name, RAW) not in posterior:  # the draws are of the `parameters`
            if (shares := posterior.get(variable(name, SHARES))) is None:
                return xr.Dataset()
            values = shares.values.reshape(*shares.shape[:3], 2, -1)
            return self._labelled(name, values.copy())
        raw = posterior[variable(name, RAW)].transpose("chain", "draw", ...).values
        values = np.zeros((*raw.shape[:2], *self.free.shape))
        values[:, :, self.free] = np.exp(self.centre + self.spread * raw)
        return self._labelled(name, values)

    def draw_prior(self, name: str, rng: np.random.Generator) -> xr.Dataset:
        """One draw of every parameter, named as in a posterior."""
        values = rng.gamma(START_WEIGHT, size=self.free.shape)
        # The likelihood rules out faster moves, whatever the data.
        slow = rng.uniform(0, ndtr(np.log(MOST_JUMPS) / WITHIN_SD), values[:, 2].shape)
        values[:, 2] = np.exp(WITHIN_SD * ndtri(slow)) / self.census.window
        variables = self._labelled(name, (values * self.free)[None, None])
        if self.classes is not None:
            coords = {variable(name, "stayer_class"): describe_cells(self.classes[0])}
            variables[variable(name, "stayers")] = one_draw(
                rng.random(len(self.classes[0])), coords
            )
        if self.overdispersed:
            variables[variable(name, "excess")] = one_draw(
                np.array(rng.lognormal(0, EXCESS_SD)), {}
            )
        return variables

    def draw_stayers_and_excess(self, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """From their priors, the shares of stayers over (group, state), and the excess."""
        stayers = np.full(self.census.still.shape, self.known)
        if self.classes is not None:
            stayers = rng.random(len(self.classes[0]))[self.classes[1]]
        return stayers, rng.lognormal(0, EXCESS_SD) if self.overdispersed else 0.0

    def _labelled(self, name: str, values: np.ndarray) -> xr.Dataset:
        """Name ``values``, over (chain, draw, group, 3, state), and scale the people to shares."""
        values[..., :2, :] /= values[..., :2, :].sum(axis=(-1, -2), keepdims=True)
        coords = {
            variable(name, "group"): describe_cells(self.census.groups),
            variable(name, "state"): list(self.census.states.names),
        }
        variables = {
            variable(name, key): (("chain", "draw", *coords), values[..., k, :].copy())
            for k, key in enumerate(["start", "arrivals", "within"][: values.shape[-2]])
            if self.free[:, k].any()
        }
        return xr.Dataset(variables, coords)

    def read(self, name: str, draws: xr.Dataset) -> list[np.ndarray]:
        """The fields of ``GroupParameters`` and the excess variance, over (chain, draw, ...)."""
        lead = draws.sizes["chain"], draws.sizes["draw"]

        def values(key: str, default: float) -> np.ndarray:
            if variable(name, key) not in draws:
                return np.full((*lead, *self.census.still.shape), default)
            return draws[variable(name, key)].transpose("chain", "draw", ...).values

        stayers = values("stayers", self.known)
        if self.classes is not None:
            stayers = stayers[:, :, self.classes[1]]
        fields = values("start", np.nan), values("arrivals", 0), values("within", 0), stayers
        excess = values("excess", 0) if self.overdispersed else np.zeros(lead)
        return [*fields, self.likelihood.people.memory.values(draws), excess]

    def each_draw(
        self,
        name: str,
        posterior: xr.Dataset,
        rates: RatesOf,
        function: Callable[[np.ndarray, GroupParameters, float], np.ndarray],
    ) -> np.ndarray:
        """A function of each draw's rates, parameters and excess, over (chain, draw, ...)."""
        return map_draws(
            lambda values, *rest: function(values, GroupParameters(*rest[:-1]), rest[-1]),
            posterior,
            len(self.likelihood.cells.slot),
            lambda batch: [rates(batch), *self.read(name, batch)],
        )

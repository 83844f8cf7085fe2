"""A census's answers as a random variable, over (group, answer)."""

import copy
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bayesdemog.errors import InputError
from bayesdemog.kinds.last_move import kernel
from bayesdemog.kinds.last_move.answers import band_label
from bayesdemog.kinds.last_move.census import Census, as_cells
from bayesdemog.kinds.last_move.checks import draw_shown, rounding
from bayesdemog.kinds.last_move.likelihood import GroupParameters, cell_counts
from bayesdemog.kinds.last_move.nuisance import Nuisance
from bayesdemog.kinds.observation import Observation
from bayesdemog.tables.table import describe_cells

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class CensusAnswers(Observation):
    """The counts are on the table's scale, and exact durations are put into bands.

    An answer that nobody could give is left out, and one that is not reported is NaN.
    """

    family = "LastMove"

    def __init__(self, nuisance: Nuisance) -> None:
        self.nuisance, self.parameters = nuisance, nuisance.parameters
        self.census = census = nuisance.census
        likelihood, counts = nuisance.likelihood, as_cells(*census.shown()) / census.scale[:, None]
        # Any ordinary rates will show which answers are possible.
        usual = np.full(len(likelihood.cells.crude), 0.1 / census.window)
        start, arriving, within = nuisance.free.swapaxes(0, 1) * 0.1
        self._take_memory(likelihood.people.memory)
        scores = self.memory.prior.mean
        parameters = GroupParameters(start, arriving, within / census.window, 0 * start, scores)
        chances = as_cells(*likelihood.reported(usual, parameters))
        self._possible = (chances + counts > 0).any(axis=0)
        if census.censoring is not None:
            counts[census.censoring.unreported] = np.nan
        self.values = counts[:, self._possible]
        answers = _answers(census)[self._possible]
        self.axes = {"group": describe_cells(census.groups), "answer": answers}

    def logp(self, rates: "TensorVariable", **parameters: Any) -> "TensorVariable":
        import pytensor.tensor as pt

        from bayesdemog._kernels.op import PointwiseOp

        census, likelihood = self.census, self.nuisance.likelihood
        by_group, excess = self.nuisance.by_group(parameters)
        op = PointwiseOp(kernel.evaluate, "rates", "parameters", "excess", weights="cells.weight")
        hidden, rows = likelihood.hidden(rates, by_group, pt)
        return census.log_coefficients + op(
            hidden.reshape((-1,)),
            rows,
            pt.atleast_1d(excess),
            likelihood.lines,
            cell_counts(census, likelihood.census.unstated),
            census.points,
            False,
        )

    def draw(self, rng: np.random.Generator, rates: np.ndarray, **parameters: Any) -> np.ndarray:
        census, (by_group, excess) = self.census, self.nuisance.by_group(parameters)
        chances = as_cells(*self.nuisance.likelihood.reported(rates, by_group))
        if not np.allclose(chances.sum(axis=1), 1):
            raise InputError("these rates give too many moves to simulate.")
        counts = draw_shown(census, chances, float(excess), rng)
        return (counts * (rounding(census) / census.scale)[:, None])[:, self._possible]

    def with_values(self, values: np.ndarray) -> Self:
        if self.census.censoring is not None:
            self.refuse_other_values("some counts are censored or missing")
        if self.census.form == "exact":
            self.refuse_other_values("the counts do not give the exact durations")
        cells, other = np.zeros(self.census.cells.shape), copy.copy(self)
        cells[:, self._possible] = values * self.census.scale[:, None]
        other.census, other.values = self.census.with_cells(cells), values
        return other


def _answers(census: Census) -> np.ndarray:
    """A label for each cell, in the order of ``Census.cells``."""
    names, edges = census.states.names, census.checked_edges
    bands = [f", duration {band}" for band in map(band_label, edges[:-1], edges[1:])]
    bands.append("" if census.form == "none" else ", no duration")
    origins = [*names, "abroad", "unknown"]
    moves = [f"{a} → {b}{band}" for band in bands for a in origins for b in names]
    return np.array([*moves, *(f"{name}, no move" for name in names)])

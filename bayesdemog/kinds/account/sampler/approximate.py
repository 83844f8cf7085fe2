"""An account's counts under the Laplace approximation, which draws θ without reading them.

The counts follow each new θ by their linear response, in whole steps that keep every identity and
bound. Exact sweeps at that θ then give them their own scatter.
"""

import numpy as np

from bayesdemog._kernels.graphs import Point
from bayesdemog._utils.workers import IN_TURN, Workers
from bayesdemog.kinds.account.density.factors import COUNT, NET, all_cells, is_valid
from bayesdemog.kinds.account.sampler.follow import follow
from bayesdemog.kinds.account.sampler.response import Evaluate, LinearResponse
from bayesdemog.kinds.account.sampler.sweep import Sweeper

WATCHED = 1000  # the most of each sort of quantity


class ApproximateCounts:
    """Of the model's variable ``name``. Nothing in it changes but who its ``workers`` are."""

    def __init__(
        self, name: str, sweeper: Sweeper, response: LinearResponse, evaluate: Evaluate
    ) -> None:
        self.name, self._sweeper, self._response, self._evaluate = name, sweeper, response, evaluate
        self.workers: Workers = IN_TURN
        system, rng = response.lattice.system, np.random.default_rng(0)
        self._density, self._people = system.density, system.network.series["population"]
        kind, dates = self._density.kind, self._people.shape[-1]
        self._rates, self._nets, self._cells, self._totals = (
            np.sort(rng.permutation(places)[:WATCHED])
            for places in (
                np.flatnonzero(kind == COUNT),
                np.flatnonzero(kind == NET),
                np.flatnonzero(response.lattice.free),
                np.arange(self._people.shape[0] * dates),
            )
        )

    def follow(
        self, counts: np.ndarray, old: np.ndarray, new: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The counts, moved as they would be by a change of θ."""
        before, after = (self._response.centres(self._evaluate(theta)) for theta in (old, new))
        change = self._response.edges(np.nan_to_num(after - before)[:, None], rough=True)[:, 0]
        return follow(self._response.lattice, counts, change, rng)

    def sweep(self, counts: np.ndarray, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        a, b, _ = self._evaluate(theta)
        return self._sweeper.run(counts, a, b, self._response.cells, 1, rng, workers=self.workers)[
            0
        ]

    def watched(self, counts: np.ndarray, theta: np.ndarray) -> Point:
        """Samples of the rates, the cells and the states' totals, for a check of the draws."""
        if not is_valid(self._density, all_cells(self._density, counts)):
            raise RuntimeError("A draw of the account breaks an identity or an exact source.")
        (a, b, _), people = self._evaluate(theta), self._people
        by_state = counts[people.edges].reshape(people.shape[0], -1, people.shape[-1])
        rates = [np.log(a[self._rates].clip(1e-300)), a[self._nets], np.log(b[self._nets])]
        return {
            "rates": np.concatenate(rates),
            "cells": counts[self._cells],
            "totals": by_state.sum(axis=1, dtype=np.int64).ravel()[self._totals],
        }

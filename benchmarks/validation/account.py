"""Accounts. Their Poisson model is approximate, so the people live one by one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr

import bayesdemog as bd
from bayesdemog._utils.draws import one_draw
from bayesdemog.kinds.account.density import factors
from bayesdemog.kinds.account.results.labelled import labelled_counts
from bayesdemog.kinds.account.sampler.joint import NO_MODES
from bayesdemog.kinds.account.sampler.sweep import Sweeper
from benchmarks.validation.design import Design
from tests.kinds.account.people import BOYS, SEXES, live, tables

LENGTH, AGES, PERIODS = 15, 3, 2
CELLS = (1, 2, AGES, 2, PERIODS)
EXITS = ("dead", "left")
STATES = bd.States(
    exits=EXITS, births=True, mothers={"sex": "female", "age": "15-29"}, arrivals=["arrived"]
)
COVERAGE_SD = 0.1
SETTINGS = {"draws": 300, "tune": 40, "thin": 1}
Sources = Callable[[dict[str, pd.DataFrame], float, np.random.Generator], dict[str, bd.Source]]


@dataclass(frozen=True)
class World:
    """``sources(true tables, coverage, rng)`` observes the account."""

    opening: tuple[int, int]  # the range of a cell's people, whose prior is flat
    usual: dict[str, float]  # each flow's rate, at the centre of its prior
    sources: Sources
    moves: str = "all"

    def terms(self) -> dict[str, Any]:
        shares = pd.DataFrame({"sex": SEXES, "rate": [1 - BOYS, BOYS]})
        return {"child": bd.Offset(shares, by="sex", on="births", per="all")} | {
            f"{flow}_level": bd.Fixed(on=flow, per="all", mean=np.log(rate), sd=0.3)
            for flow, rate in self.usual.items()
        }

    def model(self) -> bd.Model:
        account = self.lived(self.usual, np.random.default_rng(0))[0]
        return bd.Model(bd.Rates(STATES, self.terms()), {"data": account})

    def lived(
        self, rates: dict[str, float], rng: np.random.Generator
    ) -> tuple[bd.Account, dict[str, np.ndarray], dict[str, float], float]:
        """The sources, the true counts, the dispersions and the log of a coverage ratio."""
        cvs = {flow: rng.lognormal(np.log(0.05), 1.2) for flow in rates}

        def scattered(flow: str, size: Any) -> np.ndarray:
            return LENGTH * rates[flow] * rng.gamma(cvs[flow] ** -2, cvs[flow] ** 2, size)

        fertility = np.zeros(CELLS)
        fertility[:, :, 1] = scattered("births", PERIODS)
        opening = rng.integers(*self.opening, CELLS[:3], endpoint=True)
        exits = {flow: scattered(flow, CELLS) for flow in EXITS}
        counts = live(opening, exits, rng, None, fertility, scattered("arrived", CELLS) / 2)
        frames, coverage = tables(counts, ["alive"], 2000, LENGTH), rng.normal(0, COVERAGE_SD)
        frames["births"] = frames["births"].groupby(["sex", "time"], as_index=False)["count"].sum()
        sources = self.sources(frames, np.exp(coverage), rng)
        return bd.Account(sources, length=LENGTH, moves=self.moves), counts, cvs, coverage

    def simulate(self, model: bd.Model, terms: xr.Dataset, rng: np.random.Generator) -> Any:
        rates = {flow: np.exp(terms[f"{flow}_level"].item()) for flow in self.usual}
        account, counts, cvs, coverage = self.lived(rates, rng)
        plan = model.data["data"]._plan
        edges = counts | _crossings(counts) | {"births": counts["births"].sum(axis=(2, 3))}
        edges = np.concatenate([edges[name].ravel() for name in plan.network.series])
        truth = labelled_counts("data", plan.network, edges[None, None])
        truth.update({f"data__{flow}__dispersion": one_draw(cv, {}) for flow, cv in cvs.items()})
        for predictor in plan.coverages.values():
            for key, like in predictor.design("data").draw_prior(rng, 1, 1).items():
                truth[key] = xr.full_like(like, coverage)
        return {"data": account}, truth


def _crossings(counts: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Those who pass from one triangle to the next."""
    gain = counts["arrived"] - counts["dead"] - counts["left"]
    older = counts["population"][..., :-1] + gain[..., 1, :]
    return {
        "accession": older[:, :, :-1],
        "open_stayers": older[:, :, -1],
        "open_entrants": older[:, :, -2] + gain[:, :, -1, 0],
    }


def _counted(
    frames: dict[str, pd.DataFrame], coverage: float, rng: np.random.Generator
) -> dict[str, bd.Source]:
    """Nine in ten of most events, and a Poisson count of departures with unknown coverage."""
    learnt, left = {"level": bd.Fixed(mean=0, sd=COVERAGE_SD)}, frames["left"]
    left = left.assign(count=rng.poisson(left["count"] * coverage))
    return {"left": bd.Source(left, measures="left", model="poisson", coverage=learnt)} | {
        flow: bd.Source(
            frames[flow].assign(count=rng.binomial(frames[flow]["count"], 0.9)),
            measures=flow,
            model="binomial",
            coverage=0.9,
        )
        for flow in ("births", "dead", "arrived")
    }


def census(sd: float) -> Sources:
    def sources(frames: dict[str, pd.DataFrame], coverage: float, rng: Any) -> Any:
        people = frames["population"].query("time != 2015")
        people = people.assign(count=rng.normal(people["count"], sd).clip(0))
        seen = bd.Source(people, measures="population", sd=sd)
        return {"census": seen} | _counted(frames, coverage, rng)

    return sources


def register(frames: dict[str, pd.DataFrame], coverage: float, rng: Any) -> Any:
    """Every table is exact, and so only the split between triangles is unknown."""
    return {name: bd.Source(frame, measures=name) for name, frame in frames.items()}


def hard_cases(fit: bd.Fit, terms: xr.Dataset) -> dict[str, bool]:
    sources = fit.model.data["data"].sources
    deaths, people = (sources[name].table.numbers("count") for name in ("dead", "population"))
    people = people.reshape(2, AGES, PERIODS + 1)
    return {f"a count of {k}": bool((deaths == k).any()) for k in (0, 1)} | {
        "an extinct cohort": bool(((people[:, 0, :-1] > 0) & (people[:, 1, 1:] == 0)).any())
    }


@contextmanager
def without_the_exposure_ratio() -> Iterator[None]:
    """A move that changes the population leaves the flows' means as they were."""
    make, run = Sweeper.__init__, Sweeper.run

    def made_blind(self: Sweeper, lattice: Any, families: tuple[str, ...]) -> None:
        system, density = lattice.system, lattice.system.density
        other = np.where(density.kind == factors.COUNT, system.n_edges, density.other)
        with patch.object(system, "density", density._replace(other=other.astype(np.int32))):
            make(self, lattice, families)

    def blind(self: Sweeper, counts: np.ndarray, a: np.ndarray, *rest: Any, **options: Any) -> Any:
        system = self.lattice.system
        density, flows = system.density, system.density.kind == factors.COUNT
        exposure = np.maximum(system.cells(counts)[density.other], factors.LEAST_EXPOSURE)
        return run(self, counts, np.where(flows, a * exposure, a), *rest, **options)

    # The joint moves have a ratio of their own, which would undo some of the harm.
    with (
        patch.object(Sweeper, "__init__", made_blind),
        patch.object(Sweeper, "run", blind),
        patch("bayesdemog.kinds.account.sampler.step.useful_modes", return_value=NO_MODES),
        patch("bayesdemog.kinds.account.sampler.kernel.useful_stretches", return_value=[]),
    ):
        yield


def design(name: str, world: World, **options: Any) -> Design:
    return Design(name, world.model, world.simulate, **{"settings": SETTINGS} | options)


RATES = {"births": 0.1, "dead": 0.004, "left": 0.006}
# The flows say as much about the population as the census does.
VAGUE = World((1500, 2500), RATES | {"arrived": 15}, census(150))
# The paper's move proposes from a Poisson, and cannot explore a much wider posterior.
SHARP = World((300, 500), RATES | {"arrived": 3}, census(10))
FEW = World((0, 4), {"births": 0.1, "dead": 0.04, "left": 0.01, "arrived": 0.02}, register)
DESIGNS = [
    design("account", VAGUE),
    design("account-paper", replace(SHARP, moves="paper")),
    design("account-hard", FEW, notes=hard_cases),
    design(
        "account-no-exposure",
        VAGUE,
        sabotage=without_the_exposure_ratio,
        passes=False,
        replicates=100,
    ),
]

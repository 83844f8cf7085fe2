"""Censuses that ask for the last move, taken person by person."""

import numpy as np
import pandas as pd
import xarray as xr

import bayesdemog as bd
from bayesdemog._utils.draws import one_draw
from benchmarks.validation.design import Design, Moves, around, by_move, independent, true_rates
from tests.kinds.last_move.people import NAMES, STATES, as_counts, as_rows, take_census

TWO = NAMES[:2]
DEATHS = pd.DataFrame({"origin": TWO, "rate": [0.03, 0.01]})
AGES = {"0-14": (5, 15), "15+": (15, 25)}
# People seldom move to "c", and leave it within a few years.
HARD = {move: 0.002 if move[1] == "c" else 0.1 if move[0] == "c" else 0.03 for move in STATES.pairs}
LONG = 50


def _matrix(moves: Moves, names: list[str]) -> np.ndarray:
    return np.array([[moves.get((i, j), 0.0) for j in names] for i in names])


def _start(shares: np.ndarray, groups: list[str], names: list[str]) -> xr.DataArray:
    return one_draw(shares, {"data__group": groups, "data__state": names})


def by_age(rates: pd.DataFrame, rng: np.random.Generator) -> tuple[bd.LastMove, xr.Dataset]:
    """The survivors of two age groups, one partly born in the window. Some people never move."""
    hazards = np.array([_matrix(by_move(rates, age=age), TWO) for age in AGES])
    hazards = np.dstack([hazards, np.tile(DEATHS["rate"], (2, 1))])
    starts, stayers, tables = rng.dirichlet([0.5] * 2, 2), rng.random(), []
    for (low, high), start in zip(AGES.values(), starts, strict=True):
        people = take_census(
            rng,
            2000,
            lambda age, _: hazards[(age >= 15).astype(int)],
            10,
            start,
            (low, high),
            stayers=stayers,
            top=hazards.sum(axis=2).max() * 1.01,
        )
        counts = as_counts(as_rows(people[:1000], TWO), [0, 1, 3, 6, 10])
        tables.append(counts.assign(age=f"{low}-{high - 1}"))
    truth = {
        "data__start": _start(starts, ["age 5-14", "age 15-24"], TWO),
        "data__stayers": one_draw([stayers], {"data__stayer_class": ["the whole table"]}),
    }
    return bd.LastMove(pd.concat(tables), window=10, stayers=True), xr.Dataset(truth)


def few(rates: pd.DataFrame, rng: np.random.Generator) -> tuple[bd.LastMove, xr.Dataset]:
    """Sixty people, with exact durations over a long window."""
    hazards, start = _matrix(by_move(rates), NAMES), rng.dirichlet([0.5] * 3)
    top = hazards.sum(axis=1).max() * 1.01
    rows = as_rows(take_census(rng, 60, lambda *_: hazards, LONG, start, (200, 201), top=top))
    truth = xr.Dataset({"data__start": _start(start[None], ["the whole table"], NAMES)})
    return bd.LastMove(rows, window=LONG, exact=True), truth


def hard_cases(fit: bd.Fit, terms: xr.Dataset) -> dict[str, bool]:
    census = fit.model.data["data"]._checked
    moves = census.visible[0, :3][~np.eye(3, dtype=bool)]
    exits = true_rates(fit.model, terms).groupby("origin")["rate"].sum()
    now = census.still[0] + census.visible[0].sum(axis=0)
    return {f"a count of {k}": bool((moves == k).any()) for k in (0, 1)} | {
        "an exit rate above 2/h": bool(exits.max() * LONG > 2),
        "a state with two people or fewer": bool(now.min() < 3),
    }


def open_model() -> bd.Model:
    """Arrivals from abroad and moves within states, which the package's own simulator draws."""
    rows = [
        (state, previous, duration, 100)
        for state, other in (TWO, TWO[::-1])
        for previous, duration in [("", "")]
        + [(k, band) for k in (other, "abroad", "within") for band in ("0-1", "2-4")]
    ]
    table = pd.DataFrame(rows, columns=["state", "previous", "duration", "count"])
    rates = bd.Rates(bd.States(TWO), {"level": bd.Fixed(mean=-3, sd=0.5)})
    return bd.Model(rates, {"data": bd.LastMove(table, window=5)})


DESIGNS = [
    independent(
        "last-move",
        bd.Rates(
            bd.States(TWO, exits=["dead"]),
            {
                "level": bd.Fixed(on="moves", mean=-2.5, sd=0.4),
                "age": bd.Fixed(by="age", on="moves", sd=0.4),
                "deaths": bd.Offset(DEATHS, per="origin", on="dead"),
            },
            ages=[0, 15, np.inf],
        ),
        by_age,
        settings={"tune": 200},
    ),
    independent("last-move-hard", bd.Rates(STATES, around(HARD, 0.7)), few, notes=hard_cases),
    Design("last-move-open", open_model),
]

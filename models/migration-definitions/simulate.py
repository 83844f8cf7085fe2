"""One population, whose migration is counted in four ways. Run it: python simulate.py

People move one at a time, and each belongs to one sample. No code of the package is used.
"""

from pathlib import Path

import numpy as np
import pandas as pd

REGIONS, BORN = np.array(["Capital", "North", "South", "West"]), [0.35, 0.25, 0.25, 0.15]
SAMPLES = {"register": 60_000, "one-year": 60_000, "five-year": 60_000, "last-move": 60_000}
# An average person's rates, and the log ratio for a move back to the birthplace.
MOVES = np.array([[0, 12, 16, 8], [35, 0, 15, 10], [25, 10, 0, 14], [30, 16, 22, 0]]) / 1000
PULL = 1.5
SHARES, MULTIPLIERS = np.array([0.85, 0.15]), np.array([0.4, 4.4])
PAST, WINDOW = 400, 10  # years that leave the population in equilibrium, and of the last question
BANDS = {"<1": 1, "1-2": 3, "3-5": 6, "6-9": 10}  # with the duration at which each ends


def live(rng: np.random.Generator, size: int) -> pd.DataFrame:
    """Everybody's stays that reach into the last ten years. Now is time zero."""
    birthplace, stays = rng.choice(len(REGIONS), size, p=BORN), []
    speed = rng.choice(MULTIPLIERS, size, p=SHARES)
    person, state, previous = np.arange(size), birthplace, birthplace
    began = np.full(size, -float(PAST))
    while len(person):
        home = np.eye(len(REGIONS))[birthplace[person]]
        rates = MOVES[state] * np.exp(PULL * home) * speed[person, None]
        waits = rng.standard_exponential(rates.shape) / np.maximum(rates, 1e-300)
        ended, to = began + waits.min(axis=1), waits.argmin(axis=1)
        names = {"birthplace": birthplace[person], "previous": previous, "state": state}
        stay = pd.DataFrame(names | {"person": person, "began": began, "ended": ended})
        stays.append(stay[ended > -WINDOW])
        going = ended < 0
        person, previous, state, began = person[going], state[going], to[going], ended[going]
    stays = pd.concat(stays, ignore_index=True)
    return stays.assign(**{name: REGIONS[stays[name]] for name in names})


def at(stays: pd.DataFrame, time: float) -> pd.DataFrame:
    return stays[(stays["began"] <= time) & (stays["ended"] > time)].set_index("person")


def tally(rows: pd.DataFrame, *by: str) -> pd.DataFrame:
    return rows.groupby(["birthplace", *by]).size().reset_index(name="count")


def transitions(stays: pd.DataFrame, span: float) -> pd.DataFrame:
    rows = at(stays, 0).assign(origin=at(stays, -span)["state"]).eval("destination = state")
    return tally(rows, "origin", "destination")


def observe(rng: np.random.Generator) -> dict[str, pd.DataFrame]:
    """Every table, by the name of its file."""
    stays = {name: live(rng, size) for name, size in SAMPLES.items()}
    register = stays["register"].query("ended > -1")
    moves = register.query("began > -1").eval("origin = previous").eval("destination = state")
    years = register.assign(count=register["ended"].clip(upper=0) - register["began"].clip(-1))
    people = at(stays["last-move"], 0)
    band = np.digitize(-people["began"], list(BANDS.values()))
    people = people.assign(
        previous=people["previous"].where(band < len(BANDS), people["state"]),
        duration=np.array([*BANDS, ""])[band],
    )
    return {
        "moves": tally(moves, "origin", "destination"),
        "years": years.groupby(["birthplace", "state"])["count"].sum().round(1).reset_index(),
        "one-year": transitions(stays["one-year"], 1),
        "five-year": transitions(stays["five-year"], 5),
        "last-moves": tally(people, "state", "previous", "duration"),
    }


if __name__ == "__main__":
    for name, table in observe(np.random.default_rng(1)).items():
        table.to_csv(Path(__file__).with_name(f"{name}.csv"), index=False)

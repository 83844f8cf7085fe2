"""Write the simulated tables beside this file. They describe no real person."""

from pathlib import Path

import numpy as np
import pandas as pd

import bayesdemog as bd

CENSUSES = [1936, 1946, 1954, 1962, 1968, 1975, 1981]
RATES = {
    "country": {"town": 0.05, "city": 0.03},
    "town": {"country": 0.04, "city": 0.04},
    "city": {"country": 0.03, "town": 0.05},
}
OWNER = -0.7
# Table 1 of Courgeau and Najim (1996), against tenants; then each tenure's share of the women.
TENURES = {"tenant": 0.0, "parents": -2.298, "employer": 0.575, "owner": -1.619}
SHARES = [0.5, 0.12, 0.24, 0.14]
MOVERS, PACE = 0.7, 0.15


def regions(women: int, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every change of region from marriage to 1981, and births, which do not depend on them."""
    rows, births = [], []
    for person in range(1, women + 1):
        married, tenure = round(rng.uniform(1931, 1958), 3), rng.choice(["tenant", "owner"])
        time, state = married, rng.choice(list(RATES), p=[0.5, 0.3, 0.2])
        while time < CENSUSES[-1]:
            rows.append((person, round(time, 3), state, tenure))
            waits = {to: rng.exponential(1 / rate) for to, rate in RATES[state].items()}
            state = min(waits, key=waits.__getitem__)
            time += max(waits[state] * np.exp(-OWNER * (tenure == "owner")), 0.002)
        rows.append((person, CENSUSES[-1], *rows[-1][2:]))
        births += [
            (person, round(married + t, 1)) for t in np.sort(rng.uniform(1, 16, rng.poisson(2)))
        ]
    moves = pd.DataFrame(rows, columns=["person", "time", "state", "tenure"])
    return moves, pd.DataFrame(births, columns=["person", "time"])


def dwellings(women: int, rng: np.random.Generator) -> pd.DataFrame:
    """Complete histories of a first dwelling, whose stay follows the mover-stayer model."""
    rows = []
    for person in range(1, women + 1):
        tenure = rng.choice(list(TENURES), p=SHARES)
        start = 1928 + rng.gamma(6, 3)
        unmoved = 1 - (1 - rng.random() ** np.exp(-TENURES[tenure])) / MOVERS
        end = start - np.log(unmoved) / PACE if unmoved > 0 else np.inf
        events = [(1926, "childhood home"), (start, "first dwelling"), (end, "moved on")]
        rows += [(person, *event, tenure) for event in events if event[0] < CENSUSES[-1]]
        if end >= CENSUSES[-1]:
            rows.append((person, CENSUSES[-1], *rows[-1][2:]))
    return pd.DataFrame(rows, columns=["person", "time", "state", "tenure"])


def stays(complete: pd.DataFrame, rng: np.random.Generator) -> bd.Durations:
    """What the censuses and four family events each would show of the first dwellings."""
    people = complete["person"].unique().repeat(4)
    events = pd.DataFrame({"person": people, "time": rng.uniform(1930, 1975, len(people)).round(1)})
    visits = bd.Histories(complete, complete=True).fragment(CENSUSES, events)
    return visits.stays("first dwelling", through={"childhood home": ["moved on"]})


if __name__ == "__main__":
    here, rng = Path(__file__).parent, np.random.default_rng(1996)
    moves, births = regions(500, rng)
    tables = {
        "moves": moves,
        "births": births,
        "visits": bd.Histories(moves, complete=True).fragment(CENSUSES, births).table.frame,
        "stays": stays(dwellings(1995, rng), rng).table.frame,
    }
    for name, table in tables.items():
        table.to_csv(here / f"{name}.csv", index=False, float_format="%.10g")

"""Write the simulated table beside this file. It describes no real person."""

from pathlib import Path

import numpy as np
import pandas as pd

# Each move's rate at 75 for a woman of high education, and then the effects on its log: of a year
# of age, of being male, and of low education.
MOVES = {
    ("healthy", "disabled"): (0.040, 0.07, -0.25, 0.45),
    ("healthy", "dead"): (0.015, 0.09, 0.55, 0.15),
    ("disabled", "healthy"): (0.220, -0.04, 0.10, -0.25),
    ("disabled", "dead"): (0.085, 0.06, 0.45, 0.00),
}
WEIGHTS = {"north": 150, "centre": 300, "south": 450}
TOWNS, PEOPLE, WAVES, TOWN_SD = 20, 25, 5, 0.25


def life(male: bool, low: bool, risk: float, rng: np.random.Generator) -> list[tuple[float, str]]:
    """The age at each move of somebody who is healthy at 50. Rates change at each birthday."""
    age, moves = 50.0, [(50.0, "healthy")]
    while (state := moves[-1][1]) != "dead":
        covariates, birthday = [np.floor(age) + 0.5 - 75, male, low], np.floor(age) + 1
        waits = {
            to: rng.exponential(1 / (rate * np.exp(np.dot(effects, covariates))))
            / (risk if to == "disabled" else 1)
            for (origin, to), (rate, *effects) in MOVES.items()
            if origin == state
        }
        following = min(waits, key=waits.__getitem__)
        if (age := min(age + waits[following], birthday)) < birthday:
            moves.append((age, following))
    return moves


def respondent(risk: float, rng: np.random.Generator) -> pd.DataFrame:
    """Somebody who is alive at the first wave, and is seen about every two years."""
    while True:
        sex, education = rng.choice(["female", "male"]), rng.choice(["high", "low"])
        dates, states = zip(*life(sex == "male", education == "low", risk, rng), strict=True)
        ages = rng.uniform(65, 90) + np.append(0, rng.uniform(1.7, 2.3, WAVES - 1).cumsum())
        if ages[0] < dates[-1] - 0.01:
            break
    rows = [(age, states[np.searchsorted(dates, age) - 1]) for age in ages[ages < dates[-1] - 0.01]]
    rows += [(dates[-1], "dead")] * bool(dates[-1] - 0.01 <= ages[-1])
    return pd.DataFrame(rows, columns=["age", "state"]).assign(sex=sex, education=education)


if __name__ == "__main__":
    rng, people = np.random.default_rng(65), []
    for region, weight in WEIGHTS.items():
        for town in range(1, TOWNS + 1):
            risk = rng.lognormal(-(TOWN_SD**2) / 2, TOWN_SD)
            design = {"region": region, "town": town, "weight": weight}
            people += [respondent(risk, rng).assign(**design) for _ in range(PEOPLE)]
    visits = pd.concat(people, keys=range(1, len(people) + 1), names=["person"]).droplevel(1)
    visits.to_csv(Path(__file__).with_name("visits.csv"), float_format="%.3f")

"""Coverage over two-stage samples: python -m benchmarks.health.surveys [SAMPLES]

A population has three regions, with 700 towns, and the people of a town share their risks. A sample
takes twelve towns from each region with replacement, and then about 20 of a town's 60 people. Those
who will fall ill are oversampled. The truth is the estimate from the whole population.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import bayesdemog as bd
from benchmarks.health.truth import MOVES, PLAIN, covers
from tests.kinds.histories import lives

REGIONS = {"north": (100, 1.3), "centre": (200, 1.0), "south": (400, 0.8)}  # towns, and risk
TOWNS, RESIDENTS, INTERVIEWED = 12, 60, 20
YEARS = 20


def population(rng: np.random.Generator) -> dict[str, list[pd.DataFrame]]:
    """Each region's towns."""

    def town(risk: float) -> pd.DataFrame:
        rates = {move: rate * risk * rng.lognormal(0, 0.35) for move, rate in MOVES.items()}
        table = lives.panel(lives.Truth(rates), RESIDENTS, rng, visits=4)
        ever_ill = table["state"].eq("ill").groupby(table["person"]).transform("any")
        return table.assign(chance=np.where(ever_ill, 1.5, 0.75) * INTERVIEWED / RESIDENTS)

    return {name: [town(risk) for _ in range(count)] for name, (count, risk) in REGIONS.items()}


def pooled(towns: list[pd.DataFrame]) -> pd.DataFrame:
    parts = (
        each.assign(town=k, person=each["person"] + k * RESIDENTS) for k, each in enumerate(towns)
    )
    return pd.concat(parts, ignore_index=True).drop(columns="chance")


def sample(regions: dict[str, list[pd.DataFrame]], rng: np.random.Generator) -> pd.DataFrame:
    chosen = []
    for name, towns in regions.items():
        for k in rng.choice(len(towns), TOWNS):
            seen = towns[k][rng.random(RESIDENTS)[towns[k]["person"] - 1] < towns[k]["chance"]]
            chosen.append(seen.assign(region=name, weight=len(towns) / TOWNS / seen["chance"]))
    return pooled(chosen)


def results(source: bd.Fit | bd.Estimate) -> list[pd.DataFrame]:
    return [source.rates(), bd.life_table(source, to=YEARS).expectancy().table()]


def main(samples: int) -> None:
    rng = np.random.default_rng(1)
    regions = population(rng)
    everybody = pooled([town for towns in regions.values() for town in towns])
    rates, years = results(bd.classical(PLAIN, bd.Histories(everybody, exact="dead")))
    truth = np.append(rates["rate"], years["value"])
    found: dict[str, list[np.ndarray]] = {"adjusted": [], "mle": [], "mle, weights alone": []}
    for seed in range(samples):
        table = sample(regions, rng)
        data = bd.Histories(table, exact="dead", weights="weight", strata="region", clusters="town")
        fit = bd.Model(bd.Rates(PLAIN), {"survey": data}).fit(
            method="laplace", seed=seed, chains=1, draws=1000, progress=False
        )
        found["adjusted"].append(covers(pd.concat(results(fit)), truth))
        alone = bd.Histories(table, exact="dead", weights="weight")
        for key, each in (("mle", data), ("mle, weights alone", alone)):
            found[key].append(covers(bd.classical(PLAIN, each).rates(), rates["rate"]))
    for key, rows in found.items():
        print(f"{key}: {np.mean(rows):.1%} in all, and {np.mean(rows, axis=0).round(3)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.DataWarning)
    main(int(sys.argv[1]) if sys.argv[1:] else 300)

"""Write the simulated tables of ``models/regional-account``.

python -m benchmarks.regional_example
"""

import numpy as np

from bayesdemog.examples import folder
from tests.kinds.account.countries import blurred, counted, grow

REGIONS = {"R1": "North", "R2": "West", "R3": "Capital"}
COVERAGE = {"North": 0.93, "West": 1.0, "Capital": 1.05}

if __name__ == "__main__":
    rng = np.random.default_rng(1)
    truth = {
        k: table.replace(REGIONS) for k, table in grow(rng, 300_000, 3, 18, 3, 5, 0.004)[0].items()
    }
    stock = truth["population"]
    census = blurred(rng, stock[stock["time"].isin([2000, 2010])], 0.01)
    tables = {
        "census": census.assign(count=census["count"].round().astype(int)),
        "register": counted(rng, stock, stock["state"].map(COVERAGE)),
        "births": truth["births"],
        "deaths": truth["dead"],
        "moves": counted(rng, truth["moves"], 0.8)[
            ["origin", "destination", "sex", "age", "time", "count"]
        ],
        "immigration": counted(rng, truth["arrived"]),
        "emigration": counted(rng, truth["left"]),
        "true-population": stock,
    }
    for name, table in tables.items():
        table.to_csv(folder() / "regional-account" / f"{name}.csv", index=False)

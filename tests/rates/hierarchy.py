"""Deaths by age, region and year, from known rates, at any size of population."""

import numpy as np
import pandas as pd

import bayesdemog as bd

AGES, REGIONS, YEARS = np.arange(30, 90, 5), 12, np.arange(2010, 2016)
# Person-years in each of the 864 cells: about 200 deaths in all, or millions in a cell.
SIZES = {"sparse": 10, "middling": 10_000, "millions": 2e8}


def hierarchy(years, local=0.05, seed=1):
    """The model, and its true rates. ``local`` is the sd of the regions' own age effects."""
    rng = np.random.default_rng(seed)
    a, r, t = np.indices((len(AGES), REGIONS, len(YEARS))).reshape(3, -1)
    logs = -6.5 + 0.4 * a + 0.2 * np.sin(a / 2) + rng.normal(0, 0.2, REGIONS)[r]
    logs += rng.normal(0, 0.04, len(YEARS)).cumsum()[t]
    logs += rng.normal(0, local, (len(AGES), REGIONS))[a, r]
    ages = [f"{age}-{age + 4}" for age in AGES[a]]
    cells = pd.DataFrame(
        {"age": ages, "region": [f"R{region:02}" for region in r], "time": YEARS[t]}
    )
    deaths = cells.assign(count=rng.poisson(years * np.exp(logs)))
    terms = {
        "age": bd.Smooth("age"),
        "region": bd.Pooled(by="region"),
        "trend": bd.Walk("time"),
        "local": bd.Pooled(by=["age", "region"]),
    }
    data = bd.Registration(flows=deaths, exposure=cells.assign(count=years))
    model = bd.Model(bd.Rates(bd.States(exits=["dead"]), terms), {"deaths": data})
    return model, cells.assign(truth=np.exp(logs))

"""People seen at visits, and stays whose start and end are known only roughly."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

import bayesdemog as bd
from benchmarks.validation.design import Design, around, by_move, independent, true_rates
from benchmarks.validation.registration import ILLNESS, USUAL
from tests.kinds.histories.support import BOTH_WAYS, LEAVING, rows
from tests.support import crossed, follow

VISITS = [0, 0.5, 2, 12]
# Few become severe, and those who do leave within months.
HARD = dict.fromkeys(BOTH_WAYS.pairs, 0.3) | {("mild", "severe"): 0.15, ("severe", "mild"): 2.0}
BANDS = [0, 2, 5]
BANDED = bd.Rates(
    LEAVING, {"level": bd.Fixed(mean=-2, sd=0.4), "band": bd.Fixed(by="duration", sd=0.4)}
)
CENSUSES = np.array([0, 6, 14, 22, 30.0])


def misclassified_model() -> bd.Model:
    """Sixty people, whose states may be wrong from the first visit on, and a covariate."""
    table = crossed(person=range(60), time=range(5))
    table["state"] = np.where(table["person"] % 3, "well", "ill")
    table["dose"] = table["person"] % 2 * 2.0
    terms = around({move: rate / 4 for move, rate in USUAL.items()}, 0.4)
    terms["dose"] = bd.Fixed(x="dose", on="dead", per="all", sd=0.3)
    data = bd.Histories(table, exact=["dead"], misclassification={"ill": ["well"]})
    return bd.Model(bd.Rates(ILLNESS, terms), {"data": data})


def few(rates: pd.DataFrame, rng: np.random.Generator) -> bd.Histories:
    """Twenty people, a last gap of ten years, and deaths that are dated."""
    moves, found = by_move(rates), []
    for person in range(20):
        time, state = 0.0, "mild" if person % 2 else "well"
        found.append((person, time, state))
        for visit in VISITS[1:]:
            *before, (state, _, _) = follow(rng, state, moves, time, visit)
            time = time + sum(spell[1] for spell in before) if state == "dead" else visit
            found.append((person, time, state))
            if state == "dead":
                break
    return bd.Histories(rows(*found), exact=["dead"])


def hard_cases(fit: bd.Fit, terms: xr.Dataset) -> dict[str, bool]:
    visits = fit.model.data["data"]._checked.visits
    gaps, exits = np.diff(visits.time)[visits.opening], true_rates(fit.model, terms)
    exits = exits.groupby("origin")["rate"].sum()
    return {
        "a gap of over ten stays": bool(exits.max() * gaps.max() > 10),
        "an extinct cohort": bool((visits.state[visits.last] == "dead").all()),
        **{
            f"a state seen {name}": bool((visits.state == "severe").sum() == k)
            for k, name in enumerate(["never", "once"])
        },
    }


def steps(count: int, rng: np.random.Generator) -> np.ndarray:
    """Starts whose density is a step function, drawn from its prior."""
    edges = np.interp(np.arange(10) / 3, range(4), CENSUSES[:4])
    band = rng.choice(9, count, p=softmax(rng.normal(0, 1.5, 9)))
    return rng.uniform(edges[band], edges[band + 1])


def bell(rng: np.random.Generator) -> np.ndarray:
    """Starts from one curve that is no step function, and so many that this could show."""
    return 22 * rng.beta(2, 3, 4000)


def stays(
    starts: Callable[..., Any], rates: pd.DataFrame, rng: np.random.Generator
) -> bd.Durations:
    """Censuses bound each start and each end."""
    hazards, start = np.resize(rates["rate"], len(BANDS)), starts(rng)
    waits = rng.exponential(1 / hazards, (len(start), len(BANDS)))
    band = (waits < np.diff(BANDS, append=np.inf)).argmax(axis=1)
    end = start + np.array(BANDS)[band] + waits[np.arange(len(start)), band]
    dates, table = np.append(CENSUSES, np.nan), {}
    for name, time in (("start", start), ("end", end)):
        after = np.searchsorted(CENSUSES, time)
        table |= {f"{name}_lower": dates[after - 1], f"{name}_upper": dates[after]}
    return bd.Durations(pd.DataFrame(table), durations=BANDS)


def warned(fit: bd.Fit, terms: xr.Dataset) -> dict[str, bool]:
    return {"a warning about the starts": "Where the starts lie" in str(fit.diagnose())}


def stayers_model() -> bd.Model:
    """Forty stays with known starts, seen every four years. Some people never move."""
    table = pd.DataFrame({"lower": [0, 4, 12], "upper": [4, 8, np.nan], "count": [10, 10, 20]})
    rates = bd.Rates(LEAVING, {"level": bd.Fixed(mean=-1.5, sd=0.7)})
    return bd.Model(rates, {"data": bd.Durations(table, stayers=True)})


DESIGNS = [
    Design("histories", misclassified_model),
    independent("histories-hard", bd.Rates(BOTH_WAYS, around(HARD, 0.7)), few, notes=hard_cases),
    independent("durations", BANDED, partial(stays, partial(steps, 200)), notes=warned),
    # The next three have 4,000 stays. They show that the starts cause the failure, and that the
    # short chains do not.
    independent(
        "durations-many", BANDED, partial(stays, partial(steps, 4000)), replicates=100, notes=warned
    ),
    independent(
        "durations-bell", BANDED, partial(stays, bell), replicates=100, passes=False, notes=warned
    ),
    independent(
        "durations-bell-long",
        BANDED,
        partial(stays, bell),
        settings={"draws": 4000},
        replicates=50,
        passes=False,
    ),
    Design("durations-stayers", stayers_model),
]

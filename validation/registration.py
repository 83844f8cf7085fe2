"""Registered moves, made person by person."""

import pandas as pd
import xarray as xr

import bayesdemog as bd
from validation.design import Design

ILLNESS = bd.States(["well", "ill"], exits=["dead"])


def exposure_model() -> bd.Model:
    """A few person-years in each of six regions, so that counts of 0 and 1 are common."""
    years = pd.DataFrame({"region": list("abcdef"), "count": [2, 5, 10, 30, 100, 1000]})
    data = bd.Registration(flows=years.assign(count=1), exposure=years)
    terms = {"level": bd.Fixed(mean=-2.5, sd=0.5), "region": bd.Pooled(by="region", scale=0.3)}
    return bd.Model(bd.Rates(bd.States(exits=["dead"]), terms), {"register": data})


def small_counts(fit: bd.Fit, terms: xr.Dataset) -> dict[str, bool]:
    moves = fit.model.data["register"]._register.moves
    return {f"a count of {k}": bool((moves == k).any()) for k in (0, 1)}


DESIGNS = [Design("registration-exposure", exposure_model, notes=small_counts)]

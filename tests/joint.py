"""The simulated population of the combined example, and fits that need no sampler."""

import runpy
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

import bayesdemog as bd
from bayesdemog.inference.derived import complete
from tests.support import ROOT

FOLDER = ROOT / "models" / "combined-sources"
WORLD = runpy.run_path(FOLDER / "simulate.py")
KINDS = ["register", "census", "counts", "panel", "account"]
DYING = bd.States(exits=["dead"])
TRUTH = {
    "moving": np.log(WORLD["MOVES"][~np.eye(3, dtype=bool)]),
    "moving_young": WORLD["YOUNG"],
    "moving_men": WORLD["MEN"],
    "dying": WORLD["DYING"],
    "dying_men": WORLD["DYING_MEN"],
    "unreported": np.log(WORLD["REPORTED"]),
    # The recipe's rate is of births of each sex.
    "fertility": np.log(WORLD["FERTILITY"] / 2),
}


@cache
def shipped():
    return bd.read_recipe(FOLDER)


def entries(tables):
    """The recipe's data entries, on other tables."""
    data = shipped().data
    sources = {
        name: source | {"table": tables[f"account-{name}"]}
        for name, source in data["account"].to_spec()["sources"].items()
    }
    changes = {
        "register": {"flows": tables["register-flows"], "exposure": tables["register-years"]},
        "account": {"sources": sources},
    }
    return {
        name: entry.from_spec(entry.to_spec() | changes.get(name, {"table": tables.get(name)}))
        for name, entry in data.items()
    }


def model_of(names, data=None, without=(), more=None, composition=None):
    """The recipe's model for some of its entries, less the terms that they cannot have."""
    whole, data = shipped(), data or shipped().data
    if len(names) == 1 or "register" not in names:
        without = [*without, "unreported"]
    terms = {name: term for name, term in whole.rates.terms.items() if name not in without}
    rates = bd.Rates(whole.rates.states, terms | (more or {}), ages=whole.rates.ages)
    views = {}
    if "counts" in names:
        weights = whole.composition["counts"] if composition is None else composition
        views = {"composition": {"counts": weights}, "merged": whole.merged}
    return bd.Model(rates, {name: data[name] for name in names}, **views)


def at_the_truth(model, draws):
    """A prior fit whose every draw is the rates that the people lived by."""
    fit = model.fit(seed=1, prior_only=True, chains=1, draws=draws)
    for name, array in fit._sample.posterior.items():
        array.values[:] = np.reshape(TRUTH[name], array.shape[2:])
    return fit


def deaths(counts, years, **labels):
    cells = pd.DataFrame(labels or {"group": range(len(counts))})
    return bd.Registration(flows=cells.assign(count=counts), exposure=cells.assign(count=years))


def known(table, states=DYING, **options):
    table = pd.DataFrame(table)
    offset = bd.Offset(table, per="move" if "origin" in table else "all")
    return bd.Rates(states, {"known": offset}, **options)


def from_draws(model, draws):
    """A fit with these draws of each term, over (draw, effect), in four chains."""
    posterior = model._bound.design.draw_prior(
        np.random.default_rng(0), 4, len(draws["level"]) // 4
    )
    for name, values in draws.items():
        posterior[name].values[:] = values.reshape(posterior[name].shape)
    calm = xr.Dataset({"diverging": posterior["level"][..., 0].reset_coords(drop=True) > np.inf})
    calm = calm.max(set(calm.dims) - {"chain", "draw"})
    groups = {"posterior": posterior, "sample_stats": calm}
    groups = complete(model._bound, groups, np.random.default_rng(0))
    sizes = {"chains": 4, "draws": posterior.sizes["draw"], "tune": 200, "thin": 1}
    return bd.Fit(model, groups, {"seed": 1, "sampler": "quadrature", **sizes})


def log_rate_posterior(count, years):
    """A grid, and the exact posterior on it, of a Poisson log rate under the default prior."""
    grid = np.log((count + 0.5) / years) + np.linspace(-12, 9, 20_001) / np.sqrt(count + 0.5)
    logs = count * grid - years * np.exp(grid) - (grid - np.log(0.05)) ** 2 / 18
    return grid, np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()


def log_rate_draws(count, years, rng, size=4000):
    grid, weights = log_rate_posterior(count, years)
    return rng.choice(grid, size, p=weights)

"""A small account in any format, as a fit whose draws are simulated and not sampled."""

from functools import cache

import numpy as np
import pandas as pd

import bayesdemog as bd
from bayesdemog.kinds.account.results import labelled
from bayesdemog.kinds.account.simulation.simulate import Simulator
from bayesdemog.states import flows_of

AREAS, SEXES, AGES, DATES = (
    ["North", "East", "South", "West"],
    ["female", "male"],
    6,
    range(2010, 2014),
)
CHAINS, DRAWS = 2, 10
# The people in each cell of an area, their rates, and how strongly the area draws those who move.
SIZES, DYING = np.array([9000, 2000, 1500, 700]), np.array([0.1, 0.11, 0.15, 0.2])
LEAVING, APPEAL = np.array([0.05, 0.15, 0.1, 0.2]), np.array([10, 2, 3, 1.0])
EMIGRATING, BEARING, SD = 0.02, 0.125, 0.05

PAIRS = APPEAL * (1 - np.eye(len(AREAS)))
PAIRS *= (LEAVING / PAIRS.sum(axis=1))[:, None]


def _model(format):
    ages = [*map(str, range(AGES - 1)), f"{AGES - 1}+"]
    axes = {"state": AREAS, "sex": SEXES, "age": ages, "time": DATES}
    people = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    people["count"] = people["state"].map(dict(zip(AREAS, SIZES, strict=True)))
    sources = {"register": bd.Source(people, measures="population", cv=0.05)}
    if format == "pool":
        outs = pd.DataFrame({"origin": AREAS, "time": DATES[0], "count": 12 * SIZES * LEAVING})
        sources["outs"] = bd.Source(outs.round(), measures="moves", cv=0.1)
    exits, mothers = ["dead", "emigration"], {"sex": "female"}
    states = bd.States(AREAS, exits=exits, births=True, mothers=mothers, format=format)
    terms = {flow.component: bd.Fixed(on=flow.component) for flow in flows_of(states)}
    return bd.Model(bd.Rates(states, terms), {"land": bd.Account(sources)})


def _level(flow):
    """The true value of a flow's term. Ins and net moves are in people for each age and sex."""
    origin = AREAS.index(flow.origin or flow.destination)
    if flow.role == "net":
        return (SIZES @ PAIRS - SIZES * LEAVING)[origin]
    if flow.role == "move":
        return np.log(PAIRS[origin, AREAS.index(flow.destination)])
    rates = {"dead": DYING, "moves_out": LEAVING, "moves_in": SIZES @ PAIRS}
    same = {"emigration": EMIGRATING, "births": BEARING}
    return np.log(same.get(flow.component) or rates[flow.component][origin])


@cache
def drawn_account(format):
    """Each draw has rates and an opening population of its own, and the account that follows."""
    model, rng = _model(format), np.random.default_rng(20)
    design, plan = model._bound.design, model.data["land"]._plan
    network, system, size = plan.network, plan.system, CHAINS * DRAWS
    draws = design.draw_prior(rng, CHAINS, DRAWS)
    for name in model.rates.terms:
        levels = np.array([_level(flow) for flow in design.flows if flow.component == name])
        draws[name][:] = levels + rng.normal(0, SD, (CHAINS, DRAWS, 1))
    for component in system.counts:
        cv = np.full((CHAINS, DRAWS), 0.02)
        draws[f"land__{component.series.name}__dispersion"] = ("chain", "draw"), cv
    for predictor in plan.spreads.values():
        draws.update(0 * predictor.design("land").draw_prior(rng, CHAINS, DRAWS))
    rates = design.entry_rates(draws, "land").reshape(size, -1)
    opening = rng.poisson(np.repeat(SIZES, len(SEXES) * AGES), (size, network.opening.sum()))
    counts = Simulator(system).run(opening, rates, np.ones(rates.shape), rng)
    draws = draws.merge(
        labelled.labelled_counts("land", network, counts.reshape(CHAINS, DRAWS, -1))
    )
    own = labelled.draw_cell_rates("land", system, draws, model._bound.rates_of("land"), rng)
    settings = {"seed": 1, "sampler": "known", "chains": CHAINS, "draws": DRAWS, "progress": False}
    groups = {"posterior": draws.merge(own), "sample_stats": draws[["chain", "draw"]]}
    return bd.Fit(model, groups, settings)


def raw(fit, series):
    """The stored draws of a series, over (chain, draw, state, sex, age, any triangle, time)."""
    values = fit._sample.posterior[f"land__{series}"].values
    return values.astype(float if values.dtype.kind == "f" else int)

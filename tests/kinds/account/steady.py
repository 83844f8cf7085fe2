"""Three unequal regions whose counts solve a differential equation, in every format.

The tables use no code of the package. At the sizes in ``PEOPLE`` every region is in balance.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import expm

import bayesdemog as bd
from bayesdemog.kinds.account.results.labelled import labelled_counts
from bayesdemog.states import flows_of

REGIONS, PEOPLE = ["Capital", "B", "C"], np.array([60_000.0, 20_000.0, 8_000.0])
MOVES = np.array([[0, 1300, 700], [1500, 0, 100], [500, 300, 0.0]])
DRIFT = np.array([[0, 0, 0], [300, 0, 0], [100, 40, 0.0]])  # which deaths make up for
ARRIVALS, NET, FERTILITY = np.array([900, 100, 200.0]), np.array([-300, 200, 40.0]), 0.1
AGES = dict(zip(["0", "1", "2+"], -np.diff([*np.exp(-FERTILITY * np.arange(3)), 0]), strict=True))
# Of all person-years, the share in each age's lower and upper triangle.
LOWER = np.exp(-FERTILITY * np.arange(3)) * (1 - AGES["0"] / FERTILITY)
TRIANGLES = np.column_stack([LOWER, [*AGES.values()] - LOWER])
START, END = 2010, 2016
UNUSUAL = {"arrived": True, "births": False, "dead": False}


class Land(NamedTuple):
    format: str
    vital: bool = False  # with births, deaths, arrivals and a net flow
    aged: bool = False
    unusual: bool = False  # with exposure where there is usually none, and the reverse
    sizes: tuple = (1, 1, 1)  # at the start, over those that are in balance

    def __str__(self):
        return "-".join([self.format, *(k for k in self._fields[1:4] if getattr(self, k))])

    @property
    def states(self):
        if not self.vital:
            return bd.States(REGIONS, format=self.format)
        exposure = UNUSUAL | ({"moves_in": True} if self.format == "pool" else {})
        flows = {"exits": "dead", "births": True, "arrivals": "arrived", "net": "other"}
        return bd.States(
            REGIONS, format=self.format, exposure=exposure if self.unusual else None, **flows
        )

    def raw(self, time):
        """The people at a date, and the year's person-years and flows, by region."""
        moves = MOVES + self.vital * DRIFT
        births, outside = self.vital * FERTILITY, self.vital * (ARRIVALS + NET)
        dying = births + (outside + moves.sum(axis=0) - moves.sum(axis=1)) / PEOPLE
        rates = moves / PEOPLE[:, None]
        growth = np.zeros((7, 7))  # of the people, a constant one, and the person-years so far
        growth[:3, :3] = rates + np.diag(births - dying - rates.sum(axis=1))
        growth[3, :3], growth[:3, 4:] = outside, np.eye(3)
        first = np.array([*(PEOPLE * self.sizes), 1, 0, 0, 0])
        now, then = (first @ expm(growth * (t - START)) for t in (time, time + 1))
        years = (then - now)[4:]
        moves = rates * years[:, None]
        outs, ins = moves.sum(axis=1), moves.sum(axis=0)
        found = {"population": now[:3], "years": years}
        found |= {
            "origin-destination": {"moves": moves[~np.eye(3, dtype=bool)]},
            "pool": {"moves_out": outs, "moves_in": ins},
            "net": {"moves": ins - outs},
        }[self.format]
        if self.vital:
            found |= {"births": births * years, "dead": dying * years}
            found |= {"arrived": ARRIVALS, "other": NET}
        return found

    @property
    def series(self):
        return [name for name in self.raw(START) if name != "years"]

    def _table(self, name):
        labels = {{"moves_out": "origin", "moves_in": "destination"}.get(name, "state"): REGIONS}
        if name == "moves" and self.format == "origin-destination":
            pairs = [(a, b) for a in REGIONS for b in REGIONS if a != b]
            labels = dict(zip(["origin", "destination"], zip(*pairs, strict=True), strict=True))
        times = range(START, END + (name == "population"))
        table = pd.concat(
            pd.DataFrame({**labels, "time": t, "count": self.raw(t)[name]}) for t in times
        )
        if self.aged and name != "births":
            parts = [table.assign(age=k, count=table["count"] * s) for k, s in AGES.items()]
            table = pd.concat(parts)
        return table.round().reset_index(drop=True)

    def model(self):
        """A source and a term for each series."""
        sources, terms = {}, {}
        counted = {flow.component for flow in flows_of(self.states) if flow.counted}
        for name in self.series:
            measures = "moves" if name.startswith("moves") else name
            sources[name] = bd.Source(self._table(name), measures=measures, sd=2)
            if name != "population":
                by = ["age", "triangle"] * (self.aged and name in counted - {"births"})
                terms[name] = bd.Fixed(on=name, by=by)
        return bd.Model(bd.Rates(self.states, terms), {"land": bd.Account(sources)})

    def known(self, model, draws):
        """What a fit would hold if it knew the last year's rates, with no scatter around them."""
        design, last, plan = model._bound.design, self.raw(END - 1), model.data["land"]._plan
        rng = np.random.default_rng(0)
        found = design.draw_prior(rng, 1, draws)
        for name in self.series[1:]:
            flows = [flow for flow in design.flows if flow.component == name]
            years = last["years"][[REGIONS.index(f.origin or f.destination) for f in flows]]
            rates = last[name] if flows[0].counted else last[name] / years
            if found[name].ndim > 3:
                rates = np.multiply.outer(rates, 2 * TRIANGLES)
            found[name][:] = rates if flows[0].role == "net" else np.log(rates)
            if flows[0].role != "net":
                found[f"land__{name}__dispersion"] = ("chain", "draw"), np.zeros((1, draws))
        for predictor in plan.spreads.values():
            spread = predictor.design("land").draw_prior(rng, 1, draws)
            found.update(xr.zeros_like(spread))
        counts = np.broadcast_to(plan.first_account, (1, draws, plan.network.size))
        return found.merge(labelled_counts("land", plan.network, counts))


FORMATS = ("origin-destination", "pool", "net")
LANDS = [
    Land(format, *options)
    for format in FORMATS
    for options in [(), (True,), (True, False, True), (True, True), (True, True, True)]
]

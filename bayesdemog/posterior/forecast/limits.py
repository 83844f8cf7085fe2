"""Whether a forecast stays within what is humanly possible.

The 95% intervals of its last period are set against limits, which make room for wherever the
fitted periods stood. The figures are rough ones, from the terms' value on some of the draws.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from bayesdemog._utils.spec import text
from bayesdemog._utils.summary import batches
from bayesdemog.ctmc.lifetimes import life_expectancies
from bayesdemog.posterior.children import children_in, kinds_of_child
from bayesdemog.posterior.forecast import advice
from bayesdemog.posterior.forecast.periods import Periods, carry_on, moving_terms, without_flow
from bayesdemog.rates.predictor import Predictor
from bayesdemog.rates.rates import YEARS
from bayesdemog.rates.reported import FLOW
from bayesdemog.tables.table import describe_cell, first_rows, group_codes, is_blank

ENDS = (0.025, 0.5, 0.975)
# The mean age at death: its limits, and how far it may pass the fitted ones, at once and in a year.
YOUNGEST, OLDEST, LEAP, PACE = 20, 110, 6, 0.75
ELDERLY = 60  # rates that stop before this age give no life expectancy
# Total fertility: the same.
FEWEST_BIRTHS, MOST_BIRTHS, BOOM, BOOM_PACE = 0.5, 10, 1.5, 0.1
# For each person in a year. No rate may be so many times the highest fitted one of its component.
HIGHEST_RATES, MOST_TIMES = {"death": 2.0, "birth": 0.6, "migration": 3.0}, 30
GROUP, ORIGIN = "::group", "state"


def limit_doubts(
    periods: Periods,
    roles: np.ndarray,
    mothers: Mapping[str, Any],
    draws: xr.Dataset,
    rng: np.random.Generator,
) -> Iterator[str]:
    """At most one doubt for each indicator and component. ``draws`` are one chain."""
    survey = _Survey(periods, draws, rng)
    each = np.array([not flow.counted for flow in periods.design.flows])
    deaths, births = (each & (roles == role) for role in ("death", "birth"))
    found = [
        (deaths, _life_expectancy(survey, deaths)),
        (births, _total_fertility(survey, births, mothers)),
        *_rates(survey, np.where(each, roles, "other")),
    ]
    for flows, doubt in found:
        if doubt:
            names = [k.name for k in moving_terms(periods.design) if (k.copy[flows] >= 0).any()]
            yield (
                f"This forecast leaves what is humanly possible: in {text(periods.starts[-1])}, "
                f"{doubt}. {advice.within_limits(names, roles[flows.argmax()])}"
            )


class _Survey:
    """Functions of the rates: at the end, at the jump-off, and in all the fitted periods."""

    def __init__(self, periods: Periods, draws: xr.Dataset, rng: np.random.Generator) -> None:
        self.periods, self.years = periods, YEARS[periods.grid.unit]
        self.design, later = carry_on(periods.design, draws, periods.grid, periods.future, rng)
        centre = later.mean("draw", keepdims=True)
        self.end = periods.cells(len(periods.starts) - 1)
        self.stages = (self.end, later), (periods.jump_off, later), (periods.past, centre)
        span, ahead = np.diff(periods.starts[[0, periods.fitted - 1, -1]]) * self.years
        self.span, self.ahead = max(span, self.years), ahead

    def by_group(
        self,
        flows: np.ndarray,
        summed: list[str],
        compute: Callable[[np.ndarray], np.ndarray],
    ) -> pd.DataFrame | None:
        """For each group, a function of its schedule, which is over (row, age), if it has ages.

        The schedule is the sum of these flows, and over the ``summed`` columns. The result has the
        group's labels, the ``ENDS`` in the last period, the ``median`` at the jump-off, and the
        ``lowest`` and ``highest`` that the fitted periods reached.
        """
        columns = [name for name in self.periods.series_columns if name not in summed]
        states = np.array([flow.origin or flow.destination for flow in self.design.flows])
        if ORIGIN in summed:
            states, summed = np.full(len(states), ""), [k for k in summed if k != ORIGIN]
        found = []
        for cells, draws in self.stages:
            cells = cells[flows[cells[FLOW]]]
            if cells.empty or "age" not in self.periods.grid.breaks or "age" not in cells:
                return None
            if is_blank(cells["age"]).any():
                return None
            labels = cells[columns].assign(**{ORIGIN: states[cells[FLOW]]})
            group = group_codes(labels.assign(time=cells["time"]))
            ends = self._each_group(cells, group, summed, draws, compute)
            index = pd.MultiIndex.from_frame(labels.iloc[first_rows(group)])
            found.append(pd.DataFrame(ends, index, ["lower", "median", "upper"]))
        end, jump_off, fitted = found
        stood = pd.concat([jump_off, fitted]).groupby(level=end.index.names)
        return end.drop(columns="median").assign(
            median=jump_off["median"], lowest=stood["lower"].min(), highest=stood["upper"].max()
        )

    def _each_group(
        self,
        cells: pd.DataFrame,
        group: np.ndarray,
        summed: list[str],
        draws: xr.Dataset,
        compute: Callable[[np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """The ``ENDS`` over (group, 3). An age's rate is the mean over its cohorts."""
        labels, count = self.periods.grid.labels("age"), draws.sizes["draw"]
        place = group * len(labels) + pd.Index(labels).get_indexer(cells["age"])
        square = group_codes(cells[[FLOW, *summed]].assign(**{GROUP: place}))
        shape = (group.max() + 1) * len(labels), len(cells)
        join = sparse.csr_array((1 / np.bincount(square)[square], (place, range(shape[1]))), shape)
        predictor, ends = Predictor(self.design.matrix(*without_flow(cells)), draws), []
        for some in batches(group.max() + 1, count * len(cells) // (group.max() + 1)):
            part = join[some.start * len(labels) : some.stop * len(labels)]
            rows = np.unique(part.indices)
            rates = (part[:, rows] @ predictor.rates(rows)[0].T).reshape(-1, len(labels), count)
            values = compute(rates.swapaxes(1, 2).reshape(-1, len(labels)).clip(max=1e100))
            ends.append(np.quantile(values.reshape(-1, count), ENDS, axis=1).T)
        return np.concatenate(ends)

    def uppers(self, cells: pd.DataFrame, draws: xr.Dataset) -> np.ndarray:
        """The upper end of each cell's rate."""
        predictor = Predictor(self.design.matrix(*without_flow(cells)), draws)
        chunks = batches(len(cells), draws.sizes["draw"])
        return np.exp(np.hstack([np.quantile(predictor(k)[0], ENDS[2], axis=0) for k in chunks]))


def _worst(name: str, table: pd.DataFrame, floor: Any, ceiling: Any, digits: int) -> str:
    """Words for the group whose interval is furthest outside its limits, if any is outside."""
    excess = np.maximum(floor - table["lower"], table["upper"] - ceiling).to_numpy()
    if not (count := int((excess > 0).sum())):
        return ""
    labels, row = table.index.to_frame(index=False), int(np.nanargmax(excess))
    varying = labels.loc[:, labels.nunique() > 1]
    group = f" for {describe_cell(varying.iloc[row])}" if varying.shape[1] else ""
    lower, upper, median = (
        f"{value:.{digits}g}" if value >= 1e6 else f"{value:,.{digits - 1}f}"
        for value in table.iloc[row][["lower", "upper", "median"]]
    )
    others = f" (the worst of {count:,} such groups)" * (count > 1)
    return (
        f"the 95% interval of {name}{group} runs from about {lower} to {upper}{others}, where "
        f"the last fitted period had {median}"
    )


def _life_expectancy(survey: _Survey, deaths: np.ndarray) -> str:
    ages = survey.periods.grid.breaks.get("age", np.zeros(2)) * survey.years
    widths = np.append(np.diff(ages)[:-1], np.inf)

    def compute(rates: np.ndarray) -> np.ndarray:
        return life_expectancies(rates[..., None] / survey.years, widths)[:, 0]

    table = survey.by_group(deaths, [], compute) if ages[-2] >= ELDERLY else None
    if table is None:
        return ""
    # Deaths from only some causes make lives that no limit suits.
    table = table[table["median"] + ages[0] < OLDEST - 10]
    pace = np.maximum(PACE, 2 * (table["highest"] - table["lowest"]) / survey.span)
    room, (youngest, oldest) = LEAP + pace * survey.ahead, np.array([YOUNGEST, OLDEST]) - ages[0]
    floor = np.maximum(table["lowest"] - room, np.minimum(youngest, table["lowest"] / 2))
    ceiling = np.minimum(table["highest"] + room, np.maximum(oldest, table["highest"] + LEAP))
    name = "life expectancy" + f" at age {ages[0]:g}" * bool(ages[0])
    return _worst(name, table, floor, ceiling, 1)


def _total_fertility(survey: _Survey, births: np.ndarray, mothers: Mapping[str, Any]) -> str:
    design, columns = survey.periods.design, [*survey.periods.series_columns, ORIGIN]
    children, kinds = children_in(columns, mothers, kinds_of_child(design, mothers))
    widths = np.nan_to_num(np.diff(design.grid.breaks.get("age", [0, 0])), posinf=1)
    table = survey.by_group(births, children, lambda rates: kinds * rates @ widths)
    if table is None:
        return ""
    floor = np.minimum(FEWEST_BIRTHS, table["lowest"] / 2)
    boom = table["highest"] + BOOM + BOOM_PACE * survey.ahead
    ceiling = np.minimum(boom, np.maximum(MOST_BIRTHS, 1.2 * table["highest"]))
    return _worst("total fertility", table, floor, ceiling, 3)


def _rates(survey: _Survey, roles: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
    """Each component's worst flow, as a mask. Net flows are in people, and have no limit."""
    flows = survey.design.flows
    components = np.array(["" if flow.role == "net" else flow.component for flow in flows])
    highest = np.array([HIGHEST_RATES.get(role, np.inf) for role in roles]) * survey.years
    for component in filter(None, dict.fromkeys(components[survey.end[FLOW].unique()])):
        parts = [(cells[components[cells[FLOW]] == component], at) for cells, at in survey.stages]
        end, *before = (survey.uppers(*part) for part in parts)
        cells, stood = parts[0][0], max(each.max() for each in before)
        ceiling = np.minimum(np.maximum(highest[cells[FLOW]], 2 * stood), MOST_TIMES * stood)
        if (end > ceiling).any():
            row = int(np.argmax(end / ceiling))
            columns = [*survey.periods.series_columns, *["age"] * ("age" in cells)]
            cell = cells.iloc[row][columns]
            place = f" for {describe_cell(cell)}" if (cell != "").any() else ""
            yield (
                np.arange(len(flows)) == cells[FLOW].iloc[row],
                f'the 95% interval of the rate of "{flows[cells[FLOW].iloc[row]].label}"{place} '
                f'reaches about {end[row]:.2g}, where no fitted rate of "{component}" passed '
                f"{stood:.2g}",
            )

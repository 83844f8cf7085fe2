"""What must be true of an account's sources before it is worth sampling."""

import numpy as np

from bayesdemog.errors import InputError, listing, plural, warn
from bayesdemog.kinds.account.density.feasible import require_account
from bayesdemog.kinds.account.density.plan import AccountPlan
from bayesdemog.kinds.account.structure.areas import is_small
from bayesdemog.kinds.account.structure.measure import Measurement
from bayesdemog.kinds.account.structure.source import Source
from bayesdemog.rates.terms import Fixed
from bayesdemog.states import POOLED
from bayesdemog.tables.table import describe_cell

SMALL_CELL = 20  # people
# Past this rate of leaving, times the period, and with this many who leave, the error of the
# exposure rule can reach half a standard error of the rate.
FASTEST, MANY_LEAVERS = 1.0, 50


def check(plan: AccountPlan, saved: bool = False) -> None:
    """Refuse sources that give no proper posterior, and warn where the model is approximate.

    The sources of a ``saved`` fit are known to agree. For those, and for a large account, the
    warnings go by the rough estimate, which needs no solver.
    """
    stocks = [seen for seen, *_ in plan.system.observed if seen.source.measures == "population"]
    _check_level([stock for stock in stocks if len(stock.counts)])
    if plan.population is None:
        _check_cohorts(plan, stocks)
    solved = not saved and is_small(plan.network)
    if solved:
        plan.first_account  # noqa: B018 (finding one proves that the exact sources agree)
    elif not saved:
        require_account(plan.estimate)
    cells = plan.estimate.cells if solved else plan.estimate.rough
    _check_components(plan, cells)
    if plan.network.shape.paper_exposure:
        _check_small_cells(plan, cells)
    _check_pace(plan, cells)


def _anchors(source: Source) -> bool:
    """Whether a source's coverage is known, or has a prior that the user chose."""
    stated = (
        isinstance(t, Fixed) and t._sd is not None and not (t.x or t.where)
        for t in source._terms.values()
    )
    return not source._learnt or any(stated)


def _check_level(stocks: list[Measurement]) -> None:
    """Twice the people at half the coverage would fit as well, unless some coverage is held."""
    if not stocks:
        raise InputError("no source counts the population at the dates that are left.")
    if not any(_anchors(measurement.source) for measurement in stocks):
        raise InputError(
            f"{stocks[0].where(0)}: nothing fixes the level of this or any other population "
            f"count, since the coverage of {listing(stock.name for stock in stocks)} is learnt. "
            "Add a source of known coverage, or give the coverage a prior with Fixed(mean=, sd=)."
        )


def _check_cohorts(plan: AccountPlan, stocks: list[Measurement]) -> None:
    """The opening population has a flat prior, so some source must count each of its cohorts."""
    network, system = plan.network, plan.system
    counted = np.any([np.isfinite(stock.upper) @ stock.matrix for stock in stocks], axis=0)
    population = network.series["population"]
    opening = system.stocks[network.opening[system.stocks]]
    edge, seen = opening.copy(), counted[opening]
    while (going := network.head[edge] > 0).any():
        edge[going] = network.onward[network.head[edge[going]]]
        seen |= counted[edge]
    if not seen.all():
        cell = population.frame().iloc[opening[seen.argmin()] - population.first]
        advice = "Add its row, with a count of 0 if there was nobody, or list it in `zeros`."
        if cell.get("age", "").endswith("+"):
            advice = 'The last age group must be open, with a label such as "99+".'
        more = f" and {plural((~seen).sum() - 1, 'other')}" if (~seen).sum() > 1 else ""
        raise InputError(
            f"{stocks[0].table.name}: no source counts the cohort that starts "
            f"in the cell ({describe_cell(cell)}){more}, at any date, so nothing fixes its size. "
            + advice
        )


def _check_components(plan: AccountPlan, cells: np.ndarray) -> None:
    """Refuse a pool that nothing measures, and warn of infants who come without births."""
    network, system = plan.network, plan.system
    names = {observed.measurement.source.measures for observed in system.observed}
    if network.shape.states.format == "pool" and "moves" not in names:
        raise InputError('format "pool" needs a source that measures the moves.')
    if network.shape.ages and not network.shape.states.births:
        newborn = cells[network.sides[1][:, 0, 0]]
        if newborn.sum() >= 1 and newborn.sum() > 0.5 * cells[network.sides[0][:, 0, 1]].sum():
            warn("The states have no births, so the youngest are taken to arrive by other flows.")


def uncounted_columns(plan: AccountPlan) -> list[str]:
    """Of time, age and the classifications, those by which some period's pool is not counted.

    The outs and the ins have separate priors, which agree most easily where both are small. So
    terms that may lower them where no source looks will do so without end.
    """
    sides = [plan.network.series[name] for name in POOLED]
    columns = [column for column in list(sides[0].axes)[1:] if column != "triangle"]
    counted = {column: np.zeros(sides[0].shape[-1], bool) for column in columns}
    for measurement, *_ in plan.system.observed:
        if measurement.source.measures == "moves":
            edges = np.bincount(measurement.matrix.indices, minlength=plan.network.size) > 0
            periods = np.vstack([edges[side.edges].reshape(-1, side.shape[-1]) for side in sides])
            for column in counted.keys() & {*measurement.labels, "time"}:
                counted[column] |= periods.any(axis=0)
    return [column for column in columns if not counted[column].all()]


def _check_small_cells(plan: AccountPlan, cells: np.ndarray) -> None:
    """The paper's Poisson model makes too few people leave a small cell that no source counts."""
    network, system = plan.network, plan.system
    observed = np.concatenate([seen.measurement.matrix.indices for seen in system.observed])
    starts, ends = (cells[side.clip(0)] * (side >= 0) for side in network.sides)
    people = np.append(0, np.maximum(starts, ends).ravel())[network.home]
    for component in system.leaving:
        small = ~np.isin(component.edges, observed) & (people[component.edges] < SMALL_CELL)
        if small.any():
            cell = component.series.frame(component.rows[[small.argmax()]]).iloc[0]
            warn(
                f'No source counts "{component.series.name}" in {plural(small.sum(), "cell")} of '
                f"under {SMALL_CELL} people, such as ({describe_cell(cell)}). There the paper's "
                "model makes the counts too low, by 10% among 5 people. Leave `exposure_rule` out."
            )


def _check_pace(plan: AccountPlan, cells: np.ndarray) -> None:
    """Exposure is a straight line between two counts, which is too high if people leave fast."""
    network, leaving = plan.network, plan.system.leaving
    gone = np.zeros(network.node_count)
    for component in leaving:
        np.add.at(gone, network.home[component.edges], cells[component.edges])
    # Where as many come as go, the population stays level and the line is right.
    stocks = network.home == 0
    net = np.append(0, network.balance @ (stocks * cells[: network.size]))
    for component in leaving:
        home = network.home[component.edges]
        pace = 6 * np.minimum(gone, net)[home] / component.exposure_in(cells)
        fast = (pace > FASTEST) & (gone[home] >= MANY_LEAVERS)
        if fast.any():
            cell = component.series.frame(component.rows[[np.argmax(pace * fast)]]).iloc[0]
            warn(
                f"In {plural(len(set(home[fast])), 'cell')}, such as ({describe_cell(cell)}), "
                "people leave at a rate above 1 ÷ `length`. The account overstates their exposure, "
                "so its rates there are too low: by up to 8% at that rate, and 24% at twice it. "
                "Use shorter periods, or estimate those rates with bd.Registration."
            )
            return

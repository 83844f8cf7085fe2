"""The models whose gradients benchmarks/speed.py times: each kind, and at ten times the size."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from numba import njit

import bayesdemog as bd
from bayesdemog.inference.backends import get_backend
from bayesdemog.inference.density import PosteriorDensity
from bayesdemog.inference.pymc_model import build
from bayesdemog.kinds.account.density import factors
from bayesdemog.kinds.last_move import kernel as last_move_kernel
from bayesdemog.kinds.stocks import kernel as stocks_kernel
from bayesdemog.kinds.stocks.likelihood import NO_START
from benchmarks import histories
from tests.kinds.account import countries
from tests.kinds.account.cases import factor_parameters
from tests.support import ROOT, crossed

Call = Callable[[], object]
STATES = bd.States(["a", "b", "c"])


def shipped(name: str) -> tuple[bd.Model, object, np.ndarray]:
    """A model, its likelihood and some rates."""
    model = bd.read_recipe(ROOT / "models" / name)
    ((key, entry),) = model.data.items()
    return model, entry._bound, np.exp(model._bound.design.cells[key].crude)


def with_and_without() -> Iterator[tuple[str, tuple[Call, Call]]]:
    """For each kind, a call that gives the value and the gradient, and one for the value."""
    density = PosteriorDensity(*build(registration(100)._bound), get_backend("tape"))
    both, value = density.evaluator, density.backend.compile(density.vector, density.graphs[:1])
    yield "registration", (partial(both, density.start), partial(value, density.start))

    likelihood, given = shipped("heart-transplant")[1], (histories.RATES, np.empty(0))
    yield "histories", (partial(likelihood.gradient, *given), partial(likelihood.values, *given))

    bound = bd.read_recipe(ROOT / "models" / "brazil-migration").data["census"]._bound
    census = bound.likelihood
    arguments = census.arguments(np.exp(bound.cells.crude), census.crude)
    run = partial(last_move_kernel.evaluate, *arguments, census.lines, *census.answers)
    yield "last move", (partial(run, True), partial(run, False))

    (entry,) = bd.read_recipe(ROOT / "models" / "us-marriage").data.values()
    rates = np.exp(entry._bound.cells.crude)
    run = partial(stocks_kernel.evaluate, rates, NO_START, entry._bound.data)
    yield "stocks", (partial(run, True), partial(run, False))

    model = countries.nation(np.random.default_rng(1), 200_000, 18, 4, 5).model()
    plan, built = model.data["country"]._plan, model.to_pymc()
    a, b = factor_parameters(built, built.initial_point())
    given = plan.system.density, plan.first_account, a, b
    yield "account", (partial(factors.log_density, *given), partial(_account_value, *given))


@njit(error_model="numpy")
def _account_value(density: tuple, counts: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
    """The account's density with its derivatives unused, so that the compiler can drop them."""
    cells, total = factors.all_cells(density, counts), 0.0
    if not factors.is_valid(density, cells):
        return -np.inf
    kind, cell, other, given = density.kind, density.cell, density.other, density.constants
    for f in range(len(a)):
        pair = cells[cell[f]], cells[other[f]]
        total += factors.log_factor(kind[f], pair[0], pair[1], a[f], b[f], given, f)[0]
    return total


def _groups(count: int) -> list[str]:
    return [f"G{k:04}" for k in range(count)]


def _by_group(data: object) -> bd.Model:
    return bd.Model(bd.Rates(STATES, {"group": bd.Pooled(by="group")}), {"data": data})


def registration(groups: int) -> bd.Model:
    stocks = crossed(group=_groups(groups), state=STATES.names).assign(count=5000)
    flows = crossed(group=_groups(groups), origin=STATES.names, destination=STATES.names)
    flows = flows[flows["origin"] != flows["destination"]]
    flows = flows.assign(count=np.random.default_rng(1).poisson(250, len(flows)))
    return _by_group(bd.Registration(stocks, flows, length=1))


def last_move(groups: int) -> bd.Model:
    table = crossed(group=_groups(groups), state=STATES.names, previous=STATES.names)
    mean = np.where(table["state"] == table["previous"], 4000, 400)
    return _by_group(
        bd.LastMove(table.assign(count=np.random.default_rng(1).poisson(mean)), window=5)
    )


def stocks(periods: int) -> bd.Model:
    table = crossed(time=range(periods + 1), state=STATES.names)
    counts = np.random.default_rng(1).multinomial(30_000, [0.5, 0.3, 0.2], periods + 1)
    rates = bd.Rates(STATES, {"trend": bd.Walk("time")})
    return bd.Model(rates, {"data": bd.Stocks(table.assign(count=counts.ravel()))})


def people(count: int) -> bd.Model:
    """Each has rates and gaps of their own, so nothing is shared."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"person": range(count), "weight_kg": rng.normal(75, 10, count)})
    visits = histories.panel(table, np.ones(count), rng.uniform(0.5, 1.5, (3, count)))
    rates = bd.Rates(histories.STATES, {"slope": bd.Fixed(x="weight_kg")})
    return bd.Model(rates, {"data": bd.Histories(visits, exact="dead")})


def sizes() -> Iterator[tuple[str, list[Callable[[], bd.Model]]]]:
    cases = {
        "registration, 1,000 groups against 100": (registration, 100),
        "histories, 10,000 people against 1,000": (people, 1000),
        "last move, 500 groups against 50": (last_move, 50),
        "stocks, 400 periods against 40": (stocks, 40),
    }
    for name, (make, base) in cases.items():
        prepared(partial(make, base))  # so that imports and compiling are not counted
        yield name, [partial(make, base), partial(make, 10 * base)]


def prepared(make: Callable[[], bd.Model]) -> tuple[Call, int]:
    """The sampler's gradient, and the peak of memory from the tables to its first call."""
    tracemalloc.start()
    density = PosteriorDensity(*build(make()._bound), get_backend("tape"))
    call = partial(density.logp, density.start)
    assert np.isfinite(call()[0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return call, peak

"""The account as PyMC variables: its counts, the parameters of its factors, and its density.

The graph ends in one vector of values, from which each factor takes its a and b. One Op turns those
and the counts into the log density. NUTS differentiates through it, and the counts' sampler reads
the same vector, so both see one model.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemog._kernels.graphs import at
from bayesdemog._kernels.op import KernelOp, shared_constant
from bayesdemog._kernels.variables import labelled_dims
from bayesdemog._utils.spec import variable
from bayesdemog.kinds.account.density.auxiliary import AuxiliaryPredictor
from bayesdemog.kinds.account.density.conditional import (
    Links,
    conditional_log_density,
    loop_for,
    new_memo,
)
from bayesdemog.kinds.account.density.coverage import source_parameters
from bayesdemog.kinds.account.density.factors import Density
from bayesdemog.kinds.account.density.plan import (
    DISPERSION,
    DISPERSION_LOG_SD,
    LEAST_CV2,
    AccountPlan,
    counts_name,
)
from bayesdemog.kinds.account.density.system import LIMIT, Component
from bayesdemog.rates.build import Effects

# The log density of an account and its sources.
LOG_DENSITY = KernelOp(conditional_log_density, "values")


class Run(NamedTuple):
    """Some factors of one kind. Their a and b broadcast, or b is read at some places."""

    size: int
    a: Any
    b: Any
    scale: float = 1.0  # of a
    b_place: np.ndarray | None = None


class FactorParameters(NamedTuple):
    """What the terms and the dispersions set."""

    values: TensorVariable
    links: Links
    balance: TensorVariable  # the log density's one part that is no factor
    spreads: TensorVariable  # over the slots: a net flow's sd before it is rounded, or zero
    cv2: TensorVariable  # of each component that is no net flow
    start: dict[str, np.ndarray]

    @property
    def a(self) -> TensorVariable:
        sizes = self.links.runs[:, 1] - self.links.runs[:, 0]
        return at(self.values, self.links.a) * np.repeat(self.links.scale, sizes)

    @property
    def b(self) -> TensorVariable:
        return at(self.values, self.links.b)


def build(plan: AccountPlan, name: str, rates: TensorVariable) -> dict[str, np.ndarray]:
    """Add the account in the sampler's form, and return its start. ``rates`` is over slots."""
    # The flat prior only declares the variable. The potential holds the model.
    bounds = pt.constant(-LIMIT, dtype="int64"), pt.constant(LIMIT, dtype="int64")
    system, key = plan.system, counts_name(name)
    counts = pm.DiscreteUniform(key, *bounds, shape=system.n_edges, dtype="int32")
    factors = counts.tag.factors = factor_parameters(plan, name, rates, Effects)
    if factors.balance.owner:
        pm.Potential(variable(name, "balance"), factors.balance)
    data = [
        type(part)._make(
            shared_constant(array, variable(name, field)) for field, array in part._asdict().items()
        )
        for part in (system.density, factors.links, new_memo(system.density, factors.links))
    ]
    for array in (*data[0], *data[1]):  # which tapes may share, while each needs its own memo
        array.tag.read_only = True
    pm.Potential(variable(name, "density"), LOG_DENSITY(*data, counts, factors.values))
    name_series(plan, name, counts)
    return {key: plan.first_account} | factors.start


def factor_parameters(
    plan: AccountPlan, name: str, rates: TensorVariable, form: type[Effects]
) -> FactorParameters:
    """Add the account's continuous variables to the current model, with terms of this ``form``."""
    system, start = plan.system, {}

    def predict_distinct(predictor: AuxiliaryPredictor) -> tuple[TensorVariable, np.ndarray]:
        effects = form(predictor.design(name))
        start.update(effects.initial_values)
        values, place = effects.distinct_rates(predictor.what)
        place = np.arange(len(predictor.frame)) if place is None else place
        return values, place if predictor.rows is None else place[predictor.rows]

    def predict(predictor: AuxiliaryPredictor) -> TensorVariable:
        values, place = predict_distinct(predictor)
        return at(values, place)

    def cv2_of(key: str) -> TensorVariable:
        cv = pm.LogNormal(variable(name, key, "dispersion"), np.log(DISPERSION), DISPERSION_LOG_SD)
        cv.tag.dispersion = True
        return cv**2 + LEAST_CV2

    runs: list[Run] = []  # in the order of the factors
    balance, spreads, cv2 = pt.constant(0.0, dtype="float64"), pt.zeros(system.slot_count), []
    for component in system.components:
        key, own_rates = component.series.name, rates[component.slots]
        if key in plan.spreads:
            spread, place = predict_distinct(plan.spreads[key])
            if key in plan.weights:
                spread, place = at(spread, place), np.arange(len(place))
            variance = plan.net_variance(key, spread)
            unrounded = spread / np.sqrt(plan.weights.get(key, 1.0))
            spreads = spreads[component.slots].set(at(unrounded, place))
            if (hubs := plan.network.tail[component.edges]).any():
                balance = balance + _given_balance(hubs, at(variance, place), plan.shared_balance)
            runs.append(Run(len(place), own_rates, pt.sqrt(variance), component.scale, place))
        else:
            cv2.append(cv2_of(key))
            runs += _count_runs(component, own_rates, cv2[-1])
    if plan.population is not None:
        runs.append(Run(len(system.stocks), predict(plan.population), cv2_of("population")))
    runs += [
        Run(len(seen.cells), *source_parameters(plan.coverages, seen.measurement, predict, cv2_of))
        for seen in system.noisy
    ]
    values, links = _linked(system.density, [run for run in runs if run.size])
    stacked = pt.stack(cv2) if cv2 else pt.zeros(0)
    return FactorParameters(values, links, balance, spreads, stacked, start)


def _linked(density: Density, runs: list[Run]) -> tuple[TensorVariable, Links]:
    """The runs' parameters in one vector, and each factor's two places in it."""
    values, places, table = list[TensorVariable](), list[np.ndarray](), []
    first = count = 0
    for run in runs:
        for given, place in ((run.a, None), (run.b, run.b_place)):
            values.append(pt.as_tensor(given).astype("float64").reshape((-1,)))
            if place is None:
                place = np.arange(run.size) * pt.as_tensor(given).ndim
            places.append((count + place).astype(np.int32))
            count += int(place.max()) + 1
        varies = any(isinstance(given, TensorVariable) for given in (run.a, run.b))
        factors = slice(first, first := first + run.size)
        loop = loop_for(density, factors, varies, one_b=pt.as_tensor(run.b).ndim == 0)
        table.append((factors.start, factors.stop, loop))
    a, b = np.concatenate(places[::2]), np.concatenate(places[1::2])
    scales = np.array([run.scale for run in runs], dtype=float)
    return pt.concatenate(values), Links(a, b, np.array(table, dtype=np.int64), scales)


def name_series(plan: AccountPlan, name: str, counts: TensorVariable) -> None:
    """Add a labelled variable for the population, and for each component."""
    for series in plan.network.series.values():
        edges = counts[series.first : series.first + len(series.edges)].reshape(series.shape)
        pm.Deterministic(
            variable(name, series.name), edges, dims=labelled_dims(series.coords(name))
        )


def _given_balance(hubs: np.ndarray, variance: TensorVariable, shared: bool) -> TensorVariable:
    """Net moves are normal given that those through each hub sum to zero.

    The density of that sum goes as (Σ variance)^(−1/2), which this term divides by. So the factor
    of a state whose variance outgrows the others' cancels, and then nothing holds its terms. If the
    balance is ``shared``, the states' shares w of each hub's variance have the prior √(1 − Σw²).
    That rules this out, and says nothing of the variances' common scale.
    """
    hub = np.unique(hubs, return_inverse=True)[1]
    total, squares = (
        at(pt.zeros(hub.max() + 1), hub).inc(part) for part in (variance, variance**2)
    )
    several = 1.0 * (np.bincount(hub) > 1)  # structural zeros can leave a hub with one state
    return pt.log(total - several * squares / total if shared else total).sum() / 2


def _count_runs(component: Component, rates: TensorVariable, cv2: TensorVariable) -> list[Run]:
    """A component's COUNT factors, and for births any SHARE and TOTAL factors."""
    if (group := component.group) is None:
        return [Run(len(component.edges), rates, cv2, component.scale)]
    size = int(group.max()) + 1
    total = at(pt.zeros(size), group).inc(rates)
    shares = [Run(len(group), rates / at(total, group), 0.0), Run(size, 0.0, 0.0)]
    return [Run(size, total, cv2, component.scale), *(shares if size < len(group) else [])]

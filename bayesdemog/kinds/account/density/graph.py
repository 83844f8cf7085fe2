"""The account as PyMC variables: its counts, the parameters of its factors, and its density.

The graph ends in two vectors, a and b, with an entry for each factor. One Op turns those and the
counts into the log density. NUTS differentiates through it, and the counts' sampler reads the
same two vectors, so both see one model.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemog._kernels.op import KernelOp, shared_constant
from bayesdemog._kernels.variables import labelled_dims
from bayesdemog._utils.spec import variable
from bayesdemog.kinds.account.density.auxiliary import AuxiliaryPredictor
from bayesdemog.kinds.account.density.coverage import source_parameters
from bayesdemog.kinds.account.density.factors import Density, log_density
from bayesdemog.kinds.account.density.plan import (
    DISPERSION,
    DISPERSION_LOG_SD,
    LEAST_CV2,
    AccountPlan,
    counts_name,
)
from bayesdemog.kinds.account.density.system import LIMIT, Component
from bayesdemog.rates.build import Effects

# For a run of factors: how many there are, and their a and b, which broadcast.
Parameters = tuple[int, Any, Any]
# The log density of an account and its sources.
LOG_DENSITY = KernelOp(log_density, "a", "b")


class FactorParameters(NamedTuple):
    """What the terms and the dispersions set."""

    a: TensorVariable  # over the factors, as is the next
    b: TensorVariable
    balance: TensorVariable  # the log density's one part that is no factor
    spreads: TensorVariable  # over the slots: a net flow's sd before it is rounded, or zero
    cv2: TensorVariable  # of each component that is no net flow
    start: dict[str, np.ndarray]


def build(plan: AccountPlan, name: str, rates: TensorVariable) -> dict[str, np.ndarray]:
    """Add the account in the sampler's form, and return its start. ``rates`` is over slots."""
    # The flat prior only declares the variable. The potential holds the model.
    bounds = pt.constant(-LIMIT, dtype="int64"), pt.constant(LIMIT, dtype="int64")
    system, key = plan.system, counts_name(name)
    counts = pm.DiscreteUniform(key, *bounds, shape=system.n_edges, dtype="int32")
    factors = factor_parameters(plan, name, rates, Effects)
    if factors.balance.owner:
        pm.Potential(variable(name, "balance"), factors.balance)
    density = Density._make(
        shared_constant(array, variable(name, field))
        for field, array in system.density._asdict().items()
    )
    pm.Potential(variable(name, "density"), LOG_DENSITY(density, counts, factors.a, factors.b))
    name_series(plan, name, counts)
    return {key: plan.first_account} | factors.start


def factor_parameters(
    plan: AccountPlan, name: str, rates: TensorVariable, form: type[Effects]
) -> FactorParameters:
    """Add the account's continuous variables to the current model, with terms of this ``form``."""
    system, start = plan.system, {}

    def predict(predictor: AuxiliaryPredictor) -> TensorVariable:
        effects = form(predictor.design(name))
        start.update(effects.initial_values)
        values = effects.rates(predictor.what)
        return values if predictor.rows is None else values[predictor.rows]

    def cv2_of(key: str) -> TensorVariable:
        cv = pm.LogNormal(variable(name, key, "dispersion"), np.log(DISPERSION), DISPERSION_LOG_SD)
        return cv**2 + LEAST_CV2

    parts: list[Parameters] = []  # in the order of the factors
    balance, spreads, cv2 = pt.constant(0.0, dtype="float64"), pt.zeros(system.slot_count), []
    for component in system.components:
        key, mean = component.series.name, rates[component.slots] * component.scale
        if key in plan.spreads:
            spread = predict(plan.spreads[key])
            variance = plan.net_variance(key, spread)
            spreads = spreads[component.slots].set(spread / np.sqrt(plan.weights.get(key, 1.0)))
            if (hubs := plan.network.tail[component.edges]).any():
                balance = balance + _given_balance(hubs, variance, plan.shared_balance)
            parts.append((len(component.edges), mean, pt.sqrt(variance)))
        else:
            cv2.append(cv2_of(key))
            parts += _count_parameters(component, mean, cv2[-1])
    if plan.population is not None:
        parts.append((len(system.stocks), predict(plan.population), cv2_of("population")))
    parts += [
        (
            len(observed.cells),
            *source_parameters(plan.coverages, observed.measurement, predict, cv2_of),
        )
        for observed in system.noisy
    ]
    a, b = (
        pt.concatenate([pt.zeros(part[0]) + part[k] for part in parts if part[0]]) for k in (1, 2)
    )
    return FactorParameters(a, b, balance, spreads, pt.stack(cv2) if cv2 else pt.zeros(0), start)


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
    total, squares = (pt.zeros(hub.max() + 1)[hub].inc(part) for part in (variance, variance**2))
    several = 1.0 * (np.bincount(hub) > 1)  # structural zeros can leave a hub with one state
    return pt.log(total - several * squares / total if shared else total).sum() / 2


def _count_parameters(
    component: Component, mean: TensorVariable, cv2: TensorVariable
) -> list[Parameters]:
    """Those of a component's COUNT factors, and for births of any SHARE and TOTAL factors."""
    if (group := component.group) is None:
        return [(len(component.edges), mean, cv2)]
    size = int(group.max()) + 1
    total = pt.zeros(size)[group].inc(mean)
    shares = [(len(group), mean / total[group], 0.0), (size, 0.0, 0.0)]
    return [(size, total, cv2), *(shares if size < len(group) else [])]

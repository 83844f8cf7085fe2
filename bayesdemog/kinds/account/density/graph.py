"""The account as PyMC variables: its counts, the parameters of its factors, and its density.

The graph ends in two vectors, a and b, with an entry for each factor. One Op turns those and the
counts into the log density. NUTS differentiates through it, and the counts' sampler reads the
same two vectors, so both see one model.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemog._kernels.op import KernelOp, shared_constant
from bayesdemog._utils.spec import variable
from bayesdemog.kinds.account.density.auxiliary import AuxiliaryPredictor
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


def build(plan: AccountPlan, name: str, rates: TensorVariable) -> dict[str, np.ndarray]:
    """Add the account to the current model, and return starting values. ``rates`` is over slots."""
    system, start = plan.system, {counts_name(name): plan.first_account}

    def predict(predictor: AuxiliaryPredictor) -> TensorVariable:
        effects = Effects(predictor.design(name))
        start.update(effects.initial_values)
        values = effects.rates(predictor.what)
        return values if predictor.rows is None else values[predictor.rows]

    def cv2_of(key: str) -> TensorVariable:
        cv = pm.LogNormal(variable(name, key, "dispersion"), np.log(DISPERSION), DISPERSION_LOG_SD)
        return cv**2 + LEAST_CV2

    # The flat prior only declares the variable. The potential holds the model.
    bounds = pt.constant(-LIMIT, dtype="int64"), pt.constant(LIMIT, dtype="int64")
    counts = pm.DiscreteUniform(counts_name(name), *bounds, shape=system.n_edges, dtype="int32")

    parts: list[Parameters] = []  # in the order of the factors
    for component in system.components:
        key, mean = component.series.name, rates[component.slots] * component.scale
        if key in plan.spreads:
            variance = plan.net_variance(key, predict(plan.spreads[key]))
            _condition_on_balance(variable(name, key), plan.network.tail[component.edges], variance)
            parts.append((len(component.edges), mean, pt.sqrt(variance)))
        else:
            parts += _count_parameters(component, mean, cv2_of(key))
    if plan.population is not None:
        parts.append((len(system.stocks), predict(plan.population), cv2_of("population")))
    parts += [
        (len(observed.cells), *plan.source_parameters(observed.measurement, predict, cv2_of))
        for observed in system.noisy
    ]
    a, b = (
        pt.concatenate([pt.zeros(part[0]) + part[k] for part in parts if part[0]]) for k in (1, 2)
    )
    density = Density._make(
        shared_constant(array, variable(name, field))
        for field, array in system.density._asdict().items()
    )
    pm.Potential(variable(name, "density"), LOG_DENSITY(density, counts, a, b))

    for series in plan.network.series.values():
        coords = series.coords(name)
        pm.modelcontext(None).add_coords(coords)
        edges = counts[series.first : series.first + len(series.edges)].reshape(series.shape)
        pm.Deterministic(variable(name, series.name), edges, dims=tuple(coords))
    return start


def _condition_on_balance(prefix: str, hubs: np.ndarray, variance: TensorVariable) -> None:
    """Net moves are normal given that those through each hub sum to zero.

    The density of that sum goes as (Σ variance)^(−1/2), which this potential divides by.
    """
    if hubs.any():
        hub = np.unique(hubs, return_inverse=True)[1]
        total = pt.zeros(hub.max() + 1)[hub].inc(variance)
        pm.Potential(variable(prefix, "balance"), pt.log(total).sum() / 2)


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

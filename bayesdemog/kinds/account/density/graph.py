"""The account as PyMC variables: its counts, the parameters of its factors, and its density."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayesdemog._kernels.gradient_op import ValueAndGradient
from bayesdemog._kernels.jit import register_op
from bayesdemog._kernels.native import Native, matrix, vector, write
from bayesdemog._utils.spec import variable
from bayesdemog.kinds.account.density import factors
from bayesdemog.kinds.account.density.factors import Density, log_density
from bayesdemog.kinds.account.density.plan import (
    DISPERSION,
    DISPERSION_LOG_SD,
    LEAST_CV2,
    AccountPlan,
)
from bayesdemog.kinds.account.density.system import LIMIT, Component, ObservedSource
from bayesdemog.kinds.account.results.labelled import counts_name, series_coords

Parameters = tuple[slice, Any, Any]  # some factors, and their a and b


def _run(counts: Any, a: Any, b: Any, *arrays: Any) -> Any:
    value, by_a, by_b = log_density(Density(*arrays), counts.copy(), a.copy(), b.copy())
    return np.array(value), by_a, by_b


class LogDensity(ValueAndGradient):
    """(counts, a, b, the arrays of a Density) → the log density, and its gradients in a and b."""

    parameters, value_ndim, run = (1, 2), 0, _run


def _native(table: Any, found: Any) -> int:
    density = Density(
        vector(table, 3, np.int32),
        vector(table, 4, np.int32),
        vector(table, 5, np.int32),
        matrix(table, 6, np.float64),
        vector(table, 7, np.float64),
        vector(table, 8, np.float64),
        vector(table, 9, np.int32),
        vector(table, 10, np.int32),
        vector(table, 11, np.float64),
        matrix(table, 12, np.int32),
    )
    a, b = vector(table, 1, np.float64), vector(table, 2, np.float64)
    try:
        found[0], by_a, by_b = log_density(density, vector(table, 0, np.int32), a, b)
    except Exception:
        return 0
    write(found, write(found, np.int64(1), by_a), by_b)
    return 1


register_op(LogDensity, lambda op: _run)
LogDensity.native = Native(_native, "axx" + "a" * len(Density._fields))


def build(
    plan: AccountPlan, name: str, rates: Any, moves: tuple[str, ...]
) -> dict[str, np.ndarray]:
    """Add the account to the current model, and return starting values."""
    system, model = plan.system, pm.modelcontext(None)
    start = {counts_name(name): plan.first_account}
    # The flat prior only declares the variable. The potential holds the model.
    bounds = pt.constant(-LIMIT, dtype="int64"), pt.constant(LIMIT, dtype="int64")
    counts = pm.DiscreteUniform(counts_name(name), *bounds, shape=system.n_edges, dtype="int32")
    counts.tag.account = name, plan, moves

    parts = [
        part
        for component in system.components
        for part in _component(plan, name, component, rates, start)
    ]
    if plan.population is not None:
        mean = plan.population.build(variable(name, "population"), start)
        parts.append((system.population, mean, _cv2(name, "population")))
    parts += [_source(plan, name, observed, start) for observed in system.observed]
    a, b = (_joined(parts, side, system.factor_count) for side in (1, 2))
    arrays = [
        pytensor.shared(array, name=variable(name, field), borrow=True)
        for field, array in system.density._asdict().items()
    ]
    pm.Potential(variable(name, "density"), LogDensity()(counts, a, b, *arrays)[0])

    for series in plan.network.series.values():
        coords = series_coords(name, series)
        model.add_coords(coords)
        edges = counts[series.first : series.first + len(series.edges)].reshape(series.shape)
        pm.Deterministic(variable(name, series.name), edges, dims=tuple(coords))
    return start


def _cv2(*names: str) -> Any:
    cv = pm.LogNormal(variable(*names, "dispersion"), np.log(DISPERSION), DISPERSION_LOG_SD)
    return cv**2 + LEAST_CV2


def _component(
    plan: AccountPlan, name: str, component: Component, rates: Any, start: dict[str, np.ndarray]
) -> list[Parameters]:
    series, mean = component.series, rates[component.slots] * component.scale
    if series.role == "net":
        spread = plan.spreads[series.name].build(variable(name, series.name, "spread"), start)
        variance = factors.LEAST_SD**2 + spread**2 / plan.weights.get(series.name, 1.0)
        hub = plan.network.tail[component.edges]
        if hub.any():
            # Net moves are normal given that they sum to zero, which takes one degree of freedom.
            hub = np.unique(hub, return_inverse=True)[1]
            total = pt.zeros(hub.max() + 1)[hub].inc(variance)
            pm.Potential(variable(name, series.name, "balance"), pt.log(total).sum() / 2)
        return [(component.factors, mean, pt.sqrt(variance))]
    cv2 = _cv2(name, series.name)
    if component.group is None:
        return [(component.factors, mean, cv2)]
    total = pt.zeros(component.group.max() + 1)[component.group].inc(mean)
    return [(component.factors, total, cv2), (component.shares, mean / total[component.group], 0.0)]


def _source(
    plan: AccountPlan, name: str, observed: ObservedSource, start: dict[str, np.ndarray]
) -> Parameters:
    key, source = observed.measurement.name, observed.measurement.source
    coverage, cv2 = source.coverage or 1.0, 0.0
    if key in plan.coverages:
        ratio = plan.coverages[key].build(variable(name, key, "coverage"), start)
        coverage = source._linked(ratio)
    if source.model == "negative-binomial":
        cv2 = observed.measurement.cv**2 if source.cv else _cv2(name, key, "source")
    return observed.factors, coverage, cv2


def _joined(parts: list[Parameters], side: int, size: int) -> Any:
    pieces, done = [], 0
    for part in sorted(parts, key=lambda part: part[0].start):
        place = part[0]
        if place.stop > place.start:
            pieces += [
                np.zeros(place.start - done),
                pt.zeros(place.stop - place.start) + part[side],
            ]
            done = place.stop
    pieces.append(np.zeros(size - done))
    return pt.concatenate(
        [piece for piece in pieces if not isinstance(piece, np.ndarray) or len(piece)]
    )

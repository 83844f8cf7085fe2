"""Fisher's information about an account's predictors, given its counts.

It is about the log of each rate, spread, coverage or expected population, and about a net flow's
rate itself. The Laplace approximation takes it as the curvature of the log density.
"""

import numpy as np
from scipy import sparse

from bayesdemog.kinds.account.density.auxiliary import AuxiliaryPredictor
from bayesdemog.kinds.account.density.factors import (
    LEAST_EXPOSURE,
    LEAST_SD,
    gaussian_approximation,
)
from bayesdemog.kinds.account.density.plan import AccountPlan
from bayesdemog.kinds.account.density.system import Component, System

POPULATION = "population"


def predictors(plan: AccountPlan) -> list[AuxiliaryPredictor]:
    """Those of the spreads, the coverages and any population prior, in that order."""
    return [*plan.spreads.values(), *plan.coverages.values(), *filter(None, [plan.population])]


def system_factors(system: System) -> dict[str, slice]:
    """By component, its COUNT or NET factors. Those of any population prior come last."""
    found, first = {}, 0
    for component in system.components:
        size = len(component.edges)
        groups = size if component.group is None else int(component.group.max()) + 1
        found[component.series.name] = slice(first, first + groups)
        first += groups + (groups < size) * (size + groups)
    return found | {POPULATION: slice(first, first + len(system.stocks))}


def information(
    plan: AccountPlan, cells: np.ndarray, a: np.ndarray, b: np.ndarray
) -> list[sparse.csr_array]:
    """Over (slot, slot): for the rates, and then for each of `predictors`."""
    system, density, factors = plan.system, plan.system.density, system_factors(plan.system)

    def expected(name: str) -> tuple[np.ndarray, np.ndarray]:
        chosen = factors[name]
        return a[chosen] * cells[density.other[chosen]].clip(LEAST_EXPOSURE), b[chosen]

    rates = []
    for component in system.components:
        chosen = factors[component.series.name]
        if component.series.role == "net":
            rates.append(sparse.diags_array((component.scale / b[chosen]) ** 2))
        else:
            shares = a[chosen.stop : chosen.stop + len(component.edges)]
            rates.append(_of_counts(component, *expected(component.series.name), shares))
    others = [2 * (1 - (LEAST_SD / b[factors[name]]) ** 2) ** 2 for name in plan.spreads]
    precision = gaussian_approximation(density, cells, a, b)[:, 0] if plan.coverages else a
    sources = {seen.measurement.name: seen for seen in system.noisy}
    for seen in map(sources.__getitem__, plan.coverages):
        slope = 1 - a[seen.factors] if seen.measurement.source.model == "binomial" else 1
        by_row, thinning = (
            precision[seen.factors] * (slope * cells[seen.cells]) ** 2,
            seen.measurement.thinning,
        )
        # A row of unstated people informs the coverage of the cells where they are thought to be.
        others.append(by_row @ thinning.among if thinning else by_row)
    if plan.population:
        mean, cv2 = expected(POPULATION)
        others.append(mean / (1 + mean * cv2))
    return [sparse.block_diag(rates, format="csr"), *map(_by_row, predictors(plan), others)]


def _of_counts(
    component: Component, mean: np.ndarray, cv2: np.ndarray, shares: np.ndarray
) -> sparse.sparray:
    """Births to one group of mothers share a gamma rate, and each has a share of their total."""
    if (group := component.group) is None or len(mean) == len(group):
        return sparse.diags_array((mean / (1 + mean * cv2))[... if group is None else group])
    each = mean[group] * shares
    members = sparse.csr_array((each, (group, np.arange(len(group)))))
    shared = members.T @ sparse.diags_array(cv2 / (1 + mean * cv2)) @ members
    return sparse.diags_array(each) - shared


def _by_row(predictor: AuxiliaryPredictor, weights: np.ndarray) -> sparse.csr_array:
    """A row that a fold leaves out has none."""
    diagonal = np.zeros(len(predictor.frame))
    diagonal[... if predictor.rows is None else predictor.rows] = weights
    return sparse.diags_array(diagonal, format="csr")

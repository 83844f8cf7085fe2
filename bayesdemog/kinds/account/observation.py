"""The account as ordinary random variables, for a model that a user holds.

The counts are one free variable, whose distribution is the system model. The sources are observed
variables that depend on it: one for the rows of the noisy sources, and one for the exact rows.
Together they have the density of ``density.graph.build``.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr
from scipy import sparse

from bayesdemog._utils.lazy import is_lazy, joined_parts
from bayesdemog._utils.spec import variable
from bayesdemog.errors import InputError
from bayesdemog.kinds.account.density.factors import log_density, log_source_factors
from bayesdemog.kinds.account.density.plan import AccountPlan, counts_name, source_names
from bayesdemog.kinds.account.density.system import ObservedSource
from bayesdemog.kinds.account.results.labelled import LEAD, flat
from bayesdemog.kinds.account.results.sources import row_labels
from bayesdemog.kinds.account.simulation.simulate import Simulator, with_gamma_noise
from bayesdemog.kinds.account.structure.counting import publish
from bayesdemog.kinds.observation import Observation, Parameter, coords_of, simulable
from bayesdemog.tables.censoring import middle
from bayesdemog.tables.table import describe_cells

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

ROUNDING = 1e-9  # of a true count that is a weighted sum


def declare(plan: AccountPlan, name: str, rates: "TensorVariable") -> "TensorVariable":
    """Add the account to the current model, and return its first observed variable."""
    from bayesdemog._kernels.variables import custom_variable, labelled_dims, sparse_product
    from bayesdemog.kinds.account.density import graph
    from bayesdemog.rates.distribution import LabelledEffects

    factors, model = graph.factor_parameters(plan, name, rates, LabelledEffects), SystemModel(plan)
    size = len(model.density.kind)
    counts = custom_variable(
        counts_name(name),
        "DemographicAccount",
        [rates, factors.spreads, factors.cv2, factors.balance, factors.a[:size], factors.b[:size]],
        plan.first_account.astype(np.int32),
        model.logp,
        model.draw,
        dims=labelled_dims(counts_coords(plan, name)),
    )
    graph.name_series(plan, name, counts)
    declared = []
    for key, rows in sources(plan, name).items():
        given = {"coverage": factors.a[size:], "cv2": factors.b[size:]} if rows.noisy else {}
        declared.append(rows.declare(key, sparse_product(rows.matrix, counts), given))
    return declared[0]


def counts_coords(plan: AccountPlan, name: str) -> dict[str, np.ndarray]:
    """The one dimension of the counts, with a label for each cell of each series."""
    cells = [
        [f"{series.name}, {cell}" for cell in describe_cells(series.frame())]
        for series in plan.network.series.values()
    ]
    return coords_of(name, {"every__cell": np.concatenate(cells)})


def joined_counts(plan: AccountPlan, name: str, posterior: xr.Dataset) -> xr.Dataset:
    """The free variable, from a fit's variable for each series."""
    every = plan.network.series.values()
    if any(variable(name, series.name) not in posterior for series in every):
        return xr.Dataset()
    parts = [posterior[variable(name, series.name)].variable for series in every]
    if any(map(is_lazy, parts)):  # a label for each of so many cells would fill the memory
        dim = variable(name, "every", "cell")
        return xr.Dataset({counts_name(name): joined_parts(parts, dim, np.int32)})
    counts = np.concatenate([flat(name, series, posterior) for series in every], -1, dtype=np.int32)
    coords = counts_coords(plan, name)
    return xr.Dataset({counts_name(name): ((*LEAD, *coords), counts)}, coords)


def sources(plan: AccountPlan, name: str) -> dict[str, "SourceRows"]:
    """The observed variables, by name."""
    exact = [seen for seen in plan.system.observed if seen.measurement.source.model == "exact"]
    groups = [group for group in (plan.system.noisy, exact) if group]
    return {
        key: SourceRows(plan, rows)
        for key, rows in zip(source_names(plan, name), groups, strict=True)
    }


class SystemModel:
    """The distribution of the counts before any source is read."""

    def __init__(self, plan: AccountPlan) -> None:
        self.plan, system = plan, plan.system
        kept = slice(system.factor_count - sum(len(seen.cells) for seen in system.noisy))
        factors = {
            k: getattr(system.density, k)[kept] for k in ("kind", "cell", "other", "constants")
        }
        self.density = system.density._replace(
            **factors, least=system.natural[0], most=system.natural[1]
        )

    def logp(self, counts: "TensorVariable", *parameters: "TensorVariable") -> "TensorVariable":
        from bayesdemog._kernels.op import KernelOp

        *_, balance, a, b = parameters
        return KernelOp(log_density, "a", "b")(self.density, counts, a, b) + balance

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self.plan.system)

    def draw(
        self,
        rng: np.random.Generator,
        rates: np.ndarray,
        spreads: np.ndarray,
        cv2: np.ndarray,
        *_: np.ndarray,
    ) -> np.ndarray:
        """The opening population has a flat prior, so it is taken from the first estimate."""
        plan = self.plan
        if plan.population is not None:
            raise InputError(
                "An account with a `population_prior` has no way to be drawn from its prior. Use "
                "`model.fit(prior_only=True).replicate()`."
            )
        opening = plan.first_account[None, plan.network.opening]
        rates = with_gamma_noise(plan.system, rates[None], 1 / cv2[:, None, None], rng)
        return simulable(
            lambda capped: self._simulator.run(opening, capped[:1], capped[1:], rng)[0],
            np.vstack([rates, spreads]),
        )


class SourceRows(Observation):
    """The rows of some sources, which are all noisy or all exact.

    In the place of rates it takes each row's true count. A noisy row's ``coverage`` and ``cv2`` are
    always given.
    """

    family = "Sources"

    def __init__(self, plan: AccountPlan, observed: Sequence[ObservedSource]) -> None:
        self.measurements = [seen.measurement for seen in observed]
        self.noisy = self.measurements[0].source.model != "exact"
        self.matrix = sparse.vstack([measurement.matrix for measurement in self.measurements])
        self.values = np.concatenate([each.counts for each in self.measurements], dtype=float)
        self.axes = {"row": row_labels(observed)}
        self.attrs = {"unit": "count" if self.noisy else "exact count"}
        if self.noisy:
            self.parameters = dict.fromkeys(["coverage", "cv2"], Parameter("Flat", (), self.axes))
        self._bounds = np.hstack([(seen.least, seen.most) for seen in observed])
        factors, density = np.r_[tuple(seen.factors for seen in observed)], plan.system.density
        self._factors = density.kind[factors], density.constants[factors]

    def logp(self, rates: "TensorVariable", **parameters: Any) -> "TensorVariable":
        import pytensor.tensor as pt

        from bayesdemog._kernels.op import KernelOp

        true, (least, most) = rates, self._bounds
        possible = (true >= least - ROUNDING) & (true <= most + ROUNDING)
        terms = pt.zeros(len(self.values))
        if self.noisy:
            rows = pt.stack([parameters["coverage"], parameters["cv2"], true], axis=1)
            terms = KernelOp(log_source_factors, "rows", by_row=True)(rows, *self._factors)
        return pt.switch(possible, terms, -np.inf)

    def draw(self, rng: np.random.Generator, rates: np.ndarray, **parameters: Any) -> np.ndarray:
        ends = np.cumsum([len(measurement.counts) for measurement in self.measurements])[:-1]
        given = rates, parameters.get("coverage", 1.0), parameters.get("cv2", 0.0)
        rows = np.split(np.array(np.broadcast_arrays(*given)), ends, axis=1)
        drawn = [
            middle(*publish(measurement, true, coverage, cv2, rng))
            for measurement, (true, coverage, cv2) in zip(self.measurements, rows, strict=True)
        ]
        return np.concatenate(drawn)

    def with_values(self, values: np.ndarray) -> Self:
        self.refuse_other_values("the account's sampler is laid out for them")

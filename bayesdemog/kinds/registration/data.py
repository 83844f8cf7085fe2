"""The data kind for registered moves."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.spec import labels, variable
from bayesdemog.errors import InputError, listing, plural, positive, whole
from bayesdemog.estimation.estimate import Estimate, without_clashes
from bayesdemog.kind import (
    DataKind,
    Finding,
    RatesOf,
    Series,
    Units,
    in_batches,
    over_draws,
    some_draws,
)
from bayesdemog.kinds.registration import checks, classical
from bayesdemog.kinds.registration.cells import register_axes, register_cells
from bayesdemog.kinds.registration.drift import Drift
from bayesdemog.kinds.registration.register import Register, arrange, observed
from bayesdemog.rates.grid import Axes, Cells, Grid
from bayesdemog.rates.result_names import OF_REPLICATES
from bayesdemog.states import States
from bayesdemog.tables.censoring import middle
from bayesdemog.tables.read import TableLike, Values, read_tables
from bayesdemog.tables.table import RESERVED, describe_cell

if TYPE_CHECKING:
    from bayesdemog.kinds.registration.censored import CensoredRegisterLikelihood
    from bayesdemog.kinds.registration.likelihood import RegisterLikelihood


class Registration(DataKind):
    """Counts of moves, with either the opening stocks or the person-years.

    Parameters
    ----------
    stocks
        ``state`` and ``count`` at the start of each period. ``age`` is then age at the start,
        in the flows too, which follow that cohort.
    flows
        ``origin``, ``destination`` and ``count``. A move with no row is zero. For an arrival,
        ``origin`` is empty or the arrival's name. A count may be censored, or missing.
    exposure
        Instead of stocks: ``state``, and person-years in ``count``. ``age`` is age at the event.
    length
        The length of a period. With ``exposure``, by default the gap between the times.
    by
        The classifications. By default, every other column that both tables have.
    rounded
        The base to which the flows were randomly rounded, such as 3.
    columns
        Your own headers, such as ``{"state": "marital status"}``.
    values
        New labels, such as ``{"sex": {"F": "female"}}``. See ``docs/tables.md``.
    where
        Which rows to read, such as ``{"sex": "female"}``.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesdemog as bd
    >>> data = Registration(pd.DataFrame({"count": [100]}), pd.DataFrame({"count": [20]}), length=5)
    >>> bd.classical(bd.States(exits=["dead"]), data, method="exact").rates()["rate"].round(4)[0]
    np.float64(0.0446)
    """

    kind = "registration"
    personal = False
    _register: Register  # set by `validate`, as is the next
    _doubt: str | None
    _drift: Drift | None = None  # set by `cells`
    _held: np.ndarray | None = None  # set by `fold`

    def __init__(
        self,
        stocks: TableLike | None = None,
        flows: TableLike | None = None,
        *,
        exposure: TableLike | None = None,
        length: float | None = None,
        by: str | Sequence[str] | None = None,
        rounded: int | None = None,
        columns: Mapping[str, str] | None = None,
        values: Values | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> None:
        role, people = ("exposure", exposure) if stocks is None else ("stocks", stocks)
        if flows is None or people is None or (stocks is not None and exposure is not None):
            raise InputError("registration data need `flows`, and one of `stocks` and `exposure`.")
        if stocks is not None and length is None:
            raise InputError("stocks and flows need the `length` of a period.")
        tables = read_tables({role: people, "flows": flows}, columns, where, values)
        self.stocks, self.exposure = tables.get("stocks"), tables.get("exposure")
        self.flows = tables["flows"]
        # Once validated, these two hold only the rows that are used.
        self._flows, self._people = self.flows, tables[role]
        self.length = None if length is None else positive("length", length)
        self.by = None if by is None else labels("by", by)
        self.rounded = None if rounded is None else whole("rounded", rounded, 2)

    def validate(self, states: States) -> Self:
        bound = copy.copy(self)
        vars(bound).pop("_likelihood", None)
        followed = self.stocks is not None
        people = self.stocks or self.exposure or self._people
        people, flows, notes, bound._doubt = observed(states, people, self.flows, followed, self.by)
        bound._people, bound._flows = people, flows
        bound._register = arrange(
            states, people, flows, followed, self.length, self.by, self.rounded
        )
        bound._register.notes += notes
        return bound

    @cached_property
    def _likelihood(self) -> "RegisterLikelihood | CensoredRegisterLikelihood":
        from bayesdemog.kinds.registration.censored import CensoredRegisterLikelihood
        from bayesdemog.kinds.registration.likelihood import RegisterLikelihood

        register = self._register
        return (
            RegisterLikelihood(register)
            if register.censoring is None
            else CensoredRegisterLikelihood(register)
        )

    def _followed_for(self) -> float:
        return 0.0 if self.stocks is None else self.length or 0.0

    def describe(self) -> list[str]:
        register = self._register
        what = "people at the start" if register.followed else "in exposure"
        lines = [
            f"{self._people.summary()}; {register.people.sum():,.10g} {what}",
            f"{self._flows.summary()}; {'about ' * (register.censoring is not None)}"
            f"{register.moves.sum():,.10g} moves"
            + (f" and {register.arrivals.sum():,.10g} arrivals" if register.arrivals.any() else ""),
            f"{plural(len(register.groups), 'group')}; period length {register.length:g}",
        ]
        lines += [f"{name}: {listing(column.unique())}" for name, column in register.groups.items()]
        if register.followed and "age" in register.groups:
            lines.append("age is age at the start; a term's age is the age reached at each moment")
        for table in (self._people, self.flows):
            if spare := [name for name in table.extra_columns if name not in register.groups]:
                lines.append(f"{table.name}: {listing(spare)} is read only if a term names it")
        return lines + register.notes

    def draw_size(self) -> int:
        return len(self._register.groups)

    def axes(self) -> Axes:
        return register_axes(self._register)

    def cells(self, grid: Grid) -> Cells:
        cells, self._drift = register_cells(self._register, grid, self._people, self._flows)
        return cells

    def _constant(self, slots: Any, xp: Any = np) -> Any:
        """The rates over (..., group, modelled flow)."""
        if self._drift is not None:
            return self._drift.constant(slots, xp)
        lead = [slots.shape[k] for k in range(slots.ndim - 1)]
        return slots.reshape((*lead, len(self._register.groups), len(self._register.modelled)))

    def build(self, name: str, rates: Any) -> dict[str, np.ndarray]:
        import pymc as pm
        import pytensor.tensor as pt

        values = self._likelihood.graph(self._constant(rates, pt))
        kept = values if self._held is None else values * (1 - self._held)
        pm.Potential(variable(name, "likelihood"), kept.sum())
        return {}

    def log_likelihood(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> xr.Dataset:
        likelihood, parts = self._likelihood, []
        for batch in in_batches(posterior, likelihood.counts.size * likelihood.exposure.shape[1]):
            values = likelihood.pointwise(
                self._constant(rates(batch)).reshape(-1, *likelihood.counts.shape)
            )
            parts.append(values.reshape(batch.sizes["chain"], batch.sizes["draw"], -1))
        dim = variable(name, "group")
        groups = [describe_cell(row) for _, row in self._register.groups.iterrows()]
        return xr.Dataset({name: (("chain", "draw", dim), np.concatenate(parts, 1))}, {dim: groups})

    def simulate(self, rates: np.ndarray, rng: np.random.Generator) -> Self:
        from bayesdemog.kinds.registration.simulate import simulate_tables

        register, rates = self._register, self._constant(rates)
        people, flows = simulate_tables(register, self._people, self._flows, rates, rng)
        role = "stocks" if register.followed else "exposure"
        by = [name for name in register.groups if name not in RESERVED]
        settings = {"length": register.length, "by": by, "rounded": self.rounded}
        return self.from_spec({role: people, "flows": flows, **settings})

    def replicate(
        self, name: str, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
    ) -> Series:
        from bayesdemog.kinds.registration.simulate import simulate_counts

        register, values = self._register, self._constant(rates(draws))
        censoring, shown = register.censoring, np.zeros(register.counts.shape, dtype=bool)
        shown[:, register.modelled] = True
        group, flow = np.nonzero(shown if censoring is None else shown & ~censoring.unreported)
        sides = np.array(
            [(flow.origin or flow.component, flow.destination) for flow in register.flows]
        )
        frame = pd.DataFrame(
            {"statistic": "flows", "origin": sides[flow, 0], "destination": sides[flow, 1]}
        ).join(without_clashes(register.groups, OF_REPLICATES).iloc[group].reset_index(drop=True))

        def make(place: tuple[int, ...]) -> np.ndarray:
            counts = simulate_counts(register, values[place], rng)
            return (middle(*censoring.publish(counts, rng)) if censoring else counts)[group, flow]

        frame["observed"] = (censoring.shown if censoring else register.counts)[group, flow]
        return Series(frame, over_draws(make, values.shape[:2], len(frame)))

    def units(self) -> Units:
        register, size = self._register, len(self._register.groups)
        starts = register.times() if "time" in register.groups else np.full(size, np.nan)
        return Units("cohort cell", np.ones(size), starts + register.length)

    def fold(self, held: np.ndarray, after: float = -np.inf) -> Self:
        training = copy.copy(self)
        training._held = held
        return training

    def findings(
        self, name: str, groups: Mapping[str, xr.Dataset], rates: RatesOf
    ) -> list[Finding]:
        posterior = groups["posterior"]
        slots = rates(some_draws(posterior, checks.DRAWS))[0]
        pointwise = groups["log_likelihood"][name].mean(("chain", "draw")).values
        alone = len(groups["log_likelihood"]) == 1
        unpooled = not any(str(key).endswith(variable("", "sd")) for key in posterior)
        values = sum(draws[0, 0].size for draws in posterior.values())
        given = self._likelihood, name, self._constant(slots), pointwise
        findings = checks.fit(*given, free_values=values * (alone and unpooled))
        if self._drift is not None:
            findings += checks.steepness(
                self._drift, self._register, name, np.median(slots, axis=0)
            )
        if self._register.censoring is not None:
            findings += checks.strain(self._likelihood, name, self._constant(slots))  # type: ignore[arg-type]
        return [*findings, Finding("fit", False, self._doubt)] if self._doubt else findings

    def estimators(self) -> Mapping[str, Callable[..., Estimate]]:
        return {
            name: partial(classical.estimate, self._register, name) for name in classical.METHODS
        }

    def __repr__(self) -> str:
        return f"Registration({self._people.summary()}; {self.flows.summary()})"

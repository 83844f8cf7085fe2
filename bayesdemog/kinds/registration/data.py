"""The data kind for registered moves."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import ModuleType
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.draws import in_batches, map_draws, over_draws, some_draws
from bayesdemog._utils.prose import Prose
from bayesdemog._utils.spec import is_innovations, labels, variable
from bayesdemog.errors import InputError, listing, plural, positive, warn, whole
from bayesdemog.estimation.estimate import Estimate, without_clashes
from bayesdemog.kind import (
    BIRTHS,
    REPLICATE_COLUMNS,
    Definition,
    Finding,
    RatesOf,
    Series,
    Units,
)
from bayesdemog.kinds import moves
from bayesdemog.kinds.base import is_alone
from bayesdemog.kinds.population import NO_SCORES, Array
from bayesdemog.kinds.registration import checks, classical, wording
from bayesdemog.kinds.registration.arrange import arrange
from bayesdemog.kinds.registration.cells import register_axes, register_cells
from bayesdemog.kinds.registration.censored import CensoredRegisterLikelihood
from bayesdemog.kinds.registration.counting import Counting, starts_of
from bayesdemog.kinds.registration.drift import Drift
from bayesdemog.kinds.registration.exposure import ExposureLikelihood
from bayesdemog.kinds.registration.keys import shared_classifications
from bayesdemog.kinds.registration.likelihood import RegisterLikelihood
from bayesdemog.kinds.registration.observation import RegisteredFlows
from bayesdemog.kinds.registration.register import Register, child_columns
from bayesdemog.kinds.registration.simulate import shown_counts, simulate_tables
from bayesdemog.kinds.selection import Initial, SelectedKind, Selection
from bayesdemog.memory import Memory
from bayesdemog.rates.design import Design
from bayesdemog.rates.dispersion import LEAST_CV2, Dispersions, Scatter, Tally
from bayesdemog.rates.grid import Axes, Cells, Grid
from bayesdemog.rates.rates import Rates
from bayesdemog.states import States
from bayesdemog.tables.read import TableLike, Values, read_tables
from bayesdemog.tables.table import RESERVED


@dataclass(frozen=True, eq=False)
class BoundRegister:
    """A register laid over the rate grid. It has a ``drift`` if a cohort passes a break."""

    register: Register
    cells: Cells
    drift: Drift | None
    counting: Counting | None  # unless it counts the terms' own rates
    scatter: Scatter | None = None

    @property
    def memory(self) -> Memory:
        return self.counting.selection.people.memory if self.counting else Memory()

    def counted(self, rates: Array, scores: Array = NO_SCORES, xp: ModuleType = np) -> Array:
        """The slots that the methods below take, from all the rates that it asks for."""
        if self.counting is None:
            return rates
        constant = self.rates(rates[: self.counting.selection.own], xp)
        return self.counting.counted(rates, constant, scores, xp)

    @property
    def dispersions(self) -> Dispersions:
        return Dispersions() if self.scatter is None else self.scatter.dispersions

    @cached_property
    def events(self) -> ExposureLikelihood:
        """The likelihood if the person-years are known."""
        return ExposureLikelihood(self.register, self.scatter.places if self.scatter else None)

    @cached_property
    def likelihood(self) -> RegisterLikelihood | CensoredRegisterLikelihood:
        """The likelihood if the cohorts are followed from their opening stocks."""
        if self.register.censoring is None:
            return RegisterLikelihood(self.register)
        return CensoredRegisterLikelihood(self.register)

    def rates(self, slots: Array, xp: ModuleType = np) -> Array:
        """The constant rates over (..., group, modelled flow), from the rates over (..., slot)."""
        if self.drift is not None:
            return self.drift.constant(slots, xp)
        slots = self.register.by_cell(slots)
        lead = [slots.shape[k] for k in range(slots.ndim - 1)]
        return slots.reshape((*lead, len(self.register.groups), len(self.register.modelled)))

    def drawn_rates(self, slots: np.ndarray, sds: np.ndarray, rng: np.random.Generator) -> Array:
        """One draw's :meth:`rates`, each scattered as its dispersion's prior has it."""
        if self.scatter is not None:
            shape = 1 / np.maximum(sds[self.scatter.places] ** 2, LEAST_CV2)
            slots = slots * rng.standard_gamma(shape) / shape
        return self.rates(slots)


class Registration(SelectedKind[Register, BoundRegister]):
    """Registered deaths, births or moves, with the person-years or the opening population.

    Give ``flows``, and either ``exposure`` or ``stocks``. See ``docs/guide/registration.md``.

    Parameters
    ----------
    stocks
        The population at the start of each period, with the columns ``state`` and ``count``.
        ``age`` is then age at the start, in the flows too, which follow that cohort.
    flows
        The events, with the columns ``origin``, ``destination`` and ``count``. A move with no row
        is zero. For an arrival, ``origin`` is empty or the arrival's name. For a birth it is
        "births", ``age`` is the mother's and ``sex`` the child's. A count may be censored, or
        missing.
    exposure
        In place of stocks, a table with ``state`` and the person-years in ``count``. ``age`` is
        then age at the event.
    length
        The length of a period. With ``exposure``, by default the gap between the times.
    by
        The classifications. By default, every other column that both tables have.
    rounded
        The base to which the flows were randomly rounded, such as 3.
    min_stay
        With ``exposure``, the register's duration criterion: a move is counted only if the person
        then stays this long, with no other move or exit. The estimated rates are still those of all
        moves.
    since, initial
        For a model with frailty, classes or duration dependence: the age from which selection has
        acted, and people's state, or their shares by state, at that age. See
        ``docs/guide/memory.md``.
    columns
        Your own headers, such as ``{"state": "marital status"}``.
    values
        Labels to recode, such as ``{"sex": {"F": "female"}}``. See ``docs/reference/tables.md``.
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
    personal, _reads = False, RESERVED
    assumptions = ("min_stay", "since", "initial")
    _sds: np.ndarray | None = None  # the dispersions from which to simulate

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
        min_stay: float | None = None,
        since: float | None = None,
        initial: Initial = None,
    ) -> None:
        role, people = ("exposure", exposure) if stocks is None else ("stocks", stocks)
        if flows is None or people is None or (stocks is not None and exposure is not None):
            raise InputError("registration data need `flows`, and one of `stocks` and `exposure`.")
        if stocks is not None and length is None:
            raise InputError("stocks and flows need the `length` of a period.")
        tables = read_tables({role: people, "flows": flows}, columns, where, values)
        self.stocks, self.exposure = tables.get("stocks"), tables.get("exposure")
        self.flows, self._people = tables["flows"], tables[role]
        self.length = None if length is None else positive("length", length)
        self.by = None if by is None else labels("by", by)
        self.rounded = None if rounded is None else whole("rounded", rounded, 2)
        self.min_stay = None if min_stay is None else positive("min_stay", min_stay)
        if min_stay is not None and stocks is not None:
            raise InputError(
                "With `min_stay`, the flows no longer account for the changes in the stocks. Give "
                "`exposure` in their place: mid-period populations, or stocks that are read with "
                "`person_years`."
            )
        self._set_beginning(since, initial)

    @property
    def _likelihood(self) -> ExposureLikelihood | RegisterLikelihood | CensoredRegisterLikelihood:
        return self._bound.events if self.stocks is None else self._bound.likelihood

    def _classifications(self) -> list[str]:
        if hasattr(self, "_checked") and self._checked.of_births.any():
            return [name for name in self._checked.groups if name not in RESERVED]
        return shared_classifications(self._people, self.flows, self.by)

    def _person_years(self, name: str, posterior: xr.Dataset) -> list[pd.DataFrame]:
        register = self._checked
        if register.followed:
            return []
        groups = register.groups.assign(**{BIRTHS: register.of_births})
        people = zip(register.states.names, register.people.T, strict=False)
        return [groups.assign(state=state, count=counts) for state, counts in people]

    def _before_sampling(self, name: str, design: Design, alone: bool) -> list[Finding]:
        return [] if alone else checks.unmentioned_components(self._checked, name)

    def _fewest_cells(self) -> int:
        return int(self._checked.exists.sum())

    def _followed_for(self) -> float:
        return 0.0 if self.stocks is None else self.length or 0.0

    def _check(self, states: States) -> Register:
        followed = self.stocks is not None
        return arrange(
            states, self._people, self.flows, followed, self.length, self.by, self.rounded
        )

    def validate(self, states: States) -> Self:
        entry = super().validate(states)
        mothers = child_columns(states) if entry._checked.of_births.any() else ()
        return entry._with(_reads=(*RESERVED, *mothers))

    def _bind(self, grid: Grid) -> BoundRegister:
        cells, drift = register_cells(self._checked, grid)
        if self._checked.of_births.all() or not (self._memory or self.min_stay):
            return BoundRegister(self._checked, cells, drift, None)
        counting = self._counting(grid, cells)
        return BoundRegister(self._checked, counting.selection.cells, drift, counting)

    def _counting(self, grid: Grid, cells: Cells) -> Counting:
        register = self._checked
        selection = self._select(register.states, grid, starts_of(register, grid, cells), cells)
        return Counting(register, selection, self.min_stay)

    @property
    def _selection(self) -> Selection | None:
        return self._bound.counting.selection if self._bound.counting else None

    def _each_draw(
        self, function: Callable[..., np.ndarray], rates: RatesOf, draws: xr.Dataset
    ) -> np.ndarray:
        """A function of each draw's rates and scores, over (chain, draw, ...)."""
        width, scores = len(self._bound.cells.slot), self._memory.values
        return map_draws(function, draws, width, lambda some: (rates(some), scores(some)))

    def _counted(self, rates: RatesOf) -> RatesOf | None:
        return (
            partial(self._each_draw, self._bound.counted, rates) if self._bound.counting else None
        )

    def _moves(
        self,
        name: str,
        draws: xr.Dataset,
        design: Design,
        definition: Definition,
        rng: np.random.Generator,
    ) -> Series:
        """A bias is an error of counting, and so is left out."""
        bound, register = self._bound, self._checked
        if register.of_births.all():
            raise InputError("it has only births.")
        counting = bound.counting or self._counting(design.grid, bound.cells)

        def expected(rates: np.ndarray, scores: np.ndarray) -> np.ndarray:
            constant = bound.rates(rates[: counting.selection.own])
            return counting.expected_moves(definition, rates, constant, scores)[~register.of_births]

        values = self._each_draw(
            expected, partial(design.entry_rates, name=name, biased=False), draws
        )
        return moves.labelled(
            register.groups[~register.of_births], register.states, definition, values
        )

    def _no_dispersion(self) -> str:
        if self.stocks is None:
            return ""
        return (
            "with `stocks`, a cell's own rate changes the person-years of its whole cohort. Give "
            '`exposure`, which `bd.classical(states, data).table("person-years")` estimates.'
        )

    def _scattered(self, scatter: Scatter) -> Self:
        own = replace(scatter, places=scatter.places[: self._fewest_cells()])
        return self._with(_bound=replace(self._bound, scatter=own))

    def _given(self, draw: xr.Dataset) -> Self:
        return super()._given(draw)._with(_sds=self._bound.dispersions.values(draw)[0, 0])

    def _tally(self) -> Tally:
        events, register = self._bound.events, self._checked
        ranges = np.repeat(events.counts[:, None], 4, axis=1)
        ranges[:, 3], ranges[events.ranged] = np.inf, events.ranges
        exposure = events.exposure * register.reported.ravel()
        ranges[exposure == 0, :2] = 0
        if register.exists.all():
            return Tally(register.groups, register.length, exposure, ranges)
        groups, cells = np.nonzero(register.exists)[0], register.exists.ravel()
        return Tally(register.groups.iloc[groups], register.length, exposure[cells], ranges[cells])

    def _in_brief(self, unit: str) -> str:
        return wording.in_brief(self, unit)

    def _likelihood_in_words(self, name: str) -> Prose:
        return wording.likelihood(self, name)

    def describe(self) -> list[str]:
        register = self._checked
        what = "people at the start" if register.followed else "in exposure"
        people, counted = register.given or register.people_table, []
        total = np.nansum(people.ranges()[0]) if register.given else register.people.sum()
        if not register.of_births.all():
            counted.append(f"{register.moves.sum():,.10g} events")
        if register.arrivals.any():
            counted.append(f"{register.arrivals.sum():,.10g} arrivals")
        if register.of_births.any():
            counted.append(f"{register.counts[:, register.born].sum():,.10g} births")
        lines = [
            f"{people.summary()}; {total:,.10g} {what}",
            f"{register.flows_table.summary()}; {'about ' * (register.censoring is not None)}"
            + " and ".join(counted),
            f"{plural(len(register.groups), 'group')}; period length {register.length:g}",
        ]
        lines += [f"{name}: {listing(column.unique())}" for name, column in register.groups.items()]
        if register.followed and "age" in register.groups:
            lines.append("age is age at the start; a term's age is the age reached at each moment")
        for table in (register.people_table, self.flows):
            if spare := [name for name in table.extra_columns if name not in register.groups]:
                lines.append(f"{table.name}: {listing(spare)} is read only if a term names it")
        if self.min_stay:
            lines.append(f"a move is counted if the stay that it begins lasts {self.min_stay:g}")
        return [*lines, *self._describe_selection(), *register.notes]

    def _pointwise_size(self) -> int:
        return len(self._checked.groups)

    def _own_axes(self) -> Axes:
        return register_axes(self._checked)

    def build(self, name: str, rates: Array) -> dict[str, np.ndarray]:
        import pymc as pm
        import pytensor.tensor as pt

        bound, kept = self._bound, 1.0 if self._held is None else 1.0 - self._held
        rates = bound.counted(rates, bound.memory.vector(), pt)
        if bound.register.followed:
            total = (bound.likelihood.pointwise(bound.rates(rates, pt), pt) * kept).sum()
        else:
            weights = kept * np.ones(len(bound.register.groups))
            total = bound.events.total(rates, bound.dispersions.declare(), weights)
        pm.Potential(variable(name, "likelihood"), total)
        return {}

    def _observation(self) -> RegisteredFlows:
        return RegisteredFlows(self._bound)

    def log_likelihood(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> xr.Dataset:
        bound, register, done = self._bound, self._checked, 0
        rates = self._counted(rates) or rates
        values = np.empty((posterior.sizes["chain"], posterior.sizes["draw"], len(register.groups)))
        width = len(bound.cells.slot) * (register.people.shape[1] if register.followed else 1)
        for batch in in_batches(posterior, width):
            constant = bound.rates(rates(batch))
            flat = constant.reshape(-1, *constant.shape[2:])
            if register.followed:
                found = bound.likelihood.pointwise(flat)
            else:
                sds = bound.dispersions.values(batch).reshape(len(flat), -1)
                found = bound.events.pointwise(flat, sds)
            place = slice(done, done := done + batch.sizes["draw"])
            values[:, place] = found.reshape(*constant.shape[:2], -1)
        dim, groups = variable(name, "group"), register.names()
        return xr.Dataset({name: (("chain", "draw", dim), values)}, {dim: groups})

    def simulate(self, rates: np.ndarray, rng: np.random.Generator) -> Self:
        register, bound = self._checked, self._bound
        rates = bound.counted(rates, self._scores)
        own = bound.rates(rates) if self._sds is None else bound.drawn_rates(rates, self._sds, rng)
        people, flows = simulate_tables(register, own, rng)
        role = "stocks" if register.followed else "exposure"
        by = [name for name in register.groups if name not in RESERVED]
        settings = {"length": register.length, "by": by, "rounded": self.rounded}
        settings |= {key: getattr(self, key) for key in self.assumptions}
        return self.from_spec({role: people, "flows": flows, **settings})

    def replicate(
        self, name: str, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
    ) -> Series:
        register, sds = self._checked, self._bound.dispersions.values(draws)
        values = (self._counted(rates) or rates)(draws)
        censoring, (group, column) = register.censoring, np.nonzero(register.reported)
        flow = register.modelled[column]
        origin, destination = register.sides[flow].T
        groups = without_clashes(register.groups.iloc[group], REPLICATE_COLUMNS)
        frame = pd.DataFrame({"statistic": "flows", "origin": origin, "destination": destination})

        def make(place: tuple[int, ...]) -> np.ndarray:
            own = self._bound.drawn_rates(values[place], sds[place], rng)
            return shown_counts(register, own, rng)[group, flow]

        observed = (censoring.shown if censoring else register.counts)[group, flow]
        frame = frame.join(groups.reset_index(drop=True)).assign(observed=observed)
        return Series(frame, over_draws(make, values.shape[:2], len(frame)))

    def units(self) -> Units:
        register, size = self._checked, len(self._checked.groups)
        starts = register.times() if "time" in register.groups else np.full(size, np.nan)
        return Units("cohort cell", np.ones(size), starts + register.length)

    def findings(
        self, name: str, groups: Mapping[str, xr.Dataset], rates: RatesOf
    ) -> list[Finding]:
        bound, posterior = self._bound, groups["posterior"]
        draws = some_draws(posterior, checks.draws_for(len(bound.cells.slot)))
        slots, sds = (self._counted(rates) or rates)(draws)[0], bound.dispersions.values(draws)[0]
        spreads = {variable(layout.name, "sd") for layout in bound.dispersions.layouts}
        keys = [str(key) for key in posterior if key not in spreads]
        unpooled = not any(key.endswith(variable("", "sd")) for key in keys)
        sizes = [posterior[key][0, 0].size for key in keys if not is_innovations(key)]
        free_values = sum(sizes) * (is_alone(groups) and unpooled)
        if not bound.register.followed:
            cells = bound.register.by_cell(slots)
            findings = checks.fit_of_events(bound.events, name, cells, sds, free_values)
        else:
            findings = checks.fit_of_cohorts(
                bound.likelihood, name, bound.rates(slots), free_values
            )
            if bound.drift is not None:
                findings += checks.steepness(bound.drift, name, np.median(slots, axis=0))
            if isinstance(bound.likelihood, CensoredRegisterLikelihood):
                findings += checks.strain(bound.likelihood, name, bound.rates(slots))
        doubt = bound.register.doubt
        return [*findings, Finding("fit", False, doubt)] if doubt else findings

    def estimators(self) -> Mapping[str, Callable[..., Estimate]]:
        return {name: partial(self._estimate, name) for name in classical.METHODS}

    def _estimate(self, method: str, spec: Rates) -> Estimate:
        if self.min_stay:
            warn("These are the rates of the counted moves. Only a fit allows for `min_stay`.")
        return classical.estimate(self._checked, method, spec)

    def __repr__(self) -> str:
        return f"Registration({self._people.summary()}; {self.flows.summary()})"

"""The data kind for last-move questions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from bayesdemog._utils.prose import Prose
from bayesdemog._utils.spec import labels, variable
from bayesdemog._utils.summary import COLUMNS
from bayesdemog.entries import bind_entries
from bayesdemog.errors import InputError, flag, listing, number, plural, positive
from bayesdemog.estimation.estimate import Estimate
from bayesdemog.kind import Definition, Divisions, Finding, RatesOf, Series, Units
from bayesdemog.kinds import moves
from bayesdemog.kinds.base import is_alone
from bayesdemog.kinds.last_move import checks, classical, kernel, respondents, wording
from bayesdemog.kinds.last_move.answers import band_label
from bayesdemog.kinds.last_move.arrange import arrange
from bayesdemog.kinds.last_move.census import Census
from bayesdemog.kinds.last_move.likelihood import CensusLikelihood, GroupParameters
from bayesdemog.kinds.last_move.nuisance import Nuisance, stayer_classes
from bayesdemog.kinds.last_move.observation import CensusAnswers
from bayesdemog.kinds.last_move.simulate import estimate_parameters, replicate, simulate_table
from bayesdemog.kinds.selection import Initial, SelectedKind, Selection
from bayesdemog.rates.design import Design
from bayesdemog.rates.grid import Axes, Cells, Grid
from bayesdemog.rates.known import known_rates, offsets_of
from bayesdemog.rates.rates import Rates
from bayesdemog.states import States
from bayesdemog.tables.groups import classifications, group_columns
from bayesdemog.tables.labels import cohort_label, parse_age
from bayesdemog.tables.read import TableLike, Values, read_tables
from bayesdemog.tables.table import RESERVED

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

Labels = str | Sequence[str] | None


@dataclass(frozen=True)
class BoundCensus:
    likelihood: CensusLikelihood
    nuisance: Nuisance
    cells: Cells


class LastMove(SelectedKind[Census, BoundCensus]):
    """Where people live, where they lived before, and perhaps how long ago they came.

    These are a census's questions on previous residence and duration of residence. See
    ``docs/guide/last-move.md``.

    Parameters
    ----------
    table
        ``state``, ``previous`` (empty, or the state itself, for no move), and any ``duration``,
        ``age`` at the census and classifications. With no ``count``, a row is one person, who
        may have a ``weight``. A count may be censored, and a mover's may be missing.
    window
        How far back the question looks, in the unit of the rates: 10 for moves in the last ten
        years.
    time
        The date of the census. A table of several censuses has a ``time`` column instead.
    recode
        Count a move before the window as no move. This allows a window shorter than the data's.
    exact
        Whether durations are exact, or completed years. By default, exact if any is not whole.
    abroad, unknown, within
        The labels in ``previous`` for a move from abroad, from an origin that is not stated,
        and within the state. Those three words need no listing.
    stayers
        The share of people who never move: a known number, True to estimate it, or the columns
        (such as ``"state"``) for whose levels to estimate one each. The rates are then those of
        everybody else.
    weights
        A column of survey weights, if it is not called ``weight``.
    design_effect
        How many times the sample's variance is that of a simple random sample.
    fraction
        The sampling fraction, if the counts were inflated from a sample to the population.
    overdispersion
        Whether to estimate how much more the counts vary than multinomial counts would, by a
        Dirichlet-multinomial likelihood.
    by
        The classifications. By default, every other column.
    since, initial
        For a model with frailty, classes or duration dependence: the age from which selection has
        acted, and people's state, or their shares by state, at that age. See
        ``docs/guide/memory.md``.
    columns
        Your own headers, such as ``{"state": "region"}``.
    values
        Labels to recode, such as ``{"sex": {"F": "female"}}``. See ``docs/reference/tables.md``.
    where
        Which rows to read, such as ``{"sex": "female"}``.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesdemog as bd
    >>> table = pd.DataFrame(
    ...     {"state": list("aabb"), "previous": list("abba"), "count": [900, 100, 800, 200]}
    ... )
    >>> bd.classical(bd.States(["a", "b"]), LastMove(table, window=10)).rates()["rate"].round(4)
    0    0.0202
    1    0.0116
    Name: rate, dtype: float64
    """

    kind = "last-move"
    assumptions = ("stayers", "overdispersion", "since", "initial")
    _reads = (*RESERVED, "weight")
    _weights_advice = (
        'If it holds survey weights, call it "weight", and if it counts people, "count".'
    )

    def __init__(
        self,
        table: TableLike,
        *,
        window: float,
        time: float | None = None,
        recode: bool = False,
        exact: bool | None = None,
        abroad: Labels = None,
        unknown: Labels = None,
        within: Labels = None,
        stayers: bool | float | Labels = None,
        weights: str | None = None,
        design_effect: float = 1.0,
        fraction: float = 1.0,
        overdispersion: bool = False,
        by: Labels = None,
        columns: Mapping[str, str] | None = None,
        values: Values | None = None,
        where: Mapping[str, Any] | None = None,
        since: float | None = None,
        initial: Initial = None,
    ) -> None:
        self._set_beginning(since, initial)
        if weights is not None:
            columns = {**(columns or {}), "weight": weights}
        self.table = read_tables({"last-move": table}, columns, where, values)["last-move"]
        self.window = positive("window", window)
        self.time = None if time is None else number("time", time)
        self.recode = flag("recode", recode)
        self.overdispersion = flag("overdispersion", overdispersion)
        self.exact = None if exact is None else flag("exact", exact)
        self.abroad = labels("abroad", abroad) or None
        self.unknown = labels("unknown", unknown) or None
        self.within = labels("within", within) or None
        self.design_effect = positive("design_effect", design_effect)
        self.fraction = positive("fraction", fraction)
        self.by = None if by is None else labels("by", by)
        if self.fraction > 1:
            raise InputError(f"fraction must be 1 or less, not {fraction!r}.")
        if self.fraction < 1 and ("weight" in self.table or "count" not in self.table):
            raise InputError("fraction is for inflated counts. Rows of people are the sample.")
        self.stayers = stayers
        self._stayers: float | tuple[str, ...] = () if stayers is True else 0.0
        if isinstance(stayers, Real) and stayers is not True:
            self._stayers = float(stayers)
            if not 0 <= self._stayers < 1:
                raise InputError(f"stayers must be a share from 0 to below 1, not {stayers!r}.")
        elif stayers and stayers is not True:
            self.stayers = self._stayers = labels("stayers", stayers)

    def validate(self, states: States) -> Self:
        census = self._check(states)
        return self._with(
            _checked=census, personal=not self.table.counted or census.form == "exact"
        )

    def _check(self, states: States) -> Census:
        census = arrange(self, states)
        if isinstance(self._stayers, tuple):
            stayer_classes(census, self._stayers)
            if census.form != "exact" and len(census.edges) < 3:
                raise InputError("only durations tell stayers from others. Give a known share.")
        if self.overdispersion and census.form == "exact":
            raise InputError(
                "overdispersion needs counts in cells. Put the durations into bands, or give a "
                "`design_effect`."
            )
        return census

    def _classifications(self) -> list[str]:
        return classifications(self.table, self.by, self._reads)

    def _divisions(self, unit: str) -> Divisions:
        rigid = not (self.personal or self.overdispersion)
        ageless = self._checked.form == "none" and "age" in self._checked.groups
        columns = [*self._classifications(), *["cohort"] * ageless]
        return Divisions(columns, ageless=ageless, people=self.personal, rigid=rigid)

    def _table_columns(self) -> tuple[str, ...]:
        return COLUMNS

    def _has_stayers(self) -> bool:
        return bool(self.stayers)

    def _no_memory(self) -> str:
        return (
            "its `stayers` are classes already. Leave them out, and give the term "
            "Classes(stayers=True), which every data entry shares."
        ) * bool(self.stayers)

    @property
    def _selection(self) -> Selection:
        return self._bound.likelihood.selection

    def _followed_for(self) -> float:
        return -self.window

    def _in_brief(self, unit: str) -> str:
        return "census or survey answers on each person's last move"

    def _likelihood_in_words(self, name: str) -> Prose:
        return wording.likelihood(self, name)

    def describe(self) -> list[str]:
        census = self._checked
        people, movers = census.people / census.scale, census.movers.sum(axis=(1, 2)) / census.scale
        bands = listing(map(band_label, census.edges[:-1], census.edges[1:]), 12)
        durations = {"none": "no durations", "exact": "exact durations"}.get(census.form, "")
        about, digits = ("about ", ",.0f") if census.censoring else ("", ",.10g")
        lines = [
            f"{self.table.summary()}; {about}{people.sum():{digits}} people, of whom "
            f"{movers.sum():{digits}} moved",
            f"{plural(len(people), 'group')}; window {self.window:g}"
            + ("" if self.time is None else f" before {self.time:g}")
            + f"; {durations or f'durations {bands}'}",
        ]
        lines += [f"{name}: {listing(levels.unique())}" for name, levels in census.groups.items()]
        if "age" in census.groups:
            lines.append("age is age at the census; a term's age is the age reached at each moment")
        if not np.allclose(census.scale, 1):
            lines.append(f"as precise as a simple random sample of {census.people.sum():,.0f}")
        if census.states.exits:
            lines.append("only survivors are seen, so the rates of exit need another source")
        return [*lines, *self._describe_selection(), *census.notes]

    def _own_axes(self) -> Axes:
        census, breaks = self._checked, {}
        if "age" in census.groups:
            edges = np.unique([parse_age(label) for label in census.groups["age"]])
            # The youngest were younger still when the window opened.
            width = edges[1] - edges[0] if np.isfinite(edges[1]) else self.window
            steps = np.ceil(min(self.window, edges[0] + width) / width - 1e-9)
            earlier = edges[0] - width * np.arange(1, steps + 1)
            breaks["age"] = np.append(edges, np.maximum(earlier, 0))
        if not np.isnan(census.times).any():
            breaks["time"] = np.subtract.outer(np.unique(census.times), census.edges).ravel()
        return Axes(breaks)

    def _bind(self, grid: Grid) -> BoundCensus:
        census = self._checked
        frame = group_columns(self.table, census.group, grid.labelled, grid.numeric)
        if "cohort" in grid.labelled and "cohort" not in frame and "age" in census.groups:
            ages = census.groups["age"]
            frame["cohort"] = [
                age if np.isnan(time) else cohort_label(time, *parse_age(age))  # type: ignore[misc]
                for time, age in zip(census.times, ages, strict=True)
            ]
        select = partial(self._select, census.states, grid)
        likelihood = CensusLikelihood(census, grid, frame, select, bool(self.stayers))
        nuisance = Nuisance(likelihood, self._stayers, self.overdispersion)
        return BoundCensus(likelihood, nuisance, likelihood.cells)

    def build(self, name: str, rates: "TensorVariable") -> dict[str, np.ndarray]:
        import pymc as pm
        import pytensor.tensor as pt

        from bayesdemog._kernels.op import KernelOp

        *answers, constant = respondents.without(self._checked, self._held)
        parameters, excess, starts = self._bound.nuisance.build(name)
        hidden, rows = self._bound.likelihood.hidden(rates, parameters, pt)
        total = KernelOp(kernel.evaluate, "rates", "parameters", "excess")(
            hidden.reshape((-1,)), rows, excess, self._bound.likelihood.lines, *answers, True
        )
        pm.Potential(variable(name, "likelihood"), total + constant)
        return starts

    def _observation(self) -> CensusAnswers:
        return CensusAnswers(self._bound.nuisance)

    def _free_values(self, name: str, posterior: xr.Dataset) -> xr.Dataset:
        return self._bound.nuisance.free_values(name, posterior)

    def outputs(
        self, name: str, posterior: xr.Dataset, rates: RatesOf, rng: np.random.Generator
    ) -> xr.Dataset:
        return self._bound.nuisance.outputs(name, posterior)

    def log_likelihood(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> xr.Dataset:
        dim = variable(name, "group")
        values = self._bound.nuisance.each_draw(
            name, posterior, rates, self._bound.likelihood.pointwise
        )
        return xr.Dataset({name: (("chain", "draw", dim), values)}, {dim: posterior[dim].values})

    def simulate(self, rates: np.ndarray, rng: np.random.Generator) -> Self:
        stayers, excess = self._bound.nuisance.draw_stayers_and_excess(rng)
        parameters = estimate_parameters(self._bound.likelihood, rates, stayers, self._scores)
        table = simulate_table(self, rates, parameters, excess, rng)
        return self.from_spec({**self.to_spec(), "table": table})

    def draw(
        self, name: str, rates: np.ndarray, rng: np.random.Generator
    ) -> tuple[Self, xr.Dataset]:
        truth = self._bound.nuisance.draw_prior(name, rng)
        known = truth.assign(self._memory.labelled(self._scores[None, None]))
        *parameters, excess = (values[0, 0] for values in self._bound.nuisance.read(name, known))
        table = simulate_table(self, rates, GroupParameters(*parameters), excess, rng)
        return self.from_spec({**self.to_spec(), "table": table}), truth

    def replicate(
        self, name: str, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
    ) -> Series:
        return replicate(self._bound.nuisance, name, draws, rates, rng)

    def _moves(
        self,
        name: str,
        draws: xr.Dataset,
        design: Design,
        definition: Definition,
        rng: np.random.Generator,
    ) -> Series:
        census, expected = self._checked, partial(self._bound.likelihood.expected_moves, definition)
        rates = partial(design.entry_rates, name=name)
        values = self._bound.nuisance.each_draw(
            name, draws, rates, lambda *draw: expected(*draw[:2])
        )
        return moves.labelled(census.groups, census.states, definition, values, exits=False)

    def units(self) -> Units:
        group, copies = respondents.units(self._checked)
        return Units("census respondent", copies, self._checked.times[group])

    def pointwise(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> np.ndarray:
        return respondents.pointwise(self._bound.nuisance, self._held, name, posterior, rates)

    def tables(self) -> Mapping[str, Callable[[str, xr.Dataset, RatesOf], Series]]:
        tables: dict[str, Callable[..., Series]] = {"start": self._start}
        if self._checked.form != "none":
            tables["durations"] = lambda *given: checks.durations(self._bound.nuisance, *given)
        return tables

    def _start(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> Series:
        """Each state's share of a group at the start of the window, or at birth."""
        start = posterior[variable(name, "start")].transpose("chain", "draw", ...).values
        shares = start / start.sum(axis=-1, keepdims=True)
        return Series(self._checked.by_state(), shares.reshape(*start.shape[:2], -1))

    def findings(
        self, name: str, groups: Mapping[str, xr.Dataset], rates: RatesOf
    ) -> list[Finding]:
        given, alone = (name, groups["posterior"], rates), is_alone(groups)
        blurred = checks.blurred(self._bound.likelihood, *given) if alone else []
        doubts = [Finding("identification", False, doubt) for doubt in self._checked.doubts]
        return [*doubts, *checks.findings(self._bound.nuisance, *given), *blurred]

    def _groups_in_draws(self) -> int:
        return len(self._checked.groups)

    def estimators(self) -> Mapping[str, Callable[..., Estimate]]:
        return {
            "backprojection": self._backprojection,
            "naive": partial(self._simple, classical.naive),
            "duration": partial(self._simple, classical.duration),
        }

    def _refuse_ranges(self) -> None:
        if self._checked.censoring is not None:
            raise self.table.error(
                int(np.isnan(self.table.numbers("count", blank=True)).argmax()),
                "count is censored or missing, and a classical method needs every count. "
                "Use `fit`, which allows for such counts.",
            )

    def _simple(self, method: Callable[..., Estimate], spec: Rates) -> Estimate:
        self._refuse_ranges()
        if self._stayers != 0:
            raise InputError("this method allows for no stayers. Leave them out, or use `fit`.")
        return method(self._checked, spec)

    def _backprojection(self, spec: Rates) -> Estimate:
        self._refuse_ranges()
        if isinstance(self._stayers, tuple):
            raise InputError("backprojection cannot learn stayers. Give their share, or use `fit`.")
        exits = offsets_of(spec, exits_only=True)
        entries, design = bind_entries(exits, {"data": self})
        likelihood = entries["data"]._bound.likelihood
        known = np.nan_to_num(known_rates(exits, design)).reshape(len(likelihood.lifelines), -1)
        return classical.backprojection(likelihood, known, self._stayers, spec)

    def __repr__(self) -> str:
        return f"LastMove({self.table.summary()}; window {self.window:g})"

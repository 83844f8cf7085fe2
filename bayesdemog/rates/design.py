"""The terms laid out over a model's data, in NumPy: their prior, and the rates that draws imply."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations, product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.spec import SEPARATOR, variable
from bayesdemog.errors import InputError, about, suggest
from bayesdemog.rates import dispersion, priors
from bayesdemog.rates.derived import derived_variables
from bayesdemog.rates.distinct import DistinctCells, Labels
from bayesdemog.rates.grid import Cells, Grid
from bayesdemog.rates.identify import identify
from bayesdemog.rates.innovations import innovations_of
from bayesdemog.rates.layout import Layout, applies, make_layout
from bayesdemog.rates.neighbours import describe_map, require_known_areas
from bayesdemog.rates.predictor import DesignMatrix, Predictor
from bayesdemog.rates.reported import held_at, reported_cells
from bayesdemog.rates.room import require_room_for_effects
from bayesdemog.rates.schedules import decomposed
from bayesdemog.rates.subspaces import Effect
from bayesdemog.rates.terms import (
    SVD,
    Dispersion,
    Fixed,
    Home,
    Mixture,
    MoveSlope,
    Offset,
    Pooled,
    Spatial,
    Term,
)
from bayesdemog.rates.variances import SD
from bayesdemog.rates.view import View
from bayesdemog.states import Flow
from bayesdemog.tables.table import is_blank

if TYPE_CHECKING:
    from bayesdemog.memory import Memory

Flows = tuple[Flow, ...]
# What a symmetric family is the prior of, by the kind of term.
INNOVATED = {"pooled": "effects", "walk": "steps", "smooth": "second differences"}


class SavedCells(NamedTuple):
    """The reported cells of a fit that was saved without the records that they came from."""

    frame: pd.DataFrame
    flow: np.ndarray
    at_means: tuple[str, ...]  # the covariates that were set to their mean, for privacy


@dataclass(frozen=True, eq=False)
class Design:
    """Terms, bound to the cells that each data entry asks for. :func:`make_design` makes one."""

    flows: Flows
    grid: Grid
    cells: Mapping[str, Cells]  # by data entry
    views: Mapping[str, View]
    effects: Mapping[str, Effect]  # by term
    saved_cells: SavedCells | None = None
    dispersions: dispersion.Dispersions = field(default_factory=dispersion.Dispersions)
    scatters: Mapping[str, dispersion.Scatter] = field(default_factory=dict)  # by data entry
    memory: "Memory | None" = None

    def active(self, source: str | None) -> list[Effect]:
        """The terms of the shared rates, and those of one source's bias."""
        return [
            effect
            for effect in self.effects.values()
            if effect.layout.term.source in (None, source)
        ]

    def matrix(
        self, frame: pd.DataFrame, flow: np.ndarray, source: str | None = None
    ) -> DesignMatrix:
        """The design matrix of some cells, from which a ``Predictor`` works a chunk at a time.

        ``frame`` has each cell's labels and covariates, and ``flow`` its position among ``flows``.
        A ``source`` adds the bias of that data entry.
        """
        return DesignMatrix(self.active(source), frame, flow, self.is_net(flow))

    @property
    def learnt_memory(self) -> "Memory | None":
        """The memory, if any part of it is unknown."""
        return self.memory if self.memory and self.memory.scores else None

    def entry_matrix(self, name: str, biased: bool = True) -> DesignMatrix:
        """That of the cells that a data entry asked for. It is made once."""
        if (key := (name, name if biased else None)) not in self._entry_matrices:
            cells = self.cells[name]
            self._entry_matrices[key] = self.matrix(cells.frame, cells.flow, key[1])
        return self._entry_matrices[key]

    @cached_property
    def _entry_matrices(self) -> dict[tuple[str, str | None], DesignMatrix]:
        return {}

    def predictor(
        self, draws: xr.Dataset, frame: pd.DataFrame, flow: np.ndarray, source: str | None = None
    ) -> np.ndarray:
        """The linear predictor, which is the sum of the terms, over (chain, draw, cell)."""
        return self.matrix(frame, flow, source).predictor(draws)

    def is_net(self, flow: np.ndarray) -> np.ndarray:
        """Which of these flows are net flows, whose terms add up to a rate and not to its log."""
        return np.array([each_flow.role == "net" for each_flow in self.flows])[flow]

    def rates(
        self, draws: xr.Dataset, frame: pd.DataFrame, flow: np.ndarray, source: str | None = None
    ) -> np.ndarray:
        """The rates that :meth:`predictor` implies, over (chain, draw, cell)."""
        return self.matrix(frame, flow, source).rates(draws)

    def entry_rates(self, draws: xr.Dataset, name: str, biased: bool = True) -> np.ndarray:
        """The rates that a data entry asked for, over (chain, draw, slot), with its bias or not."""
        cells, values = self.cells[name], self.entry_matrix(name, biased).rates(draws)
        values *= cells.weight
        starts = np.flatnonzero(np.diff(cells.slot, prepend=-1))
        return np.add.reduceat(values, starts, axis=-1) if len(starts) < len(cells.slot) else values

    def slot_rates(self, draws: xr.Dataset, name: str) -> Callable[[np.ndarray], np.ndarray]:
        """The same as a function of some slots, for going through many with all the draws."""
        cells, predictor = self.cells[name], Predictor(self.entry_matrix(name), draws)
        starts = np.flatnonzero(np.diff(cells.slot, prepend=-1))
        sizes = np.diff(starts, append=len(cells.slot))

        def of_slots(slots: np.ndarray) -> np.ndarray:
            counts = sizes[slots]
            firsts = counts.cumsum() - counts
            pieces = np.repeat(starts[slots] - firsts, counts) + np.arange(counts.sum())
            values = predictor.rates(pieces)
            values *= cells.weight[pieces]
            return np.add.reduceat(values, firsts, axis=-1) if len(firsts) < len(pieces) else values

        return of_slots

    def draw_prior(self, rng: np.random.Generator, chains: int, draws: int) -> xr.Dataset:
        """Independent draws of every term, named as in a posterior."""
        lead = (chains, draws)
        prior = xr.Dataset(coords={"chain": np.arange(chains), "draw": np.arange(draws)})
        for name, effect in self.effects.items():
            if not effect.subspaces:
                continue
            for factor in effect.factors:
                prior.update(_from_prior(factor, lead, rng))
            values = {
                factor.layout.name: prior[factor.layout.name].values for factor in effect.factors
            }
            prior[name] = _labelled(effect.combined(values), effect.layout.coords)
        prior.update(derived_variables(self.effects.values(), prior, rng))
        prior.update(self.dispersions.draw_prior(rng, lead))
        return prior.assign(self.memory.draw_prior(rng, lead)) if self.memory else prior

    def describe(self) -> list[str]:
        """A line for each term, with its size and prior."""
        lines = [f"{name}: {self._describe(effect)}" for name, effect in self.effects.items()]
        lines += dispersion.describe(self.dispersions, self.scatters)
        return lines + (self.memory.describe() if self.memory else [])

    def _describe(self, effect: Effect) -> str:
        """A term as it was written, its number of free coefficients, and their priors."""
        layout, term = effect.layout, effect.layout.term
        if not effect.subspaces:
            return repr(term)
        parts = [f"{term!r}, {sum(subspace.size for subspace in effect.subspaces)} free"]
        parts += [describe_map(layout)] if isinstance(term, Spatial) else []
        for factor in effect.factors:
            role = f"{factor.layout.role}: " * bool(factor.layout.role)
            parts += [role + text for text in self.priors_of(factor)]
        return "; ".join(parts)

    def priors_of(self, effect: Effect) -> Iterator[str]:
        """A statement for each prior of a term, or of one of its factors."""
        layout, term = effect.layout, effect.layout.term
        if any(subspace.sd and not subspace.drift for subspace in effect.subspaces):
            decimals = 2 if term._mean is None else 6
            means = np.unique(np.round(effect.mean.mean(axis=1) / layout.spread, decimals) + 0.0)
            mean = f"{means[0]:g}" if len(means) == 1 else f"{means[0]:g} to {means[-1]:g}"
            prior = f"Normal({mean}, {priors.fixed_sd(layout, self.flows) / layout.spread:.3g})"
            if isinstance(term, Fixed) and term._family:
                prior = f"{mean} + " * (term._family.symmetric and mean != "0") + str(term._family)
            yield prior if isinstance(term, Fixed) else f"unpenalised part ~ {prior}"
        if effect.learnt and term._family:
            yield f"{INNOVATED[term.kind]} ~ sd × {term._family}"
        if any(subspace.drift and subspace.drift.variances.known for subspace in effect.subspaces):
            yield f"mean drift in a step ~ Normal(0, {priors.drift_sd(layout):g})"
        elif term.drift and not effect.drifting:
            yield "its drift is another term's"
        for name in effect.hyperparameters:
            yield f"{name.replace(SEPARATOR, ' ')} ~ {priors.hyperprior(layout, name)}"

    def report_cells(
        self, at: Mapping[str, float] | None = None
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """The labels, covariates and flow of each shared rate. ``at`` sets some covariates."""
        frame, flow = self._reported
        return held_at(frame.copy(), self.grid, at), flow.copy()

    @cached_property
    def _reported(self) -> tuple[pd.DataFrame, np.ndarray]:
        if self.saved_cells:
            return self.saved_cells[:2]
        layouts = [effect.layout for effect in self.active(None)]
        return reported_cells(self.flows, layouts, self.grid, list(self.cells.values()))


def make_design(
    flows: Flows,
    terms: Mapping[str, Term],
    grid: Grid,
    asked: Mapping[str, Cells],
    baseline: np.ndarray,
    views: Mapping[str, View] | None = None,
) -> Design:
    """Lay the terms over the cells that each entry has ``asked`` for, and constrain them.

    ``baseline`` has the prior mean of each flow's level.
    """
    layouts, distinct = [], DistinctCells(asked, flows)
    for name, term in terms.items():
        with about(f'Term "{name}"'):
            if isinstance(term, Dispersion | Mixture):
                raise InputError(f"{term._title} belongs among the terms of the rates.")
            if term.source and len(asked) == 1 and not any(k.readings for k in asked.values()):
                _reached(term, flows, asked)  # which refuses a name that is no entry's
                raise InputError("a source's bias needs another data entry as the reference.")
            # A map may name any area in the data, and a move's covariate differs by flow.
            every = isinstance(term, Spatial | MoveSlope)
            frame, flow = _reached(term, flows, asked if every else distinct.of(term))
            layout = make_layout(name, term, flows, grid, frame, flow)
            if isinstance(term, Spatial):
                require_known_areas(layout, flows, frame)
            elif isinstance(term, SVD):
                decomposed(layout)  # which checks the schedules against the ages and `by`
        layouts.append(_standardised(layout, asked) if term._slope else layout)
    require_room_for_effects(layouts)
    _require_reference(layouts, flows, asked)
    _require_one_mean_schedule(layouts, asked)
    effects = identify(layouts, flows, baseline)
    for effect in effects.values():
        if isinstance(effect.layout.term, Offset):
            _check_offset(effect, effect.layout.term, flows, asked)
    return Design(flows, grid, dict(asked), dict(views or {}), effects)


def _reached(
    term: Term, flows: Flows, asked: Mapping[str, Cells | Labels]
) -> tuple[pd.DataFrame, np.ndarray]:
    """The cells of the entries that a term applies to, which must have its columns."""
    if term.source is not None and term.source not in asked:
        known = suggest(term.source, asked)
        raise InputError(f'source "{term.source}" is not a data entry. {known}')
    entries = {k: v for k, v in asked.items() if term.source in (None, k)}
    chosen = term._select(flows)
    for name, cells in entries.items():
        for column in term._columns:
            blank = is_blank(cells.frame[column]) if column in cells.frame else True
            if (lacking := np.isin(cells.flow, chosen) & blank).any():
                label = flows[cells.flow[np.argmax(lacking)]].label
                cause = f'data entry "{name}" has no "{column}" for {label}.'
                if len(asked) > 1 and column != "time":
                    cause += (
                        " To average over it, give `composition`: a table of `count` by "
                        f'"{column}", and by state, age and time if you can.'
                    )
                raise InputError(cause)
    frame = pd.concat([cells.frame for cells in entries.values()], ignore_index=True)
    return frame, np.concatenate([cells.flow for cells in entries.values()])


def _require_reference(layouts: list[Layout], flows: Flows, asked: Mapping[str, Cells]) -> None:
    """Refuse biases on every entry that sees a flow, as each is known only against another."""
    biases = {
        layout: list(asked).index(layout.term.source)
        for layout in layouts
        if layout.term.source and not _is_stated(layout.term)
    }
    free = np.zeros((len(asked), len(flows)), dtype=bool)
    for layout, entry in biases.items():
        free[entry] |= layout.copy >= 0
    seen = np.array([np.isin(range(len(flows)), cells.flow) for cells in asked.values()])
    lost = (seen & free).any(axis=0) & ~(seen & ~free).any(axis=0)
    for layout, entry in biases.items():
        # A bias that several flows share needs a reference for only one of them.
        for copy in np.unique(layout.copy[(layout.copy >= 0) & lost]):
            if lost[members := (layout.copy == copy) & seen[entry]].all() and members.any():
                raise InputError(
                    f'Term "{layout.name}": every data entry that sees '
                    f"{flows[members.argmax()].label} has a bias on it, so none is the reference, "
                    "and nothing fixes the level of that flow. Drop one, or narrow it with `on`. "
                    "Or say how large a bias may be: give a Fixed term an `sd`, or a Pooled term "
                    "mean=0. Two counts of the same moves belong together in bd.Reports."
                )


def _require_one_mean_schedule(layouts: list[Layout], asked: Mapping[str, Cells]) -> None:
    """Refuse two ``SVD`` terms that overlap, unless one can give the mean schedule for both."""
    shared = [k for k in layouts if isinstance(k.term, SVD) and not k.term.source]
    for (one, other), cells in product(combinations(shared, 2), asked.values()):
        first, second = (applies(k.term, k.copy, cells.frame, cells.flow) for k in (one, other))
        if (first & second).any() and not (one.reaches(other) or other.reaches(one)):
            raise InputError(
                f'Terms "{one.name}" and "{other.name}" share only some cells, which would get the '
                "mean schedule twice. Keep them apart, or add the `where` of one to the other's."
            )


def _standardised(layout: Layout, asked: Mapping[str, Cells]) -> Layout:
    """The layout with its covariate's mean and sd over observations.

    If the observations all have one value, those are taken over the cells.
    """
    used = [
        (cells, applies(layout.term, layout.copy, cells.frame, cells.flow))
        for name, cells in asked.items()
        if layout.term.source in (None, name)
    ]
    columns = list(dict.fromkeys(layout.term._columns))
    x = np.concatenate(
        [
            layout.covariate(cells.frame.loc[rows, columns], cells.flow[rows])
            for cells, rows in used
            if rows.any()
        ]
    )
    weight = np.concatenate(
        [np.ones(rows.sum()) if cells.rows is None else cells.rows[rows] for cells, rows in used]
    )
    if not (weight.any() and np.ptp(x[weight > 0]) > 0):
        weight = np.ones(len(x))
    if isinstance(layout.term, Home):
        return layout  # its effect is a ratio to the other moves, however few it is on
    centre = float(np.average(x, weights=weight))
    spread = float(np.average((x - centre) ** 2, weights=weight) ** 0.5)
    return replace(layout, centre=centre, spread=spread)


def _check_offset(effect: Effect, term: Offset, flows: Flows, asked: Mapping[str, Cells]) -> None:
    """Refuse an offset whose table lacks the rate of some cell that it applies to."""
    layout = effect.layout
    index, factor = layout.locate(*_reached(term, flows, asked))
    lacking = np.isnan(effect.mean.ravel()[index]) & (factor != 0)
    if lacking.any():
        copy, *place = np.unravel_index(index[np.argmax(lacking)], layout.shape)
        levels = zip(layout.levels.items(), place, strict=True)
        cell = [layout.copies[copy], *(f"{dim} {labels[k]}" for (dim, labels), k in levels)]
        raise InputError(f"{term.table.name}: no row gives the rate for {', '.join(cell)}.")


def _is_stated(term: Term) -> bool:
    """Whether a term leaves no overall level to be learnt."""
    return isinstance(term, Offset) or bool(
        term._sd or term._slope or term.where or _round_zero(term)
    )


def _round_zero(term: Term) -> bool:
    return isinstance(term, Pooled) and term.mean is not None


def _from_prior(
    effect: Effect, lead: tuple[int, int], rng: np.random.Generator
) -> dict[str, xr.DataArray]:
    """Draws of a linear term's hyperparameters, innovations and effects, by name."""
    layout, values, given, found = effect.layout, effect.mean, {}, {}
    for key in effect.hyperparameters:
        coords = effect.coords_of(key)
        given[key] = priors.hyperprior(layout, key).draw(rng, (*lead, *map(len, coords.values())))
        found[variable(layout.name, key)] = _labelled(given[key], coords)
    for innovations in () if effect.is_normal else innovations_of(effect):
        drawn = innovations.distribution.draw(rng, (*lead, *innovations.flat_shape))
        if innovations.hierarchical:
            drawn *= given[SD].reshape(*lead, -1, 1, 1)
        found[innovations.name] = _labelled(
            drawn.reshape(*lead, *innovations.shape), innovations.coords
        )
        values = values + innovations.effects(drawn, given)
    for subspace in effect.subspaces if effect.is_normal else ():
        values = values + subspace.expand(effect.draw(subspace, given, lead, rng))
    values = values.reshape(*lead, *layout.shape) / layout.spread
    return found | {layout.name: _labelled(values, layout.coords)}


def _labelled(values: np.ndarray, coords: Mapping[str, np.ndarray]) -> xr.DataArray:
    return xr.DataArray(values, dims=("chain", "draw", *coords), coords=dict(coords))

"""What stands in for person-level records in a fit that was saved without them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.spec import SEPARATOR
from bayesdemog.binding.entries import tables_in
from bayesdemog.errors import InputError, OldRuleWarning, listing, warn
from bayesdemog.kind import DataKind, Finding, RatesOf
from bayesdemog.model import Model
from bayesdemog.rates import priors
from bayesdemog.rates.design import Design
from bayesdemog.rates.grid import Grid
from bayesdemog.rates.identify import identify
from bayesdemog.rates.layout import Layout
from bayesdemog.rates.offset import offset_effects
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.reported import FLOW, SHARED, WEIGHT, held_at, observed_cells
from bayesdemog.rates.terms import Offset
from bayesdemog.rates.view import View
from bayesdemog.states import States, flows_of

LEAST_IN_A_GROUP = 5  # records, on average
_AT_MEANS = (
    "The saved rates have {} at the mean in every row, since {}. If that belongs to an area or a "
    "period, the rows are not its own rates: use `at`, or a fit that has its data."
)


class Withheld(DataKind):
    """A data entry of which only a digest and the verdict on it are left."""

    personal = False
    any_format = True

    def __init__(
        self,
        name: str,
        of: str,
        digest: str,
        observed: str,
        results: Sequence[str],
        verdicts: Sequence[Any],
    ) -> None:
        self.name, self.of, self.digest, self.observed = name, of, digest, observed
        self.results, self.verdicts = list(results), list(verdicts)
        vars(self)["kind"] = of

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            f'This needs the records of "{self.name}", and the fit was saved without them '
            "(data=False). Use a fit that was saved with its data, or fit the model again."
        )

    axes = cells = build = log_likelihood = simulate = estimators = refuse  # type: ignore[assignment]
    replicate = units = pointwise = fold = observations = refuse  # type: ignore[assignment]

    def validate(self, states: States) -> Self:
        return self

    def describe(self) -> list[str]:
        return ["its records were left out when the fit was saved"]

    def findings(
        self, name: str, groups: Mapping[str, xr.Dataset], rates: RatesOf
    ) -> list[Finding]:
        return [Finding(*verdict) for verdict in self.verdicts]

    def __repr__(self) -> str:
        return f'Withheld("{self.name}")'


def refuse_small_groups(name: str, entry: DataKind) -> None:
    """The draws for groups of one or two, as an identifier makes, are as good as the records."""
    groups = entry._groups_in_draws()
    rows = sum(map(len, tables_in(entry.to_spec())))
    if groups > 1 and rows < LEAST_IN_A_GROUP * groups:
        raise InputError(
            f'The draws of "{name}" are by {groups:,} groups of its {rows:,} records, which would '
            "tell people apart, so data cannot be False. Make fewer groups with `by`."
        )


def outline(design: Design) -> dict[str, Any]:
    """The labels and covariates that the terms took from the data, and no more."""
    for name, effect in design.effects.items():
        if "person" in (*effect.layout.levels, effect.layout.term.x):
            raise InputError(
                f'Term "{name}" has an effect for each person, so data cannot be False.'
            )
    frame, flow = design.report_cells()
    # A value that few records share would tell something of those people.
    means = {name: _centre(design, name) for name in design.grid.numeric if name in frame}
    private = [k for k in means if frame[k].nunique() > 1 and _is_rare(design, k)]
    at_means = sorted({*private, *getattr(design, "at_means", ())})
    frame = frame.assign(**{name: means[name] for name in at_means})
    if private:
        warn(
            _AT_MEANS.format(listing(private), "few people share some values, so they are private")
        )
    layouts = {
        name: {k.name: getattr(effect.layout, k.name) for k in fields(Layout)[3:]}
        for name, effect in design.effects.items()
    }
    return {
        "grid": vars(design.grid),
        "layouts": layouts,
        "rates": [frame, flow],
        "at means": at_means,
    }


def _centre(design: Design, name: str) -> float:
    return next(e.layout.centre for e in design.effects.values() if e.layout.term.x == name)


def _is_rare(design: Design, name: str) -> bool:
    records = [c for c in design.cells.values() if c.rows is not None and name in c.frame]
    if not records:
        return False
    seen = observed_cells(records)
    counts = seen.groupby([FLOW, name])[WEIGHT].sum()
    return bool(counts[counts > 0].min() < SHARED)


class _Outlined(Design):
    """A design that is laid out from its outline. Only entries that were kept have cells."""

    def __init__(
        self,
        rates: Rates,
        data: Mapping[str, DataKind],
        given: Mapping[str, Any],
        views: Mapping[str, View],
    ) -> None:
        grid = given["grid"]
        breaks = {axis: np.array(edges, dtype=float) for axis, edges in grid["breaks"].items()}
        self.grid = Grid(breaks, tuple(grid["labelled"]), tuple(grid["numeric"]), grid["unit"])
        self.flows, self._data = flows_of(rates.states), data
        self.views, self.cells = dict(views), {}
        for name, entry in data.items():
            if not isinstance(entry, Withheld):
                view = views[name]
                self.cells[name] = view.refine(*view.cells(entry.cells, entry.axes(), self.grid))
        self._reported = given["rates"][0], np.array(given["rates"][1])
        self.at_means, shown = given.get("at means"), self._reported[0]
        if self.at_means is None:  # in format 2, every covariate was
            labelled = shown.shape[1] > len(covariates := set(self.grid.numeric) & set(shown))
            self.at_means = sorted(covariates) if labelled or len(self.flows) > 1 else []
        if self.at_means:
            cause = "the file holds no records from which to tell more"
            warn(_AT_MEANS.format(listing(self.at_means), cause), OldRuleWarning)
        layouts = []
        for name, term in rates.terms.items():
            stored = given["layouts"][name]
            levels = {
                dim: np.array(labels, dtype=object) for dim, labels in stored["levels"].items()
            }
            arrays = {"copy": np.array(stored["copy"]), "levels": levels}
            layouts.append(Layout(name, term, self.grid, **(stored | arrays)))
        baseline = np.array([priors.baseline(flow, rates.unit) for flow in self.flows])
        self.effects = identify(layouts, self.flows, baseline)
        for layout in (layout for layout in layouts if isinstance(layout.term, Offset)):
            effect = self.effects[layout.name]
            effect.mean = offset_effects(layout, self.flows).reshape(effect.mean.shape)

    def entry_rates(self, draws: xr.Dataset, name: str) -> np.ndarray:
        if isinstance(entry := self._data[name], Withheld):
            entry.refuse()
        return super().entry_rates(draws, name)

    def report_cells(
        self, at: Mapping[str, float] | None = None
    ) -> tuple[pd.DataFrame, np.ndarray]:
        frame, flow = self._reported
        return held_at(frame, self.grid, at), flow


class WithheldModel(Model):
    """A model that can summarise its draws, though some of its data are gone."""

    def __init__(
        self, rates: Rates, data: Mapping[str, DataKind], given: Mapping[str, Any], **views: Any
    ) -> None:
        self._outline = given
        super().__init__(rates, data, **views)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        next(entry for entry in self.data.values() if isinstance(entry, Withheld)).refuse()

    fit = simulate = to_pymc = _refuse

    def _bind(self, views: Mapping[str, View]) -> Design:
        return _Outlined(self.rates, self.data, self._outline, views)


def without_people(pointwise: xr.Dataset, gone: Collection[str]) -> xr.Dataset:
    """Number the entries of the log-likelihood, whose labels say who they are."""
    dims = {
        dim
        for name, array in pointwise.items()
        if str(name).partition(SEPARATOR)[0] in gone
        for dim in array.dims
    }
    dims -= {"chain", "draw"}
    labels = [name for name, coord in pointwise.coords.items() if dims & set(coord.dims)]
    return pointwise.drop_vars(labels).assign_coords(
        {k: np.arange(pointwise.sizes[k]) for k in dims}
    )

"""What stands in for person-level records in a fit that was saved without them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np
import xarray as xr

from bayesdemog.entries import bind_entry, with_dispersions, with_memory
from bayesdemog.errors import InputError, OldRuleWarning, listing, warn
from bayesdemog.kind import Beginning, DataKind, Finding, PeopleHooks, RatesOf, Since
from bayesdemog.rates import priors
from bayesdemog.rates.design import Design, SavedCells
from bayesdemog.rates.grid import Grid
from bayesdemog.rates.identify import identify
from bayesdemog.rates.layout import Layout
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import with_effects
from bayesdemog.rates.view import View
from bayesdemog.states import States, flows_of

# The labels and covariates that the terms took from the records: see `io.redaction.outline`.
Outline = Mapping[str, Any]
AT_MEANS = (
    "The saved rates have {} at the mean in every row, since {}. If that belongs to an area or a "
    "period, the rows are not its own rates: use `at`, or a fit that has its data."
)


class Withheld(DataKind):
    """A data entry of which only a digest and the verdict on it are left."""

    personal = False

    def __init__(
        self,
        name: str,
        of: str,
        digest: str,
        observed: str,
        results: Sequence[str],
        verdicts: Sequence[Any],
        beginning: Sequence[Any] | None = None,
    ) -> None:
        self.name, self.of, self.digest, self.observed = name, of, digest, observed
        self.results, self.verdicts = list(results), list(verdicts)
        self.beginning = beginning
        vars(self)["kind"] = of

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            f'This needs the records of "{self.name}", and the fit was saved without them '
            "(data=False). Use a fit that was saved with its data, or fit the model again."
        )

    axes = cells = build = log_likelihood = simulate = estimators = _moves = refuse  # type: ignore[assignment]
    replicate = units = pointwise = fold = observations = refuse  # type: ignore[assignment]

    def validate(self, states: States) -> Self:
        return self

    def _beginning(self) -> Beginning | None:
        return Beginning(*self.beginning) if self.beginning else None

    def _no_memory(self) -> str:
        return ""

    def _since(self) -> Since | None:
        beginning = self._beginning()
        return (
            None if beginning is None or beginning.since is None else Since(True, beginning.since)
        )

    def describe(self) -> list[str]:
        return ["its records were left out when the fit was saved"]

    def findings(
        self, name: str, groups: Mapping[str, xr.Dataset], rates: RatesOf
    ) -> list[Finding]:
        return [Finding(*verdict) for verdict in self.verdicts]

    def __repr__(self) -> str:
        return f'Withheld("{self.name}")'


def panels_of(entries: Mapping[str, DataKind], what: str) -> Mapping[str, PeopleHooks]:
    """The entries that have people's visits, of which ``what`` needs one."""
    if panels := {name: entry for name, entry in entries.items() if isinstance(entry, PeopleHooks)}:
        return panels
    for entry in entries.values():
        if isinstance(entry, Withheld):
            entry.refuse()
    raise InputError(f"{what} needs people's visits, and this model has no bd.Histories.")


def bind_to_outline(
    rates: Rates, entries: Mapping[str, DataKind], views: Mapping[str, View], outline: Outline
) -> tuple[dict[str, DataKind], Design]:
    """As :func:`entries.bind_entries`, on the saved grid. Only the kept entries have cells."""
    saved, flows = outline["grid"], flows_of(rates.states)
    breaks = {axis: np.array(edges, dtype=float) for axis, edges in saved["breaks"].items()}
    grid = Grid(breaks, tuple(saved["labelled"]), tuple(saved["numeric"]), saved["unit"])
    (bound, memory), cells = with_memory(rates, entries, views), {}
    for name, entry in bound.items():
        if not isinstance(entry, Withheld):
            bound[name], coarse, finer_grid = bind_entry(entry, grid, views[name])
            cells[name] = views[name].refine(coarse, finer_grid)

    (frame, flow), at_means = outline["rates"], outline.get("at means")
    if at_means is None:  # in format 2, every covariate was
        labelled = frame.shape[1] > len(covariates := set(grid.numeric) & set(frame))
        at_means = sorted(covariates) if labelled or len(flows) > 1 else []
    if at_means:
        cause = "the file holds no records from which to tell more"
        warn(AT_MEANS.format(listing(at_means), cause), OldRuleWarning)

    layouts = []
    for name, term in with_effects(rates.terms).items():
        stored = outline["layouts"][name]
        levels = {dim: np.array(labels, dtype=object) for dim, labels in stored["levels"].items()}
        arrays = {"copy": np.array(stored["copy"]), "levels": levels, "flows": flows}
        layouts.append(Layout(name, term, grid, **(stored | arrays)))
    baseline = np.array([priors.baseline(flow, rates.unit) for flow in flows])
    reported = SavedCells(frame, np.array(flow), tuple(at_means))
    design = Design(flows, grid, cells, dict(views), identify(layouts, flows, baseline), reported)
    return with_dispersions(rates, bound, replace(design, memory=memory or None))

"""Leaving the records of people out of a saved fit, and all that would tell them apart."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from bayesdemog._utils.spec import SEPARATOR, variable
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.binding.entries import tables_in
from bayesdemog.binding.withheld import AT_MEANS, Withheld
from bayesdemog.errors import InputError, listing, warn
from bayesdemog.io.fingerprints import data_fingerprints, entry_digest
from bayesdemog.kind import DataKind, Finding
from bayesdemog.rates.design import Design
from bayesdemog.rates.layout import Layout
from bayesdemog.rates.reported import FLOW, SHARED, WEIGHT, observed_cells

LEAST_IN_A_GROUP = 5  # records, on average


def withhold(
    model: BoundModel, groups: Mapping[str, xr.Dataset], joint: Sequence[Finding]
) -> dict[str, Withheld]:
    """A stand-in for each entry of records. The first also keeps the ``joint`` findings."""
    stand_ins, observed = {}, data_fingerprints(model)
    for name, entry in model.entries.items():
        if entry.personal:
            if variable(name, "group") in groups["posterior"].dims:
                refuse_small_groups(name, entry)
            rates = model.rates_of(name)
            verdicts = entry.findings(name, groups, rates) if "sample_stats" in groups else []
            digests, results = (entry_digest(entry), str(observed[name])), list(entry.tables())
            stand_ins[name] = Withheld(
                name, entry.kind, *digests, results, [*verdicts, *joint], entry._beginning()
            )
            joint = ()
    return stand_ins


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
    at_means = sorted({*private, *(design.saved_cells.at_means if design.saved_cells else ())})
    frame = frame.assign(**{name: means[name] for name in at_means})
    if private:
        warn(AT_MEANS.format(listing(private), "few people share some values, so they are private"))
    layouts = {
        name: {k.name: getattr(effect.layout, k.name) for k in fields(Layout)[3:-1]}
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
    """Whether some value of a covariate is shared by too few records to be published."""
    records = [c for c in design.cells.values() if c.rows is not None and name in c.frame]
    if not records:
        return False
    seen = observed_cells(records)
    counts = seen.groupby([FLOW, name])[WEIGHT].sum()
    return bool(counts[counts > 0].min() < SHARED)


def without_records(
    groups: Mapping[str, xr.Dataset], gone: Collection[str]
) -> dict[str, xr.Dataset]:
    """The groups without these entries' data, or predictions of them, which follow the data."""
    left = {}
    for name, group in groups.items():
        if name in ("observed_data", "prior_predictive", "posterior_predictive"):
            group = group[[key for key in group if str(key).partition(SEPARATOR)[0] not in gone]]
            if not group:
                continue
        left[name] = _without_people(group, gone) if name == "log_likelihood" else group
    return left


def _without_people(pointwise: xr.Dataset, gone: Collection[str]) -> xr.Dataset:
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

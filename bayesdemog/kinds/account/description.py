"""What was read of an account and its sources, as `print(model)` and `check` show it."""

from collections.abc import Iterator, Mapping

import numpy as np

from bayesdemog._utils.spec import text
from bayesdemog.errors import listing, plural
from bayesdemog.kinds.account.checks import closure
from bayesdemog.kinds.account.density.plan import DISPERSION, DISPERSION_LOG_SD, AccountPlan
from bayesdemog.kinds.account.structure.measure import Measurement
from bayesdemog.kinds.account.structure.network import INNER
from bayesdemog.kinds.account.structure.shape import SLACK
from bayesdemog.kinds.account.structure.source import Source
from bayesdemog.kinds.account.structure.unstated import Allocation


def describe(plan: AccountPlan, sources: Mapping[str, Source], balance: str | None) -> list[str]:
    """``sources`` are as they were given, before any was summed onto the account's cells."""
    shape = plan.network.shape
    span = f"{text(shape.start)} to {text(shape.dates[-1])}"
    ages = f"ages {shape.age_labels[0]} to {shape.age_labels[-1]}" if shape.ages else "no ages"
    sizes = {k: len(v.edges) for k, v in plan.network.series.items() if k not in INNER}
    lines = [
        f"{span}, in {plural(shape.periods, 'period')} of {text(shape.length)}; {ages}",
        *(f"{name}: {listing(levels)}" for name, levels in shape.classes.items()),
        "cells: " + ", ".join(f"{size:,} {name}" for name, size in sizes.items()),
    ]
    for measurement, *_ in plan.system.observed:
        if measurement.whole:
            lines += _source(plan, measurement.cells)
            lines += _unstated(measurement.allocation) if measurement.allocation else []
    measured = {source.measures for source in sources.values()}
    if unseen := [name for name in sizes if name.partition("moves_")[0] not in ("", *measured)]:
        lines.append(f"no source measures {listing(unseen)}")
    lines += closure.describe(plan.network, [seen for seen, *_ in plan.system.observed])
    for name, predictor in {**plan.spreads, "population": plan.population}.items():
        lines += [f'terms for "{name}"', *predictor.describe()] if predictor else []
    lines += [f'balance = "{balance}"'] * bool(balance)
    prior = f"LogNormal(log {DISPERSION}, {DISPERSION_LOG_SD})"
    return [*lines, f"dispersion of own rates ~ {prior}"]


def _source(plan: AccountPlan, measurement: Measurement) -> Iterator[str]:
    """What was read of one source, and which of its rows are not used."""
    name, source = measurement.name, measurement.source
    yield f'source "{name}" measures {source.measures} ({source.model})'
    yield from (f"  {note}" for note in source._notes)
    lower, upper = source.table.ranges()
    time, dates = source.table.numbers("time"), plan.network.shape.dates
    inside = (time > dates[0] - SLACK) & (time + measurement.span < dates[-1] + SLACK)
    blank = np.isnan(lower) | ((lower == 0) & (upper == np.inf) & (not measurement.signed))
    empty = (blank & inside).sum()
    kinds = {"empty": empty, "outside the account": measurement.unused - empty}
    unused = "".join(f", {count:,} {kind}" for kind, count in kinds.items() if count)
    about = "about " * bool(measurement.censoring.ranged.any())
    yield f"  {source.table.summary()}{unused}; total {about}{measurement.counts.sum():,.10g}"
    yield from (f"  {line}" for line in measurement.censoring.describe()[: bool(about)])
    if absent := measurement.absent(plan.network):
        yield f"  {plural(absent, 'cell')} with no row or no count, and so unobserved"
    if spare := [column for column in source._extra_columns if column not in measurement.labels]:
        yield f"  {listing(spare)} does not divide the account"
    yield from plan.coverages[name].describe() if name in plan.coverages else []


def _unstated(allocation: Allocation) -> Iterator[str]:
    """How many people have a label unstated, and what is assumed of them."""
    source, counts = allocation.cells.source, allocation.counts
    for pattern, owner in zip(allocation.patterns, allocation.owners, strict=True):
        people = counts[np.unique(owner[owner >= 0])].sum()
        columns = " and ".join(np.array(list(source.unstated or ()))[pattern])
        share = 100 * people / max(counts.sum(), 1)
        yield f"  {people:,.10g} more, or {share:.2g}% of all, with {columns} unstated"
    yield "  they are shared among their possible cells, as missing at random given what is stated"
    if source.model in ("rounded", "poisson-binomial"):
        yield "  its errors are then taken as normal, with the same variance"

"""Whether each source agrees with the account, by posterior predictive checks on its residuals.

A source fails if its residuals are too wide or lean one way: in all, in an area, or in some other
group of its rows. The draws are read once, and only sums over them are kept.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.special import chdtri

from bayesdemog.errors import listing, plural
from bayesdemog.kind import Discrepancy, Finding, Misfit, Series
from bayesdemog.kinds import misfit
from bayesdemog.kinds.account.checks.counted import area_column
from bayesdemog.kinds.account.density.plan import AccountPlan
from bayesdemog.kinds.account.results.sources import SourceDraws, source_batches
from bayesdemog.kinds.account.structure.measure import Measurement
from bayesdemog.kinds.account.structure.network import selection
from bayesdemog.kinds.account.structure.shape import Shape
from bayesdemog.kinds.account.structure.source import CONTINUOUS
from bayesdemog.kinds.account.structure.unstated import TRACE
from bayesdemog.tables.table import SIDES, describe_cell, distinct
from bayesdemog.tables.words import fold

MISFIT = 0.001  # the chance that a sound source's χ² is too high
DRAWS = 100  # of each chain
CAP = 25  # on a row's squared residual, since small counts have long tails


class Tally:
    """One source's residuals, as means over the draws for each row.

    Under the data model, those of any one draw have mean zero and variance one.
    """

    def __init__(self, measurement: Measurement, shape: Shape, draws: int) -> None:
        self.measurement, self._draws = measurement, draws
        self._sums = np.zeros((5, len(measurement.counts)))
        self.centre, self.pull, self.squares, self.mean, self.variance = self._sums
        self.areas, self.members = _areas(measurement, shape)
        self.true: list[np.ndarray] = []  # the account's count for each draw and area

    def add(self, draws: SourceDraws) -> None:
        scores, df = draws.residuals(), self.measurement.source._df
        pull, squares = scores, scores**2
        if df < np.inf:
            # The score of a Student-t's centre, scaled to variance one, is bounded.
            pull = scores * np.sqrt((df + 1) * (df + 3)) / (df + squares)
            squares = squares * (df + 1) / (df + squares)
        parts = scores, pull, np.minimum(squares, CAP), *draws.moments()
        for total, part in zip(self._sums, parts, strict=True):
            total += part.sum(axis=(0, 1)) / self._draws
        self.true.append(draws.true.reshape(-1, scores.shape[-1]) @ self.members.T)

    def residuals(self) -> misfit.Residuals:
        """A censored count is what its draws were on average."""
        rows, drawn = self.measurement, self.mean + self.centre * np.sqrt(self.variance)
        counts = np.where(rows.censoring.ranged, drawn.clip(rows.floor), rows.counts)
        if rows.source.model in (*CONTINUOUS, "rounded"):
            return misfit.Residuals(rows.labels, counts, self.mean, np.ones(len(counts)), self.pull)
        return misfit.Residuals(rows.labels, counts, self.mean, self.variance)

    def too_wide(self, squares: np.ndarray, rows: np.ndarray, chance: float) -> np.ndarray:
        """Whether sums of squares over so many rows pass what they would with this chance."""
        allowance = 1.0 if self.measurement.source.model in CONTINUOUS else 1.1
        return squares > allowance * chdtri(rows, chance)

    def by_area(self, among: int) -> pd.DataFrame:
        """A row for each area, judged as one of ``among`` that are looked at."""
        _, counts, mean, variance, errors, _ = self.residuals()
        join, rows = self.members, self.members.sum(axis=1)
        if errors is None:
            lean = misfit.count_scores(join @ counts, join @ mean, join @ variance)
        else:
            lean = join @ errors / np.sqrt(rows)
        wide = self.too_wide(join @ self.squares, rows, MISFIT / among)
        if self.measurement.thinning:
            counts = (counts + TRACE) / self.measurement.share
        columns = {
            "counted": (join @ counts).round(1),
            "account": np.concatenate(self.true).mean(axis=0),
        }
        columns["ratio"] = _ratio(columns["counted"], columns["account"])
        columns["residual_mean"] = join @ self.centre / rows
        columns["residual_spread"] = np.sqrt(join @ self.squares / rows)
        agrees = ~wide & (np.abs(lean) <= misfit.limit(among))
        return self.areas.assign(rows=rows.astype(int), **columns, agrees=agrees)


def _ratio(counted: np.ndarray, true: np.ndarray) -> np.ndarray:
    return counted / np.where(true == 0, np.nan, true)


def _areas(measurement: Measurement, shape: Shape) -> tuple[pd.DataFrame, sparse.csr_array]:
    """The areas that a source tells apart, and the (area, row) matrix of their rows.

    A source with both an origin and a destination has each area once as each.
    """
    column, labels, thinning = area_column(shape), measurement.labels, measurement.thinning
    sides = [name for name in (SIDES if column == "state" else [column]) if name in labels]
    frames, joins = [pd.DataFrame(columns=["area"])], [sparse.csr_array((0, len(labels)))]
    for side in sides:
        names = shape.people[str(column)]
        places = {fold(name): k for k, name in enumerate(names)}
        places |= {name: k for k, name in enumerate(names)}
        codes, levels = distinct(labels[side])
        place = np.array([places.get(level, places.get(fold(level), -1)) for level in levels])
        area = np.where(thinning.stated, place[codes], -1) if thinning else place[codes]
        used = np.unique(area[area >= 0])
        prefix = ("from " if side == "origin" else "to ") * (len(sides) > 1)
        frames.append(pd.DataFrame({"area": prefix + names[used]}))
        joins.append(selection(area, len(names)).T.tocsr()[used])
    frame = pd.concat(frames, ignore_index=True)
    frame.insert(0, "source", measurement.name)
    return frame, sparse.vstack(joins, format="csr")


def _tallies(name: str, plan: AccountPlan, draws: xr.Dataset) -> list[Tally]:
    """For each noisy source. One chain is read at a time, to keep a batch small."""
    sources, shape = plan.system.noisy, plan.network.shape
    draws = draws.isel(draw=slice(None, None, max(1, draws.sizes["draw"] // DRAWS)))
    size = draws.sizes["chain"] * draws.sizes["draw"]
    tallies = [Tally(measurement, shape, size) for measurement, *_ in sources]
    for chain in range(draws.sizes["chain"]):
        for _, batch in source_batches(name, plan, draws.isel(chain=[chain]), sources):
            for tally, source in zip(tallies, batch, strict=True):
                tally.add(source)
    return tallies


def _area_tables(tallies: Sequence[Tally]) -> list[pd.DataFrame]:
    among = max(sum(len(tally.areas) for tally in tallies), 1)
    return [tally.by_area(among) for tally in tallies]


def has_areas(plan: AccountPlan) -> bool:
    """Whether some noisy source tells the account's areas apart."""
    column = area_column(plan.network.shape)
    names = set(SIDES if column == "state" else [column])
    return any(names & set(seen.labels) for seen, *_ in plan.system.noisy)


def by_area(name: str, plan: AccountPlan, draws: xr.Dataset) -> Series:
    """The verdict on each noisy source in each area. The draws are those of the ``ratio``."""
    tallies = _tallies(name, plan, draws)
    frame = pd.concat([each for each in _area_tables(tallies) if len(each)], ignore_index=True)
    true = np.hstack([np.concatenate(tally.true) for tally in tallies])
    ratios = _ratio(frame["counted"].to_numpy(), true)
    return Series(frame, ratios.reshape(draws.sizes["chain"], -1, len(frame)))


def findings(name: str, plan: AccountPlan, draws: xr.Dataset) -> list[Finding]:
    """A finding for each noisy source, and one for the exact sources together."""
    tallies, verdicts = _tallies(name, plan, draws), []
    for tally, areas in zip(tallies, _area_tables(tallies), strict=True):
        margin = misfit.furthest(tally.residuals(), checks=len(tallies))
        local = len(margin.cell) and abs(margin.z) > misfit.limit(margin.among)
        finding = _margin_finding(tally.measurement, margin) if local else _source_finding(tally)
        verdicts.append(_with_areas(finding, areas, area_column(plan.network.shape)))
    if exact := len(plan.system.observed) - len(tallies):
        text = f'Every draw of "{name}" matches its {plural(exact, "exact source")}.'
        verdicts.append(Finding("fit", True, text))
    return verdicts


def _with_areas(finding: Finding, areas: pd.DataFrame, column: str | None) -> Finding:
    """The finding, which also fails if some area does, and then names the worst ones."""
    failed = areas[~areas["agrees"]].sort_values("residual_spread", ascending=False)
    if len(failed):
        text = (
            f" It disagrees with the account in {len(failed):,} of {plural(len(areas), 'area')}, "
            f'allowing for their number: {listing(failed["area"])}. See fit.table("sources").'
        )
        sums = tuple(
            Discrepancy(
                {str(column): row.area}, row.counted, row.account, row.residual_mean * row.rows**0.5
            )
            for row in failed.itertuples()
        )
        sums += finding.discrepancies if isinstance(finding, Misfit) else ()
        return Misfit.of(finding.text + text, f'source "{failed["source"].iloc[0]}"', sums)
    if finding.ok and len(areas) > 1:
        return finding._replace(text=f"{finding.text} It agrees in all {len(areas):,} areas.")
    return finding


def _margin_finding(measurement: Measurement, margin: misfit.Margin) -> Finding:
    return Misfit.of(
        f'Source "{measurement.name}" has {margin.observed:,.0f} for '
        f"({describe_cell(margin.cell)}), where the account implies {margin.expected:,.0f}: "
        f"{abs(margin.z):.1f} standard deviations away. It or another source is off there. Check "
        "them, or let the `coverage` of the doubtful one be learnt, with terms that vary so.",
        f'source "{measurement.name}"',
        margin.beyond,
    )


def _source_finding(tally: Tally) -> Finding:
    measurement, centre, total = tally.measurement, tally.centre, tally.squares.sum()
    size = len(centre)
    lean = centre.sum() / np.sqrt(size)
    worst = int(np.abs(centre).argmax())
    text = (
        f'Source "{measurement.name}": the residuals of its {plural(size, "row")} have mean '
        f"{centre.mean():+.2f} and spread {np.sqrt(total / size):.2f}, where 0 and 1 are expected."
    )
    if not tally.too_wide(total, np.array(size), MISFIT) and abs(lean) < 4:
        return Finding("fit", True, text)
    advice = "Let its `coverage` be learnt" if abs(lean) >= 4 else "Widen its errors"
    cell = describe_cell(measurement.labels.iloc[worst])
    text += (
        f" The worst is {measurement.table.place(worst)} ({cell}). {advice}, or check the others."
    )
    return Finding("fit", False, text)

"""How each source compares with the account: its likelihood, coverage and residuals."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtri

from bayesdemog._utils.spec import variable
from bayesdemog.errors import plural
from bayesdemog.kind import Finding, Series
from bayesdemog.kinds import misfit
from bayesdemog.kinds.account.density import factors
from bayesdemog.kinds.account.density.plan import LEAST_CV2, AccountPlan
from bayesdemog.kinds.account.density.system import ObservedSource
from bayesdemog.kinds.account.results.labelled import LEAD, cell_batches
from bayesdemog.kinds.account.structure.counting import completed
from bayesdemog.kinds.account.structure.source import DEFAULT_DF
from bayesdemog.tables.table import describe_cell, first_rows, group_codes

MISFIT = 0.001


class SourceDraws(NamedTuple):
    """One source in some draws, over (chain, draw, row)."""

    true: np.ndarray
    coverage: np.ndarray
    cv2: np.ndarray


def noisy(plan: AccountPlan) -> list[ObservedSource]:
    return [
        observed
        for observed in plan.system.observed
        if observed.measurement.source.model != "exact"
    ]


def source_draws(
    name: str, plan: AccountPlan, observed: ObservedSource, draws: xr.Dataset, cells: np.ndarray
) -> SourceDraws:
    key, source = observed.measurement.name, observed.measurement.source
    true, cv2 = cells[..., observed.cells], np.zeros(1)
    if key in plan.coverages:
        ratio = plan.coverages[key].values(variable(name, key, "coverage"), draws)
        coverage = source._linked(ratio)
    else:
        coverage = np.array(source.coverage or 1.0)
    if source.model == "negative-binomial" and source.cv:
        cv2 = observed.measurement.cv**2
    elif source.model == "negative-binomial":
        cv2 = draws[variable(name, key, "source", "dispersion")].values[..., None] ** 2 + LEAST_CV2
    return SourceDraws(*np.broadcast_arrays(true, coverage, cv2))


def source_batches(
    name: str, plan: AccountPlan, draws: xr.Dataset, sources: list[ObservedSource]
) -> Iterator[tuple[slice, list[SourceDraws]]]:
    for place, batch, cells in cell_batches(name, plan.system, draws) if sources else ():
        yield place, [source_draws(name, plan, observed, batch, cells) for observed in sources]


def _empty(draws: xr.Dataset, size: int) -> np.ndarray:
    return np.empty((draws.sizes["chain"], draws.sizes["draw"], size), dtype=np.float32)


def log_likelihood(name: str, plan: AccountPlan, draws: xr.Dataset) -> xr.Dataset:
    """Each noisy source's rows, given the account."""
    sources, density = noisy(plan), plan.system.density
    if not sources:
        return xr.Dataset()
    rows = np.concatenate(
        [np.arange(observed.factors.start, observed.factors.stop) for observed in sources]
    )
    places = np.arange(len(rows), dtype=np.int32)
    alone = density._replace(
        kind=density.kind[rows], cell=places, other=places, given=density.given[rows]
    )
    out = _empty(draws, len(rows))
    for place, seen in source_batches(name, plan, draws, sources):
        parts = [np.concatenate(field, axis=-1) for field in zip(*seen, strict=True)]
        for index in np.ndindex(parts[0].shape[:2]):
            out[:, place][index] = factors.log_factors(
                alone, *(part[index].copy() for part in parts)
            )[0]
    labels = [
        f"{observed.measurement.name}, {row}"
        for observed in sources
        for row in observed.measurement.table.row_names()
    ]
    dim = variable(name, "row")
    return xr.Dataset({name: ((*LEAD, dim), out)}, {dim: labels})


def mean_and_variance(observed: ObservedSource, seen: SourceDraws) -> tuple[np.ndarray, np.ndarray]:
    """Of a source's counts, given the account. For Student-t, the scale stands for the sd."""
    measurement, model = observed.measurement, observed.measurement.source.model
    mean = seen.true * seen.coverage
    if model == "poisson-binomial":
        return seen.true, seen.true * (1 - seen.coverage**2)
    if model == "rounded":
        return mean, np.full(mean.shape, 4 / 3)
    if model in ("normal", "student-t"):
        return mean, (measurement.sd + measurement.cv * np.maximum(mean, 1)) ** 2
    return mean, mean * (1 - seen.coverage if model == "binomial" else 1 + mean * seen.cv2)


def _scores(observed: ObservedSource, seen: SourceDraws) -> np.ndarray:
    mean, variance = mean_and_variance(observed, seen)
    return (completed(observed.measurement, *seen) - mean) / np.sqrt(np.maximum(variance, 1e-12))


def source_labels(observed: ObservedSource, frame: pd.DataFrame) -> pd.DataFrame:
    lead = pd.DataFrame({"source": [observed.measurement.name] * len(frame)})
    return pd.concat([lead, frame.reset_index(drop=True)], axis=1)


def joined(frames: list[pd.DataFrame], values: np.ndarray) -> Series:
    frame = pd.concat(frames, ignore_index=True)
    words = [column for column in frame if frame[column].dtype.kind not in "iuf"]
    return Series(
        frame.astype(dict.fromkeys(words, object)).fillna(dict.fromkeys(words, "")), values
    )


def residuals(name: str, plan: AccountPlan, draws: xr.Dataset) -> Series:
    """Each count less what the account implies, in standard deviations of its data model."""
    sources = noisy(plan)
    out = _empty(draws, sum(len(observed.cells) for observed in sources))
    for place, seen in source_batches(name, plan, draws, sources):
        out[:, place] = np.concatenate(list(map(_scores, sources, seen)), axis=-1)
    frames = [
        source_labels(
            observed, observed.measurement.labels.assign(observed=observed.measurement.counts)
        )
        for observed in sources
    ]
    return joined(frames, out)


def coverage(name: str, plan: AccountPlan, draws: xr.Dataset) -> Series:
    """Learnt ratios, by the columns that their terms use. For other sources, total over total."""
    frames, parts = [], []
    for observed in plan.system.observed:
        key, labels = observed.measurement.name, observed.measurement.labels
        if key in plan.coverages:
            predictor = plan.coverages[key]
            used = {
                column for term in predictor.terms.values() for column in (*term._labelled, term.x)
            }
            apart = any(term.per in ("move", "origin") for term in predictor.terms.values())
            used |= {"state", "origin", "destination"} if apart else set()
            keys = predictor.frame[[column for column in predictor.frame if column in used]]
            rows = first_rows(group_codes(keys))
            frames.append(source_labels(observed, keys.iloc[rows]).assign(basis="learnt"))
        elif (observed.measurement.counts >= 0).all() and observed.measurement.counts.any():
            rows = None
            frames.append(
                source_labels(observed, labels.iloc[:1, :0]).assign(basis="counted over true")
            )
        else:
            continue
        parts.append((observed, rows))
    out = _empty(draws, sum(map(len, frames)))
    for place, seen in source_batches(name, plan, draws, [observed for observed, _ in parts]):
        values = [
            completed(observed.measurement, *one).sum(axis=-1, keepdims=True)
            / np.maximum(one.true.sum(axis=-1, keepdims=True), 1e-9)
            if rows is None
            else one.coverage[..., rows]
            for (observed, rows), one in zip(parts, seen, strict=True)
        ]
        out[:, place] = np.concatenate(values, axis=-1)
    return joined(frames, out)


def findings(name: str, plan: AccountPlan, draws: xr.Dataset) -> list[Finding]:
    sources = noisy(plan)
    thinned = draws.isel(draw=slice(None, None, max(1, draws.sizes["draw"] // 100)))
    scores = residuals(name, plan, thinned).values if sources else np.empty((0, 0, 0))
    ends = np.cumsum([len(observed.cells) for observed in sources])[:-1]
    by_source = np.split(scores, ends, axis=-1)
    moments = [np.zeros((2, len(source.cells))) for source in sources]
    for _, seen in source_batches(name, plan, thinned, sources):
        for source, one, total in zip(sources, seen, moments, strict=True):
            total += np.sum(mean_and_variance(source, one), axis=(1, 2))
    size = thinned.sizes["chain"] * thinned.sizes["draw"]
    margins = [
        _furthest(source, score, *total / size)
        for source, score, total in zip(sources, by_source, moments, strict=False)
    ]
    verdicts = []
    for source, score, margin in zip(sources, by_source, margins, strict=False):
        whole = _source_finding(source, score)
        local = len(margin.cell) and abs(margin.z) > misfit.limit(margin.among * len(margins))
        verdicts.append(_margin_finding(source, margin) if local else whole)
    exact = len(plan.system.observed) - len(sources)
    if exact:
        verdicts.append(
            Finding(
                "fit", True, f'Every draw of "{name}" matches its {plural(exact, "exact source")}.'
            )
        )
    return verdicts


def _furthest(
    observed: ObservedSource, scores: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> misfit.Margin:
    """The level of a classification at which a source leans most."""
    measurement, source = observed.measurement, observed.measurement.source
    drawn = mean + scores.mean(axis=(0, 1)) * np.sqrt(variance)
    counts = np.where(
        measurement.censoring.ranged, drawn.clip(measurement.floor), measurement.counts
    )
    residuals = misfit.Residuals(measurement.labels, counts, mean, variance)
    if source.model == "student-t":
        df = source.df or DEFAULT_DF
        scores = scores * np.sqrt((df + 1) * (df + 3)) / (df + scores**2)
    if source.model in ("normal", "student-t", "rounded"):
        errors = scores.mean(axis=(0, 1), dtype=float)
        residuals = residuals._replace(variance=np.ones(len(mean)), errors=errors)
    return misfit.furthest(residuals)


def _margin_finding(observed: ObservedSource, margin: misfit.Margin) -> Finding:
    text = (
        f'Source "{observed.measurement.name}" has {margin.observed:,.0f} for '
        f"({describe_cell(margin.cell)}), where the account implies {margin.expected:,.0f}: "
        f"{abs(margin.z):.1f} standard deviations away. It or another source is off there. Check "
        "them, or let the `coverage` of the doubtful one be learnt, with terms that vary so."
    )
    return Finding("fit", False, text)


def _source_finding(observed: ObservedSource, scores: np.ndarray) -> Finding:
    """Under the data model, the scores of any one draw have mean zero and variance one."""
    measurement, size = observed.measurement, scores.shape[-1]
    source, centre = measurement.source, scores.mean(axis=(0, 1))
    squares = scores.astype(float) ** 2
    if source.model == "student-t":
        df = source.df or DEFAULT_DF
        squares = squares * (df + 1) / (df + squares)
    # Small counts have long tails, so no one row may decide the verdict on a large source.
    total = np.minimum(squares, 25).sum(axis=-1).mean()
    allowance = 1.0 if source.model in ("normal", "student-t") else 1.1
    lean = centre.sum() / np.sqrt(size)
    worst = int(np.abs(centre).argmax())
    text = (
        f'Source "{measurement.name}": the residuals of its {plural(size, "row")} have mean '
        f"{centre.mean():+.2f} and spread {np.sqrt(total / size):.2f}, where 0 and 1 are expected."
    )
    if total <= allowance * chdtri(size, MISFIT) and abs(lean) < 4:
        return Finding("fit", True, text)
    advice = "Let its `coverage` be learnt" if abs(lean) >= 4 else "Widen its errors"
    cell = describe_cell(measurement.labels.iloc[worst])
    text += (
        f" The worst is {measurement.table.place(worst)} ({cell}). {advice}, or check the others."
    )
    return Finding("fit", False, text)

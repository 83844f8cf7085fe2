"""Each source against draws of the account: its likelihood, coverage and residuals."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.draws import in_batches
from bayesdemog._utils.spec import variable
from bayesdemog.kind import Series
from bayesdemog.kinds.account.density.coverage import source_parameters
from bayesdemog.kinds.account.density.factors import log_factors
from bayesdemog.kinds.account.density.plan import AccountPlan
from bayesdemog.kinds.account.density.system import ObservedSource
from bayesdemog.kinds.account.results.labelled import LEAD, cell_batches, squared_dispersion
from bayesdemog.kinds.account.structure.counting import completed
from bayesdemog.kinds.account.structure.measure import Measurement
from bayesdemog.tables.table import SIDES, first_rows, group_codes


class SourceDraws(NamedTuple):
    """What one source's data model reads, over (chain, draw, row)."""

    measurement: Measurement
    true: np.ndarray
    coverage: np.ndarray
    cv2: np.ndarray

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each count. For Student-t, the scale stands for the sd."""
        model = self.measurement.source.model
        mean = (self.true - self.measurement.taken) * self.coverage
        if model == "poisson-binomial":
            return self.true, self.true * (1 - self.coverage**2)
        if model == "rounded":
            return mean, np.broadcast_to(4 / 3 * self.measurement.parts, mean.shape)
        if model in ("normal", "student-t"):
            return mean, (self.measurement.sd + self.measurement.cv * np.maximum(mean, 1)) ** 2
        return mean, mean * (1 - self.coverage if model == "binomial" else 1 + mean * self.cv2)

    def residuals(self) -> np.ndarray:
        """Pearson residuals: each count less its mean, in standard deviations."""
        mean, variance = self.moments()
        return (completed(*self) - mean) / np.sqrt(np.maximum(variance, 1e-12))


def parameter_draws(
    name: str, plan: AccountPlan, measurement: Measurement, draws: xr.Dataset
) -> tuple[np.ndarray, np.ndarray]:
    """The coverage and cv² of a source's rows, which broadcast over (chain, draw, row)."""
    return source_parameters(
        plan.coverages,
        measurement,
        lambda predictor: predictor.values(name, draws),
        partial(squared_dispersion, name, draws),
    )


def source_draws(
    name: str, plan: AccountPlan, observed: ObservedSource, draws: xr.Dataset, cells: np.ndarray
) -> SourceDraws:
    """For draws of the parameters, and of the cells over (chain, draw, cell)."""
    parameters = parameter_draws(name, plan, observed.measurement, draws)
    return SourceDraws(
        observed.measurement, *np.broadcast_arrays(cells[..., observed.cells], *parameters)
    )


def source_batches(
    name: str, plan: AccountPlan, draws: xr.Dataset, sources: list[ObservedSource]
) -> Iterator[tuple[slice, list[SourceDraws]]]:
    """Some draws at a time: their place, and each of the sources in them."""
    for place, batch, cells in cell_batches(name, plan.system, draws) if sources else ():
        yield place, [source_draws(name, plan, observed, batch, cells) for observed in sources]


def _by_draw(
    name: str,
    plan: AccountPlan,
    draws: xr.Dataset,
    sources: list[ObservedSource],
    size: int,
    compute: Callable[[SourceDraws], np.ndarray],
) -> np.ndarray:
    """What ``compute`` gives for each source, side by side, over (chain, draw, ``size``)."""
    values = np.empty((draws.sizes["chain"], draws.sizes["draw"], size), dtype=np.float32)
    for place, batch in source_batches(name, plan, draws, sources):
        values[:, place] = np.concatenate(list(map(compute, batch)), axis=-1)
    return values


def log_likelihood(name: str, plan: AccountPlan, draws: xr.Dataset) -> xr.Dataset:
    """The log probability of each row of each noisy source, given the account."""
    sources, density = plan.system.noisy, plan.system.density
    factors = {observed.measurement: observed.factors for observed in sources}

    def compute(source: SourceDraws) -> np.ndarray:
        # The source's factors alone, in a density whose cells are its rows' true counts.
        chosen, rows = factors[source.measurement], np.arange(source.true.shape[-1], dtype=np.int32)
        alone = density._replace(
            kind=density.kind[chosen], cell=rows, other=rows, constants=density.constants[chosen]
        )
        values = [
            log_factors(alone, *(array[draw].copy() for array in source[1:]))[0]
            for draw in np.ndindex(source.true.shape[:2])
        ]
        return np.reshape(values, source.true.shape)

    labels = row_labels(sources)
    values, dim = _by_draw(name, plan, draws, sources, len(labels), compute), variable(name, "row")
    return xr.Dataset({name: ((*LEAD, dim), values)}, {dim: labels}) if sources else xr.Dataset()


def row_labels(sources: Sequence[ObservedSource]) -> list[str]:
    return [f"{seen.name}, {row}" for seen, *_ in sources for row in seen.table.row_names()]


def source_labels(measurement: Measurement, frame: pd.DataFrame) -> pd.DataFrame:
    """The frame, with the source's name in a first column."""
    lead = pd.DataFrame({"source": [measurement.name] * len(frame)})
    return pd.concat([lead, frame.reset_index(drop=True)], axis=1)


def joined(frames: list[pd.DataFrame], values: np.ndarray) -> Series:
    """Several sources' rows as one result. A label that a source lacks is blank."""
    frame = pd.concat(frames, ignore_index=True)
    words = [column for column in frame if frame[column].dtype.kind not in "iuf"]
    return Series(
        frame.astype(dict.fromkeys(words, object)).fillna(dict.fromkeys(words, "")), values
    )


def residuals(name: str, plan: AccountPlan, draws: xr.Dataset) -> Series:
    """Each count less what the account implies, in standard deviations of its data model."""
    frames = [
        source_labels(measurement, measurement.labels.assign(observed=measurement.counts))
        for measurement, *_ in plan.system.noisy
    ]
    size = sum(map(len, frames))
    return joined(
        frames, _by_draw(name, plan, draws, plan.system.noisy, size, SourceDraws.residuals)
    )


def coverage(name: str, plan: AccountPlan, draws: xr.Dataset) -> Series:
    """Learnt ratios, by the columns that their terms use. For other sources, total over total."""
    totalled = [
        observed
        for observed in plan.system.observed
        for rows in [observed.measurement]
        if not rows.source._learnt and (rows.counts >= 0).all() and rows.counts.any()
    ]

    def ratio(source: SourceDraws) -> np.ndarray:
        true = (source.true * source.measurement.share).sum(axis=-1, keepdims=True)
        return completed(*source).sum(axis=-1, keepdims=True) / np.maximum(true, 1e-9)

    ratios = _by_draw(name, plan, draws, totalled, len(totalled), ratio)
    place = {observed.measurement: k for k, observed in enumerate(totalled)}
    frames, values = [], []
    for measurement, *_ in plan.system.observed:
        if predictor := plan.coverages.get(measurement.name):
            terms = predictor.rates.terms.values()
            used = {column for term in terms for column in (*term._labelled, term.x)}
            used |= set(SIDES) if any(term.per in ("move", "origin") for term in terms) else set()
            keys = predictor.frame[[column for column in predictor.frame if column in used]]
            rows = first_rows(group_codes(keys))
            frames.append(source_labels(measurement, keys.iloc[rows]).assign(basis="learnt"))
            learnt = [
                parameter_draws(name, plan, measurement.cells, batch)[0][..., rows]
                for batch in in_batches(draws, len(keys))
            ]
            values.append(np.concatenate(learnt, axis=1))
        elif measurement in place:
            total = source_labels(measurement, measurement.labels.iloc[:1, :0])
            frames.append(total.assign(basis="counted over true"))
            values.append(ratios[..., [place[measurement]]])
    return joined(frames, np.concatenate(values, axis=-1, dtype=np.float32))

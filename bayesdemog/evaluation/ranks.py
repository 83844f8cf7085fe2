"""The test quantities of one simulated fit, and the rank of each one's truth among its draws."""

import itertools
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.spec import SEPARATOR, text, variable
from bayesdemog._utils.summary import summarise
from bayesdemog.errors import InputError
from bayesdemog.estimation.estimate import rate_labels
from bayesdemog.fit import Fit
from bayesdemog.rates.design import Design

TOTAL, DISTANCE = "(total)", "(distance)"
# NUTS can make a mean better than independent draws would, but not a tail.
LEAST_THINNING = 2
# A chain that is stuck is not thinned until any rank would do.
FEWEST_DRAWS = 20
TIE = 1e-12


class Group(NamedTuple):
    """Quantities of one sort. ``draws`` is over (chain, draw, quantity)."""

    name: str
    labels: list[str]
    truth: np.ndarray  # NaN for a quantity that was not drawn from its prior
    draws: np.ndarray


def quantities(
    fit: Fit, design: Design, terms: xr.Dataset, unknowns: xr.Dataset
) -> Iterator[Group]:
    """The rates, what they do not show of the terms, the entries' unknowns, and the likelihood."""
    posterior, fitted, cells = (
        fit._sample.posterior,
        fit._sample.model.design,
        design.report_cells(),
    )
    frame = rate_labels(design.flows, cells[1], cells[0], design.grid.unit).drop(columns="unit")
    labels = [_rate_label(row) for row in frame.to_dict("records")]
    yield Group("rates", labels, design.rates(terms, *cells)[0, 0], fitted.rates(posterior, *cells))

    truth = terms.drop_attrs().assign(_aligned(unknowns, posterior))
    # The table of rates leaves out a source's bias, and holds a covariate at its mean.
    shown = [
        name
        for name, effect in design.effects.items()
        if not (effect.layout.term.source or effect.layout.term._slope)
    ]
    for name, values in truth.drop_vars(shown, errors="ignore").items():
        draws = posterior[name].transpose(*values.dims).values
        levels = itertools.product(*(values[dim].values for dim in values.dims[2:]))
        title = str(name).replace(SEPARATOR, " ")
        labels = [", ".join(map(text, level)) or title for level in levels]
        yield Group(title, labels, values.values.ravel(), draws.reshape(*draws.shape[:2], -1))

    totals = {}
    for name, entry in fit.model.data.items():
        needed = [str(key) for key in posterior if str(key).startswith(variable(name, ""))]
        given = [truth[key] for key in needed if key in truth]
        if needed and (not given or any(values.isnull().any() for values in given)):
            continue
        at_truth = entry.log_likelihood(name, truth, partial(fitted.entry_rates, name=name))
        if at_truth:
            totals[name] = (
                _total(at_truth),
                _total(fit._sample.log_likelihood()[list(at_truth)]),
            )
            if np.isnan(totals[name][0]).any():
                raise InputError(f'the log-likelihood of "{name}" is not a number at the truth.')
    if totals:
        true, draws = (np.stack(side, axis=-1) for side in zip(*totals.values(), strict=True))
        yield Group("log-likelihood", list(totals), true[0, 0], draws)


def _rate_label(row: Mapping[str, object]) -> str:
    component, origin, destination, *_ = map(text, row.values())
    rest = [f"{key} {text(value)}" for key, value in list(row.items())[3:] if text(value)]
    return ", ".join([f"{origin or component} → {destination}", *rest])


def _aligned(unknowns: xr.Dataset, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
    """The true values, laid out as the draws are. Labels are matched, and else positions."""
    aligned = {}
    for name, values in unknowns.items():
        if name not in posterior:
            raise InputError(f'the fit has no "{name}", which the simulation drew.')
        like = posterior[name].isel(chain=[0], draw=[0]).transpose("chain", "draw", ...)
        values = values.transpose(*like.dims)
        for dim in like.dims[2:]:
            if dim in values.indexes and not values.indexes[dim].equals(like.indexes[dim]):
                values = values.reindex({dim: like.indexes[dim]})
        aligned[str(name)] = like.copy(data=values.values)
    return aligned


def _total(pointwise: xr.Dataset) -> np.ndarray:
    parts = [array.transpose("chain", "draw", ...).values for array in pointwise.values()]
    return np.sum([array.reshape(*array.shape[:2], -1).sum(axis=-1) for array in parts], axis=0)


def rank_group(group: Group, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each quantity that has a rank and, if there are several, for two summaries.

    Small errors that many cells share add up in their total. Intervals that are all a little too
    narrow add up in the distance from the centre. The centre and scale come from the first half
    of each chain and the rank from the second, or the draws would be nearer than the truth.
    """
    drawn = ~np.isnan(group.truth)
    labels, truth = np.array(group.labels, dtype=object)[drawn].tolist(), group.truth[drawn]
    draws = group.draws[..., drawn].astype(float)
    parts = [(labels, truth, draws)]
    if len(truth) > 1:
        parts.append(([TOTAL], truth.sum(keepdims=True), draws.sum(axis=-1, keepdims=True)))
    if len(truth) > 1 and draws.shape[1] > 1:
        first, second = np.array_split(draws, 2, axis=1)
        centre, scale = first.mean(axis=(0, 1)), first.std(axis=(0, 1))
        scale = np.where(scale > 100 * TIE * np.abs(centre), scale, np.inf)
        far = [(np.abs(point - centre) / scale).sum(-1, keepdims=True) for point in (truth, second)]
        parts.append(([DISTANCE], far[0], far[1]))
    frames = [
        pd.DataFrame(
            {
                "group": group.name,
                "quantity": names,
                "truth": true,
                "rank": ranks(true, sample, rng),
            }
        )
        for names, true, sample in parts
    ]
    return pd.concat(frames, ignore_index=True).dropna(subset="rank")


def ranks(truth: np.ndarray, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each truth's place among draws that are thinned to about their effective number.

    It is spread at random over its ties and the gap between draws, which makes it uniform from
    0 to 1 however many are kept. A quantity whose draws all equal its truth has no rank.
    """
    size = draws.shape[0] * draws.shape[1]
    ess = summarise(draws)["ess"].fillna(size).to_numpy()
    steps = np.maximum(np.ceil(size / ess), LEAST_THINNING).clip(1, max(size // FEWEST_DRAWS, 1))
    flat, found = draws.reshape(size, -1), rng.random(len(truth))
    for step in np.unique(steps).astype(int):
        chosen = steps == step
        kept, true = flat[::step, chosen], truth[chosen]
        tied = np.isclose(kept, true, rtol=TIE, atol=0)
        place = ((kept < true) & ~tied).sum(axis=0) + found[chosen] * (tied.sum(axis=0) + 1)
        found[chosen] = np.where(tied.all(axis=0), np.nan, place / (len(kept) + 1))
    return found

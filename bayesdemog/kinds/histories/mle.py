"""Maximum likelihood for histories and durations, and the tables that report it.

Intervals are Wald's, on a scale with no bounds: the log of a rate, the log odds of a probability.
Their standard errors come from the observed information by the delta method. ``z`` is always the
normal quantile that gives the interval its width.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.special import expit, logit, ndtri

from bayesdemog.errors import listing, probability, warn
from bayesdemog.estimation.estimate import FittedTerms, rate_labels, tidy_labels
from bayesdemog.estimation.maximum_likelihood import LikelihoodOptimum, LikelihoodProblem
from bayesdemog.kind import DataKind
from bayesdemog.kinds.histories.base import PersonLikelihood
from bayesdemog.kinds.histories.shares import Shown
from bayesdemog.kinds.histories.survey import Survey
from bayesdemog.rates.design import Design
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import Fixed
from bayesdemog.tables.table import describe_cell

ENTRY = "data"  # the name that the one data entry has in a classical estimate
LITTLE = 0.02  # a rough information in each observation, about an extra that is no logit


def quantile(interval: float, survey: Survey | None = None) -> float:
    """The ``z`` of a central interval with this probability. A survey's design makes it a t."""
    z = float(ndtri((1 + probability("interval", interval)) / 2))
    return z * survey.widening(z) if survey else z


def maximise(
    design: Design, likelihood: PersonLikelihood
) -> tuple[LikelihoodProblem, LikelihoodOptimum]:
    """Maximise the likelihood in the terms' coefficients and the extras.

    For a survey the covariance is the sandwich H⁻¹·J·H⁻¹ (White 1982), where H is the information,
    and J is the variance that the design gives to the sum of the people's weighted scores.
    """
    problem, shares = LikelihoodProblem(design, ENTRY, likelihood.gradient), likelihood.shares
    start, size = shares.probabilities(shares.start), np.abs(likelihood.weights).sum()
    rough = np.full(len(likelihood.start), size * LITTLE)
    rough[: len(shares.free)] = size * (start * (1 - start))[tuple(shares.free.T)] / len(start) / 2
    optimum = problem.maximise(likelihood.start, rough)
    if likelihood.survey:
        scores = likelihood.by_person @ optimum.differences(
            lambda x: likelihood.values(*problem.split(x))
        )
        middle = likelihood.survey.root(scores)
        optimum = replace(optimum, robust=optimum.root @ (middle @ optimum.root).T)
    if not optimum.converged:
        warn("The search did not reach a maximum, so there are no intervals. Simplify the model.")
    return problem, optimum


def with_limits(
    frame: pd.DataFrame, name: str, logs: np.ndarray, se: np.ndarray, z: float
) -> pd.DataFrame:
    """Add a positive quantity, with an interval that is symmetric in its log."""
    with np.errstate(over="ignore"):
        value, lower, upper = (np.exp(logs + shift) for shift in (0, -z * se, z * se))
    return frame.assign(**{name: value}, se=value * se, lower=lower, upper=upper)


def rate_table(optimum: LikelihoodOptimum, at: dict[str, float] | None, z: float) -> pd.DataFrame:
    """Each rate with its interval, with the covariates held at ``at`` or at their means."""
    design = optimum.linear.design
    frame, flow = design.report_cells(at)
    logs, se = optimum.combination(optimum.linear.selection(frame, flow))
    if (loose := np.flatnonzero(np.isnan(se))).size:
        labels = frame[[name for name in frame if name not in design.grid.numeric]]
        cells = [f" ({describe_cell(labels.iloc[k])})" if labels.size else "" for k in loose]
        names = [design.flows[flow[k]].label + cell for k, cell in zip(loose, cells, strict=True)]
        warn(
            f"The data give no interval for the rate of {listing(names, 6)}: the likelihood is "
            "flat, or highest at zero or infinity. Drop the move, join levels, or use `fit`."
        )
    return with_limits(
        rate_labels(design.flows, flow, frame, design.grid.unit, design.memory), "rate", logs, se, z
    )


def effect_tables(
    optimum: LikelihoodOptimum, z: float, skip: str | None = None
) -> dict[str, pd.DataFrame]:
    """Each effect on the log scale, and the ratios of rates that the Fixed terms imply."""
    linear, effects, ratios, centres = optimum.linear, [], [], []
    for effect, start in zip(linear.effects, linear.starts, strict=False):
        layout, term = effect.layout, effect.layout.term
        if not effect.subspaces or layout.name == skip:
            continue
        levels = {"applies_to": layout.copies, **layout.levels}
        frame = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(False)
        frame = tidy_labels(frame)
        frame.insert(0, "term", layout.name)
        pick = sparse.eye_array(layout.size, len(linear.mean), k=start, format="csr")
        value, se = optimum.combination(pick, layout.spread)
        effects.append(
            frame.assign(effect=value, se=se, lower=value - z * se, upper=value + z * se)
        )
        centres += [layout.centre if term.x else np.nan] * layout.size
        if not isinstance(term, Fixed):
            continue
        if term.x or term.where:
            ratios.append(with_limits(frame, "ratio", value, se, z))
        elif len(term.by) == 1:
            rows = np.arange(layout.size)
            first = rows - rows % layout.shape[1]
            frame = frame.assign(against=frame[term.by[0]].to_numpy()[first])
            contrasts = optimum.combination(pick - pick[first])
            ratios.append(with_limits(frame, "ratio", *contrasts, z)[rows != first])
        if term.x and np.isnan(se).any():
            warn(f'The data give no interval for some slopes of term "{layout.name}".')
    parts = {"effects": effects, "ratios": ratios}
    tables = {name: _stacked(frames) for name, frames in parts.items() if frames}
    # A table that skips the level has nothing that depends on the centres.
    if skip is None and np.isfinite(centres).any():
        table = tables["effects"]
        table.insert(table.shape[1] - 4, "centred_at" + "_" * ("centred_at" in table), centres)
    return tables


def _stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Join tables whose labels differ, and whose last four columns are the same figures."""
    figures = list(frames[0].columns[-4:])
    labels = pd.concat([frame.drop(columns=figures).astype(object) for frame in frames]).fillna("")
    numbers = pd.concat([frame[figures] for frame in frames], ignore_index=True)
    labels = labels[sorted(labels, key="against".__eq__)]  # after the levels that it is set against
    return pd.concat([labels.reset_index(drop=True), numbers], axis=1)


def extra_tables(
    optimum: LikelihoodOptimum, likelihood: PersonLikelihood, z: float
) -> dict[str, pd.DataFrame]:
    """The likelihood's ``shown`` tables, with intervals that are symmetric on each row's link."""
    skipped = len(optimum.point) - len(likelihood.start)
    return {key: _linked(optimum, shown, skipped, z) for key, shown in likelihood.shown.items()}


@np.errstate(all="ignore")
def _linked(optimum: LikelihoodOptimum, shown: Shown, skipped: int, z: float) -> pd.DataFrame:
    def values(point: np.ndarray) -> np.ndarray:
        return shown.values(point[None, None, skipped:])[0, 0]

    value = values(optimum.point)
    links = [np.broadcast_to(shown.link, len(value)) == name for name in ("logit", "log")]

    def linked(point: np.ndarray) -> np.ndarray:
        own = values(point)
        return np.select(links, [logit(own.clip(1e-300, 1 - 1e-16)), np.log(own)], own)

    gradient = optimum.differences(linked)
    # A value on its own scale is unbounded if its unknown is.
    lengths = np.linalg.norm(gradient, axis=1)
    se = optimum.error(gradient, np.where(np.any(links, axis=0), 1, 1 / lengths))
    se = np.where(links[0] & ((value < 1e-7) | (value > 1 - 1e-7)), np.nan, se)
    lower, upper = (
        np.select(links, [expit(end), np.exp(end)], end)
        for end in linked(optimum.point) + np.outer([-z, z], se)
    )
    name = "probability" if isinstance(shown.link, str) and shown.link == "logit" else "value"
    se = se * np.select(links, [value * (1 - value), value], 1)
    return shown.labels.assign(**{name: value}, se=se, lower=lower, upper=upper)


def fitted_terms(
    rates: Rates,
    entry: DataKind,
    likelihood: PersonLikelihood,
    optimum: LikelihoodOptimum,
    at: dict[str, float] | None,
) -> FittedTerms:
    """What lets results be worked out from an estimate as they are from a fit."""
    root = optimum.root if optimum.robust is None else optimum.robust
    root = root * (likelihood.survey.widening() if likelihood.survey else 1)
    bounded = not np.isnan(optimum.error(np.eye(len(optimum.point)))).any()

    def draws(points: np.ndarray) -> xr.Dataset:
        extras = points[..., points.shape[-1] - len(likelihood.start) :]
        scores = extras[..., extras.shape[-1] - len(likelihood.memory.prior.labels) :]
        found = optimum.linear.labelled(points).assign(likelihood.labelled(ENTRY, extras))
        return found.assign(likelihood.memory.labelled(scores))

    design, entries = optimum.linear.design, {ENTRY: entry}
    return FittedTerms(
        rates.states, design, entries, at or {}, optimum.point, root if bounded else None, draws
    )

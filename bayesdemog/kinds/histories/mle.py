"""Maximum likelihood for histories and durations, and the tables that report it.

Intervals are Wald's, on a scale with no bounds: the log of a rate, the log odds of a probability.
Their standard errors come from the observed information by the delta method. ``z`` is always the
normal quantile that gives the interval its width.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, logit, ndtri

from bayesdemog.errors import listing, probability, warn
from bayesdemog.estimation.estimate import rate_labels, tidy_labels
from bayesdemog.estimation.maximum_likelihood import LikelihoodOptimum, LikelihoodProblem
from bayesdemog.kinds.histories.base import PersonLikelihood
from bayesdemog.kinds.histories.shares import Shares
from bayesdemog.rates.design import Design
from bayesdemog.rates.terms import Fixed
from bayesdemog.tables.table import describe_cell

ENTRY = "data"  # the name that the one data entry has in a classical estimate


def quantile(interval: float) -> float:
    """The ``z`` of a central interval with this probability."""
    return float(ndtri((1 + probability("interval", interval)) / 2))


def maximise(
    design: Design, likelihood: PersonLikelihood, counts: np.ndarray | None
) -> tuple[LikelihoodProblem, LikelihoodOptimum]:
    """Maximise the likelihood in the terms' coefficients and the logits.

    With survey weights, ``counts`` has how many people each history stands for, and the covariance
    is the sandwich H⁻¹(Σ sᵢsᵢᵀ / countᵢ)H⁻¹ (White 1982). H is the information, and sᵢ is a
    history's weighted score.
    """
    problem, shares = LikelihoodProblem(design, ENTRY, likelihood.gradient), likelihood.shares
    start = shares.probabilities(shares.start)
    rough = likelihood.weights.sum() * (start * (1 - start))[tuple(shares.free.T)] / len(start) / 2
    optimum = problem.maximise(shares.start, rough)
    if counts is not None:
        scores = likelihood.by_person @ optimum.differences(
            lambda x: likelihood.values(*problem.split(x))
        )
        middle = np.linalg.qr(scores / np.sqrt(np.where(counts > 0, counts, 1))[:, None], "r")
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
        rate_labels(design.flows, flow, frame, design.grid.unit), "rate", logs, se, z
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
    return pd.concat([labels.reset_index(drop=True), numbers], axis=1)


def share_tables(optimum: LikelihoodOptimum, shares: Shares, z: float) -> dict[str, pd.DataFrame]:
    """Probabilities, with intervals that are symmetric in their log odds."""
    tables, skipped = {}, len(optimum.point) - len(shares.free)
    for name, (frame, _) in shares.shown.items():

        def log_odds(point: np.ndarray, name: str = name) -> np.ndarray:
            return logit(np.clip(shares.table(name, point[skipped:]), 1e-300, 1 - 1e-16))

        value = shares.table(name, optimum.point[skipped:])
        se, middle = optimum.error(optimum.differences(log_odds)), log_odds(optimum.point)
        se = np.where((value < 1e-7) | (value > 1 - 1e-7), np.nan, se)
        tables[name] = frame.assign(
            probability=value,
            se=se * value * (1 - value),
            lower=expit(middle - z * se),
            upper=expit(middle + z * se),
        )
    return tables

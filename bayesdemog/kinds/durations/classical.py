"""The tables of the nonparametric and proportional-hazards estimates."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesdemog.errors import InputError, warn
from bayesdemog.estimation.estimate import Estimate, rate_labels
from bayesdemog.estimation.maximum_likelihood import LikelihoodOptimum, LinearEffects
from bayesdemog.kinds.durations import nonparametric
from bayesdemog.kinds.durations.nonparametric import Solution
from bayesdemog.kinds.durations.profiles import make_profiles
from bayesdemog.kinds.durations.spells import Spells
from bayesdemog.kinds.durations.support import Support, make_support
from bayesdemog.kinds.histories import mle
from bayesdemog.kinds.histories.steps import joint_codes, profile_cells
from bayesdemog.kinds.histories.times import in_unit, write_times
from bayesdemog.rates.design import make_design
from bayesdemog.rates.grid import make_grid
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import Fixed, Term
from bayesdemog.states import Flow
from bayesdemog.tables.table import describe_cell, first_rows

RIDGE = 1e-8  # a curvature below this, where one is typical, leaves the maximum not unique
BASELINE = "__baseline"


def _distinct(spells: Spells, rows: np.ndarray, profile: np.ndarray) -> tuple[np.ndarray, ...]:
    """One of each set of identical stays, and their weights."""
    codes = joint_codes(profile[rows], *(pd.factorize(bound[rows])[0] for bound in spells.bounds))
    return rows[first_rows(codes)], np.bincount(codes, spells.weight[rows])


def _se(root: np.ndarray, most: float) -> np.ndarray:
    se = np.linalg.norm(root, axis=1)
    return np.where(se > most, np.nan, se)


def survival_limits(
    frame: pd.DataFrame, total: np.ndarray, se: np.ndarray, z: float
) -> pd.DataFrame:
    """Survival, from a cumulative hazard and the standard error of its log."""
    with np.errstate(over="ignore", invalid="ignore"):
        survival, lower, upper = (np.exp(-total * np.exp(shift)) for shift in (0, z * se, -z * se))
        se = survival * total * se
    return frame.assign(survival=survival, se=se, lower=lower, upper=upper)


def _curves(
    ends: np.ndarray, total: np.ndarray, root: np.ndarray, z: float
) -> dict[str, pd.DataFrame]:
    """Survival after each interval, and the mean rate since the interval before."""
    frame, finite = pd.DataFrame({"duration": ends}), np.isfinite(total)
    with np.errstate(divide="ignore", invalid="ignore"):
        se = np.where(finite, _se(root / total[:, None], 20), np.nan)
        rise, span = np.diff(total, prepend=0), np.diff(ends, prepend=0)
        rise_se = _se(np.diff(root, axis=0, prepend=0) / rise[:, None], 20)
        rates = mle.with_limits(frame, "rate", np.log(rise / span), rise_se, z)
    return {"survival": survival_limits(frame, total, se, z), "rates": rates[finite & (span > 0)]}


def _common(
    spells: Spells, unit: str, support: Support, solution: Solution, where: str
) -> dict[str, pd.DataFrame]:
    """The check on the maximum, and the distribution of the starts."""
    optimum = solution.optimum
    least = optimum.curvatures[0] if len(optimum.curvatures) else np.inf
    verdict = "maximum" if least > RIDGE else "ridge"
    if not optimum.converged:
        verdict = "saddle" if least < 0 else "not converged"
        warn(f"The search{where} did not reach a maximum ({verdict}). Try a longer `step`.")
    row = {"verdict": verdict, "least_eigenvalue": least, "step": support.step}
    tables = {"check": pd.DataFrame([row])}
    if len(support.starts):
        times = write_times(support.starts / in_unit(spells.dated, unit), spells.dated)
        se = _se(solution.starts_root, 2)
        frame = pd.DataFrame({"start": times, "mass": solution.starts, "se": se})
        tables["starts"] = frame[solution.starts > 0]
    return tables


def _covariance(parts: list[tuple[pd.Series, Support, Solution]]) -> pd.DataFrame:
    frames = []
    for labels, support, solution in parts:
        kept = np.append(solution.starts, solution.jumps) > 0
        root = np.vstack([solution.starts_root, solution.jumps_root])[kept]
        root = np.where(np.isnan(_se(root, 2))[:, None], np.nan, root)
        side = pd.DataFrame(
            {
                "of": np.repeat(["start", "duration"], [len(solution.starts), len(solution.jumps)]),
                "at": np.append(support.starts, support.intervals[:, 1]),
            }
        )[kept]
        pairs = side.merge(side.add_prefix("other_"), how="cross")
        frames.append(_labelled(labels, pairs.assign(covariance=(root @ root.T).ravel())))
    return pd.concat(frames, ignore_index=True)


def _labelled(labels: pd.Series, frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(**labels)[[*labels.index, *frame.columns]]


def _joined(pieces: Mapping[str, list[pd.DataFrame]], flow: Flow, unit: str) -> dict[str, Any]:
    tables = {name: pd.concat(frames, ignore_index=True) for name, frames in pieces.items()}
    labels, figures = tables["rates"].iloc[:, :-4], tables["rates"].iloc[:, -4:]
    tables["rates"] = rate_labels((flow,), np.zeros(len(labels), int), labels, unit).join(figures)
    return tables


def _resampled(support: Support, solution: Solution, draws: np.ndarray, z: float) -> pd.DataFrame:
    """Survival after every interval, with percentile limits."""
    best, curves = (np.clip(1 - masses.cumsum(axis=-1), 0, 1) for masses in (solution.jumps, draws))
    lower, upper = np.quantile(curves, ndtr([-z, z]), axis=0)
    frame = pd.DataFrame({"duration": support.intervals[:, 1], "survival": best})
    frame = frame.assign(
        se=curves.std(axis=0), lower=np.minimum(lower, best), upper=np.maximum(upper, best)
    )
    # On a ridge, every refit could stop at the same arbitrary place.
    frame.loc[np.isnan(_se(solution.jumps_root.cumsum(axis=0), 2)), ["se", "lower", "upper"]] = (
        np.nan
    )
    return frame[np.isfinite(frame["duration"])]


def npmle(
    spells: Spells,
    flow: Flow,
    unit: str,
    by: tuple[str, ...],
    step: float | None,
    z: float,
    resamples: int,
    rng: np.random.Generator,
) -> Estimate:
    groups, group = spells.profiles(by)
    pieces, parts = defaultdict(list), []
    for k, labels in groups.iterrows():
        rows, weight = _distinct(spells, np.flatnonzero(group == k), group)
        support = make_support(spells.bounds[:, rows], step)
        solution = nonparametric.npmle(support, weight)
        kept = solution.jumps > 0
        masses, root, intervals = (
            solution.jumps[kept],
            solution.jumps_root[kept],
            support.intervals[kept],
        )
        left = np.append(np.cumsum(masses[:0:-1])[::-1], 0)
        shown = np.isfinite(intervals[:, 1])
        with np.errstate(divide="ignore", invalid="ignore"):
            total, total_root = -np.log(left), root.cumsum(axis=0) / left[:, None]
        tables = _curves(intervals[shown, 1], total[shown], total_root[shown], z)
        if resamples:
            draws = nonparametric.resample(support, weight, resamples, rng)
            tables["survival"] = _resampled(support, solution, draws, z)
        frame = pd.DataFrame(intervals, columns=["lower", "upper"])
        tables["masses"] = frame.assign(mass=masses, se=_se(root, 2))
        where = f" for {describe_cell(labels)}" if by else ""
        for name, table in (tables | _common(spells, unit, support, solution, where)).items():
            pieces[name].append(_labelled(labels, table))
        parts.append((labels, support, solution))
    value = sum(solution.optimum.value for *_, solution in parts)
    covariance = {"covariance": partial(_covariance, parts)}
    return Estimate("npmle", _joined(pieces, flow, unit) | covariance, value)


def proportional_hazards(
    spells: Spells, flow: Flow, rates: Rates, at: Mapping[str, Any], step: float | None, z: float
) -> Estimate:
    terms: dict[str, Term] = {BASELINE: Fixed()}
    for name, term in rates.terms.items():
        if not isinstance(term, Fixed) or "duration" in (term.x, *term._labelled):
            raise InputError(
                f'Term "{name}": proportional-hazards leaves the baseline free, and takes only '
                'Fixed terms on covariates. Drop the term, or use method "mle".'
            )
        if term.x or term._labelled:
            terms[name] = term
    if len(terms) == 1:
        raise InputError('proportional-hazards needs a term, such as bd.Fixed(by="sex").')
    grid = make_grid(rates, [])
    frame, of_spell, curves = make_profiles(spells, grid, at, {})
    people = np.bincount(of_spell, spells.weight, len(frame))
    cells = profile_cells(frame, np.zeros(1), people[:, None], people)
    linear = LinearEffects(
        make_design((flow,), terms, grid, {mle.ENTRY: cells}, np.zeros(1)), mle.ENTRY
    )
    # The first coefficient is the level, which the baseline takes over.
    covariates = (linear.selection(frame, cells.flow) @ linear.basis)[:, 1:]
    covariates -= np.average(covariates, axis=0, weights=people)

    rows, weight = _distinct(spells, np.arange(len(of_spell)), of_spell)
    support = make_support(spells.bounds[:, rows], step)
    solution, beta, root, rough = nonparametric.proportional(
        support, weight, covariates[of_spell[rows]]
    )
    kept = solution.jumps > 0
    total, total_root = solution.jumps.cumsum()[kept], solution.jumps_root.cumsum(axis=0)[kept]
    pieces = defaultdict(list)
    for k in curves:
        risk = np.exp(covariates[k] @ beta)
        curve_root = risk * (total_root + np.outer(total, covariates[k] @ root))
        for name, table in _curves(
            support.intervals[:-1, 1][kept], risk * total, curve_root, z
        ).items():
            pieces[name].append(_labelled(frame.iloc[k], table))

    optimum, top = solution.optimum, ((1, 0), (0, 0))
    point, padded = np.append(0, beta), (np.pad(root, top), np.pad(rough, top))
    of_effects = LikelihoodOptimum(linear, point, optimum.value, optimum.converged, *padded)
    effects = mle.effect_tables(of_effects, z, skip=BASELINE)
    tables = _joined(pieces, flow, rates.unit) | _common(spells, rates.unit, support, solution, "")
    tables |= {name: table.drop(columns="applies_to") for name, table in effects.items()}
    if tables["effects"]["se"].isna().any():
        warn("The data give no interval for some effects. Is there a level in which no stay ends?")
    return Estimate("proportional-hazards", tables, optimum.value)

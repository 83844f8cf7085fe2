"""The classical estimates from stays, and their tables.

``nonparametric.py`` has the first two methods, and ``hazard.py`` the third's likelihood. Bands for
survival are symmetric in log(−log S) (Kalbfleisch and Prentice 1980), unless they come from refits.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesdemog._utils.spec import labels
from bayesdemog.entries import bind_entries
from bayesdemog.errors import InputError, positive, warn, warn_each, whole
from bayesdemog.estimation.estimate import Estimate, rate_labels
from bayesdemog.estimation.maximum_likelihood import LikelihoodOptimum, LinearEffects
from bayesdemog.kinds.durations import nonparametric
from bayesdemog.kinds.durations.checks import design_doubts
from bayesdemog.kinds.durations.hazard import StaysLikelihood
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

if TYPE_CHECKING:
    from bayesdemog.kinds.durations.data import Durations

RIDGE = 1e-8  # a curvature below this, where one is typical, leaves the maximum not unique
BASELINE = "__baseline"  # the name of the term that a free baseline takes over
RESAMPLES = 200


def _distinct(spells: Spells, rows: np.ndarray, profile: np.ndarray) -> tuple[np.ndarray, ...]:
    """One of each set of identical stays, and their weights."""
    times = *spells.bounds, spells.entry
    codes = joint_codes(profile[rows], *(pd.factorize(time[rows])[0] for time in times))
    return rows[first_rows(codes)], np.bincount(codes, spells.weight[rows])


def _warn_of_design(spells: Spells, method: str) -> None:
    if spells.survey and spells.survey.clustered:
        warn(
            f'The intervals of "{method}" take no heed of the survey\'s design. Use "mle" or a fit.'
        )


def _se(root: np.ndarray, most: float) -> np.ndarray:
    """Standard errors from the root of a covariance. One above ``most`` says nothing, so is NaN."""
    se = np.linalg.norm(root, axis=1)
    return np.where(se > most, np.nan, se)


def _survival_limits(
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
    """Survival after each interval, and the mean rate since the interval before.

    ``total`` is the cumulative hazard at ``ends``, and ``root`` the root of its covariance.
    """
    frame, finite = pd.DataFrame({"duration": ends}), np.isfinite(total)
    with np.errstate(divide="ignore", invalid="ignore"):
        se = np.where(finite, _se(root / total[:, None], 20), np.nan)
        rise, span = np.diff(total, prepend=0), np.diff(ends, prepend=0)
        rise_se = _se(np.diff(root, axis=0, prepend=0) / rise[:, None], 20)
        rates = mle.with_limits(frame, "rate", np.log(rise / span), rise_se, z)
    return {"survival": _survival_limits(frame, total, se, z), "rates": rates[finite & (span > 0)]}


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
    """The covariance of every pair of positive masses, within each group."""
    frames = []
    for cell, support, solution in parts:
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
        frames.append(_labelled(cell, pairs.assign(covariance=(root @ root.T).ravel())))
    return pd.concat(frames, ignore_index=True)


def _labelled(cell: pd.Series, frame: pd.DataFrame) -> pd.DataFrame:
    """The frame, with a group's labels as its leading columns."""
    return frame.assign(**cell)[[*cell.index, *frame.columns]]


def _joined(
    groups: list[tuple[pd.Series, dict[str, pd.DataFrame]]], flow: Flow, unit: str
) -> dict[str, pd.DataFrame]:
    """Stack the groups' tables under their labels. The rates start as all tables of rates do."""
    tables = {
        name: pd.concat(
            [_labelled(cell, frames[name]) for cell, frames in groups if name in frames],
            ignore_index=True,
        )
        for name in dict.fromkeys(name for _, frames in groups for name in frames)
    }
    keys, figures = tables["rates"].iloc[:, :-4], tables["rates"].iloc[:, -4:]
    tables["rates"] = rate_labels((flow,), np.zeros(len(keys), int), keys, unit).join(figures)
    return tables


def _resampled(support: Support, solution: Solution, draws: np.ndarray, z: float) -> pd.DataFrame:
    """Survival after every interval, with percentile limits from the refits' masses ``draws``."""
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
    rates: Rates,
    by: str | Sequence[str] | None = None,
    step: float | None = None,
    interval: float = 0.95,
    resamples: int | None = None,
    seed: int = 0,
) -> Estimate:
    """The nonparametric maximum likelihood estimate, for each group of stays.

    The groups are ``by`` some columns: by default, those by which the terms classify. ``step`` is
    the lattice's. With ``resamples``, the survival curve's band comes from that many refits.
    """
    if resamples is None:
        # With unknown starts, the inverse information gives bands that are too narrow.
        resamples = 0 if spells.known.all() or spells.delayed.any() else RESAMPLES
    resamples, rng = whole("resamples", resamples, 0), np.random.default_rng(whole("seed", seed, 0))
    if resamples and spells.delayed.any():
        raise InputError(
            "With delayed entry the band comes from the information. Drop `resamples`."
        )
    _warn_of_design(spells, "npmle")
    if by is None:
        named = dict.fromkeys(name for term in rates.terms.values() for name in term._labelled)
        by = [name for name in named if name != "duration"]
    spells, z = spells.in_unit(rates.unit), mle.quantile(interval)
    step = None if step is None else positive("step", step)
    groups, group = spells.profiles(labels("by", by))
    pieces, parts = [], []
    for k, cell in groups.iterrows():
        rows, weight = _distinct(spells, np.flatnonzero(group == k), group)
        support = make_support(spells.bounds[:, rows], spells.entry[rows], step)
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
        where = f" for {describe_cell(cell)}" if len(cell) else ""
        pieces.append((cell, tables | _common(spells, rates.unit, support, solution, where)))
        parts.append((cell, support, solution))
    value = sum(solution.optimum.value for *_, solution in parts)
    joined = _joined(pieces, flow, rates.unit)
    return Estimate("npmle", {**joined, "covariance": partial(_covariance, parts)}, value)


def proportional_hazards(
    spells: Spells,
    flow: Flow,
    at: Mapping[str, Any],
    rates: Rates,
    step: float | None = None,
    interval: float = 0.95,
) -> Estimate:
    """The ``Fixed`` terms' effects on a free baseline, and survival curves ``at`` covariates."""
    spells, z = spells.in_unit(rates.unit), mle.quantile(interval)
    step = None if step is None else positive("step", step)
    _warn_of_design(spells, "proportional-hazards")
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
    support = make_support(spells.bounds[:, rows], spells.entry[rows], step)
    solution, beta, root, rough = nonparametric.proportional(
        support, weight, covariates[of_spell[rows]]
    )
    kept = solution.jumps > 0
    total, total_root = solution.jumps.cumsum()[kept], solution.jumps_root.cumsum(axis=0)[kept]
    pieces = []
    for k in curves:
        risk = np.exp(covariates[k] @ beta)
        curve_root = risk * (total_root + np.outer(total, covariates[k] @ root))
        pieces.append(
            (frame.iloc[k], _curves(support.intervals[:-1, 1][kept], risk * total, curve_root, z))
        )

    optimum, top = solution.optimum, ((1, 0), (0, 0))
    point, padded = np.append(0, beta), (np.pad(root, top), np.pad(rough, top))
    of_effects = LikelihoodOptimum(linear, point, optimum.value, optimum.converged, *padded)
    effects = mle.effect_tables(of_effects, z, skip=BASELINE)
    tables = _joined(pieces, flow, rates.unit) | _common(spells, rates.unit, support, solution, "")
    tables |= {name: table.drop(columns="applies_to") for name, table in effects.items()}
    if tables["effects"]["se"].isna().any():
        warn("The data give no interval for some effects. Is there a level in which no stay ends?")
    return Estimate("proportional-hazards", tables, optimum.value)


def maximum_likelihood(
    data: "Durations", rates: Rates, at: dict[str, float] | None = None, interval: float = 0.95
) -> Estimate:
    """The likeliest parametric hazard. ``at`` has the covariates at which to show the rates."""
    z = mle.quantile(interval, data._spells.survey)
    entries, design = bind_entries(rates, {mle.ENTRY: data})
    # The data cannot place the starts within a band, so split bands would have no maximum.
    fine = entries[mle.ENTRY]._bound
    likelihood = StaysLikelihood(
        fine.spells, design.grid, fine.profiles, data.durations, data.stayers, split=False
    )
    warn_each(design_doubts(likelihood))
    if fine.divided:
        warn(
            f"The starts in {data.table.name} are known only to a few wide intervals. `mle` "
            "takes them as even within each, so its intervals may be too narrow. Use `fit`."
        )
    problem, optimum = mle.maximise(design, likelihood)
    frame, *points = likelihood.curve_points()

    def total(point: np.ndarray) -> np.ndarray:
        return likelihood.cumulative(*problem.split(point), *points)

    se = optimum.error(optimum.differences(lambda x: np.log(np.maximum(total(x), 1e-300))))
    tables = {
        "rates": mle.rate_table(optimum, at, z),
        "survival": _survival_limits(frame, total(optimum.point), se, z),
        **mle.effect_tables(optimum, z),
        **mle.extra_tables(optimum, likelihood, z),
    }
    estimate = Estimate("mle", tables, optimum.value)
    estimate._terms = mle.fitted_terms(rates, entries[mle.ENTRY], likelihood, optimum, at)
    return estimate

"""Whether the data set the width and the course of a forecast, or its prior does.

Nothing here knows how a term is built. Each term over time or cohort is carried on twice from the
same draws, in a sample of the cells. Its *change* is its value in the last period less that at the
jump-off. The gap between its two futures is the part of that change which new shocks make.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from bayesdemog._utils.prose import joined
from bayesdemog._utils.spec import variable
from bayesdemog.errors import listing, plural
from bayesdemog.posterior.forecast import advice
from bayesdemog.posterior.forecast.periods import Periods, carry_on, moving_terms, without_flow
from bayesdemog.posterior.reported_rates import LEVELS
from bayesdemog.rates.design import Design
from bayesdemog.rates.dispersion import Dispersions
from bayesdemog.rates.layout import Layout, applies
from bayesdemog.rates.reported import FLOW
from bayesdemog.rates.terms import Smooth
from bayesdemog.tables.table import group_codes

FEWEST_PERIODS = 5
MATTERS = 1 / 3  # a term's share of the variance of the change
UNMOVED = 0.5  # a posterior's spread over its prior's
WIDENS = 1.5  # the spread of a change where a scale is above its median, over that below
OVERSHOOT, HARMLESS = 4, 0.05  # the spread of new shocks: over a random walk's, and of a log rate
FALSE_TREND, CARRIED, NEAR = 0.02, 0.3, 5  # a test's size, a share of the trend, and periods
FAR, ENDS = 10, (0.025, 0.975)  # periods, and the interval, in which a trend may go on unforetold
SAMPLED, FEW_FLOWS = 6000, 12  # cells in all periods, of each stratum; flows judged one by one
SETS = "The prior sets the width of this forecast"


class Course(NamedTuple):
    """One term in the sampled cells."""

    layout: Layout
    acts: np.ndarray  # over cell
    change: np.ndarray  # over (draw, cell)
    shocks: np.ndarray  # the spread of the change that new shocks make, over cell
    steps: np.ndarray  # the sd of its fitted steps, over cell. Infinite for a term over cohorts
    path: np.ndarray  # the mean over each group of flows, over (draw, period, group)


class Sample(NamedTuple):
    """Some cells of the jump-off, in groups of flows."""

    cells: pd.DataFrame
    names: list[str]  # of the groups
    trendless: np.ndarray  # whether a group's trend may well end
    group: np.ndarray  # over cell
    means: np.ndarray  # the weights of each group's mean, over (cell, group)


def width_doubts(
    periods: Periods, roles: np.ndarray, draws: xr.Dataset, rng: np.random.Generator
) -> Iterator[str]:
    """At most one doubt for each term. ``draws`` are one chain, and ``roles`` are the flows'."""
    effects = {k.name: periods.design.effects[k.name] for k in moving_terms(periods.design)}
    if not effects:
        return
    if periods.fitted < FEWEST_PERIODS:
        yield (
            f"{SETS}: {plural(periods.fitted, 'period')} cannot show how fast {listing(effects)} "
            f"may change. Fit at least {FEWEST_PERIODS}, and many more for a long forecast."
        )
        return
    design = replace(periods.design, effects=effects, dispersions=Dispersions())
    sample = _sample(periods, design, roles, draws, rng)
    prior = design.draw_prior(rng, 1, draws.sizes["draw"])
    courses = [_course(periods, _alone(design, name), sample, draws, rng) for name in effects]
    variances = np.array([_spread(course.change) ** 2 for course in courses])
    of_means = np.array([_spread(course.change @ sample.means) ** 2 for course in courses])
    doubts = {}
    for course, variance, of_mean in zip(courses, variances, of_means, strict=True):
        shares = variance / variances.sum(axis=0), of_mean / of_means.sum(axis=0)
        scales = [str(name) for name in prior if _is_scale(str(name), course.layout)]
        if scales:
            doubt = _bend(periods, course, sample, shares) or _unlearnt_scale(
                course, sample, shares, draws[scales], prior
            )
        else:
            unfitted = _course(periods, _alone(design, course.layout.name), sample, prior, rng)
            doubt = _unlearnt_effects(course, unfitted, sample, shares)
        if doubt:
            only = joined(f'"{name}"' for name in course.layout.conditions)
            doubts[course.layout.name] = (
                doubt + f" That term acts only on some levels of {only}." * bool(only)
            )
    for name, doubt in _lost_trends(periods, courses, sample):
        doubts.setdefault(name, doubt)
    yield from doubts.values()


def _spread(values: np.ndarray) -> np.ndarray:
    """Over the first axis: the sd of a normal, from quantiles that long tails leave alone."""
    return np.diff(np.quantile(values, LEVELS, axis=0), axis=0)[0] / 2


def _alone(design: Design, name: str) -> Design:
    return replace(design, effects={name: design.effects[name]})


def _is_scale(name: str, layout: Layout) -> bool:
    return name.startswith(variable(layout.name, "")) and name.endswith(variable("", "sd"))


def _sample(
    periods: Periods, design: Design, roles: np.ndarray, draws: xr.Dataset, rng: np.random.Generator
) -> Sample:
    """Some cells from each stratum, which is a group of flows and the terms that act there.

    In a group's mean a cell counts by its rate, as it does in a total. Deaths count alike, since
    otherwise only the oldest ages would.
    """
    frame, flow = without_flow(periods.jump_off)
    few = len(design.flows) <= FEW_FLOWS
    names = np.array([each.label if few else each.component for each in design.flows])[flow]
    acting = {
        name: applies(effect.layout.term, effect.layout.copy, frame, flow)
        for name, effect in design.effects.items()
    }
    stratum = group_codes(pd.DataFrame({**acting, FLOW: names}))
    most, order = max(30, SAMPLED // len(periods.starts)), rng.permutation(len(flow))
    rows = np.sort(order[pd.Series(order).groupby(stratum[order]).cumcount().to_numpy() < most])
    rates = np.median(periods.design.rates(draws, frame.iloc[rows], flow[rows])[0], axis=0)
    weight = np.maximum(np.bincount(stratum) / most, 1)[stratum[rows]]
    weight *= np.where(roles[flow[rows]] == "death", 1, np.abs(rates))
    group, groups = pd.factorize(names[rows])
    means = np.eye(len(groups))[group] * weight[:, None]
    trendless = np.isin(groups, names[np.isin(roles[flow], advice.TRENDLESS)])
    cells = periods.jump_off.iloc[rows]
    return Sample(cells, list(groups), trendless, group, means / means.sum(axis=0))


def _course(
    periods: Periods, design: Design, sample: Sample, draws: xr.Dataset, rng: np.random.Generator
) -> Course:
    """That of a design's one term."""
    (layout,) = (effect.layout for effect in design.effects.values())
    later, first = carry_on(design, draws, periods.grid, periods.future, rng)
    second = carry_on(design, draws, periods.grid, periods.future, rng)[1]

    def values(futures: xr.Dataset, chosen: range | list[int]) -> np.ndarray:
        cells = pd.concat([periods.cells(period, sample.cells) for period in chosen])
        found = later.predictor(futures, *without_flow(cells))
        return found.reshape(-1, len(chosen), len(sample.cells))

    jump_off, last = periods.fitted - 1, len(periods.starts) - 1
    start, end = values(first, [jump_off, last]).swapaxes(0, 1)
    shocks = _spread(end - values(second, [last])[:, 0]) / np.sqrt(2)
    acts = applies(layout.term, layout.copy, *without_flow(sample.cells))
    if "cohort" in layout.term._columns:
        path = np.zeros((len(end), last + 1, len(sample.names)))
        return Course(layout, acts, end - start, shocks, np.full(len(acts), np.inf), path)
    path = values(first, range(last + 1))
    drift, sd = _trend(periods, path)
    # The walk that is advised for births or migration has no drift, so its steps make any trend.
    gap = np.diff(periods.starts[: periods.fitted]).mean()
    steps = np.median(np.hypot(sd, drift * gap**0.5 * sample.trendless[sample.group]), axis=0)
    return Course(layout, acts, end - start, shocks, steps, path @ sample.means)


def _trend(periods: Periods, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The drift and the sd, in a unit of time, of a random walk through the fitted periods.

    ``path`` is over (draw, period, series), and each result is over (draw, series).
    """
    gaps = np.diff(periods.starts[: periods.fitted])[:, None]
    steps = np.diff(path[:, : periods.fitted], axis=1)
    drift = steps.sum(axis=1) / gaps.sum()
    return drift, np.sqrt(((steps - drift[:, None] * gaps) ** 2 / gaps).sum(1) / (len(gaps) - 1))


def _matter(
    course: Course, doubted: np.ndarray, sample: Sample, shares: tuple[np.ndarray, np.ndarray]
) -> list[str]:
    """The groups in which a term sets much of the width: in its ``doubted`` cells, or their mean.

    Shocks that all cells share may be small in each, and yet set the width of life expectancy.
    """
    names = []
    for k, name in enumerate(sample.names):
        acts = course.acts & (sample.group == k)
        if (cells := acts & doubted).any():
            most = 2 * cells.sum() > acts.sum()
            if np.median(shares[0][cells]) > MATTERS or (most and shares[1][k] > MATTERS):
                names.append(name)
    return names


def _bend(
    periods: Periods, course: Course, sample: Sample, shares: tuple[np.ndarray, np.ndarray]
) -> str:
    """A spline ends with the data. Other terms may stray far more than their fitted steps did."""
    name, span = course.layout.name, periods.starts[-1] - periods.starts[periods.fitted - 1]
    large = course.shocks > HARMLESS * course.layout.logged
    if isinstance(course.layout.term, Smooth):
        cause = f'"{name}" is a spline, which past the data bends as its prior lets it'
    else:
        large &= course.shocks > OVERSHOOT * course.steps * np.sqrt(span)
        cause = f'"{name}" strays over {OVERSHOOT} times as far as a walk with its fitted steps'
    usual = 2 * np.bincount(sample.group, large) > np.bincount(sample.group, course.acts)
    if names := _matter(course, large & usual[sample.group], sample, shares):
        trendless = sample.trendless[np.isin(sample.names, names)].all()
        mend = advice.steadier(course.layout, drift=not trendless)
        return f"{SETS}: term {cause}, for {listing(names, 3)}. For a steadier one, {mend}."
    return ""


def _unlearnt_scale(
    course: Course,
    sample: Sample,
    shares: tuple[np.ndarray, np.ndarray],
    scales: xr.Dataset,
    prior: xr.Dataset,
) -> str:
    """A scale whose posterior is nearly as wide as its prior, both as it is and in its log.

    One that the data hold near zero is wide only in its log, and one that they pull far out is
    wide only as it is. Of several scales, only one that the term's change grows with counts.
    """
    layout, gaps = course.layout, np.abs(course.change - np.median(course.change, axis=0))
    for name in map(str, scales):
        after, before = (_by_cell(draws[name], layout, sample) for draws in (scales, prior))
        ratios = [_spread(form(after)) / _spread(form(before)) for form in (np.asarray, np.log)]
        doubted = np.minimum(*ratios) > UNMOVED
        if len(scales) > 1:
            high = after > np.median(after, axis=0)
            doubted &= (gaps * high).sum(axis=0) > WIDENS * (gaps * ~high).sum(axis=0)
        if names := _matter(course, doubted, sample, shares):
            which = " ".join(name.split(variable("", ""))[1:])
            return (
                f'{SETS}: the data barely moved the {which} of term "{layout.name}" from its '
                f"prior, for {listing(names, 3)}. Fit more periods or more people, or let more "
                "rates share the term."
            )
    return ""


def _by_cell(scale: xr.DataArray, layout: Layout, sample: Sample) -> np.ndarray:
    """A scale's draws over (draw, cell). It may be one for each copy of the term."""
    values = scale.transpose("chain", "draw", ...).values.reshape(scale.sizes["draw"], -1)
    copies = layout.copy[sample.cells[FLOW]]
    return values[:, copies * (next(iter(layout.coords)) in scale.dims)]


def _unlearnt_effects(
    course: Course, unfitted: Course, sample: Sample, shares: tuple[np.ndarray, np.ndarray]
) -> str:
    """For a term with no scale, such as a slope: a change that is nearly as wide as its prior."""
    doubted = _spread(course.change) > UNMOVED * _spread(unfitted.change)
    if names := _matter(course, doubted, sample, shares):
        return (
            f'{SETS}: the data barely moved term "{course.layout.name}" from its prior, for '
            f"{listing(names, 3)}. Fit more periods or more people, or widen that prior."
        )
    return ""


def _lost_trends(
    periods: Periods, courses: list[Course], sample: Sample
) -> Iterator[tuple[str, str]]:
    """The terms that hold a plain trend in the fitted periods, and do not carry it on.

    A trend is plain if the mean step passes a t test, with Bonferroni's correction for the groups.
    That of births or migration may well end, and is named only if the forecast rules it out.
    """
    jump_off, paths = periods.fitted - 1, [course.path for course in courses]
    near = min(jump_off + NEAR, len(periods.starts) - 1)
    span, ahead = np.diff(periods.starts[[0, jump_off, near]])

    def slopes(path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        past, future = path[:, jump_off] - path[:, 0], path[:, near] - path[:, jump_off]
        return np.median(past, axis=0) / span, np.median(future, axis=0) / ahead

    drift, sd = _trend(periods, np.sum(paths, axis=0))
    limit = scipy.special.stdtrit(jump_off - 1, 1 - FALSE_TREND / 2 / len(sample.names))
    past, future = slopes(np.sum(paths, axis=0))
    plain = np.abs(np.median(drift / sd, axis=0)) * np.sqrt(span) > limit
    by_term = np.array([slopes(path) for path in paths])
    far = min(jump_off + FAR, len(periods.starts) - 1)
    lower, upper = np.quantile(sum(path[:, far] - path[:, jump_off] for path in paths), ENDS, 0)
    continued = past * (periods.starts[far] - periods.starts[jump_off])
    allowed = sample.trendless & (lower < continued) & (continued < upper)
    for k in np.flatnonzero(plain & (future / past < CARRIED) & ~allowed):
        holder = int(np.argmax(by_term[:, 0, k] / past[k]))
        layout, way = courses[holder].layout, "rose" if past[k] > 0 else "fell"
        if by_term[holder, 1, k] / by_term[holder, 0, k] < CARRIED and not layout.term.drift:
            pace = f"{abs(np.expm1(past[k])):.1%}" if layout.logged else f"{abs(past[k]):,.3g}"
            choice = ". To carry it on"
            if sample.trendless[k]:
                choice = (
                    ", and its 95% interval does not allow for it to go on. Trends in fertility "
                    "and migration often end, so that may be what you want. If not"
                )
            yield (
                layout.name,
                f'The rates of "{sample.names[k]}" {way} by about {pace} a {periods.grid.unit} in '
                f'the fitted periods, but term "{layout.name}" has no drift, so the forecast drops '
                f"that trend{choice}, {advice.with_drift(layout)}.",
            )

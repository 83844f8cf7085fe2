"""Posterior predictive checks: comparing a census with replicates of it."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtrc, xlogy

from bayesdemog._utils.draws import some_draws, thinned
from bayesdemog.errors import plural
from bayesdemog.kind import Finding, RatesOf, Series
from bayesdemog.kinds import misfit
from bayesdemog.kinds.last_move.answers import band_label
from bayesdemog.kinds.last_move.census import Census, as_cells, ratio
from bayesdemog.kinds.last_move.likelihood import CensusLikelihood, GroupParameters
from bayesdemog.kinds.last_move.nuisance import Nuisance
from bayesdemog.tables.censoring import middle

CHECKED_DRAWS, SPANNING_DRAWS = 100, 400
SURPRISE = 0.001  # the posterior predictive p-value below which a check fails
# Below this many people for each state, a group's start leans on its prior.
FEW = 10


def draw_counts(
    people: np.ndarray, p: np.ndarray, excess: float, rng: np.random.Generator
) -> np.ndarray:
    """Multinomial counts over (group, cell), or Dirichlet-multinomial, of ``people`` rounded."""
    if excess > 0:
        varied = rng.standard_gamma(p * people[:, None] / excess)
        p = np.where(varied.any(axis=1, keepdims=True), varied, p)
    return rng.multinomial(np.round(people).astype(np.int64), p / p.sum(axis=1, keepdims=True))


def draw_ranges(
    census: Census, p: np.ndarray, excess: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A censored census's cells, drawn and published anew, in effective people."""
    censoring, effect = census.censoring, census.design_effect
    assert censoring is not None
    people = censoring.reported_people(p) / effect
    counts = draw_counts(people, np.where(censoring.unreported, 0, p + 1e-300), excess, rng)
    lower, upper = censoring.publish(counts * effect, rng)
    return lower / effect, upper / effect


def draw_shown(
    census: Census, p: np.ndarray, excess: float, rng: np.random.Generator
) -> np.ndarray:
    """A replicate of the cells that ``census.shown`` gives."""
    if census.censoring is None:
        return draw_counts(census.people, p, excess, rng)
    return middle(*draw_ranges(census, p, excess, rng))


def rounding(census: Census) -> np.ndarray:
    """The factor that undoes the rounding of each group's size in a replicate."""
    return ratio(census.people, np.round(census.people)) ** (census.censoring is None)


def _by_band(moved: np.ndarray, still: np.ndarray) -> np.ndarray:
    """The sums over (group, band), with those who did not move in a last column."""
    return np.hstack([moved.sum(axis=(2, 3)), still.sum(axis=1, keepdims=True)])


def durations(nuisance: Nuisance, name: str, posterior: xr.Dataset, rates: RatesOf) -> Series:
    """The people whose last move falls in each band, in replicates and as ``observed``."""
    census, edges, rng = nuisance.census, nuisance.census.checked_edges, np.random.default_rng(0)
    people = rounding(census) / census.scale

    def replicate(draw: np.ndarray, parameters: GroupParameters, excess: float) -> np.ndarray:
        moved, still = nuisance.likelihood.reported(draw, parameters)
        if census.censoring is None:
            return people @ draw_counts(census.people, _by_band(moved, still), excess, rng)
        shown = draw_shown(census, as_cells(moved, still), excess, rng)
        return people @ _by_band(*census.split(shown))

    values = nuisance.each_draw(name, posterior, rates, replicate)
    labels = pd.DataFrame(
        {
            "duration": [*map(band_label, edges[:-1], edges[1:]), "", "no move"],
            "observed": _by_band(*census.shown()).T @ (1 / census.scale),
        }
    )
    kept = (labels["duration"] != "").to_numpy()
    return Series(labels[kept], values[..., kept])


def _deviance(counts: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The likelihood-ratio statistic G² = 2·Σ n·log(n / expected), along the last axis."""
    expected = np.maximum(p * counts.sum(axis=-1, keepdims=True), 1e-300)
    return 2 * xlogy(counts, counts / expected).sum(axis=-1)


def _surprising(observed: np.ndarray, replicated: np.ndarray) -> bool:
    """The replicates' tail is taken from a scaled chi-square with their mean and variance."""
    mean, variance = replicated.mean(), replicated.var()
    if not variance > 0:
        return False
    return bool(chdtrc(2 * mean**2 / variance, 2 * mean / variance * observed).mean() < SURPRISE)


def findings(nuisance: Nuisance, name: str, posterior: xr.Dataset, rates: RatesOf) -> list[Finding]:
    """The verdict on the deviance, the classifications, the durations and the groups' sizes."""
    census, rng = nuisance.census, np.random.default_rng(0)
    posterior, counts = thinned(posterior, CHECKED_DRAWS), as_cells(*census.shown())

    def deviances(draw: np.ndarray, parameters: GroupParameters, excess: float) -> np.ndarray:
        p = as_cells(*nuisance.likelihood.reported(draw, parameters))
        return _deviance(np.stack([counts, draw_shown(census, p, excess, rng)]), p)

    both = np.concatenate(nuisance.each_draw(name, posterior, rates, deviances))
    observed, replicated = both.sum(axis=2).T
    summary = f"deviance {observed.mean():,.1f}, against {replicated.mean():,.1f} in replicates"
    verdicts = [Finding("fit", True, f'The rates fit "{name}" ({summary}).')]
    if _surprising(observed, replicated):
        worst = census.within(int((both[:, 0] - both[:, 1]).mean(axis=0).argmax()))
        text = (
            f'The counts in "{name}" vary more than the terms allow ({summary})'
            f"{worst and ', most of all'}{worst}. The intervals are too narrow. Add terms, or give "
            "a `design_effect`, or set `overdispersion`. Counts inflated from a sample need "
            "its `fraction`."
        )
        verdicts = [Finding("fit", False, text)]
    verdicts.append(_by_classification(nuisance, name, some_draws(posterior, misfit.DRAWS), rates))
    if len(census.checked_edges) > 2:
        verdicts.append(_timing(name, durations(nuisance, name, posterior, rates)))
    else:
        text = f'Not checked: the timing of the moves in "{name}", which has no bands of duration.'
        verdicts.append(Finding("fit", True, text))
    small = (census.people > 0) & (census.people < FEW * census.size)
    if census.people[small].sum() > census.people.sum() / 10:
        text = (
            f'In "{name}", {plural(small.sum(), "group")} hold fewer than {FEW} people for each '
            "state. Where they started then rests on the prior, which biases the rates out of "
            "small states. Use broader ages, or fewer columns in `by`."
        )
        verdicts.append(Finding("identification", False, text))
    return verdicts


def _by_classification(nuisance: Nuisance, name: str, draws: xr.Dataset, rates: RatesOf) -> Finding:
    """Whether the residuals of the moves between states line up with some classification."""
    census, size = nuisance.census, nuisance.census.size
    p = nuisance.each_draw(
        name, draws, rates, lambda *draw: as_cells(*nuisance.likelihood.reported(*draw[:2]))
    ).mean(axis=(0, 1))
    chance, excess = census.split(p)[0].sum(axis=1)[:, :size], nuisance.read(name, draws)[-1]
    cells = group, origin, state = np.nonzero((chance > 0) & ~np.eye(size, dtype=bool))
    names, expected = np.array(census.states.names, object), census.people[group] * chance[cells]
    counts = census.movers[cells]
    if census.censoring is not None:
        counts, expected = (
            census.split(part / census.design_effect)[0].sum(axis=1)[cells]
            for part in census.censoring.completed(p)
        )
    labels = {"origin": names[origin], "destination": names[state]}
    labels |= {key: levels.to_numpy()[group] for key, levels in census.groups.items()}
    variance = expected * (1 - chance[cells]) * (1 + np.mean(excess))
    residuals = pd.DataFrame(labels, dtype=object), counts, expected, variance
    return misfit.by_classification(name, misfit.Residuals(*residuals), "last moves")


def blurred(
    likelihood: CensusLikelihood, name: str, posterior: xr.Dataset, rates: RatesOf
) -> list[Finding]:
    """Without durations a group shows only its mean rate. Do the terms vary in other ways too?"""
    if likelihood.census.form != "none":
        return []
    values = rates(some_draws(posterior, SPANNING_DRAWS))[0]
    values = np.array(list(map(likelihood.by_generator, values)))[..., likelihood.is_move]
    richest = np.argmax([len(np.unique(column)) for column in values[0].T])
    logs = np.log(np.maximum(values[..., richest], 1e-300)).T
    logs -= logs.mean(axis=1, keepdims=True)
    free, seen = (
        np.linalg.matrix_rank(matrix, 1e-6 * np.linalg.norm(logs))
        for matrix in (logs, likelihood.lifelines.average(logs))
    )
    text = (
        f'"{name}" has no durations, so it shows only each group\'s mean rate over the window. The '
        f"terms have {free - seen} more ways to vary than those means can show. Rates may zigzag "
        "from age to age, most of all at the youngest, and their intervals rest on the prior. Use "
        'terms in "cohort", or a `Smooth` of smaller `size`.'
    )
    return [Finding("identification", False, text)] if free > seen else []


def _timing(name: str, series: Series) -> Finding:
    """Whether the movers are spread over the bands of duration as they are in replicates."""
    observed = series.labels["observed"].to_numpy()[:-1]
    replicated = series.values.reshape(-1, len(observed) + 1)[:, :-1]
    shares = ratio(replicated.sum(axis=0), replicated.sum())
    if not _surprising(_deviance(observed, shares), _deviance(replicated, shares)):
        return Finding("fit", True, f'The durations in "{name}" are as the rates imply.')
    change = ratio(observed, shares * observed.sum())[0] - 1
    text = (
        f'The durations in "{name}" are not as the rates imply: the most recent moves are '
        f"{abs(change):.1%} {'more' if change > 0 else 'less'} common than in replicates. The "
        "rates may change with time, some people may never move (`stayers`), or some may move "
        "more than others (a Classes term). See "
        '`fit.table("durations")`.'
    )
    return Finding("fit", False, text)

"""Ranking models by how well they predict data that they did not see."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import as_list
from bayesdemog.errors import (
    InputError,
    choice,
    flag,
    listing,
    number,
    plural,
    positive,
    probability,
    warn,
    whole,
)
from bayesdemog.evaluation import crossvalidation as cv
from bayesdemog.evaluation import origins
from bayesdemog.evaluation.ranking import Scores, ranking
from bayesdemog.evaluation.refits import RUN, method_of, run_refits
from bayesdemog.fit import Fit
from bayesdemog.inference.settings import METHODS as REFITS
from bayesdemog.io import fingerprints
from bayesdemog.kind import Units

if TYPE_CHECKING:
    from distributed import Client

METHODS = ("auto", "loo", "kfold", "time")
TOTAL = "total"


def compare(
    fits: Mapping[str, Fit],
    *,
    method: str = "auto",
    folds: int = 5,
    after: float | Sequence[float] | None = None,
    horizon: float | None = None,
    by_horizon: bool = False,
    interval: float = 0.95,
    refit: str | None = None,
    seed: int | None = None,
    client: "Client | None" = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Rank fits to the same data by cross-validation, in total and for each data entry.

    Parameters
    ----------
    fits
        Two or more fits by name, or for "time" one or more. Fits to different data are refused.
    method
        "loo" is leave-one-out cross-validation by Pareto-smoothed importance sampling. "auto" is
        the same, with refits for the observations for which that is unreliable. "kfold" is K-fold
        cross-validation. "time" refits to the data up to each date in ``after``, and scores the
        forecasts of what came later.
    folds
        The number of folds, which is the most refits for each model.
    after
        For "time", the last date of the data to be fitted, or several such dates: the origins of
        rolling forecasts.
    horizon, by_horizon
        How far past each origin to score, and whether to add a ranking for each such distance.
    interval
        The probability of the forecasts' intervals that are scored.
    refit
        "nuts", or "laplace" for approximate refits. By default, each fit's own method.
    seed
        For the folds and the refits. By default, the first fit's.
    client
        A ``dask.distributed.Client``, over whose workers to spread the refits.
    checkpoint
        A folder in which each refit's scores are kept. A later call skips those that are there.
    settings
        ``draws``, ``tune``, ``thin``, ``chains``, ``cores`` and ``backend`` for the refits. By
        default, each fit's own.

    Returns
    -------
    A row for each model and each of ``data``, best first. ``elpd`` is the expected log predictive
    density, ``difference`` is how far it falls short of the best, and ``weight`` is the model's in
    a stack. ``high_k`` counts the units with a high Pareto k, and ``refitted`` those that refits
    predicted. "time" adds the ``coverage`` and the mean ``interval_score`` of a register's counts,
    and the same for their totals in each period.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesdemog as bd
    >>> cells = pd.DataFrame({"sex": ["f", "m"] * 8, "town": range(16)})
    >>> flows, years = cells.assign(count=[10, 30] * 8), cells.assign(count=1000)
    >>> data = {"deaths": bd.Registration(flows=flows, exposure=years)}
    >>> terms = {"one rate": {}, "by sex": {"level": bd.Fixed(by="sex")}}
    >>> fits = {
    ...     name: bd.Model(bd.Rates(bd.States(exits=["dead"]), model_terms), data).fit(
    ...         seed=1, cores=1, progress=False
    ...     )
    ...     for name, model_terms in terms.items()
    ... }
    >>> compare(fits)["model"].tolist()
    ['by sex', 'one rate']
    """
    choice("method", method, METHODS)
    for key in settings:
        choice("An option of compare", key, [*RUN, "cores"])
    if (after is None) == (method == "time"):
        raise InputError('method = "time" and `after`, the last date to fit, go together.')
    if method != "time" and (
        horizon is not None or flag("by_horizon", by_horizon) or interval != 0.95
    ):
        raise InputError('`horizon`, `by_horizon` and `interval` are for method = "time".')
    first, folds = _same_data(fits, method), whole("folds", folds, 2)
    seed = first.settings["seed"] if seed is None else whole("seed", seed, 0)
    units = {name: cv.units_of(first._sample, name) for name in first.model.data}
    settings |= {"seed": seed} | ({"method": choice("refit", refit, REFITS)} if refit else {})
    run = partial(run_refits, fits, given=settings, client=client, checkpoint=checkpoint)
    if method == "time":
        plan = _origins(first, units, after, horizon, by_horizon, probability("interval", interval))
        table = _forecast_ranking(list(fits), units, plan, run(plan), by_horizon)
    else:
        table = _left_out_ranking(fits, units, method, folds, seed, run)
    if table["refitted"].any() and any(
        method_of(fit, settings) == "laplace" for fit in fits.values()
    ):
        table["approximate"] = True
    return table


def _left_out_ranking(
    fits: Mapping[str, Fit],
    units: Mapping[str, Units],
    method: str,
    folds: int,
    seed: int,
    run: Callable[[list[cv.Fold]], list[list[cv.Refit]]],
) -> pd.DataFrame:
    """The table for units that are left out at random."""
    # For each entry: the score of one copy over (model, unit), and the copies that are scored.
    elpd = {name: np.zeros((len(fits), len(unit_set.copies))) for name, unit_set in units.items()}
    copies = {name: unit_set.copies.astype(float) for name, unit_set in units.items()}
    high = {name: np.zeros(scores.shape, dtype=bool) for name, scores in elpd.items()}

    if method in ("auto", "loo"):
        for name, unit_set in units.items():
            by_model = [
                cv.leave_one_out(fit._sample, name, len(unit_set.copies)) for fit in fits.values()
            ]
            elpd[name], high[name] = map(np.array, zip(*by_model, strict=True))
        wanted = {
            name: np.minimum(copies[name], 1) * is_high.any(axis=0)
            for name, is_high in high.items()
        }
        if method == "loo":
            _warn_of_high_k(list(fits), units, elpd, high)
            copies = {
                name: count * np.isfinite(elpd[name].sum(0)) for name, count in copies.items()
            }
            wanted = {name: 0 * count for name, count in wanted.items()}
    else:
        wanted = copies

    plan = cv.deal(wanted, folds, np.random.default_rng(seed))
    for m, refits in enumerate(run([cv.Fold(held) for held in plan])):
        for name, count in wanted.items():
            pairs = zip(plan, refits, strict=True)
            total = sum(
                (held[name] * refit.elpd[name] for held, refit in pairs if name in held), 0 * count
            )
            elpd[name][m, count > 0] = total[count > 0] / count[count > 0]

    scored = [name for name in units if copies[name].any()]
    if not scored:
        raise InputError('No unit can be left out by importance sampling. Use method = "auto".')
    tables = []
    for title, names in _titles(scored, units).items():
        kept = [Scores(elpd[name], copies[name]).only(copies[name] > 0) for name in names]
        table = ranking(list(fits), kept).assign(
            unit=", ".join(dict.fromkeys(units[name].noun for name in names)),
            units=round(sum(copies[name].sum() for name in names)),
            high_k=np.round(sum(high[name] @ units[name].copies for name in names)).astype(int),
            refitted=round(sum(copies[name] @ (wanted[name] > 0) for name in names)),
        )
        table.insert(0, "data", title)
        tables.append(table.sort_values("rank"))
    return pd.concat(tables, ignore_index=True)


def _forecast_ranking(
    labels: list[str],
    units: Mapping[str, Units],
    plan: list[cv.Fold],
    refits: list[list[cv.Refit]],
    by_horizon: bool,
) -> pd.DataFrame:
    """The table for forecasts. A unit counts once for each origin from which it is scored."""
    scores, ahead, tables = {}, {}, []
    for name, (_, copies, ends) in units.items():
        folds = [k for k, fold in enumerate(plan) if name in fold.held]
        if not folds:
            continue
        values = np.array([np.hstack([each[k].elpd[name] for k in folds]) for each in refits])
        reach = np.hstack([origins.ahead(ends, plan[k].after) for k in folds])
        periods = np.tile(ends, len(folds)) if len(plan) > 1 else None
        kept = (reach > 0) & (reach <= plan[0].horizon)
        if kept.any():
            scores[name] = Scores(values, np.tile(copies, len(folds)), periods).only(kept)
            ahead[name] = reach[kept]
    _warn_of_no_coverage(list(scores), refits[0])
    distances = np.unique(np.hstack(list(ahead.values()))).tolist() if by_horizon else []
    for title, names in _titles(list(scores), units).items():
        for distance in (None, *distances):
            chosen = {name: (ahead[name] == distance) | (distance is None) for name in names}
            kept_scores = [scores[name].only(rows) for name, rows in chosen.items() if rows.any()]
            if not kept_scores:
                continue
            count = round(sum(each.copies.sum() for each in kept_scores))
            nouns = ", ".join(dict.fromkeys(units[name].noun for name in names))
            table = ranking(labels, kept_scores)
            table = table.assign(unit=nouns, units=count, high_k=0, refitted=count)
            table[list(origins.MEASURES)] = [
                origins.measures(
                    [k.counts[n] for k in each for n in names if n in k.counts], distance
                )
                for each in refits
            ]
            if by_horizon:
                table.insert(0, "horizon", np.nan if distance is None else distance)
            table.insert(0, "data", title)
            tables.append(table.sort_values("rank"))
    table = pd.concat(tables, ignore_index=True)
    return table.drop(columns=[name for name in origins.MEASURES if table[name].isna().all()])


def _warn_of_no_coverage(names: list[str], refits: list[cv.Refit]) -> None:
    if lacking := [name for name in names if not any(len(k.counts.get(name, ())) for k in refits)]:
        others = ' The rows for "total" have those of the other entries.' * (lacking != names)
        warn(
            "Only a register's counts have a coverage and an interval score, so "
            f"{listing(lacking)} can be judged by `elpd` alone.{others}"
        )


def _titles(scored: list[str], units: Mapping[str, Units]) -> dict[str, list[str]]:
    """The entries in each ranking: all, and if the model has several, each alone."""
    return {TOTAL: scored} | ({name: [name] for name in scored} if len(units) > 1 else {})


def _same_data(fits: Mapping[str, Fit], method: str) -> Fit:
    """The first fit, once all are known to be for the same observations, and to suit the method."""
    if not isinstance(fits, Mapping) or len(fits) < (1 if method == "time" else 2):
        raise InputError('compare takes two or more fits by name: {"a": fit, "b": other}.')
    digests = {}
    for label, fit in fits.items():
        if not isinstance(fit, Fit):
            raise InputError(f'"{label}" is a {type(fit).__name__}, not a fit.')
        if fit._sample.prior_only:
            raise InputError(f'"{label}" is a fit to the prior alone, which predicts no data.')
        if fit.approximate and method in ("auto", "loo"):
            raise InputError(
                f'"{label}" is an approximate fit, and a ranking turns on the tails that it gets '
                'least right. Fit it with method = "nuts", or compare by "kfold" or "time".'
            )
        digests[label] = fingerprints.data_fingerprints(fit.model._bound)
    first, *others = fits
    for other in others:
        pair = f'"{first}" and "{other}" were fitted to different data, so they cannot be compared'
        if set(digests[first]) != set(digests[other]):
            sides = (listing(digests[label]) for label in (first, other))
            raise InputError(f"{pair}: one has the entries {' and the other '.join(sides)}.")
        if changed := [
            name for name, digest in digests[first].items() if digest != digests[other][name]
        ]:
            raise InputError(
                f"{pair}: the rows of {listing(changed)} differ, or the way that they are read."
            )
    for label, fit in fits.items():
        if method != "time" and not fit.diagnose().converged:
            warn(f'"{label}" did not converge, so its place in the ranking may be wrong.')
    return fits[first]


def _warn_of_high_k(
    labels: list[str], units: Mapping[str, Units], elpd: cv.Held, high: cv.Held
) -> None:
    """Say which units importance sampling alone cannot score, or scores unreliably."""
    for name, unit_set in units.items():
        exact = np.isnan(elpd[name]).any(axis=0)
        if exact.any():
            warn(
                f'{plural(exact.sum(), unit_set.noun)} of "{name}" are exact, and are not scored. '
                'Only a refit can predict them: use method = "auto".'
            )
        for label, count in zip(labels, high[name] @ (unit_set.copies * ~exact), strict=True):
            if count:
                warn(
                    f'In "{label}", Pareto k is high for '
                    f'{plural(int(np.ceil(count)), unit_set.noun)} of "{name}", so its score is '
                    'likely too good. Use method = "auto".'
                )


def _origins(
    fit: Fit,
    units: Mapping[str, Units],
    after: float | Sequence[float] | None,
    horizon: float | None,
    by_horizon: bool,
    interval: float,
) -> list[cv.Fold]:
    """For each origin, the copies of each unit that a refit to the data up to it leaves out."""
    dates = sorted(number("after", date) for date in as_list(after))
    if not dates or len(set(dates)) < len(dates):
        raise InputError(f"after must be a date, or a list of different dates, not {after!r}.")
    reach = np.inf if horizon is None else positive("horizon", horizon)
    people = [name for name, entry in fit.model.data.items() if units[name].noun == "person"]
    if people and (by_horizon or horizon is not None):
        raise InputError(
            f"The people of {listing(people)} are scored on all their later records together, so "
            "they have no horizon. Leave out `horizon` and `by_horizon`."
        )
    ends = np.concatenate([each.ends[np.isfinite(each.ends)] for each in units.values()])
    plan = []
    for date in dates:
        ahead = origins.ahead(ends, date)
        if not (ahead > 0).any():
            last = (
                f"Give a date before {ends.max():.6g}." if len(ends) else "The data have no times."
            )
            raise InputError(
                f"Nothing comes after {date:g}, so there is nothing to predict. {last}"
            )
        if (ahead > 0).all() and not any(np.isnan(each.ends).any() for each in units.values()):
            raise InputError(
                f"Nothing ends by {date:g}, so there is nothing to fit. Give a date after "
                f"{ends.min():.6g}."
            )
        if (nearest := ahead[ahead > 0].min()) > reach:
            raise InputError(
                f"Nothing ends within {reach:g} of {date:g}. Give a horizon of {nearest:g} or more."
            )
        held = {name: k.copies * (origins.ahead(k.ends, date) > 0) for name, k in units.items()}
        held = {name: copies.astype(float) for name, copies in held.items() if copies.any()}
        plan.append(cv.Fold(held, date, reach, interval))
    return plan

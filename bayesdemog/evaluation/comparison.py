"""Ranking models by how well they predict data that they did not see."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from bayesdemog.errors import InputError, choice, listing, number, plural, warn, whole
from bayesdemog.evaluation import crossvalidation as cv
from bayesdemog.fit import Fit
from bayesdemog.inference import cluster
from bayesdemog.io import fingerprints
from bayesdemog.kind import Units

if TYPE_CHECKING:
    from distributed import Client

METHODS = ("auto", "loo", "kfold", "time")
RUN = ("draws", "tune", "thin", "chains", "backend")
REFIT_R_HAT = 1.05
TOTAL = "total"


def compare(
    fits: Mapping[str, Fit],
    *,
    method: str = "auto",
    folds: int = 5,
    after: float | None = None,
    seed: int | None = None,
    client: "Client | None" = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Rank fits to the same data by cross-validation, in total and for each data entry.

    Parameters
    ----------
    fits
        Two or more fits, by name. Fits to different data are refused.
    method
        "loo" leaves each unit out by importance sampling, and "auto" then refits without those
        for which that is unreliable. "kfold" refits for every unit. "time" refits once, to
        predict what came ``after`` a date.
    folds
        The most refits for each model.
    after
        The last date that "time" may see.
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
    predicted.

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
    first, folds = _same_data(fits), whole("folds", folds, 2)
    seed = first.settings["seed"] if seed is None else whole("seed", seed, 0)
    units = {name: cv.units_of(first._sample, name) for name in first.model.data}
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
    elif method == "time":
        wanted = copies = _later(units, number("after", after))
    else:
        wanted = copies

    plan = cv.deal(wanted, 1 if method == "time" else folds, np.random.default_rng(seed))
    settings["seed"] = seed
    for m, refits in enumerate(_refits(fits, plan, after, settings, client, checkpoint)):
        for name, count in wanted.items():
            pairs = zip(plan, refits, strict=True)
            total = sum(
                (held[name] * refit.elpd[name] for held, refit in pairs if name in held), 0 * count
            )
            elpd[name][m, count > 0] = total[count > 0] / count[count > 0]

    scored = [name for name in units if copies[name].any()]
    if not scored:
        raise InputError('No unit can be left out by importance sampling. Use method = "auto".')
    groups = {TOTAL: scored} | ({name: [name] for name in scored} if len(units) > 1 else {})
    tables = []
    for title, names in groups.items():
        kept = [(elpd[name][:, copies[name] > 0], copies[name][copies[name] > 0]) for name in names]
        table = _ranking(list(fits), kept).assign(
            unit=", ".join(dict.fromkeys(units[name].noun for name in names)),
            units=round(sum(copies[name].sum() for name in names)),
            high_k=np.round(sum(high[name] @ units[name].copies for name in names)).astype(int),
            refitted=round(sum(copies[name] @ (wanted[name] > 0) for name in names)),
        )
        table.insert(0, "data", title)
        tables.append(table.sort_values("rank"))
    return pd.concat(tables, ignore_index=True)


def _same_data(fits: Mapping[str, Fit]) -> Fit:
    """The first fit, once all are known to be exact posteriors for the same observations."""
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError('compare takes two or more fits by name: {"a": fit, "b": other}.')
    digests = {}
    for label, fit in fits.items():
        if not isinstance(fit, Fit):
            raise InputError(f'"{label}" is a {type(fit).__name__}, not a fit.')
        if fit._sample.prior_only:
            raise InputError(f'"{label}" is a fit to the prior alone, which predicts no data.')
        if fit.approximate:
            raise InputError(
                f'"{label}" is an approximate fit, and a ranking turns on the tails that it gets '
                'least right. Fit it with method = "nuts".'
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
        if not fit.diagnose().converged:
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


def _later(units: Mapping[str, Units], after: float) -> cv.Held:
    """The copies of each unit that a refit to the data up to ``after`` has to predict."""
    held = {
        name: unit_set.copies * (unit_set.ends > after + 1e-9) for name, unit_set in units.items()
    }
    if not any(count.any() for count in held.values()):
        ends = np.concatenate(
            [unit_set.ends[np.isfinite(unit_set.ends)] for unit_set in units.values()]
        )
        last = f"Give a date before {ends.max():.6g}." if len(ends) else "The data have no times."
        raise InputError(f"Nothing comes after {after:g}, so there is nothing to predict. {last}")
    return held


def _refits(
    fits: Mapping[str, Fit],
    plan: list[cv.Held],
    after: float | None,
    given: dict[str, Any],
    client: "Client | None",
    checkpoint: str | os.PathLike[str] | None,
) -> list[list[cv.Refit]]:
    """For each fit, and each fold of the plan."""
    tasks = {}
    for label, fit in fits.items():
        outside = fit.settings["sampler"] == "external"
        if plan and fit._sample.changed:
            raise InputError(
                f'"{label}" cannot be refitted, since you added or fixed '
                f'{listing(fit._sample.changed)} in PyMC. Use method = "loo".'
            )
        if plan and outside:
            warn(f'The refits of "{label}" lack any potential that you added to it.')
        settings = (
            # An older fit names no back end.
            {key: fit.settings[key] for key in RUN if key in fit.settings}
            | given
            | ({"cores": 1} if client else {})
        )
        for k, held in enumerate(plan):
            tasks[label, k] = fit._sample.model, held, -np.inf if after is None else after, settings
    files = {
        key: Path(checkpoint) / cv.file_name(*task) for key, task in tasks.items() if checkpoint
    }
    found = {key: cv.Refit.read(file) for key, file in files.items() if file.exists()}
    tasks = {key: task for key, task in tasks.items() if key not in found}
    for (label, k), result in cluster.run_all(cv.refit, tasks, cluster.check_client(client)):
        if isinstance(result, InputError):
            raise InputError(f'"{label}" cannot be refitted: {result}')
        if isinstance(result, Exception):
            raise result
        found[label, k] = result
        if checkpoint:
            result.write(files[label, k])
    refits = [[found[label, k] for k in range(len(plan))] for label in fits]
    for label, fit_refits in zip(fits, refits, strict=True):
        if r_hats := [refit.r_hat for refit in fit_refits if not refit.r_hat < REFIT_R_HAT]:
            warn(
                f'{len(r_hats)} of the {plural(len(plan), "refit")} of "{label}" did not converge '
                f"(R-hat {max(r_hats):.2f}). Give `compare` more `draws`, or an account more "
                "`thin`."
            )
    return refits


def _ranking(labels: list[str], entries: list[tuple[np.ndarray, np.ndarray]]) -> pd.DataFrame:
    """The table of ranks, from each entry's scores over (model, unit) and its units' copies.

    A standard error is that of a sum of independent units (Vehtari, Gelman and Gabry 2017).
    """

    def error(parts: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        # Entries are separate samples, each of a fixed size.
        centred = [(scores - (scores @ n / n.sum())[:, None], n) for scores, n in parts]
        return np.sqrt(sum(scores**2 @ n for scores, n in centred))

    values, copies = (np.concatenate(column, axis=-1) for column in zip(*entries, strict=True))
    total = values @ copies
    best = total.argmax()
    return pd.DataFrame(
        {
            "model": labels,
            "rank": np.argsort(np.argsort(-total, kind="stable")) + 1,
            "elpd": total,
            "se": error(entries),
            "difference": total[best] - total,
            "difference_se": error([(scores - scores[best], n) for scores, n in entries]),
            "weight": stacking_weights(values, copies),
        }
    )


def stacking_weights(values: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """The mixture of the models that predicts best (Yao et al. 2018). A unit may have copies."""
    densities, size = np.exp(values - values.max(axis=0)), len(values)
    # The loss is flat when each unit says little, so it is scaled to have a curvature near one.
    share = copies / max(densities.var(axis=0) @ copies, 1e-12)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        mixed = (weights @ densities).clip(1e-300)
        return -np.log(mixed) @ share, share.sum() - densities @ (share / mixed)

    optimum = minimize(
        loss,
        np.full(size, 1 / size),
        jac=True,
        method="SLSQP",
        bounds=[(1e-12, 1)] * size,
        constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    return (optimum.x / optimum.x.sum()).round(9)

"""Simulation-based calibration (Talts et al. 2018): draw a truth, simulate, fit, and rank it."""

import json
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.files import atomic
from bayesdemog.binding.bound_model import bind_model
from bayesdemog.errors import DataWarning, InputError, choice, plural, warn, whole
from bayesdemog.evaluation.coverage import Calibration
from bayesdemog.evaluation.ranks import Group, quantities, rank_group
from bayesdemog.fit import Fit
from bayesdemog.inference import cluster
from bayesdemog.inference.checkpoint import Checkpoints
from bayesdemog.inference.sampling import warn_of_fallback
from bayesdemog.io import fingerprints
from bayesdemog.kind import DataKind
from bayesdemog.model import Model
from bayesdemog.posterior.convergence import convergence

if TYPE_CHECKING:
    from distributed import Client

RUN = ("method", "backend", "draws", "tune", "thin", "chains")
RANKS = ["group", "quantity", "truth", "rank"]
# From a model and one draw of its terms: new data, and the truth of the entries' own unknowns.
Simulator = Callable[
    [Model, xr.Dataset, np.random.Generator], tuple[Mapping[str, DataKind], xr.Dataset]
]
# From a replicate's fit and its true terms: more columns for the table of replicates.
Notes = Callable[[Fit, xr.Dataset], Mapping[str, object]]


def calibrate(
    model: Model,
    replicates: int = 200,
    *,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    **settings: Any,
) -> Calibration:
    """Check a model's intervals by simulation-based calibration (Talts et al. 2018).

    Each replicate draws the parameters from their prior, simulates data of the model's design, and
    fits them. If the intervals are right, the rank of the true value among the posterior draws is
    uniform. That is tested for each rate, each parameter of a data entry, and the log-likelihood.
    Rates of in-migration in the pool format and of net moves are left out, though their counts are
    tested. It returns a :class:`Calibration`.

    Parameters
    ----------
    model
        The design. Narrow its priors to plausible rates, or many draws will be too extreme to use.
    replicates, seed
        The number of data sets to simulate and fit, and the seed of their random numbers.
    out
        A folder in which each replicate is kept as it ends. A later call skips those.
    client
        A ``dask.distributed.Client``, over whose workers to spread the replicates.
    settings
        ``method``, ``backend``, ``draws``, ``tune``, ``thin``, ``chains`` and ``cores``, as for
        :meth:`Model.fit`.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesdemog as bd
    >>> data = bd.Registration(
    ...     flows=pd.DataFrame({"count": [20]}), exposure=pd.DataFrame({"count": [950.5]})
    ... )
    >>> rates = bd.Rates(bd.States(exits=["dead"]), {"level": bd.Fixed(mean=-4, sd=0.5)})
    >>> calibrate(bd.Model(rates, {"deaths": data}), 2, chains=1).table()["group"].tolist()
    ['rates', 'log-likelihood']
    """
    return run(model, replicates, seed, out, client, settings)


def from_the_model(
    model: Model, terms: xr.Dataset, rng: np.random.Generator
) -> tuple[dict[str, DataKind], xr.Dataset]:
    """The simulator that asks each entry for data like its own."""
    data, unknowns = {}, xr.Dataset()
    for name, entry in model.data.items():
        rates = model._bound.rates_of(name)(terms)[0, 0]
        data[name], drawn = entry._given(terms).draw(name, rates, rng)
        unknowns.update(drawn)
    return data, unknowns


def run(
    model: Model,
    replicates: int,
    seed: int,
    out: str | os.PathLike[str] | None,
    client: "Client | None",
    settings: Mapping[str, Any],
    simulator: Simulator = from_the_model,
    notes: Notes | None = None,
) -> Calibration:
    """:func:`calibrate`, with any ``simulator``. A replicate's seed depends only on its number."""
    for key in settings:
        choice("An option of calibrate", key, [*RUN, "cores"])
    numbers, seed = range(1, whole("replicates", replicates, 1) + 1), whole("seed", seed, 0)
    found, failed, files = {}, {}, {}
    if out is not None:
        about = {key: settings.get(key) for key in RUN}
        Checkpoints(
            out, about | {"seed": seed, "model or data": fingerprints.fingerprint(model._bound)}
        )
        files = {k: Path(out) / f"replicate-{k}.json" for k in numbers}
        found = {k: _read(file) for k, file in files.items() if file.exists()}
    if cluster.check_client(client) is not None:
        settings = {"cores": 1, **settings}
    tasks = {k: (model, [seed, k], settings, simulator, notes) for k in numbers if k not in found}
    for k, result in cluster.run_all(_replicate, tasks, client):
        if isinstance(result, Exception):
            known = isinstance(result, InputError)
            failed[k] = str(result) if known else f"{type(result).__name__}: {result}"
            continue
        found[k] = result
        if files:
            with atomic(files[k]) as scratch:
                scratch.write_text(json.dumps(result), "utf-8")
    warn_of_fallback(result.get("fallback") for result in found.values() if client is not None)
    if failed:
        cause = f"Replicate {min(failed)} failed: {failed[min(failed)]}"
        if not found:
            raise InputError(f"No replicate could be fitted. {cause}")
        warn(f"{len(failed):,} of {plural(len(numbers), 'replicate')} gave no fit. {cause}")

    about_each = [
        {"replicate": k, "converged": False, "error": failed.get(k, "")}
        | (found[k]["about"] if k in found else {})
        for k in numbers
    ]
    rows = [(k, *row) for k in sorted(found) for row in found[k]["ranks"]]
    return Calibration(pd.DataFrame(rows, columns=["replicate", *RANKS]), pd.DataFrame(about_each))


def _read(file: Path) -> dict[str, Any]:
    try:
        saved = json.loads(file.read_text("utf-8"))
        return {key: saved[key] for key in ("about", "ranks")}
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{file}: this replicate is damaged. Delete it.") from None


def _replicate(
    model: Model,
    entropy: list[int],
    settings: Mapping[str, Any],
    simulator: Simulator,
    notes: Notes | None,
) -> dict[str, Any]:
    """Draw the terms from their prior, simulate, fit, and rank the truth. The result is JSON."""
    rng, design = np.random.default_rng(entropy), model._bound.design
    terms = design.draw_prior(rng, 1, 1)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        data, unknowns = simulator(model, terms, rng)
        bound = bind_model(model.rates, data, model.composition, model.merged)
        if repr(bound.design.grid) != repr(design.grid):
            raise InputError("the simulated data have other breaks. Give `ages` and `times`.")
        # A covariate's mean, at which the levels have their prior, would move with the data.
        bound = replace(bound, design=replace(bound.design, effects=design.effects))
        fit = Model._of(bound).fit(seed=int(rng.integers(2**31)), progress=False, **settings)
        about: dict[str, object] = {
            "converged": all(finding.ok for finding in convergence(fit._sample))
        }
        about |= notes(fit, terms) if notes else {}
    groups = _recoverable(model, quantities(fit, design, terms, unknowns))
    ranks = pd.concat([rank_group(group, rng) for group in groups])
    return {
        "about": about,
        "ranks": ranks[RANKS].to_numpy().tolist(),
        "fallback": fit.settings["fallback"],
    }


def _recoverable(model: Model, groups: Iterable[Group]) -> Iterator[Group]:
    """Leave out the rates of a pool's ins and of net moves, and the dispersion of those ins.

    Their prior takes no heed that all who leave one state enter another. The simulated counts must
    balance all the same, so a right fit gives back balanced rates, and not those that were drawn.
    """
    design = model._bound.design
    tied = [
        flow.role == "in" or (flow.role, flow.component) == ("net", "moves")
        for flow in design.flows
    ]
    dispersions = [f"{name} moves_in dispersion" for name in model.data]
    for group in groups:
        if group.name == "rates":
            unranked = np.array(tied)[design.report_cells()[1]]
            group = group._replace(truth=np.where(unranked, np.nan, group.truth))
        if group.name not in dispersions and not np.isnan(group.truth).all():
            yield group

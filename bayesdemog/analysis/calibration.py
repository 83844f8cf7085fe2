"""Simulating data like a model's from its prior, and seeing whether fits find the truth."""

import json
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog import cluster, storage
from bayesdemog.checkpoint import Checkpoints
from bayesdemog.errors import DataWarning, InputError, choice, plural, warn, whole
from bayesdemog.estimate import rate_labels
from bayesdemog.files import atomic
from bayesdemog.model import Model

RUN = ("method", "draws", "tune", "thin", "chains")


def calibrate(
    model: Model,
    replicates: int = 200,
    *,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    **settings: Any,
) -> pd.DataFrame:
    """Draw the terms from their prior, simulate data of the model's design, and fit, many times.

    Parameters
    ----------
    model
        The design. Narrow its priors to plausible rates, or many draws will be too extreme to use.
    replicates, seed
        How many times, and what makes them repeatable.
    out
        A folder in which each replicate is kept as it ends. A later call skips those.
    client
        A ``dask.distributed.Client``, over whose workers to spread the replicates.
    settings
        ``method``, ``draws``, ``tune``, ``thin``, ``chains`` and ``cores``, as for
        :meth:`Model.fit`.

    Returns
    -------
    A row for each replicate and rate, with its ``truth``, its ``rank`` (the share of the draws
    below the truth) and whether the fit ``converged``. If the intervals are right, the ranks are
    uniform, and 95% of them lie between 0.025 and 0.975.

    Examples
    --------
    >>> import bayesdemog as bd
    >>> from bayesdemog.examples import folder
    >>> model = bd.read_recipe(folder() / "dutch-marriage")
    >>> calibrate(model, 100)["rank"].between(0.025, 0.975).mean()  # doctest: +SKIP
    """
    for key in settings:
        choice("An option of calibrate", key, [*RUN, "cores"])
    numbers, seed = range(whole("replicates", replicates, 1)), whole("seed", seed, 0)
    found, failed, files = {}, {}, {}
    if out is not None:
        run = {key: settings.get(key) for key in RUN}
        Checkpoints(out, run | {"seed": seed, "model or data": storage.fingerprint(model)})
        files = {k: Path(out) / f"replicate-{k + 1}.json" for k in numbers}
        found = {k: json.loads(own.read_text("utf-8")) for k, own in files.items() if own.exists()}
    if cluster.check_client(client) is not None:
        settings = {"cores": 1} | settings
    tasks = {k: (model, [seed, k], settings) for k in numbers if k not in found}
    for k, result in cluster.run_all(_replicate, tasks, client):
        if isinstance(result, Exception):
            failed[k] = result
            continue
        found[k] = result
        if files:
            with atomic(files[k]) as scratch:
                scratch.write_text(json.dumps(result), "utf-8")
    if failed:
        cause = f"Replicate {min(failed) + 1} failed: {failed[min(failed)]}"
        if not found:
            raise InputError(f"No replicate could be fitted. {cause}")
        warn(f"{len(failed):,} of {plural(len(numbers), 'replicate')} are missing. {cause}")

    design = model._design
    frame, flow = design.report_cells()
    labels = rate_labels(design.flows, flow, frame, design.grid.unit)
    parts = [labels.assign(replicate=k + 1, **found[k]) for k in sorted(found)]
    table = pd.concat(parts, ignore_index=True).dropna(subset="rank")
    return table[list(dict.fromkeys(["replicate", *table]))].reset_index(drop=True)


def _replicate(model: Model, entropy: list[int], settings: Mapping[str, Any]) -> dict[str, Any]:
    rng, design = np.random.default_rng(entropy), model._design
    truth, cells = design.draw_prior(rng, 1, 1), design.report_cells()
    data = {
        name: entry.simulate(design.entry_rates(truth, name)[0, 0], rng)
        for name, entry in model.data.items()
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        made = Model(model.rates, data, composition=model.composition, merged=model.merged)
        if repr(made._design.grid) != repr(design.grid):
            raise InputError("the simulated data have other breaks. Give `ages` and `times`.")
        # A covariate's mean, at which the levels have their prior, would move with the data.
        made._design.effects = design.effects
        fit = made.fit(seed=int(rng.integers(2**31)), progress=False, **settings)
    true, draws = design.rates(truth, *cells)[0, 0], made._design.rates(fit._posterior, *cells)
    # A rate that is known has no rank.
    rank = np.where(np.ptp(draws, axis=(0, 1)) > 0, (draws < true).mean(axis=(0, 1)), np.nan)
    return {"truth": true.tolist(), "rank": rank.tolist(), "converged": fit.diagnose().converged}


def summary(table: pd.DataFrame) -> str:
    """Each replicate's rates move together, so the errors come from the spread between them."""
    replicates, lines = table.groupby("replicate"), []
    for level in (0.5, 0.95):
        inside = ((table["rank"] - 0.5).abs() <= level / 2).groupby(table["replicate"]).mean()
        lines.append(
            f"  {level:.0%} intervals hold the truth {inside.mean():.1%} of the time "
            f"(standard error {inside.sem():.1%})"
        )
    converged = replicates["converged"].all().sum()
    return "\n".join([f"{plural(len(replicates), 'replicate')}, {converged} converged", *lines])

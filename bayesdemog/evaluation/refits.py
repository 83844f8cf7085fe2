"""Running a comparison's refits, keeping them in a checkpoint, and warning of those that fail."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesdemog._utils.spec import text
from bayesdemog.errors import InputError, listing, plural, warn
from bayesdemog.evaluation import crossvalidation as cv
from bayesdemog.fit import Fit
from bayesdemog.inference import cluster

if TYPE_CHECKING:
    from distributed import Client

RUN = ("draws", "tune", "thin", "chains", "backend")
REFIT_R_HAT = 1.05


def method_of(fit: Fit, given: Mapping[str, Any]) -> str:
    """How a fit is refitted."""
    return given.get("method", "laplace" if fit.approximate else "nuts")


def run_refits(
    fits: Mapping[str, Fit],
    plan: list[cv.Fold],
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
            | ({"tune": None} if "start" in fit.settings else {})  # a refit starts afresh
            | given
            | {"method": method_of(fit, given)}
            | ({"cores": 1} if client else {})
        )
        for k, fold in enumerate(plan):
            tasks[label, k] = fit._sample.model, fold, settings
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
        r_hats = [refit.r_hat for refit in fit_refits if not refit.r_hat < REFIT_R_HAT]
        some = f'{len(r_hats)} of the {plural(len(plan), "refit")} of "{label}"'
        if r_hats and method_of(fits[label], given) == "laplace":
            warn(f'{some} failed the check of their approximation. Use refit = "nuts".')
        elif r_hats:
            warn(
                f"{some} did not converge (R-hat {max(r_hats):.2f}). Give `compare` more `draws`, "
                "or an account more `thin`."
            )
        for fold, refit in zip(plan, fit_refits, strict=True):
            if refit.uncarried:
                warn(
                    f'"{label}" cannot be forecast from {text(fold.after)}, so the terms of its '
                    f"later periods are drawn from their prior. {refit.uncarried}"
                )
                break
    return refits

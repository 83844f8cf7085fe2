"""What a design is. Each module of this package may list some in ``DESIGNS``."""

import importlib
import pkgutil
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import bayesdemog as bd
from bayesdemog.analysis import calibration
from bayesdemog.estimate import rate_labels

SETTINGS = {"chains": 1, "cores": 1, "draws": 600}


@dataclass(frozen=True)
class Design:
    """A model, how its data arise, and whether its intervals should be right.

    ``simulator(model, terms, rng)`` gives the new entries by name, and the true values of their
    own unknowns as one draw. ``notes(fit, terms)`` says which hard cases a replicate holds.
    """

    name: str
    model: Callable[[], bd.Model]
    simulator: calibration.Simulator = calibration.from_the_model
    notes: calibration.Notes | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    sabotage: Callable[[], AbstractContextManager[Any]] = nullcontext
    passes: bool = True
    replicates: int = 200

    def run(self, replicates: int | None = None, out: Path | None = None) -> bd.Calibration:
        """A design and its sabotaged copy see the same truths and data."""
        count, folder = replicates or self.replicates, out and out / self.name
        settings = {**SETTINGS, **self.settings}
        with warnings.catch_warnings(), self.sabotage():
            warnings.simplefilter("ignore", bd.DataWarning)
            model = self.model()
            return calibration.run(
                model, count, 0, folder, None, settings, self.simulator, self.notes
            )


def designs() -> dict[str, Design]:
    names = [own.name for own in pkgutil.iter_modules([str(Path(__file__).parent)])]
    modules = [importlib.import_module(f"validation.{k}") for k in names if k != "__main__"]
    return {own.name: own for module in modules for own in getattr(module, "DESIGNS", [])}


def true_rates(model: bd.Model, terms: xr.Dataset, **at: float) -> pd.DataFrame:
    """The rows of ``fit.rates()``, with the ``rate`` that one draw of the terms gives."""
    design = model._design
    frame, flow = design.report_cells(at)
    labels = rate_labels(design.flows, flow, frame, design.grid.unit)
    return labels.assign(rate=design.rates(terms, frame, flow)[0, 0])


def by_move(rates: pd.DataFrame) -> dict[tuple[str, str], float]:
    return {(row.origin, row.destination): row.rate for row in rates.itertuples()}

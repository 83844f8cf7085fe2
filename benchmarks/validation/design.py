"""What a design is. Each module of this package may list some in ``DESIGNS``."""

import importlib
import pkgutil
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bayesdemog as bd
from bayesdemog.estimation.estimate import rate_labels
from bayesdemog.evaluation import calibration
from bayesdemog.kind import DataKind

SETTINGS = {"chains": 1, "cores": 1, "draws": 600}
Moves = dict[tuple[str, str], float]
Maker = Callable[[pd.DataFrame, np.random.Generator], DataKind | tuple[DataKind, xr.Dataset]]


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
    names = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    modules = [
        importlib.import_module(f"benchmarks.validation.{k}") for k in names if k != "__main__"
    ]
    return {design.name: design for module in modules for design in getattr(module, "DESIGNS", [])}


def true_rates(model: bd.Model, terms: xr.Dataset, **at: float) -> pd.DataFrame:
    """The rows of ``fit.rates()``, with the ``rate`` that one draw of the terms gives."""
    design = model._bound.design
    frame, flow = design.report_cells(at)
    labels = rate_labels(design.flows, flow, frame, design.grid.unit)
    return labels.assign(rate=design.rates(terms, frame, flow)[0, 0])


def by_move(rates: pd.DataFrame, **labels: str) -> Moves:
    """The rates with these labels, in whichever of those columns the table has."""
    for column in set(labels) & set(rates):
        rates = rates[rates[column] == labels[column]]
    return {(row.origin, row.destination): row.rate for row in rates.itertuples()}


def around(standard: Moves, sd: float) -> dict[str, Any]:
    """Terms that give each move's log rate a normal prior round a standard."""
    table = pd.DataFrame(list(standard), columns=["origin", "destination"])
    known = bd.Offset(table.assign(rate=list(standard.values())))
    return {"standard": known, "level": bd.Fixed(mean=0, sd=sd)}


def independent(name: str, rates: bd.Rates, make: Maker, **options: Any) -> Design:
    """A design with one entry, "data", which ``make(true rates, rng)`` simulates by itself.

    ``make`` may return the truth of the entry's own unknowns too. The design's first table comes
    from a rate of 0.1 everywhere, which the table of rates then holds with no other columns.
    """

    def model() -> bd.Model:
        table = pd.DataFrame(rates.states.pairs, columns=["origin", "destination"])
        return bd.Model(rates, {"data": pair(table.assign(rate=0.1), np.random.default_rng(0))[0]})

    def pair(table: pd.DataFrame, rng: np.random.Generator) -> tuple[DataKind, xr.Dataset]:
        made = make(table, rng)
        return made if isinstance(made, tuple) else (made, xr.Dataset())

    def simulator(model: bd.Model, terms: xr.Dataset, rng: np.random.Generator) -> Any:
        entry, parameters = pair(true_rates(model, terms), rng)
        return {"data": entry}, parameters

    return Design(name, model, simulator, **options)

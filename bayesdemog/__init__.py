"""Bayesian multistate rates and demographic accounts.

Names are imported on first use, so ``import bayesdemog`` does not load PyMC.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayesdemog._kernels import cache_folders as _cache_folders

if TYPE_CHECKING:
    from bayesdemog import ctmc, examples, kind, plots
    from bayesdemog.account.data import Account
    from bayesdemog.account.source import Source
    from bayesdemog.account.step import AccountStep
    from bayesdemog.analysis.calibration import calibrate
    from bayesdemog.analysis.compare import compare
    from bayesdemog.analysis.coverage import Calibration
    from bayesdemog.analysis.groups import GroupFits, fit_by
    from bayesdemog.analysis.indicators import (
        hazard_ratios,
        long_run,
        mean_stays,
        rate_draws,
        total_fertility,
        transition_probabilities,
    )
    from bayesdemog.analysis.life_table import LifeTable, life_table
    from bayesdemog.analysis.projection import project
    from bayesdemog.analysis.quantity import Quantity
    from bayesdemog.analysis.scenario import Scenario
    from bayesdemog.blocks import add_data, basis
    from bayesdemog.diagnosis import Diagnosis
    from bayesdemog.errors import DataWarning, InputError
    from bayesdemog.estimate import Estimate
    from bayesdemog.fit import Fit, load
    from bayesdemog.forecast import Forecast
    from bayesdemog.histories.data import Histories
    from bayesdemog.histories.durations.data import Durations
    from bayesdemog.last_move.data import LastMove
    from bayesdemog.model import Model, classical
    from bayesdemog.rates.rates import Rates
    from bayesdemog.rates.terms import Attraction, Fixed, Offset, Pooled, Smooth, Walk
    from bayesdemog.recipe import read_recipe
    from bayesdemog.registration.data import Registration
    from bayesdemog.replicates import Replicates
    from bayesdemog.reporting.page import report
    from bayesdemog.states import States
    from bayesdemog.stocks.data import Stocks
    from bayesdemog.tables.read import read_table

__version__ = "0.1.0"

_cache_folders.provide()

_HOMES = {
    "Account": "account.data",
    "AccountStep": "account.step",
    "Attraction": "rates.terms",
    "Calibration": "analysis.coverage",
    "DataWarning": "errors",
    "Diagnosis": "diagnosis",
    "Durations": "histories.durations.data",
    "Estimate": "estimate",
    "Fit": "fit",
    "Fixed": "rates.terms",
    "Forecast": "forecast",
    "GroupFits": "analysis.groups",
    "Histories": "histories.data",
    "InputError": "errors",
    "LastMove": "last_move.data",
    "LifeTable": "analysis.life_table",
    "Model": "model",
    "Offset": "rates.terms",
    "Pooled": "rates.terms",
    "Quantity": "analysis.quantity",
    "Rates": "rates.rates",
    "Registration": "registration.data",
    "Replicates": "replicates",
    "Scenario": "analysis.scenario",
    "Smooth": "rates.terms",
    "Source": "account.source",
    "States": "states",
    "Stocks": "stocks.data",
    "Walk": "rates.terms",
    "add_data": "blocks",
    "basis": "blocks",
    "calibrate": "analysis.calibration",
    "classical": "model",
    "compare": "analysis.compare",
    "fit_by": "analysis.groups",
    "hazard_ratios": "analysis.indicators",
    "life_table": "analysis.life_table",
    "load": "fit",
    "long_run": "analysis.indicators",
    "mean_stays": "analysis.indicators",
    "project": "analysis.projection",
    "rate_draws": "analysis.indicators",
    "read_recipe": "recipe",
    "read_table": "tables.read",
    "report": "reporting.page",
    "total_fertility": "analysis.indicators",
    "transition_probabilities": "analysis.indicators",
}

__all__ = [
    "Account",
    "AccountStep",
    "Attraction",
    "Calibration",
    "DataWarning",
    "Diagnosis",
    "Durations",
    "Estimate",
    "Fit",
    "Fixed",
    "Forecast",
    "GroupFits",
    "Histories",
    "InputError",
    "LastMove",
    "LifeTable",
    "Model",
    "Offset",
    "Pooled",
    "Quantity",
    "Rates",
    "Registration",
    "Replicates",
    "Scenario",
    "Smooth",
    "Source",
    "States",
    "Stocks",
    "Walk",
    "add_data",
    "basis",
    "calibrate",
    "classical",
    "compare",
    "ctmc",
    "examples",
    "fit_by",
    "hazard_ratios",
    "kind",
    "life_table",
    "load",
    "long_run",
    "mean_stays",
    "plots",
    "project",
    "rate_draws",
    "read_recipe",
    "read_table",
    "report",
    "total_fertility",
    "transition_probabilities",
]


def __getattr__(name: str) -> Any:
    if name in ("ctmc", "examples", "kind", "plots"):
        return import_module(f"bayesdemog.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'bayesdemog' has no attribute {name!r}")
    return getattr(import_module(f"bayesdemog.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)

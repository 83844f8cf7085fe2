"""Bayesian multistate rates and demographic accounts.

Names are imported on first use, so ``import bayesdemog`` does not load PyMC.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayesdemog._kernels import cache_folders as _cache_folders

if TYPE_CHECKING:
    from bayesdemog import ctmc, examples, kind, plots
    from bayesdemog.binding.blocks import add_data, basis
    from bayesdemog.demography.indicators import (
        hazard_ratios,
        long_run,
        mean_stays,
        rate_draws,
        total_fertility,
        transition_probabilities,
    )
    from bayesdemog.demography.life_table import LifeTable, life_table
    from bayesdemog.demography.projection import project
    from bayesdemog.demography.quantity import Quantity
    from bayesdemog.demography.scenario import Scenario
    from bayesdemog.errors import DataWarning, InputError
    from bayesdemog.estimation.estimate import Estimate
    from bayesdemog.evaluation.calibration import calibrate
    from bayesdemog.evaluation.comparison import compare
    from bayesdemog.evaluation.coverage import Calibration
    from bayesdemog.evaluation.groups import GroupFits, fit_by
    from bayesdemog.fit import Fit, load
    from bayesdemog.kinds.account.data import Account
    from bayesdemog.kinds.account.sampler.step import AccountStep
    from bayesdemog.kinds.account.source import Source
    from bayesdemog.kinds.durations.data import Durations
    from bayesdemog.kinds.histories.data import Histories
    from bayesdemog.kinds.last_move.data import LastMove
    from bayesdemog.kinds.registration.data import Registration
    from bayesdemog.kinds.stocks.data import Stocks
    from bayesdemog.model import Model, classical
    from bayesdemog.posterior.diagnosis import Diagnosis
    from bayesdemog.posterior.forecast import Forecast
    from bayesdemog.posterior.replicates import Replicates
    from bayesdemog.rates.rates import Rates
    from bayesdemog.rates.terms import Attraction, Fixed, Offset, Pooled, Smooth, Walk
    from bayesdemog.recipe import read_recipe
    from bayesdemog.reporting.page import report
    from bayesdemog.states import States
    from bayesdemog.tables.read import read_table

__version__ = "0.1.0"

_cache_folders.provide()

_HOMES = {
    "Account": "kinds.account.data",
    "AccountStep": "kinds.account.sampler.step",
    "Attraction": "rates.terms",
    "Calibration": "evaluation.coverage",
    "DataWarning": "errors",
    "Diagnosis": "posterior.diagnosis",
    "Durations": "kinds.durations.data",
    "Estimate": "estimation.estimate",
    "Fit": "fit",
    "Fixed": "rates.terms",
    "Forecast": "posterior.forecast",
    "GroupFits": "evaluation.groups",
    "Histories": "kinds.histories.data",
    "InputError": "errors",
    "LastMove": "kinds.last_move.data",
    "LifeTable": "demography.life_table",
    "Model": "model",
    "Offset": "rates.terms",
    "Pooled": "rates.terms",
    "Quantity": "demography.quantity",
    "Rates": "rates.rates",
    "Registration": "kinds.registration.data",
    "Replicates": "posterior.replicates",
    "Scenario": "demography.scenario",
    "Smooth": "rates.terms",
    "Source": "kinds.account.source",
    "States": "states",
    "Stocks": "kinds.stocks.data",
    "Walk": "rates.terms",
    "add_data": "binding.blocks",
    "basis": "binding.blocks",
    "calibrate": "evaluation.calibration",
    "classical": "model",
    "compare": "evaluation.comparison",
    "fit_by": "evaluation.groups",
    "hazard_ratios": "demography.indicators",
    "life_table": "demography.life_table",
    "load": "fit",
    "long_run": "demography.indicators",
    "mean_stays": "demography.indicators",
    "project": "demography.projection",
    "rate_draws": "demography.indicators",
    "read_recipe": "recipe",
    "read_table": "tables.read",
    "report": "reporting.page",
    "total_fertility": "demography.indicators",
    "transition_probabilities": "demography.indicators",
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

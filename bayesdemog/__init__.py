"""Bayesian multistate rates and demographic accounts.

Names are imported on first use, so ``import bayesdemog`` does not load PyMC.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayesdemog import ctmc
    from bayesdemog.account.data import Account
    from bayesdemog.account.source import Source
    from bayesdemog.account.step import AccountStep
    from bayesdemog.analysis.compare import compare
    from bayesdemog.blocks import add_data, basis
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
    from bayesdemog.reporting.page import report
    from bayesdemog.states import States
    from bayesdemog.stocks.data import Stocks

__version__ = "0.1.0"

_HOMES = {
    "Account": "account.data",
    "AccountStep": "account.step",
    "Attraction": "rates.terms",
    "DataWarning": "errors",
    "Durations": "histories.durations.data",
    "Estimate": "estimate",
    "Fit": "fit",
    "Fixed": "rates.terms",
    "Forecast": "forecast",
    "Histories": "histories.data",
    "InputError": "errors",
    "LastMove": "last_move.data",
    "Model": "model",
    "Offset": "rates.terms",
    "Pooled": "rates.terms",
    "Rates": "rates.rates",
    "Registration": "registration.data",
    "Smooth": "rates.terms",
    "Source": "account.source",
    "States": "states",
    "Stocks": "stocks.data",
    "Walk": "rates.terms",
    "add_data": "blocks",
    "basis": "blocks",
    "classical": "model",
    "compare": "analysis.compare",
    "load": "fit",
    "read_recipe": "recipe",
    "report": "reporting.page",
}

__all__ = [
    "Account",
    "AccountStep",
    "Attraction",
    "DataWarning",
    "Durations",
    "Estimate",
    "Fit",
    "Fixed",
    "Forecast",
    "Histories",
    "InputError",
    "LastMove",
    "Model",
    "Offset",
    "Pooled",
    "Rates",
    "Registration",
    "Smooth",
    "Source",
    "States",
    "Stocks",
    "Walk",
    "add_data",
    "basis",
    "classical",
    "compare",
    "ctmc",
    "load",
    "read_recipe",
    "report",
]


def __getattr__(name: str) -> Any:
    if name == "ctmc":
        return import_module("bayesdemog.ctmc")
    if name not in _HOMES:
        raise AttributeError(f"module 'bayesdemog' has no attribute {name!r}")
    return getattr(import_module(f"bayesdemog.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)

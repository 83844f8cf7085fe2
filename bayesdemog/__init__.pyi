from . import ctmc, examples, kind, plots
from .binding.likelihood import Likelihood, add_data, basis
from .demography.decomposition import decompose
from .demography.indicators import (
    hazard_ratios,
    long_run,
    mean_stays,
    rate_draws,
    total_fertility,
    transition_probabilities,
)
from .demography.life_table import LifeTable, life_table
from .demography.projection import project
from .demography.scenario import Scenario
from .errors import DataWarning, InputError
from .estimation.estimate import Estimate
from .evaluation.calibration import calibrate
from .evaluation.comparison import compare
from .evaluation.coverage import Calibration
from .evaluation.groups import GroupFits, fit_by
from .evaluation.revisions import revisions
from .fit import Fit
from .kinds.account.data import Account
from .kinds.account.sampler.step import AccountStep
from .kinds.account.structure.source import Source
from .kinds.durations.data import Durations
from .kinds.histories.data import Histories
from .kinds.last_move.data import LastMove
from .kinds.registration.data import Registration
from .kinds.reports.data import Reports
from .kinds.stocks.data import Stocks
from .model import Model, classical, load
from .posterior.diagnosis import Diagnosis
from .posterior.forecast import Forecast
from .posterior.quantities.quantity import Quantity
from .posterior.replicates import Replicates
from .rates.rates import Rates
from .rates.terms import (
    AR,
    SVD,
    Attraction,
    Classes,
    Covariate,
    Dispersion,
    Fixed,
    Frailty,
    Home,
    LeeCarter,
    Offset,
    Pooled,
    Smooth,
    Spatial,
    Walk,
)
from .recipe import read_recipe
from .reporting.excel import to_excel
from .reporting.page import report
from .states import States
from .tables.read import read_table

__version__: str

__all__ = [
    "AR",
    "SVD",
    "Account",
    "AccountStep",
    "Attraction",
    "Calibration",
    "Classes",
    "Covariate",
    "DataWarning",
    "Diagnosis",
    "Dispersion",
    "Durations",
    "Estimate",
    "Fit",
    "Fixed",
    "Forecast",
    "Frailty",
    "GroupFits",
    "Histories",
    "Home",
    "InputError",
    "LastMove",
    "LeeCarter",
    "LifeTable",
    "Likelihood",
    "Model",
    "Offset",
    "Pooled",
    "Quantity",
    "Rates",
    "Registration",
    "Replicates",
    "Reports",
    "Scenario",
    "Smooth",
    "Source",
    "Spatial",
    "States",
    "Stocks",
    "Walk",
    "add_data",
    "basis",
    "calibrate",
    "classical",
    "compare",
    "ctmc",
    "decompose",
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
    "revisions",
    "to_excel",
    "total_fertility",
    "transition_probabilities",
]

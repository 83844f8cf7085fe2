"""Any result, or several, as an Excel workbook."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayesdemog import __version__
from bayesdemog._utils.spec import text
from bayesdemog.demography.indicators import rate_draws
from bayesdemog.demography.life_table import LifeTable
from bayesdemog.demography.scenario import Scenario
from bayesdemog.errors import InputError, probability
from bayesdemog.estimation.estimate import Estimate
from bayesdemog.evaluation.coverage import Calibration
from bayesdemog.evaluation.groups import GroupFits
from bayesdemog.fit import Fit
from bayesdemog.io.workbook import Sheet, write_workbook
from bayesdemog.kind import UNCHECKED
from bayesdemog.posterior.diagnosis import TOPICS, Diagnosis
from bayesdemog.posterior.forecast import Forecast
from bayesdemog.posterior.quantities.quantity import Quantity
from bayesdemog.posterior.replicates import Replicates
from bayesdemog.reporting import checks
from bayesdemog.reporting.areas import STATE, areas_of
from bayesdemog.reporting.indicators import Indicator, indicators
from bayesdemog.reporting.tables import marked, tables_of

ABOUT = {
    "rates": "The rates.",
    "account": "The population at each date, and each flow in the period that starts then.",
    "moves": "The true flows behind the reports.",
}
COLUMNS = {
    "lower": 'In a result with draws, "median" is the estimate, "lower" and "upper" bound its '
    'central interval, and "mean" and "sd" are the posterior mean and standard deviation.',
    "ess": '"ess" and "r_hat" are checks of the computation: the effective number of draws, and a '
    "measure of their stability that should be close to 1.",
    "time": '"time" is the start of a period, or the date of a population. For calendar years, '
    "2020 is the period from 1 January 2020, or the population on that day.",
    "to": '"to" is the age at which a life table ends, and "inf" means that it covers all of life.',
    "against": 'A difference is the level in the column before "against" less the level in '
    '"against", and a ratio is the first over the second.',
    "revision": '"change" is the new "median" less the "earlier" one, and "revision" is that '
    "change in the earlier estimate's standard deviations.",
    "variance_ratio": '"variance_ratio" is the posterior variance of a log rate over its prior '
    "variance. It is near 0 where the data determine the rate.",
    "approximate": '"approximate" marks results from the Laplace approximation to the posterior.',
}


def to_excel(results: Any, path: str | os.PathLike[str], *, interval: float = 0.95) -> None:
    """Write a result, or several, to an Excel workbook.

    Each table has a sheet, and a last sheet called "about" says what they hold. Labels stay text,
    so that ``1-4`` does not become a date, ``007`` a number, or ``=1+1`` a formula. Numbers are
    stored in full, and only shown rounded.

    Parameters
    ----------
    results
        A quantity, life table, fit, forecast, scenario, classical estimate, verdict or data frame.
        For several, give a list, or a mapping from the names of their sheets. A fit gives its
        rates, any account, life expectancy and total fertility, its terms and its verdict. A data
        frame's index is written too, unless it is whole numbers with no name.
    path
        The file, whose name ends in ``.xlsx``.
    interval
        The probability between ``lower`` and ``upper``. A data frame is written as it is.

    Examples
    --------
    >>> import tempfile
    >>> import pandas as pd
    >>> import bayesdemog as bd
    >>> life = bd.life_table(pd.DataFrame({"sex": ["female", "male"], "rate": [0.0125, 0.02]}))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     to_excel({"life expectancy": life.expectancy()}, f"{folder}/results.xlsx")
    """
    if Path(path).suffix.lower() != ".xlsx":
        raise InputError(f'{path}: the name of a workbook must end in ".xlsx".')
    sheets = list(_sheets(results, probability("interval", interval)))
    if not sheets:
        raise InputError("There are no results to write.")
    columns = {name for sheet in sheets for name in sheet.table}
    notes = [note for name, note in COLUMNS.items() if name in columns]
    notes.append(f"Written by bayesdemog {__version__}.")
    write_workbook(sheets, notes, path)


def _sheets(result: Any, interval: float) -> Iterator[Sheet]:
    within = f" The intervals are {100 * interval:g}%."
    match result:
        case Mapping():
            for name, each in result.items():
                parts = list(_sheets(each, interval))
                for part in parts:
                    yield part._replace(name=f"{name} {part.name}" if len(parts) > 1 else str(name))
        case list() | tuple():
            for each in result:
                yield from _sheets(each, interval)
        case Quantity():
            about = f"{result.name[:1].upper()}{result.name[1:]}" + f" ({result.unit})" * bool(
                result.unit
            )
            table = marked(result.table(interval=interval), result.approximate)
            yield Sheet(
                result.name, table, f"{about}.{within * result._sampled} {_verdict(result._source)}"
            )
        case LifeTable():
            columns = [result.expectancy(), result.survivorship(), result.person_years()]
            yield from _sheets(columns, interval)
        case Scenario():
            yield from _sheets(rate_draws(result), interval)
        case Fit() | Forecast():
            yield from _of_a_model(result, interval, within)
        case Estimate():
            for name in dict.fromkeys(["rates", *result.tables]):
                yield Sheet(name, result.table(name), f'By the method "{result.method}".')
        case Diagnosis():
            rows = [
                (
                    TOPICS[each.topic],
                    None if each.text.startswith(UNCHECKED) else each.ok,
                    each.text,
                )
                for each in result.findings
            ]
            yield Sheet("verdict", pd.DataFrame(rows, columns=["check", "passed", "finding"]))
        case GroupFits():
            yield Sheet("rates", result.rates(interval=interval), ABOUT["rates"] + within)
            if result.failed:
                yield Sheet(
                    "failed", pd.DataFrame(result.failed.items(), columns=["group", "reason"])
                )
        case Replicates():
            yield Sheet("replicates", result.table(interval=interval), within.strip())
        case Calibration():
            yield Sheet("calibration", result.table())
        case pd.Series() if not isinstance(result.index, pd.RangeIndex):
            yield Sheet("table", result.reset_index(allow_duplicates=True))
        case pd.DataFrame() | pd.Series():
            yield Sheet("table", _flat(pd.DataFrame(result)))
        case _:
            raise InputError(
                "to_excel takes a quantity, a life table, a fit, a forecast, an estimate or a data "
                f"frame, or a list or a mapping of those, not a {type(result).__name__}."
            )


def _of_a_model(source: Fit | Forecast, interval: float, within: str) -> Iterator[Sheet]:
    """The headline results first. Every sheet's description repeats the verdict."""
    fit = source.fit if isinstance(source, Forecast) else source
    doubts = source.warnings if isinstance(source, Forecast) else ()
    verdict = _verdict(source)
    states, sample, areas = fit.model.rates.states, fit._sample, areas_of(fit)
    if not (sample.prior_only or sample.has_many_cells):
        found = indicators(source, states)
        if areas:
            found += [
                Indicator(f"{name}, all areas", f"{title}, for {areas.title}", quantity)
                for name, title, quantity in indicators(
                    areas.together(source), states, areas.column == STATE
                )
            ]
        for name, title, quantity in found:
            table = marked(quantity.table(interval=interval), fit.approximate)
            yield Sheet(name, table, f"{title}.{within} {verdict}")
    for name, table in tables_of(source, interval).items():
        yield Sheet(name, table.dropna(axis=1, how="all"), f"{ABOUT[name]}{within} {verdict}")
    if source is fit:
        effects = marked(fit.effects(interval=interval), fit.approximate)
        yield Sheet(
            "effects", effects, f"The terms, on the log scale, and other parameters.{within}"
        )
    (findings,) = _sheets(fit.diagnose(), interval)
    warnings = pd.DataFrame({"check": "Forecast", "passed": False, "finding": list(doubts)})
    yield Sheet("verdict", pd.concat([warnings, findings.table]), f"{fit!r}. {verdict}")


def _verdict(source: Fit | Forecast | None) -> str:
    """The report's headline, so that a table which travels alone still carries it."""
    if isinstance(source, Forecast):
        headline = checks.verdict(source.fit, bool(source.warnings)).headline
        return " ".join(
            [f"The forecast starts in {text(source._start)}.", headline, *source.warnings]
        )
    return checks.verdict(source).headline if source else ""


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """With any labels in its index as columns, and one row of headers, as after a pivot."""
    numbered = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    frame = frame if numbered else frame.reset_index(allow_duplicates=True)
    if isinstance(frame.columns, pd.MultiIndex):
        headers = [" ".join(map(str, levels)).strip() for levels in frame.columns]
        return frame.set_axis(headers, axis=1)
    return frame

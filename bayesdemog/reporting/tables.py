"""The tables that stand for a whole fit or forecast, in a folder of results or in a workbook."""

import pandas as pd

from bayesdemog.fit import Fit
from bayesdemog.kind import AccountHooks
from bayesdemog.posterior.forecast import Forecast
from bayesdemog.posterior.frames import by_entry


def tables_of(source: Fit | Forecast, interval: float = 0.95) -> dict[str, pd.DataFrame]:
    """By name. No table has a row for each of very many cells, unless `keep` asks for it."""
    sample, by = source._sample, None
    tables = {} if sample.has_many_cells else {"rates": source.rates(interval=interval)}
    if sample.has_many_cells and (isinstance(source, Forecast) or not sample.only_sums):
        accounts = [
            each for each in sample.model.entries.values() if isinstance(each, AccountHooks)
        ]
        first, *others = (account._classifications() for account in accounts)
        shared = [column for column in first if all(column in other for other in others)]
        by = list(dict.fromkeys(["state", *shared, "time"]))
    if sample.has_account:
        tables["account"] = source.account(by, interval=interval)
    if sample.reconciled and isinstance(source, Fit):
        moves = {name: source.moves(name).table(interval=interval) for name in sample.reconciled}
        tables["moves"] = by_entry(moves)
    return {name: marked(table, source.approximate) for name, table in tables.items()}


def marked(table: pd.DataFrame, approximate: bool) -> pd.DataFrame:
    """With a last column that says so, if it comes from an approximation."""
    return table.assign(approximate=True) if approximate else table

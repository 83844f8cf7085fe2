"""How far each figure has moved between two fits, such as this year's and last year's."""

from typing import TypeAlias

import numpy as np
import pandas as pd

from bayesdemog._utils.summary import COLUMNS
from bayesdemog.errors import InputError, listing
from bayesdemog.estimation.estimate import without_clashes, without_covariates
from bayesdemog.fit import Fit
from bayesdemog.posterior.forecast import Forecast
from bayesdemog.posterior.quantities.quantity import Quantity
from bayesdemog.tables.table import as_text, describe_cell

Revisable: TypeAlias = Fit | Forecast | Quantity | pd.DataFrame

RESULTS = ("earlier", "earlier_sd", "median", "sd", "change", "revision")
NOT_LABELS = (*COLUMNS, "variance_ratio", "approximate")


def revisions(new: Revisable, earlier: Revisable) -> pd.DataFrame:
    """Set each figure beside its earlier estimate, and give the change in standard deviations.

    Parameters
    ----------
    new, earlier
        Two results of one sort: quantities, or tables with a ``median`` and an ``sd``. A fit or a
        forecast stands for its account or, if it has none, its rates.

    Returns
    -------
    pandas.DataFrame
        The labels, then the ``earlier`` median and ``earlier_sd``, the new ``median`` and ``sd``,
        the ``change`` in the median, and the ``revision``, which is that change over the earlier
        standard deviation. If the earlier model was right and its data stand, at most about one
        revision in twenty is beyond ±2. A figure that only one result has keeps its row, with no
        revision. A figure that was known exactly and has changed has an infinite revision.

    Examples
    --------
    >>> import pandas as pd
    >>> earlier = pd.DataFrame({"time": [2020], "median": [81.0], "sd": [0.25]})
    >>> new = pd.DataFrame({"time": [2020, 2021], "median": [81.5, 81.7], "sd": [0.2, 0.3]})
    >>> revisions(new, earlier)[["time", "change", "revision"]]
       time  change  revision
    0  2020     0.5       2.0
    1  2021     NaN       NaN
    """
    now, before = _summary("new", new), _summary("earlier", earlier)
    columns = [name for name in now if name not in NOT_LABELS]
    others = [name for name in before if name not in NOT_LABELS]
    if set(columns) != set(others):
        raise InputError(
            f"The new figures are labelled by {listing(columns)}, and the earlier ones by "
            f"{listing(others)}. Give two results with the same columns."
        )
    mine, theirs = _index("new", now[columns]), _index("earlier", before[columns])
    partner = theirs.get_indexer(mine)
    if (partner < 0).all():
        example = describe_cell(now[columns].iloc[0]), describe_cell(before[columns].iloc[0])
        raise InputError(
            "No figure is in both results: the new ones start with ({}), and the earlier ones with "
            "({}). If they differ in a covariate, give both the same `at`.".format(*example)
        )
    dropped = np.flatnonzero(~theirs.isin(mine))
    labels = pd.concat([now[columns], before[columns].iloc[dropped]], ignore_index=True)
    old = before[["median", "sd"]].reindex([*partner, *dropped]).set_axis(labels.index)
    latest = now[["median", "sd"]].reindex(labels.index)
    change = latest["median"] - old["median"]
    revision = (change / old["sd"]).mask(change == 0, 0.0)
    figures = old["median"], old["sd"], latest["median"], latest["sd"], change, revision
    table = without_clashes(labels, RESULTS).assign(**dict(zip(RESULTS, figures, strict=True)))
    approximate = any(np.any(getattr(each, "approximate", False)) for each in (new, earlier))
    return table.assign(approximate=True) if approximate else table


def _summary(name: str, result: Revisable) -> pd.DataFrame:
    if isinstance(result, Fit | Forecast):
        table = result.account() if result._sample.has_account else result.rates()
    elif isinstance(result, Quantity | pd.DataFrame):
        table = result.table() if isinstance(result, Quantity) else result
    else:
        raise InputError(
            f"{name} must be a fit, a forecast, a quantity such as life.expectancy(), or a table, "
            f"not a {type(result).__name__}."
        )
    if not {"median", "sd"} <= set(table) or table.empty:
        raise InputError(f'{name} needs a "median" and an "sd", as the results of a fit have.')
    return without_covariates(table).reset_index(drop=True)


def _index(name: str, labels: pd.DataFrame) -> pd.MultiIndex:
    """The labels as text, so that a table which has come back from a file matches."""
    words = [as_text(labels[column]) for column in labels] or [np.full(len(labels), "")]
    if (repeated := (index := pd.MultiIndex.from_arrays(words)).duplicated()).any():
        raise InputError(f"{name} has two rows for ({describe_cell(labels[repeated].iloc[0])}).")
    return index

"""One table that measures part of an account, and how far it can be trusted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesdemog._utils.spec import Specification
from bayesdemog.errors import InputError, choice, flag, positive
from bayesdemog.rates.terms import Term
from bayesdemog.tables.read import TableLike, Values, read_tables

# Each data model, with the settings that it takes.
MODELS = {
    "exact": (),
    "normal": ("cv", "sd", "coverage"),
    "student-t": ("cv", "sd", "df", "coverage"),
    "poisson": ("coverage",),
    "negative-binomial": ("cv", "coverage"),
    "binomial": ("coverage",),
    "poisson-binomial": ("coverage",),
    "rounded": (),
}
CONTINUOUS = ("normal", "student-t")
DEFAULT_DF = 4.0


class Source(Specification):
    """A table of counts of the population, or of one component.

    Parameters
    ----------
    table
        ``time`` and ``count``, with any of the account's other columns. What a column is left
        out of is summed over. A cell with no row, or an empty count, is unobserved. A count
        may be censored.
    measures
        "population", "births", "moves", or the name of an exit, arrival or net flow.
    cv, sd
        The size of the errors, as a share of the true count or in people: a number, or the name
        of a column. Without these or a ``model``, the source is exact.
    model
        "exact", "normal", "student-t", "poisson", "negative-binomial", "binomial",
        "poisson-binomial" or "rounded". ``docs/account.md`` gives their formulas.
    coverage
        The counted people for each true one: a number, "learnt", or the terms to learn it by.
    df
        The degrees of freedom of "student-t". By default, 4.
    length
        The time that a row's flow or mean covers. By default, one period of the account.
    mean
        Whether the counts are mean populations over a period, and not counts at a date.
    columns, values, where
        Your own headers, new labels, and a filter on the rows. See ``docs/tables.md``.

    Examples
    --------
    >>> import pandas as pd
    >>> Source(pd.DataFrame({"time": [2020], "count": [510]}), measures="population", cv=0.02)
    Source(the source table: 1 row; measures population; normal)
    """

    def __init__(
        self,
        table: TableLike,
        *,
        measures: str,
        cv: float | str | None = None,
        sd: float | str | None = None,
        model: str | None = None,
        coverage: float | str | Mapping[str, Term] | None = None,
        df: float | None = None,
        length: float | None = None,
        mean: bool = False,
        columns: Mapping[str, str] | None = None,
        values: Values | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> None:
        self.table = read_tables({"source": table}, columns, where, values)["source"]
        self.measures, self.mean = measures, flag("mean", mean)
        self.cv = cv if isinstance(cv, str | None) else positive("cv", cv)
        self.sd = sd if isinstance(sd, str | None) else positive("sd", sd)
        self.df = None if df is None else positive("df", df)
        self.length = None if length is None else positive("length", length)
        self.coverage = _coverage(coverage)
        noisy = cv is not None or sd is not None
        self.model = choice("model", model or ("normal" if noisy else "exact"), MODELS)
        self._check_settings()

    def _check_settings(self) -> None:
        model, coverage = self.model, self.coverage
        for key in ("cv", "sd", "df", "coverage"):
            if getattr(self, key) is not None and key not in MODELS[model]:
                advice = " Give a `cv` or a `model`." if model == "exact" else ""
                raise InputError(f'{key} has no use when the model is "{model}".{advice}')
        if model in CONTINUOUS and (self.cv is None) == (self.sd is None):
            raise InputError(f'model "{model}" needs one of `cv` and `sd`.')
        known = isinstance(coverage, float) and coverage < 1
        if model == "binomial" and not (known or self._learnt):
            raise InputError('model "binomial" needs a `coverage` that is below 1, or learnt.')
        if model == "poisson-binomial" and not known:
            raise InputError('model "poisson-binomial" needs a known `coverage` below 1.')
        if self.measures != "population" and self.mean:
            raise InputError("mean applies only to a source that measures the population.")
        if self._at_dates and self.length is not None:
            raise InputError("length has no use for a population at a date. Did you mean `mean`?")

    @property
    def _df(self) -> float:
        """The errors' degrees of freedom, which are infinite unless they are Student-t."""
        return self.df or (DEFAULT_DF if self.model == "student-t" else np.inf)

    @property
    def _terms(self) -> dict[str, Term]:
        """The terms that were given for the coverage."""
        return self.coverage if isinstance(self.coverage, dict) else {}

    @property
    def _term_columns(self) -> list[str]:
        """The columns that those terms read."""
        return [name for term in self._terms.values() for name in (*term._labelled, term.x) if name]

    @property
    def _at_dates(self) -> bool:
        """Whether it counts people at dates, and not over periods."""
        return self.measures == "population" and not self.mean

    @property
    def _learnt(self) -> bool:
        """Whether its coverage is a parameter of the model."""
        return isinstance(self.coverage, str | dict)

    @property
    def _extra_columns(self) -> list[str]:
        """The columns that may classify people."""
        return [name for name in self.table.extra_columns if name not in (self.cv, self.sd)]

    def _spread(self, key: str, rows: np.ndarray) -> np.ndarray:
        """The ``cv`` or ``sd`` of the chosen rows, or zero if there is none."""
        given = getattr(self, key)
        if not isinstance(given, str):
            return np.full(rows.sum(), given or 0.0)
        table = self.table.keep(rows)
        table.refuse(table.numbers(given) <= 0, given, "must be above zero.")
        return table.numbers(given)

    def __repr__(self) -> str:
        return f"Source({self.table.summary()}; measures {self.measures}; {self.model})"


def _coverage(given: Any) -> float | str | dict[str, Term] | None:
    if isinstance(given, str):
        return choice("coverage", given, ["learnt"])
    if isinstance(given, Mapping):
        return dict(given)
    return None if given is None else positive("coverage", given)

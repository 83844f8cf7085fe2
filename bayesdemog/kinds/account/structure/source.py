"""One table that measures part of an account, and how far it can be trusted."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np

from bayesdemog._utils.spec import Specification, text
from bayesdemog.errors import InputError, choice, flag, number, positive, suggest, whole
from bayesdemog.rates.grid import ROUNDING
from bayesdemog.rates.terms import Term
from bayesdemog.tables.read import TableLike, Values, read_tables
from bayesdemog.tables.select import holders
from bayesdemog.tables.table import Table
from bayesdemog.tables.words import fold, is_unknown

# Each data model, with the settings that it takes.
MODELS = {
    "exact": (),
    "normal": ("cv", "sd", "coverage"),
    "student-t": ("cv", "sd", "df", "coverage"),
    "poisson": ("coverage",),
    "negative-binomial": ("cv", "coverage"),
    "binomial": ("coverage",),
    "poisson-binomial": ("coverage",),
    "rounded": ("parts",),
}
CONTINUOUS = ("normal", "student-t")
DEFAULT_DF = 4.0
NO_AGE = "Not stated"


class Source(Specification):
    """One source for an :class:`Account`: counts of the population, or of one component.

    Parameters
    ----------
    table
        ``time`` and ``count``, with any of the account's other columns. The counts are totals over
        any column that the table lacks. A cell with no row, or an empty count, is unobserved. A
        count may be censored.
    measures
        "population", "births", "moves", or the name of an exit, arrival or net flow.
    cv, sd
        The size of the errors, as a coefficient of variation or as a standard deviation in people:
        a number, or the name of a column. Given together, they add up. Without these or a
        ``model``, the source is exact.
    model
        The distribution of a reported count, given the true one: "exact", "normal", "student-t",
        "poisson", "negative-binomial", "binomial", "poisson-binomial" or "rounded". See
        ``docs/guide/account-sources.md``.
    coverage
        The coverage ratio, which is the number of people counted for each true one: a known number,
        "learnt" to estimate it, or a mapping of the terms by which it varies.
    df
        The degrees of freedom of "student-t". By default, 4.
    parts
        For "rounded": how many counts, each rounded on its own, a row is the sum of. It is a
        number or the name of a column, and by default 1.
    length
        The time that a row's flow or mean covers. By default, one period of the account.
    mean
        Whether the counts are mean populations over a period, and not counts at a date.
    age_at
        "end" if a flow's ages are those at the end of its period, as in a census's question on
        residence five years ago. By default, they are ages at the "event".
    unstated
        For each column, the label of those for whom it was not stated, such as
        ``{"state": "Not stated"}``. They count towards the cells that they may belong to.
    absent
        "zero" if a combination of the table's labels that has no row counts nobody. By default,
        it is "unobserved".
    shift
        What to add to the table's times: 1 for populations of 31 December under their own year.
    columns, values, where
        Your own column headers, labels to recode, and a filter on the rows. See
        ``docs/reference/tables.md``.

    Examples
    --------
    >>> import pandas as pd
    >>> Source(pd.DataFrame({"time": [2020], "count": [510]}), measures="population", cv=0.02)
    Source(the source table: 1 row; measures population; normal)
    """

    # What an account sets, in the copy that it reads.
    _unstated_rows: Table | None = None
    _summed = False
    _notes: tuple[str, ...] = ()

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
        parts: int | str | None = None,
        length: float | None = None,
        mean: bool = False,
        age_at: str | None = None,
        unstated: Mapping[str, str | float] | None = None,
        absent: str | None = None,
        shift: float = 0.0,
        columns: Mapping[str, str] | None = None,
        values: Values | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> None:
        self.table, self.unstated = _read(table, _unstated(unstated), columns, values, where)
        if number("shift", shift):
            times = np.round(self.table.numbers("time") + shift, ROUNDING)
            note = f"times are shifted by {text(shift)}"
            self.table = replace(self.table.assign("time", times).noted(note), reread=None)
        self.age_at = None if age_at is None else choice("age_at", age_at, ["event", "end"])
        self.absent = None if absent is None else choice("absent", absent, ["unobserved", "zero"])
        self.parts = parts if isinstance(parts, str | None) else whole("parts", parts, 1)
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
        for key in ("cv", "sd", "df", "coverage", "parts"):
            if getattr(self, key) is not None and key not in MODELS[model]:
                advice = " Give a `cv` or a `model`." if model == "exact" else ""
                raise InputError(f'{key} has no use when the model is "{model}".{advice}')
        if model in CONTINUOUS and self.cv is None and self.sd is None:
            raise InputError(f'model "{model}" needs a `cv` or an `sd`.')
        known = isinstance(coverage, float) and coverage < 1
        if model == "binomial" and not (known or self._learnt):
            raise InputError('model "binomial" needs a `coverage` that is below 1, or learnt.')
        if model == "poisson-binomial" and not known:
            raise InputError('model "poisson-binomial" needs a known `coverage` below 1.')
        if self.measures != "population" and self.mean:
            raise InputError("mean applies only to a source that measures the population.")
        aged = "age" in self.table and "triangle" not in self.table
        if self.age_at == "end" and (self.measures in ("population", "births") or not aged):
            raise InputError('age_at is for a flow other than births, by "age" and no "triangle".')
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
    def _known_coverage(self) -> float:
        """The coverage that was given as a number, or else one."""
        return self.coverage if isinstance(self.coverage, float) else 1.0

    @property
    def _error_columns(self) -> list[str]:
        """The columns that give the size of each row's errors."""
        return [
            name for name in dict.fromkeys((self.cv, self.sd, self.parts)) if isinstance(name, str)
        ]

    @property
    def _extra_columns(self) -> list[str]:
        """The columns that may classify people."""
        return [name for name in self.table.extra_columns if name not in self._error_columns]

    def _spread(self, key: str, rows: np.ndarray) -> np.ndarray:
        """The ``cv``, ``sd`` or ``parts`` of the chosen rows. By default, no error and one part."""
        given = getattr(self, key)
        if not isinstance(given, str):
            return np.full(rows.sum(), float(given or key == "parts"))
        table = self.table.keep(rows)
        table.refuse(table.numbers(given) <= 0, given, "must be above zero.")
        return table.numbers(given)

    def _observations(self) -> list[Any]:
        """What was observed, whatever is assumed of its errors. Saved fits hold a digest of it."""
        readings = {key: getattr(self, key) for key in ("age_at", "unstated", "absent")}
        given = {key: value for key, value in readings.items() if value}
        return [self.table, self.measures, self.length, self.mean, *[given] * bool(given)]

    def _noted(self, *notes: str) -> Self:
        return self._with(_notes=(*self._notes, *notes))

    def __repr__(self) -> str:
        return f"Source({self.table.summary()}; measures {self.measures}; {self.model})"


def _unstated(given: object) -> dict[str, str]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(
        isinstance(label, str | Real) and text(label) for label in given.values()
    ):
        raise InputError(
            'unstated must give each column one label, as in { state = "Not stated" }. Merge '
            "several labels, or name an empty one, with `values`."
        )
    for column in given.keys() & {"time", "count", "triangle"}:
        raise InputError(f'unstated cannot name "{column}".')
    return {text(column): text(label) for column, label in given.items()}


def _read(
    given: TableLike,
    unstated: dict[str, str],
    columns: Mapping[str, str] | None,
    values: Values | None,
    where: Mapping[str, Any] | None,
) -> tuple[Table, dict[str, str] | None]:
    """The table with its rows of unstated age, which a reader leaves out, and their labels."""

    def with_all_ages(table: Any) -> Any:
        lacking = "age" in unstated and isinstance(table, Table) and table.all_ages
        return replace(table.all_ages(), name=table.name) if lacking else table

    if "age" in unstated and not is_unknown(unstated["age"]):
        # A code such as 999 would be read as an age.
        ages = {**(values or {}).get("age", {}), unstated["age"]: NO_AGE}
        values, unstated = {**(values or {}), "age": ages}, unstated | {"age": NO_AGE}
    table = read_tables({"source": with_all_ages(given)}, columns, where, values)["source"]
    table = with_all_ages(table)
    table = replace(table, all_ages=None) if table.all_ages else table
    unstated = {holders({"": table}, name, "unstated")[""]: k for name, k in unstated.items()}
    for column, label in unstated.items():
        if fold(label) not in map(fold, levels := table.levels(column)):
            hint = suggest(label, levels)
            raise InputError(f'{table.name}: `unstated`: no {column} is "{label}". {hint}')
    return table, unstated or None


def _coverage(given: Any) -> float | str | dict[str, Term] | None:
    if isinstance(given, str):
        return choice("coverage", given, ["learnt"])
    if isinstance(given, Mapping):
        return dict(given)
    return None if given is None else positive("coverage", given)

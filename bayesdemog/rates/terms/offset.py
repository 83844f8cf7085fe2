"""The term of known rates."""

from collections.abc import Mapping

from bayesdemog._utils.spec import as_list, labels
from bayesdemog.rates.terms.base import By, On, Term, Where
from bayesdemog.tables.read import TableLike, Values, read_tables


class Offset(Term):
    """An offset: the logarithm of known rates, such as a standard schedule.

    The other terms then describe the ratios of the rates to that standard.

    Parameters
    ----------
    table
        ``origin``, ``destination``, ``rate``, and any ``age``, ``time`` or classifications.
        A row holds from its ``time`` until the table's next.
    by
        The table's classifications. By default, all its other columns.
    columns, values, where
        The table's own headers, new labels, and a filter on its rows.
    per, on, source
        As for every term: see ``docs/guide/terms.md``. With ``per="origin"`` the table needs no
        ``destination``, and so on.

    Examples
    --------
    >>> import pandas as pd
    >>> Offset(pd.DataFrame({"origin": ["well"], "destination": ["ill"], "rate": [0.1]}))
    Offset(the offset table: 1 row)
    """

    kind = "offset"

    def __init__(
        self,
        table: TableLike,
        *,
        by: By | None = None,
        columns: Mapping[str, str] | None = None,
        values: Values | None = None,
        where: Where = None,
        per: str = "move",
        on: On = None,
        source: str | None = None,
    ) -> None:
        self.table = read_tables({"offset": table}, columns, where, values, as_list(by))["offset"]
        self.table.refuse(self.table.numbers("rate") <= 0, "rate", "must be above zero.")
        if by is None:
            by = [column for column in self.table.extra_columns if column != "rate"]
        axes = [axis for axis in ("cohort", "age", "time") if axis in self.table]
        super().__init__(list(dict.fromkeys([*labels("by", by), *axes])), per, on, None, source)
        self.table.require(*self.by)

    def __repr__(self) -> str:
        return f"Offset({self.table.summary()})"

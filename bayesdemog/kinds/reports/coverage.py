"""The terms for how much of a flow each reporter counts, as in Raymer and others (2013)."""

from collections.abc import Collection

from bayesdemog.errors import InputError
from bayesdemog.kinds.reports.arrange import (
    COMPLETE,
    CORRIDOR,
    COVERAGE,
    PARTIAL,
    READING,
    REPORTER,
    Readings,
)
from bayesdemog.rates.terms import Fixed, Pooled, Term

CLASS_SD = 1.0  # of a class's log coverage


def coverage_terms(
    readings: Readings, name: str, stated: Collection[str], alone: bool
) -> dict[str, Term]:
    """A level for each class, round which its reporters are pooled, and their corridors in turn.

    A corridor that is reported only once has no error apart from its noise.
    """
    rows, classes = readings.rows, f"{name}_coverage"
    counted = rows.iloc[readings.counted]
    if alone and classes not in stated and not (counted[READING] == COMPLETE).any():
        raise InputError(
            "nothing fixes the level of the flows, since every reporter may count too few or too "
            'many. Name those who count all, as in complete = {"received": ["Sweden"]}. Or add a '
            f'data entry that does, or say what is known with a term "{classes}": see '
            "docs/guide/migration.md."
        )
    partial = rows[rows[READING] == PARTIAL]
    if partial.empty:
        return {}

    def of(kind: type[Fixed | Pooled], by: str, **prior: float) -> Term:
        return kind(by=by, per="all", on="moves", where={READING: PARTIAL}, source=name, **prior)  # type: ignore[arg-type]

    terms = {classes: of(Fixed, COVERAGE, sd=CLASS_SD)}
    if partial[REPORTER].nunique() > partial[COVERAGE].nunique():
        terms[f"{name}_reporters"] = of(Pooled, REPORTER)
    if partial[REPORTER].nunique() < partial[CORRIDOR].nunique() < len(partial):
        terms[f"{name}_corridors"] = of(Pooled, CORRIDOR)
    return terms

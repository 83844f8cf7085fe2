"""How large a file or a model may be. Each is checked before the memory is asked for."""

from bayesdemog.errors import InputError

LIMITS = {
    "bytes in a file": 500_000_000,
    "cells in a table": 50_000_000,
    "states": 500,
    "flows": 12_000,
    "breaks on an axis": 5_000,
    "rate cells": 20_000_000,
    "numbers in a factorisation": 150_000_000,
    "bytes of working memory": 12_000_000_000,
    "bytes of draws": 16_000_000_000,
}
OLDEST_YEARS = 150
FARTHEST_YEARS = 1000  # from a table's other dates


def within_memory(size: float, subject: str, advice: str) -> None:
    """Refuse a step that would hold too many bytes at once."""
    if size > (most := LIMITS["bytes of working memory"]):
        raise InputError(
            f"{subject} would take about {size / 1e9:,.1f} GB of working memory, but the limit is "
            f"{most / 1e9:g} GB. {advice}"
        )


def within(what: str, size: float, subject: str, advice: str) -> None:
    """Refuse a size that is past its limit."""
    if size > LIMITS[what]:
        raise InputError(
            f"{subject}: {size:,.0f} {what}, but the limit is {LIMITS[what]:,}. {advice}"
        )

"""Scenarios, which change the rates, and the one way from any source to its schedule of rates."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import xarray as xr

from bayesdemog._utils.spec import text
from bayesdemog.demography import sources
from bayesdemog.demography.array_source import from_array, holds_draws
from bayesdemog.demography.rate_units import warn_if_per_thousand
from bayesdemog.demography.schedule import TABLE_TYPES, Schedule, Where
from bayesdemog.demography.table_source import from_table
from bayesdemog.errors import InputError, choice, flag, number, positive, suggest, whole
from bayesdemog.estimation.estimate import Estimate
from bayesdemog.fit import Fit
from bayesdemog.posterior.forecast import Forecast
from bayesdemog.tables.read import TableLike


@dataclass(frozen=True, eq=False)
class Scenario:
    """Changed rates, to pass to :func:`life_table`, :func:`project` and the rest.

    The changes are made on each draw. A scenario can be the source of another.

    Parameters
    ----------
    source
        A fit, a forecast, a classical estimate, a table of rates, or an array of their draws.
    scale
        Factors, each for a destination or component such as ``"dead"`` or ``"births"``, or for
        one move, such as ``("married", "divorced")``.
    attraction
        Factors for states' attractions ``k``. A move from ``i`` to ``j`` is multiplied by
        ``k[j] / k[i]``.
    vital
        Also divide exits by ``k``, and multiply births by it, as Schoen and Jonsson (2003) do.
    where
        Change only these cells, such as ``{"age": {"from": 60}}``.
    to
        Carry a fit's terms over time on to this date, as a forecast does. Without it, the last
        period's rates hold.
    expected
        Take the terms' value in place of each cell's own rate: for an account's moves and exits,
        and under a ``Dispersion``.
    columns
        A table's own headers.
    seed
        Makes ``to`` repeatable. By default, the fit's seed.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesdemog as bd
    >>> safer = Scenario(pd.DataFrame({"rate": [0.02]}), scale={"dead": 0.8})
    >>> float(bd.life_table(safer).expectancy().table()["value"][0])
    62.5
    """

    source: "RateSource"
    _: KW_ONLY
    scale: Mapping[str | tuple[str, str], float] | Mapping[str, float] | None = None
    attraction: Mapping[str, float] | None = None
    vital: bool = False
    where: Where = None
    to: float | None = None
    expected: bool = False
    columns: Mapping[str, str] | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        for key in ("scale", "attraction"):
            if not isinstance(getattr(self, key), Mapping | None):
                raise InputError(f'{key} must map names to factors: {{"married": 1.2}}.')
        for key in ("vital", "expected"):
            flag(key, getattr(self, key))
        if self.to is not None and not isinstance(self.source, Fit):
            raise InputError("`to` needs a fit as the source.")
        if self.expected and not isinstance(self.source, Fit | Forecast):
            raise InputError("`expected` needs a fit or a forecast as the source.")
        if self.where and not (self.scale or self.attraction):
            raise InputError("A scenario's `where` says where `scale` or `attraction` applies.")

    def __repr__(self) -> str:
        given = {each.name: getattr(self, each.name) for each in fields(self)[1:]}
        options = {key: value for key, value in given.items() if value is not None and value}
        return f"Scenario({', '.join(f'{key}={value!r}' for key, value in options.items())})"

    @cached_property
    def _forecast(self) -> Forecast | None:
        """What ``to`` asks for, unless the fit's own periods reach that far."""
        fit = self.source
        if self.to is None or not isinstance(fit, Fit):
            return None
        seed = fit.settings["seed"] if self.seed is None else whole("seed", self.seed, 0)
        to, times = number("to", self.to), fit._sample.model.design.grid.breaks.get("time")
        return None if times is not None and to <= times[-1] else Forecast(fit, to, seed)

    def _schedule(self, at: Mapping[str, float | Sequence[float]], closing: bool) -> Schedule:
        """The source's rates, times this scenario's factors."""
        source = self.source
        if isinstance(source, Scenario):
            before = source._schedule(at, closing)
        elif self._forecast:
            carried = sources.from_forecast(self._forecast, at, self.expected, past=True)
            before = replace(carried, hides_past=False)
        elif isinstance(source, Fit):
            before = sources.from_fit(source, at, self.expected)
        elif isinstance(source, Forecast):
            before = sources.from_forecast(source, at, self.expected, past=False)
        elif at:
            raise InputError("`at` needs a fit. For an estimate, give it to `bd.classical`.")
        elif isinstance(source, Estimate):
            before = sources.from_estimate(source, closing)
        elif holds_draws(source):
            before = from_array(source)
        elif isinstance(source, TABLE_TYPES):
            before = from_table(source, self.columns, closing)
        else:
            raise InputError(
                "The rates must come from a fit, a forecast, a classical estimate or a table, "
                f"or be a DataArray of draws, not a {type(source).__name__}."
            )
        if not (self.scale or self.attraction):
            return before
        factor = (self._scales(before) * self._attractions(before))[before.flow]
        chosen, possible = before.matching(self.where)
        if (blank := (factor != 1) & ~chosen & possible).any():
            label = before.flows[before.flow[blank.argmax()]].label
            raise InputError(f'where: "{label}" does not vary by all of those columns.')
        if before.hides_past:
            chosen &= before.period_starts >= before.forecast_from
        factor = np.where(chosen, factor, 1)
        return replace(before, read=lambda rows, batch: before.read(rows, batch) * factor[rows])

    def _scales(self, schedule: Schedule) -> np.ndarray:
        """Each flow's factor from ``scale``."""
        names = [
            (flow.component, flow.label, *[flow.destination] * flow.in_generator)
            for flow in schedule.flows
        ]
        factor = np.ones(len(names))
        for key, value in (self.scale or {}).items():
            name = " → ".join(map(text, key)) if isinstance(key, tuple) else text(key)
            chosen = np.array([name in aliases for aliases in names])
            if not chosen.any():
                known = suggest(
                    name, dict.fromkeys(alias for aliases in names for alias in aliases)
                )
                raise InputError(f'scale: "{name}" is no move, destination or component. {known}')
            if number(f'The scale of "{name}"', value) < 0:
                raise InputError(f'The scale of "{name}" must be zero or more, not {value!r}.')
            factor[chosen] *= value
        return factor

    def _attractions(self, schedule: Schedule) -> np.ndarray:
        """Each flow's factor k[destination] / k[origin], with k = 1 outside the living states."""
        k = {
            choice("A state in `attraction`", text(state), schedule.names): positive(
                f'The attraction of "{state}"', value
            )
            for state, value in (self.attraction or {}).items()
        }
        roles = ("move", "exit", "birth") if self.vital else ("move",)
        return np.array(
            [
                k.get(flow.destination, 1) / k.get(flow.origin, 1) if flow.role in roles else 1
                for flow in schedule.flows
            ]
        )


RateSource: TypeAlias = Fit | Forecast | Estimate | Scenario | TableLike | xr.DataArray
# The values of covariates at which to take a fit's rates.
At: TypeAlias = Mapping[str, float | Sequence[float]] | None


def schedule_of(
    source: RateSource,
    at: At,
    where: Where,
    closing: bool = False,
) -> Schedule:
    """The rates of any source, at some values of its covariates and in some of its cells.

    ``closing`` is for results that follow people through the ages: see :mod:`old_ages`.
    """
    if not isinstance(at, Mapping | None):
        raise InputError(f"at must map covariates to values, not be {at!r}.")
    schedule = Scenario(source)._schedule(at or {}, closing)
    if where:
        kept = schedule.matching(where)[1]
        if not kept.any():
            raise InputError("`where` leaves no rates.")
        schedule = schedule.keep(np.flatnonzero(kept))
    warn_if_per_thousand(schedule)
    return schedule.ahead() if schedule.hides_past else schedule

"""Scenarios, which change the rates, and the one way from any source to its schedule of rates."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeAlias, cast

import numpy as np
import xarray as xr

from bayesdemog._utils.spec import labels, text
from bayesdemog.demography import sources, targets
from bayesdemog.demography.aggregation import combined
from bayesdemog.demography.array_source import from_array, holds_draws
from bayesdemog.demography.paths import Path, read_path
from bayesdemog.demography.rate_units import warn_if_per_thousand
from bayesdemog.demography.schedule import TABLE_TYPES, Schedule, Where
from bayesdemog.demography.table_source import from_table
from bayesdemog.errors import InputError, choice, flag, number, positive, suggest, whole
from bayesdemog.estimation.estimate import Estimate
from bayesdemog.fit import Fit
from bayesdemog.posterior.forecast import Forecast
from bayesdemog.posterior.quantities.quantity import Quantity, end_to_end
from bayesdemog.tables.read import TableLike
from bayesdemog.tables.table import Table


@dataclass(frozen=True, eq=False)
class Scenario:
    """Changed rates, to pass to :func:`life_table`, :func:`project` and the rest.

    The changes are made on each draw. A scenario can be the source of another. Of a forecast, only
    the future periods are changed.

    Parameters
    ----------
    source
        A fit, a forecast, a classical estimate, a table of rates, or an array of their draws.
    scale
        Factors, each for a destination or component such as ``"dead"`` or ``"births"``, or for
        one move, such as ``("married", "divorced")``. A factor is a number, or numbers by time,
        such as ``{2040: 0.8}``, which a forecast reaches in a straight line from its jump-off.
    total_fertility, life_expectancy
        Scale the births or the deaths of each group and period so that the indicator is this on
        every draw: a number, numbers by time, or a table of ``value`` by ``time`` and any
        classifications. See ``docs/guide/forecasts.md``.
    attraction
        Factors for states' attractions ``k``. A move from ``i`` to ``j`` is multiplied by
        ``k[j] / k[i]``.
    vital
        Also divide exits by ``k``, and multiply births by it, as Schoen and Jonsson (2003) do.
    where
        Change only these cells, such as ``{"age": {"from": 60}}``.
    to
        Forecast a fit to this date, and give the fitted periods too. Without it, the last period's
        rates stay constant.
    expected
        Use the rates that the terms give, without each cell's own random variation around them.
        This matters for an account's moves and exits, and under a :class:`Dispersion`.
    columns
        Your own headers, if the source is a table.
    seed
        Makes ``to`` repeatable. By default, the fit's seed.
    combine
        One or more classifications, such as ``"county"``, whose levels are made into one
        population. Its rates are theirs, weighted by their person-years in the fit's data, and a
        forecast keeps the last period's weights. ``"state"`` makes the living states one.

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
    scale: Mapping[Any, float | Mapping[Any, float]] | None = None
    attraction: Mapping[str, float] | None = None
    vital: bool = False
    where: Where = None
    to: float | None = None
    expected: bool = False
    columns: Mapping[str, str] | None = None
    seed: int | None = None
    total_fertility: targets.Aim | None = None
    life_expectancy: targets.Aim | None = None
    combine: str | Sequence[str] | None = None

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
        if self.combine and not isinstance(unscaled(self), Fit):
            raise InputError("`combine` needs a fit or a forecast, which has the person-years.")
        if not (self._aims or self.scale or self.attraction) and self.where:
            raise InputError(
                "A scenario's `where` says where `scale`, `attraction` or an aim applies."
            )

    def __repr__(self) -> str:
        given = {each.name: getattr(self, each.name) for each in fields(self)[1:]}
        given |= {key: aim.summary() for key, aim in self._aims.items() if isinstance(aim, Table)}
        options = {key: value for key, value in given.items() if value}
        return f"Scenario({', '.join(f'{key}={value!r}' for key, value in options.items())})"

    @cached_property
    def _aims(self) -> dict[str, Path | Table]:
        given = {key: getattr(self, key) for key in targets.INDICATORS}
        return {key: targets.read_aim(key, aim) for key, aim in given.items() if aim is not None}

    @cached_property
    def _forecast(self) -> Forecast | None:
        """What ``to`` asks for, unless the fit's own periods reach that far."""
        fit = self.source
        if self.to is None or not isinstance(fit, Fit):
            return None
        seed = fit.settings["seed"] if self.seed is None else whole("seed", self.seed, 0)
        to, times = number("to", self.to), fit._sample.model.design.grid.breaks.get("time")
        return None if times is not None and to <= times[-1] else Forecast(fit, to, seed)

    def _schedule(
        self, at: Mapping[str, float | Sequence[float]], closing: bool, past: bool = False
    ) -> Schedule:
        """The source's rates, changed. With ``past``, any forecast's has its jump-off."""
        dated = any(isinstance(factor, Mapping) for factor in (self.scale or {}).values())
        schedule = self._unchanged(at, closing, past or dated or bool(self._aims))
        if self.scale or self.attraction:
            schedule = self._scaled(schedule)
        for key, aim in self._aims.items():
            schedule = targets.aimed(schedule, key, aim, schedule.matching(self.where)[0])
        if self.combine:
            schedule = combined(
                schedule, labels("combine", self.combine), cast(Fit, unscaled(self))
            )
        return schedule

    def _unchanged(
        self, at: Mapping[str, float | Sequence[float]], closing: bool, past: bool
    ) -> Schedule:
        source = self.source
        if isinstance(source, Scenario):
            return source._schedule(at, closing, past)
        if self._forecast:
            carried = sources.from_forecast(self._forecast, at, self.expected, True, closing)
            return replace(carried, past_in="all", now=carried.forecast_from)
        if isinstance(source, Fit):
            return sources.from_fit(source, at, self.expected, ageing=closing)
        if isinstance(source, Forecast):
            return sources.from_forecast(source, at, self.expected, past, closing)
        if isinstance(source, Estimate) and sources.needs_terms(source, closing):
            return sources.from_maximum(source, at, closing)
        if at:
            raise InputError("`at` needs a fit. For an estimate, give it to `bd.classical`.")
        if isinstance(source, Estimate):
            return sources.from_estimate(source, closing)
        if holds_draws(source):
            return from_array(source)
        if isinstance(source, TABLE_TYPES):
            return from_table(source, self.columns, closing)
        raise InputError(
            "The rates must come from a fit, a forecast, a classical estimate or a table, "
            f"or be a DataArray of draws, not a {type(source).__name__}."
        )

    def _scaled(self, before: Schedule) -> Schedule:
        """The rates times the factors of ``scale`` and ``attraction``."""
        factor = self._scales(before) * self._attractions(before)[before.flow]
        chosen, possible = before.matching(self.where)
        if (blank := (factor != 1) & ~chosen & possible).any():
            label = before.flows[before.flow[blank.argmax()]].label
            raise InputError(f'where: "{label}" does not vary by all of those columns.')
        if before.past_in != "all":
            chosen &= before.period_starts >= before.forecast_from
        factor = np.where(chosen, factor, 1)
        return replace(before, read=lambda rows, batch: before.read(rows, batch) * factor[rows])

    def _scales(self, schedule: Schedule) -> np.ndarray:
        """Each rate's factor from ``scale``."""
        names = [
            (flow.component, flow.label, *[flow.destination] * flow.in_generator)
            for flow in schedule.flows
        ]
        factor = np.ones(len(schedule.flow))
        for key, given in (self.scale or {}).items():
            name = " → ".join(map(text, key)) if isinstance(key, tuple) else text(key)
            chosen = np.array([name in aliases for aliases in names])
            if not chosen.any():
                known = suggest(
                    name, dict.fromkeys(alias for aliases in names for alias in aliases)
                )
                raise InputError(f'scale: "{name}" is no move, destination or component. {known}')
            path, rows = read_path(f'The scale of "{name}"', given, _factor), chosen[schedule.flow]
            if len(path.times):
                factor[rows] *= np.nan_to_num(
                    np.add(*path.at(schedule, schedule.period_starts[rows])), nan=1
                )
            else:
                factor[rows] *= path.values[0]
        return factor

    def _attractions(self, schedule: Schedule) -> np.ndarray:
        """Each flow's factor k[destination] / k[origin], with k = 1 outside the living states."""
        if self.attraction and any(flow.role == "out" for flow in schedule.flows):
            raise InputError(
                "`attraction` needs moves by origin and destination. In a pool, scale a state's "
                'ins or its outs: scale={("moves_in", "North"): 1.2, ("North", "pool"): 0.8}.'
            )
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


def _factor(subject: str, value: object) -> float:
    if (factor := number(subject, value)) < 0:
        raise InputError(f"{subject} must be zero or more, not {value!r}.")
    return factor


class WithFittedPeriods(Scenario):
    """A forecast, or a scenario of one, whose results show the fitted periods too."""

    def _schedule(
        self, at: Mapping[str, float | Sequence[float]], closing: bool, past: bool = False
    ) -> Schedule:
        return replace(self._unchanged(at, closing, past=True), past_in="all")

    def counts(self, *arguments: Any, **options: Any) -> Quantity:
        """As :meth:`Fit.counts`, over the fitted periods and the future ones."""
        if not isinstance(self.source, Forecast):
            raise InputError(
                "A scenario changes rates, and has no counts. See `fit.forecast(fix=)`."
            )
        return end_to_end(
            [each.counts(*arguments, **options) for each in (self.source.fit, self.source)]
        )


def unscaled(source: "RateSource") -> "RateSource":
    """The fit, estimate or table from which a scenario or a forecast was made."""
    while isinstance(source, Scenario):
        source = source.source
    return source.fit if isinstance(source, Forecast) else source


def forecast_behind(source: object) -> Forecast | None:
    """The forecast itself, or that of a scenario."""
    while isinstance(source, Scenario):
        source = source._forecast or source.source
    return source if isinstance(source, Forecast) else None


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
    return schedule if schedule.past_in == "all" else schedule.ahead()

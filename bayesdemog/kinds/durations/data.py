"""The data kind for stays that are censored at both ends."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from inspect import Signature, signature
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.spec import as_list, labels, plain, text, variable
from bayesdemog.errors import InputError, flag, listing, plural, positive, warn, whole
from bayesdemog.estimation.estimate import Estimate
from bayesdemog.kind import Finding, RatesOf, Series, Units, bind, one_draw, some_draws
from bayesdemog.kinds import misfit
from bayesdemog.kinds.durations import classical, residuals
from bayesdemog.kinds.durations.cut import cut_stays
from bayesdemog.kinds.durations.hazard import StaysLikelihood
from bayesdemog.kinds.durations.kernel import BANDS
from bayesdemog.kinds.durations.profiles import make_profiles
from bayesdemog.kinds.durations.simulate import simulate_stays
from bayesdemog.kinds.durations.spells import BOUNDS, Spells, read_spells, round_step
from bayesdemog.kinds.histories import mle
from bayesdemog.kinds.histories.base import INSTANT, PersonKind
from bayesdemog.kinds.histories.data import Histories
from bayesdemog.kinds.histories.times import in_unit, to_calendar, unit_doubt
from bayesdemog.rates.grid import Axes, Cells, Grid
from bayesdemog.rates.rates import Rates
from bayesdemog.states import Flow, States, flows_of
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.read import TableLike, Values, read_tables

RESAMPLES = 200
CHECKED_BANDS = 8


class Durations(PersonKind):
    """Stays whose start and end are each known only to lie in an interval, ``(lower, upper]``.

    The terms set the hazard of leaving: ``Smooth("duration")`` is a smooth baseline, and
    ``Fixed(x="duration")`` is Gompertz's. The states must allow just one move.

    Parameters
    ----------
    table
        ``start_lower``, ``start_upper``, ``end_lower``, ``end_upper``, any covariates, and any
        ``count`` or ``person``. Equal ends are exact, and an empty ``end_upper`` means that the
        stay had not ended. A known start is ``start``, by default zero, and ``lower`` and
        ``upper`` can stand for the end. With ``state``: visits, as a table or a ``Histories``.
    state
        The state, or states, whose stays are to be cut from the visits.
    from_first
        Whether a stay that is open at a person's first visit began at that visit.
    through
        Changes that imply an unseen stay in ``state``, as ``{origin: [destinations]}``.
    censor
        States, such as death, that end the follow-up of a stay without ending the stay.
    stayers
        Fit the mover-stayer model, ``S = [1 − k(1 − exp(−ρt))] ^ exp(xβ)``.
    reference
        For that model, the covariates at which ``exp(xβ)`` is one. By default, the commonest
        label, zero for a 0/1 column, and the mean of any other.
    durations
        Where each band of duration starts. By default, up to 30 bands of one width.
    at
        Covariates at which to give survival curves, such as ``{"income": [20, 50]}``.
    weights
        A column of survey weights, on any scale.
    columns, values, where
        Your own headers, new labels, and a filter on the rows. See ``docs/tables.md``.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesdemog as bd
    >>> stays = pd.DataFrame({"lower": [4, 7, 2], "upper": [4, 7, 7], "count": [1, 3, 6]})
    >>> estimate = bd.classical(bd.States(exits=["moved"]), Durations(stays), method="npmle")
    >>> estimate.table("masses").round(3)
       lower  upper  mass     se
    0    4.0    4.0  0.25  0.217
    1    7.0    7.0  0.75  0.217
    """

    kind = "durations"
    assumptions = ("stayers", "reference", "durations", "at")
    _flow: Flow
    _likelihood: StaysLikelihood

    def __init__(
        self,
        table: TableLike | Histories,
        *,
        state: str | Sequence[str] | None = None,
        from_first: bool = False,
        through: Mapping[str, Sequence[str]] | None = None,
        censor: str | Sequence[str] = (),
        stayers: bool = False,
        reference: Mapping[str, Any] | None = None,
        durations: Sequence[float] | None = None,
        at: Mapping[str, Any] | None = None,
        weights: str | None = None,
        columns: Mapping[str, str] | None = None,
        values: Values | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> None:
        stayers, from_first = flag("stayers", stayers), flag("from_first", from_first)
        for key, value in (("through", through), ("reference", reference), ("at", at)):
            if not isinstance(value, Mapping | None):
                raise InputError(f"{key} must be a mapping, not {value!r}.")
        if state is None and (isinstance(table, Histories) or from_first or through or censor):
            raise InputError("To cut stays from visits, name their `state`.")
        if reference and not stayers:
            raise InputError("`reference` is for the mover-stayer model: add stayers=True.")
        if state is not None and not isinstance(table, Histories):
            table = Histories(table, columns=columns, values=values, where=where)
            columns = values = where = None
        if isinstance(table, Histories):
            if table._all.counted:
                table.table.counts()
            if table.misclassification or table.length:
                raise InputError("Stays cannot be cut from misclassified states, or from counts.")
            weights = weights or table.weights
            names, ends = labels("state", state), labels("censor", censor)
            table = cut_stays(
                table._all, table.sets or {}, names, from_first, plain(through or {}), ends
            )
        self.table = read_tables({"stays": table}, columns, where, values, [weights])["stays"]
        self.stayers, self.reference, self.at = stayers, plain(reference), plain(at)
        self.durations, self.weights = _band_starts(durations), weights
        self._spells = read_spells(self.table, weights)
        self._people = self._spells.people

    def validate(self, states: States) -> Self:
        if len(flows_of(states)) != 1:
            raise InputError(
                f"Stays have one rate, that of leaving, but the states allow {len(states.pairs)} "
                'moves. Use bd.States(exits=["moved"]).'
            )
        bound = copy.copy(self)
        (bound._flow,) = flows_of(states)
        return bound

    def _has_stayers(self) -> bool:
        return bool(self.stayers)

    def describe(self) -> list[str]:
        spells = self._spells
        count, exact = spells.count, spells.bounds[2] == spells.bounds[3]
        lines = [
            f"{self.table.summary()}; {count.sum():,.10g} stays, {count @ spells.known:,.10g} "
            "with a known start",
            f"ends: {count @ exact:,.10g} exact, {count @ (spells.ended & ~exact):,.10g} in an "
            f"interval, {count @ ~spells.ended:,.10g} not reached",
        ]
        read = (*BOUNDS, "start", "lower", "upper", self.weights)
        lines += self._covariates(name for name in self.table.extra_columns if name not in read)
        if empty := len(self.table) - len(count):
            lines.append(f"left out, with a count or weight of zero: {plural(empty, 'row')}")
        if self.stayers and hasattr(self, "_likelihood"):
            chosen = self._likelihood.profiles.frame.iloc[-1].items()
            reference = ", ".join(f"{name} {text(value)}" for name, value in chosen)
            lines.append(f"movers and stayers; the reference is {reference or 'everybody'}")
        return lines

    def axes(self) -> Axes:
        return Axes({})

    def cells(self, grid: Grid) -> Cells:
        spells, self._unit = self._spells.in_unit(grid.unit), grid.unit
        self._named = (*grid.labelled, *grid.numeric)
        if self.durations and "duration" not in grid.labelled:
            raise InputError('`durations` needs a term that uses it, such as Smooth("duration").')
        profiles = make_profiles(spells, grid, self.at or {}, self.reference or {})
        split = self.table.saved != 1  # a fit in the first format has a draw for each whole band
        self._likelihood = StaysLikelihood(
            spells, grid, profiles, self.durations, self.stayers, split
        )
        return self._likelihood.cells()

    def _potential(self, rates: Any, logits: Any, weights: np.ndarray) -> Any:
        from bayesdemog.kinds.durations.ops import StaysOp

        shares, stays = self._likelihood.shares, self._likelihood.stays._replace(weight=weights)
        return StaysOp()(rates, logits, shares.base, shares.free, *stays)[0][0]

    def units(self) -> Units:
        spells = self._spells
        copies = np.bincount(spells.person, spells.count) / np.bincount(spells.person)
        first = pd.Series(spells.bounds[0]).groupby(spells.person).min().to_numpy()
        return Units("person", copies, (to_calendar(first) if spells.dated else first) + INSTANT)

    def _checked_bands(self) -> np.ndarray:
        typical = self._likelihood.spells.typical
        longest = np.quantile(typical[typical > 0], 0.9)
        return np.append(np.arange(0, longest, round_step(longest, CHECKED_BANDS)), np.inf)

    def replicate(
        self, name: str, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
    ) -> Series:
        spells, edges = self._spells.in_unit(self._unit), self._checked_bands()

        def counted(stays: Spells) -> np.ndarray:
            ended = np.histogram(stays.typical, edges, weights=stays.weight * stays.ended)[0]
            return np.append(ended, stays.weight @ ~stays.ended)

        def make(rates: np.ndarray, logits: np.ndarray) -> np.ndarray:
            return counted(self.simulate(rates, rng, logits)._spells.in_unit(self._unit))

        bands = [*map(age_label, edges[:-1], edges[1:]), "not ended"]
        frame = pd.DataFrame({"statistic": "stays", "duration": bands, "observed": counted(spells)})
        return Series(frame, self._each_draw(name, draws, rates, make))

    def simulate(
        self, rates: np.ndarray, rng: np.random.Generator, logits: np.ndarray | None = None
    ) -> Self:
        likelihood, scale = self._likelihood, in_unit(self._spells.dated, self._unit)
        logits = likelihood.shares.start if logits is None else logits
        frame = simulate_stays(likelihood, rates, logits, scale, rng)
        return self.from_spec(self.to_spec() | {"table": frame})

    def draw(
        self, name: str, rates: np.ndarray, rng: np.random.Generator
    ) -> tuple[Self, xr.Dataset]:
        """Each stay keeps its start interval, so the density of starts is not drawn anew."""
        likelihood, truth = self._likelihood, xr.Dataset()
        logits = likelihood.shares.start.copy()
        if self.stayers:
            logits[-1] = rng.normal(likelihood.shares.mean[-1], likelihood.shares.sd[-1])
            coords = {variable(name, "probability"): likelihood.shares.names[-1:]}
            truth[variable(name, "logit")] = one_draw(logits[-1:], coords)
        simulated = self.simulate(rates, rng, logits)
        # The prior is over these bands and at this reference, which new data must not choose.
        if likelihood.form == BANDS and len(likelihood.breaks) > 1:
            simulated.durations = likelihood.breaks.tolist()
        if self.stayers:
            simulated.reference = plain(likelihood.profiles.frame.iloc[-1].to_dict()) or None
        return simulated, truth

    def _survival(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> Series:
        likelihood = self._likelihood
        frame, *points = likelihood.curve_points()
        total = self._each_draw(
            name, posterior, rates, lambda *draw: likelihood.cumulative(*draw, *points)
        )
        return Series(frame, np.exp(-total))

    def tables(self) -> Mapping[str, Callable[[str, xr.Dataset, RatesOf], Series]]:
        return {"survival": self._survival, **super().tables()}

    def _doubts(self) -> list[str]:
        spells = self._likelihood.spells
        doubts = [unit_doubt(self.table.name, spells.longest.max(), self._unit)]
        if not spells.ended.any():
            doubts.append(
                f"No stay in {self.table.name} ends, so the rate has only an upper limit."
            )
        return [doubt for doubt in doubts if doubt]

    def findings(
        self, name: str, groups: Mapping[str, xr.Dataset], rates: RatesOf
    ) -> list[Finding]:
        doubts, spells, profiles = self._doubts(), self._spells, self._likelihood.profiles
        for column, values in profiles.frame.iloc[profiles.of_spell].items():
            if values.dtype.kind != "f" and spells.ended.any():
                quiet = sorted(set(values) - set(values[spells.ended]))
                cause = f"No stay ends where {column} is {listing(quiet)}"
                doubts += [f"{cause}, so the data give that rate only an upper limit."] * bool(
                    quiet
                )
        draws = some_draws(groups["posterior"], misfit.DRAWS)
        found = [Finding("identification", False, doubt) for doubt in doubts]
        return [*found, self._by_classification(name, draws, rates)]

    def _by_classification(self, name: str, draws: xr.Dataset, rates: RatesOf) -> Finding:
        hazard, spells, edges = self._likelihood, self._spells, self._checked_bands()
        by_band = partial(residuals.by_band, hazard, edges[:-1])
        found = self._each_draw(name, draws, rates, by_band).mean(axis=(0, 1))[:, hazard.distinct]
        stay, band = np.nonzero(found.any(axis=0))
        ended, expected = found[:, stay, band] * spells.weight[stay]
        read = (*BOUNDS, "start", "lower", "upper", self.weights)
        names = [key for key in spells.table.extra_columns if key not in read]
        columns = misfit.person_columns(spells.table.frame, names, hazard.profiles.frame)
        # A column that says which stays ended is the outcome, and no classification.
        outcomes = {key for key in columns if _tells(columns[key], spells.ended)} - {*self._named}
        columns = {key: levels for key, levels in columns.items() if key not in outcomes}
        labels = pd.DataFrame({key: levels[stay] for key, levels in columns.items()}, dtype=object)
        labels["duration"] = np.array([*map(age_label, edges[:-1], edges[1:])], object)[band]
        variance = expected * (spells.weight / spells.count)[stay]
        advice = {key: misfit.person_advice(key) for key in columns}
        advice["duration"] = 'Let the hazard change as a stay goes on: Smooth("duration").'
        cells = misfit.Residuals(labels, ended, expected, variance)
        return misfit.by_classification(name, cells, "ends of stays", advice)

    def _npmle(
        self,
        rates: Rates,
        by: str | Sequence[str] | None = None,
        step: float | None = None,
        interval: float = 0.95,
        resamples: int | None = None,
        seed: int = 0,
    ) -> Estimate:
        if resamples is None:
            # With unknown starts, the inverse information gives bands that are too narrow.
            resamples = 0 if self._spells.known.all() else RESAMPLES
        count, rng = whole("resamples", resamples, 0), np.random.default_rng(whole("seed", seed, 0))
        if by is None:
            named = dict.fromkeys(name for term in rates.terms.values() for name in term._labelled)
            by = [name for name in named if name != "duration"]
        spells, z = self._spells.in_unit(rates.unit), mle.quantile(interval)
        step = None if step is None else positive("step", step)
        return classical.npmle(
            spells, self._flow, rates.unit, labels("by", by), step, z, count, rng
        )

    def _proportional(
        self, rates: Rates, step: float | None = None, interval: float = 0.95
    ) -> Estimate:
        spells, z = self._spells.in_unit(rates.unit), mle.quantile(interval)
        step = None if step is None else positive("step", step)
        return classical.proportional_hazards(spells, self._flow, rates, self.at or {}, step, z)

    def _mle(
        self, rates: Rates, at: dict[str, float] | None = None, interval: float = 0.95
    ) -> Estimate:
        z, design = mle.quantile(interval), bind(rates, {mle.ENTRY: self})
        # The data cannot place the starts within a band, so split bands would have no maximum.
        fine = self._likelihood
        likelihood = StaysLikelihood(
            fine.spells, design.grid, fine.profiles, self.durations, self.stayers, False
        )
        for doubt in self._doubts():
            warn(doubt)
        if fine.divided:
            warn(
                f"The starts in {self.table.name} are known only to a few wide intervals. `mle` "
                "takes them as even within each, so its intervals may be too narrow. Use `fit`."
            )
        problem, optimum = mle.maximise(
            design, likelihood, self.units().copies if self.weights else None
        )
        frame, *points = likelihood.curve_points()

        def total(point: np.ndarray) -> np.ndarray:
            return likelihood.cumulative(*problem.split(point), *points)

        se = optimum.error(optimum.differences(lambda x: np.log(np.maximum(total(x), 1e-300))))
        tables = {
            "rates": mle.rate_table(optimum, at, z),
            "survival": classical.survival_limits(frame, total(optimum.point), se, z),
            **mle.effect_tables(optimum, z),
            **mle.share_tables(optimum, likelihood.shares, z),
        }
        return Estimate("mle", tables, optimum.value)

    def estimators(self) -> Mapping[str, Callable[..., Estimate]]:
        return {"npmle": self._npmle, "proportional-hazards": self._proportional, "mle": self._mle}

    def __repr__(self) -> str:
        return f"Durations({self.table.summary()})"


def _tells(levels: np.ndarray, ended: np.ndarray) -> bool:
    return not set(levels[ended]) & set(levels[~ended]) and 0 < ended.mean() < 1


def _band_starts(given: Sequence[float] | None) -> list[float] | None:
    if given is None:
        return None
    starts = [
        positive("Each of durations", start) for start in as_list(given) if start not in (0, np.inf)
    ]
    if not starts or (np.diff(starts) <= 0).any():
        raise InputError(f"durations must be rising numbers, not {given!r}.")
    return [0.0, *starts]


def on_histories(histories: Histories) -> dict[str, Callable[..., Estimate]]:
    """The methods for stays, applied to those that are cut from some histories."""

    def estimate(
        method: str,
        rates: Rates,
        state: str | None = None,
        from_first: bool = False,
        censor: str | Sequence[str] = (),
        **options: Any,
    ) -> Estimate:
        if state is None:
            raise InputError(f'Method "{method}" needs the `state` whose stays it describes.')
        stays = histories.stays(state, rates.states, from_first=from_first, censor=censor)
        stays._flow = Flow("move", "moves", text(state), "any")
        return stays.estimators()[method](rates, **options)

    found: dict[str, Any] = {}
    for method, estimator in (
        ("npmle", Durations._npmle),
        ("proportional-hazards", Durations._proportional),
    ):
        # `classical` learns a method's options from its signature.
        found[method] = partial(estimate, method)
        cutting, rest = (list(signature(f).parameters.values()) for f in (found[method], estimator))
        found[method].__signature__ = Signature([*cutting[:-1], *rest[2:]])
    return found

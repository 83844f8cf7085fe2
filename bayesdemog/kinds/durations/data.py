"""The data kind for stays that are censored at both ends."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from inspect import Signature, signature
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.draws import one_draw
from bayesdemog._utils.prose import Prose
from bayesdemog._utils.spec import as_list, labels, plain, text, variable
from bayesdemog.errors import InputError, choice, flag, plural, positive
from bayesdemog.estimation.estimate import Estimate
from bayesdemog.kind import Definition, Divisions, Finding, RatesOf, Series, Units
from bayesdemog.kinds.durations import classical, wording
from bayesdemog.kinds.durations.checks import checked_bands, judge
from bayesdemog.kinds.durations.hazard import StaysLikelihood
from bayesdemog.kinds.durations.kernel import BANDS
from bayesdemog.kinds.durations.observation import StayLengths
from bayesdemog.kinds.durations.profiles import make_profiles
from bayesdemog.kinds.durations.simulate import simulate_stays
from bayesdemog.kinds.durations.spells import cut_stays, read_spells
from bayesdemog.kinds.histories.base import INSTANT, PersonKind, traits
from bayesdemog.kinds.histories.data import Histories
from bayesdemog.kinds.histories.survey import SurveyOptions
from bayesdemog.kinds.histories.times import to_calendar
from bayesdemog.rates.design import Design
from bayesdemog.rates.grid import Axes, Grid
from bayesdemog.rates.rates import Rates
from bayesdemog.states import Flow, States, flows_of
from bayesdemog.tables import roles
from bayesdemog.tables.read import TableLike, Values, read_tables
from bayesdemog.tables.table import BOUNDS, Table


class Durations(PersonKind[Flow, StaysLikelihood]):
    """Survival times that may be right-, interval- or doubly interval-censored.

    The start and the end of each stay are each known to lie in an interval, ``(lower, upper]``. The
    terms set the hazard of leaving: ``Smooth("duration")`` is a smooth baseline hazard, and
    ``Fixed(x="duration")`` is Gompertz's. The states must allow just one move. See
    ``docs/guide/durations.md``.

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
    entry
        For delayed entry (left truncation), a column that says when each stay came under
        observation, on the same time scale as its bounds. A stay that had ended by then would not
        be in the table.
    weights, strata, clusters, replicates, replicate_method
        A survey's weights and design, as for :class:`Histories`.
    columns, values, where
        Your own column headers, labels to recode, and a filter on the rows. See
        ``docs/reference/tables.md``.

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
    _reads, _effect_columns = ("count", "person", "stay", *BOUNDS), ("term",)
    _entry_advice = (
        "Each stay is taken as watched from its start, so if people came under observation later, "
        "the rates are too low. Then name that column in `entry`."
    )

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
        entry: str | None = None,
        strata: str | None = None,
        clusters: str | None = None,
        replicates: str | Sequence[str] | None = None,
        replicate_method: str | float | None = None,
    ) -> None:
        survey = SurveyOptions(weights, strata, clusters, replicates, replicate_method)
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
            if table._all_visits.counted:
                table.table.counts()
            if table.misclassification or table.outcome or table.length:
                raise InputError("Stays cannot be cut from misclassified states, or from counts.")
            given = zip(survey, table._survey_options, strict=True)
            survey = SurveyOptions._make(own or theirs for own, theirs in given)
            names, ends = labels("state", state), labels("censor", censor)
            table = cut_stays(
                table._all_visits, table.sets or {}, names, from_first, plain(through or {}), ends
            )
        named = [entry, *survey.columns]
        self.table = read_tables({"stays": table}, columns, where, values, named)["stays"]
        self.entry = (
            None if entry is None else choice("entry", text(entry), self.table.frame.columns)
        )
        self._set_survey(survey)
        self.stayers, self.reference, self.at = stayers, plain(reference), plain(at)
        self.durations = _band_starts(durations)
        # The table is read at once, so that a fault in it is found where it is given.
        self._spells = read_spells(self.table, self._survey_options, self.entry)

    def _check(self, states: States) -> Flow:
        """The one flow, that of leaving."""
        if len(flows_of(states)) != 1:
            raise InputError(
                f"Stays have one rate, that of leaving, but the states allow {len(states.pairs)} "
                'moves. Use bd.States(exits=["moved"]).'
            )
        return flows_of(states)[0]

    def _advice_on(self, table: Table, column: str) -> str | None:
        if roles.seems_outcome(table, column):
            return (
                "Every stay with an upper bound is taken to have ended. For one that had not, "
                "leave `end_upper` (or `upper`) empty."
            )
        advice = super()._advice_on(table, column)
        return advice or (self._entry_advice if roles.within_stays(table, column) else None)

    def _no_memory(self) -> str:
        return 'one stay cannot tell those apart. Give it Smooth("duration"), or `stayers`.'

    def _has_stayers(self) -> bool:
        return bool(self.stayers)

    def _in_brief(self, unit: str) -> str:
        return "lengths of stay, which may be censored"

    def _likelihood_in_words(self, name: str) -> Prose:
        return wording.likelihood(self, name)

    def describe(self) -> list[str]:
        spells = self._spells
        count, exact = spells.count, spells.bounds[2] == spells.bounds[3]
        lines = [
            f"{self.table.summary()}; {count.sum():,.10g} stays, {count @ spells.known:,.10g} "
            "with a known start",
            f"ends: {count @ exact:,.10g} exact, {count @ (spells.ended & ~exact):,.10g} in an "
            f"interval, {count @ ~spells.ended:,.10g} not reached",
        ]
        if self.entry:
            lines.append(f"came under observation after they began: {count @ spells.delayed:,.10g}")
        if spells.survey and spells.survey.clustered:
            lines.append(f"survey design: {spells.survey.description}")
        lines += self._describe_covariates(spells.covariates)
        if empty := len(self.table) - len(count):
            lines.append(f"left out, with a count or weight of zero: {plural(empty, 'row')}")
        if self.stayers and hasattr(self, "_bound"):
            chosen = self._bound.profiles.frame.iloc[-1].items()
            reference = ", ".join(f"{name} {text(value)}" for name, value in chosen)
            lines.append(f"movers and stayers; the reference is {reference or 'everybody'}")
        return lines

    def axes(self) -> Axes:
        return Axes({})

    def _divisions(self, unit: str) -> Divisions:
        """Stayers can be told from a falling hazard only if the movers' hazard is taken as flat."""
        spells = self._spells
        columns = traits(spells.table, spells.covariates, np.arange(len(spells.table)))
        varies = bool(self.durations) or not self.stayers
        return Divisions([*columns, *["duration"] * varies], people=True)

    def _bind(self, grid: Grid) -> StaysLikelihood:
        if self.durations and "duration" not in grid.labelled:
            raise InputError('`durations` needs a term that uses it, such as Smooth("duration").')
        spells = self._spells.in_unit(grid.unit)
        profiles = make_profiles(spells, grid, self.at or {}, self.reference or {})
        split = self.table.saved != 1  # a fit in the first format has a draw for each whole band
        return StaysLikelihood(spells, grid, profiles, self.durations, self.stayers, split)

    def _observation(self) -> StayLengths:
        return StayLengths(self._bound)

    def units(self) -> Units:
        """People, each of whom is dated by the earliest that a stay of theirs can have begun."""
        spells = self._spells
        copies = np.bincount(spells.person, spells.count) / np.bincount(spells.person)
        first = pd.Series(spells.bounds[0]).groupby(spells.person).min().to_numpy()
        return Units("person", copies, (to_calendar(first) if spells.dated else first) + INSTANT)

    def replicate(
        self, name: str, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
    ) -> Series:
        """The stays that end in each of a few bands of duration, and those that do not end."""
        likelihood, (edges, bands) = self._bound, checked_bands(self._bound.spells)

        def counted(data: Durations) -> np.ndarray:
            spells = data._spells.in_unit(likelihood.grid.unit)
            ended = np.histogram(spells.typical, edges, weights=spells.weight * spells.ended)[0]
            return np.append(ended, spells.weight @ ~spells.ended)

        def anew(rates: np.ndarray, logits: np.ndarray) -> np.ndarray:
            return counted(self.simulate(rates, rng, logits))

        frame = pd.DataFrame(
            {"statistic": "stays", "duration": [*bands, "not ended"], "observed": counted(self)}
        )
        return Series(frame, likelihood.each_draw(name, draws, rates, anew))

    def simulate(
        self, rates: np.ndarray, rng: np.random.Generator, logits: np.ndarray | None = None
    ) -> Self:
        """New stays, observed much as these were. By default, the logits are rough ones."""
        logits = self._bound.shares.start if logits is None else logits
        frame = simulate_stays(self._bound, rates, logits, rng)
        return self.from_spec(self.to_spec() | {"table": frame})

    def draw(
        self, name: str, rates: np.ndarray, rng: np.random.Generator
    ) -> tuple[Self, xr.Dataset]:
        """Each stay keeps its start interval, so the density of starts is not drawn anew."""
        likelihood, truth = self._bound, xr.Dataset()
        logits = likelihood.shares.start.copy()
        if self.stayers:
            logits[-1] = rng.normal(likelihood.shares.mean[-1], likelihood.shares.sd[-1])
            coords = {variable(name, "probability"): likelihood.shares.names[-1:]}
            truth[variable(name, "logit")] = one_draw(logits[-1:], coords)
        simulated = self.simulate(rates, rng, logits)
        # The prior is over these bands and at this reference, which new data must not choose.
        if likelihood.form == BANDS and len(likelihood.breaks) > 1:
            simulated = simulated._with(durations=likelihood.breaks.tolist())
        if self.stayers:
            simulated = simulated._with(
                reference=plain(likelihood.profiles.frame.iloc[-1].to_dict()) or None
            )
        return simulated, truth

    def _survival(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> Series:
        likelihood = self._bound
        frame, *points = likelihood.curve_points()
        total = likelihood.each_draw(
            name, posterior, rates, lambda *draw: likelihood.cumulative(*draw, *points)
        )
        return Series(frame, np.exp(-total))

    def _moves(
        self,
        name: str,
        draws: xr.Dataset,
        design: Design,
        definition: Definition,
        rng: np.random.Generator,
    ) -> Series:
        """Each stay that has ended made one, whenever that was, so their number is known."""
        if any(definition):
            raise InputError("durations say nothing of what happens once a stay has ended.")
        spells, flow = self._spells, self._checked
        ended = spells.weight @ spells.ended * spells.count.sum() / spells.weight.sum()
        ends = pd.DataFrame({"origin": [flow.origin], "destination": [flow.destination]})
        return Series(ends, np.full((draws.sizes["chain"], draws.sizes["draw"], 1), ended))

    def tables(self) -> Mapping[str, Callable[[str, xr.Dataset, RatesOf], Series]]:
        return {"survival": self._survival, **super().tables()}

    def findings(
        self, name: str, groups: Mapping[str, xr.Dataset], rates: RatesOf
    ) -> list[Finding]:
        return judge(self._bound, name, groups["posterior"], rates)

    def estimators(self) -> Mapping[str, Callable[..., Estimate]]:
        spells, flow = self._spells, self._checked
        return {
            "npmle": partial(classical.npmle, spells, flow),
            "proportional-hazards": partial(
                classical.proportional_hazards, spells, flow, self.at or {}
            ),
            "mle": partial(classical.maximum_likelihood, self),
        }

    @staticmethod
    def _estimators_for_visits(histories: Histories) -> dict[str, Callable[..., Estimate]]:
        """The methods that need no model of the hazard, for stays that they cut from visits."""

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
            leaving = Flow("move", "moves", text(state), "any")
            return stays._with(_checked=leaving).estimators()[method](rates, **options)

        estimators: dict[str, Any] = {}
        for method, function in (
            ("npmle", classical.npmle),
            ("proportional-hazards", classical.proportional_hazards),
        ):
            # `bd.classical` learns a method's options from its signature.
            estimators[method] = partial(estimate, method)
            *cutting, _ = signature(estimators[method]).parameters.values()
            options = [
                p for p in signature(function).parameters.values() if p.default is not p.empty
            ]
            estimators[method].__signature__ = Signature([*cutting, *options])
        return estimators


def _band_starts(durations: Sequence[float] | None) -> list[float] | None:
    """The option ``durations``, checked, with a first band that starts at zero."""
    if durations is None:
        return None
    starts = [
        positive("Each of durations", start)
        for start in as_list(durations)
        if start not in (0, np.inf)
    ]
    if not starts or (np.diff(starts) <= 0).any():
        raise InputError(f"durations must be rising numbers, not {durations!r}.")
    return [0.0, *starts]

"""Which rates and slopes only the prior holds.

The unpenalised coefficients, each in its own prior's standard deviations, are independent standard
normals. Let d be the unit direction among them along which a quantity varies in the posterior,
and t the draws' position on it. Where the likelihood is flat along d, t keeps the variance of one.
Where it only levels off, as when its peak is at zero or infinity, t keeps a standard normal's tail.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import erfcx, ndtr

from bayesdemog._utils.draws import thinned
from bayesdemog._utils.spec import SEPARATOR
from bayesdemog._utils.summary import batches
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.errors import listing, plural
from bayesdemog.kind import UNCHECKED, AccountHooks, Finding
from bayesdemog.posterior.reported_rates import ReportedRates
from bayesdemog.posterior.sample import PosteriorSample
from bayesdemog.rates import priors
from bayesdemog.rates.design import Design
from bayesdemog.rates.innovations import Innovations
from bayesdemog.rates.layout import applies
from bayesdemog.rates.predictor import Predictor, effect_draws
from bayesdemog.rates.reported import FLOW, nestings, observed_cells
from bayesdemog.rates.subspaces import Effect
from bayesdemog.rates.terms import Attraction, Fixed
from bayesdemog.tables.table import describe_cell, group_codes

# Variance ratios above which a rate is mostly, or partly, its prior.
UNINFORMED, WEAK = 0.5, 0.15
WIDE = 0.5  # the sd of a log rate below which nothing is sought: an interval of a factor of 7
EXPLAINED = 0.8  # the least correlation between a quantity and t
# This share of the draws is a tail. It is the prior's if it is this long, relative to a normal's.
TAIL, PRIORS_TAIL = 0.15, 0.75
LEAST_DRAWS, DRAWS = 100, 2000
# A likelihood that levels off at this share of its height in the bulk has no peak to speak of.
PLATEAU = 0.8
HELD, FLAT, NO_FLOOR, NO_CEILING, OPEN_TAIL = range(5)
_LIMITS = {NO_FLOOR: ("an upper", "lower"), NO_CEILING: ("a lower", "upper")}


class PriorReliance(NamedTuple):
    """For each quantity, what the likelihood does, and which terms move with it."""

    status: np.ndarray
    terms: np.ndarray  # over (quantity, term)


class Coefficients:
    """Draws of the unpenalised coefficients in units of their prior sd, by (draw, coefficient)."""

    def __init__(self, model: BoundModel, draws: xr.Dataset) -> None:
        shared = model.design.active(None)
        biases = [effect for effect in model.design.effects.values() if effect not in shared]
        for name, entry in model.entries.items():
            for coverage in entry._biases(name) if isinstance(entry, AccountHooks) else ():
                biases += coverage.effects.values()
        # A stated bias and an attraction's deviations are meant to rest on their priors.
        effects = [effect for effect in shared if not isinstance(effect.layout.term, Attraction)]
        effects += [effect for effect in biases if not effect.layout.term._sd]
        self.is_bias = np.array([effect in biases for effect in effects], dtype=bool)
        factors = [(k, factor) for k, effect in enumerate(effects) for factor in effect.factors]
        parts = [(k, part) for k, factor in factors for part in _whitened(factor, draws)]
        size = draws.sizes["chain"] * draws.sizes["draw"]
        values = np.hstack([np.empty((size, 0)), *(part for _, part in parts)])
        term_of = np.repeat([k for k, _ in parts], [part.shape[1] for _, part in parts])
        loose = values.var(axis=0) > 1e-4
        self.names = np.array([effect.layout.name.replace(SEPARATOR, " ") for effect in effects])
        self._values, self._term = values[:, loose], term_of[loose, None] == range(len(effects))

    def held(self, count: int) -> PriorReliance:
        """The result for so many quantities that the data hold."""
        return PriorReliance(np.full(count, HELD), np.zeros((count, len(self.names)), dtype=bool))

    def reliance(self, quantities: np.ndarray, wide: float = WIDE) -> PriorReliance:
        """``quantities`` is over (draw, quantity)."""
        status, terms = self.held(quantities.shape[1])
        chosen = np.flatnonzero(quantities.std(axis=0) > wide)
        standard = _standard(quantities[:, chosen])
        direction = self._values.T @ standard / len(standard)
        # What is only sampling noise would add up over many coefficients.
        direction *= np.abs(direction) > 0.1 * self._values.std(axis=0)[:, None]
        direction /= np.linalg.norm(direction, axis=0) + 1e-300
        t = self._values @ direction
        below, above = _has_priors_tail(-t), _has_priors_tail(t)
        cases = {
            FLAT: t.var(axis=0) > UNINFORMED,
            NO_FLOOR: below & (_plateau(-t) > PLATEAU),
            NO_CEILING: above & (_plateau(t) > PLATEAU),
            OPEN_TAIL: below | above,
        }
        explained = (_standard(t) * standard).mean(axis=0) > EXPLAINED
        status[chosen] = np.select([*cases.values()], [*cases], HELD) * explained
        terms[chosen] = direction.T**2 @ self._term > 0.05
        return PriorReliance(status, terms)


def _whitened(effect: Effect, draws: xr.Dataset) -> Iterator[np.ndarray]:
    """A term's subspaces are orthogonal, so each one's coefficients are found by projection.

    A fixed term of another family gives the normal scores of its innovations in their place.
    """
    layout = effect.layout
    if not (effect.is_normal or effect.learnt):
        innovations = Innovations(effect)
        values = innovations.draws(draws).reshape(-1, layout.size)
        yield innovations.distribution.normal_scores(values)
        return
    for subspace in (subspace for subspace in effect.subspaces if subspace.sd is not None):
        squares, parts = subspace.expand(np.ones(effect.mean.shape), power=2, transpose=True), []
        values = effect_draws(draws, layout)
        for chain, batch in product(values, list(batches(values.shape[1], layout.size))):
            centred = chain[batch].reshape(-1, *effect.mean.shape) * layout.spread - effect.mean
            parts.append(subspace.expand(centred, transpose=True) / squares / subspace.sd)
        yield np.concatenate(parts).reshape(-1, squares.size)


def _standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300)


def _has_priors_tail(t: np.ndarray) -> np.ndarray:
    """Compare the mean excess over a high quantile with a standard normal's over that point."""
    edge = np.quantile(t, 1 - TAIL, axis=0)
    excess = (t - edge).clip(0).mean(axis=0) / TAIL
    return excess > PRIORS_TAIL * (np.sqrt(2 / np.pi) / erfcx(edge / np.sqrt(2)) - edge)


def _plateau(t: np.ndarray) -> np.ndarray:
    """The likelihood in the upper tail over that in the bulk: posterior over prior mass in each."""
    low, high, edge = ndtr(-np.quantile(t, [0.2, 0.7, 1 - TAIL], axis=0))
    return TAIL / 0.5 * (low - high) / (edge + 1e-300)


def identification(sample: PosteriorSample) -> list[Finding]:
    """The findings on rates and slopes that the data leave to the prior."""
    design, rates = sample.model.design, sample.reported
    cells = np.arange(len(rates.flow))
    if sample.has_account:
        cells = cells[_possible(design, rates.frame, rates.flow)]
    # Bounds clear most cells, so that only the others' draws are worked out.
    ratio, doubtful = np.zeros(len(cells)), rates.most_variance_ratio()[cells] >= WEAK
    ratio[doubtful] = rates.variance_ratio(cells[doubtful])
    findings, named, name = [], ratio > UNINFORMED, partial(_rates, rates, cells)
    own = sample.has_account or bool(design.dispersions)  # whose rates have no ratio
    see = f"See `variance_ratio`{' in `rates(expected=True)`' * own}."
    if named.any():
        text = f"The data say little about {name(named)}: these are mostly the prior."
        findings.append(Finding("identification", False, f"{text} {see}"))
    draws = thinned(sample.posterior, DRAWS)
    size = draws.sizes["chain"] * draws.sizes["draw"]
    if size < LEAST_DRAWS:
        text = f"{UNCHECKED}what only the prior holds cannot be told from {plural(size, 'draw')}."
        findings.append(Finding("identification", True, text))
    else:
        coefficients, matrix = Coefficients(sample.model, draws), rates.matrix
        reliance, predictor = coefficients.held(len(cells)), Predictor(matrix, draws)
        wide = np.flatnonzero(((matrix.most_sd(draws) > WIDE) & ~matrix.is_net)[cells] & ~named)
        for rows in (wide[batch] for batch in batches(len(wide), size)):
            found = coefficients.reliance(predictor(cells[rows]).reshape(size, -1))
            reliance.status[rows], reliance.terms[rows] = found
        findings += _loose_rates(name, reliance, coefficients)
        findings += _loose_terms(
            design, rates.frame.iloc[cells], rates.flow[cells], draws, coefficients
        )
        named = named | (reliance.status != HELD)
    if (weak := (ratio >= WEAK) & ~named).any():
        text = f"The prior has a say in {name(weak)}. {see}"
        findings.append(Finding("identification", True, text))
    return findings


def _possible(design: Design, frame: pd.DataFrame, flow: np.ndarray) -> np.ndarray:
    """An account asks for the rate of every cell that can hold anyone."""
    if not design.cells:
        return np.ones(len(flow), dtype=bool)
    seen, count = observed_cells(list(design.cells.values())), len(flow)
    flows = np.concatenate([flow, seen[FLOW]])
    keys = {FLOW: flows}
    for name in (name for name in frame if name not in design.grid.numeric):
        asked = seen[name].astype(object).fillna("") if name in seen else np.full(len(seen), "")
        labels = np.concatenate([frame[name], asked], dtype=object)
        # A column counts only for the flows whose rates go by it.
        used = np.bincount(flow[labels[:count] != ""], minlength=len(design.flows)) > 0
        keys[name] = np.where(used[flows], pd.factorize(labels)[0], -1)
    cell = group_codes(pd.DataFrame(keys))
    return np.isin(cell[:count], cell[count:]) | ~np.isin(flow, flows[count:])


def _rates(rates: ReportedRates, cells: np.ndarray, rows: np.ndarray) -> str:
    """How many of these cells are in ``rows``, their moves, and the cell of the first."""
    chosen = rates.labels(cells[rows])
    origin = chosen["origin"].where(chosen["origin"] != "", chosen["component"])
    moves = listing((origin + " → " + chosen["destination"]).unique())
    first = chosen.iloc[0].iloc[3:-1]
    cell = f", {'such as ' * (len(chosen) > 1)}{describe_cell(first)}"
    cell *= bool(first.astype(str).any())
    which = f"{len(chosen):,} of {len(cells):,} rates" if len(cells) > 1 else "the rate"
    return f"{which} ({moves}{cell})"


def _loose_rates(
    name: Callable[[np.ndarray], str], reliance: PriorReliance, coefficients: Coefficients
) -> Iterator[Finding]:
    """A finding for each way in which the likelihood fails to hold some rates."""
    if (rows := reliance.status == FLAT).any():
        moving = reliance.terms[rows].any(axis=0)
        terms, biased = coefficients.names[moving], coefficients.is_bias[moving].any()
        advice = (
            "State the `sd` of the bias or coverage, or add data that have none."
            if biased
            else "Drop a term, use a Pooled one, or add data."
        )
        text = (
            f"Only the prior holds {name(rows)}: the data fit as well when the effects "
            f"of {listing(terms)} change together. {advice}"
        )
        yield Finding("identification", False, text)
    for status, (limit, other) in _LIMITS.items():
        if (rows := reliance.status == status).any():
            cause, advice = (
                ("no such event is seen", "Drop the move, join levels, or use a Pooled term.")
                if status == NO_FLOOR
                else ("people move many times between observations", "It needs shorter gaps.")
            )
            text = (
                f"The data give only {limit} limit for {name(rows)}, as when {cause}. "
                f"The median and the {other} limit come from the prior. {advice}"
            )
            yield Finding("identification", False, text)
    if (rows := reliance.status == OPEN_TAIL).any():
        text = (
            f"The data cannot rule out zero, or infinity, for {name(rows)}. That end of "
            "the interval comes from the prior."
        )
        yield Finding("identification", True, text)


def _loose_terms(
    design: Design,
    frame: pd.DataFrame,
    flow: np.ndarray,
    draws: xr.Dataset,
    coefficients: Coefficients,
) -> Iterator[Finding]:
    """Slopes, and the effects of nested classifications, can trade and leave every rate alone."""
    pairs = nestings(frame, [*design.grid.labelled, *design.grid.breaks])
    nested = {name for pair in pairs for name in pair}
    size = draws.sizes["chain"] * draws.sizes["draw"]
    flat: dict[str, None] = {}

    def overlap(*names: str) -> bool:
        layouts = [design.effects[name].layout for name in names if name in design.effects]
        if any(column not in frame for each in layouts for column in each.term.where or ()):
            return True
        return bool(np.all([applies(k.term, k.copy, frame, flow) for k in layouts], axis=0).any())

    for name, effect in design.effects.items():
        layout, term = effect.layout, effect.layout.term
        if not isinstance(term, Fixed) or term.source:
            continue
        if not (term._slope or term.where or nested & set(term.by)):
            continue
        values = draws[name].values.reshape(size, -1) * layout.spread
        wide = priors.fixed_sd(layout, design.flows) * WIDE / priors.LOG_SD
        status, terms = coefficients.reliance(values, wide)
        # Terms that share no rate cannot trade, though their draws may be correlated by chance.
        others = coefficients.names[terms[status == FLAT].any(axis=0)]
        moving = dict.fromkeys([name, *filter(partial(overlap, name), others)])
        if (status == FLAT).any() and term._sd and len(moving) == 1:
            text = f'"{name}" is what its stated prior makes it: the data say little about it.'
            yield Finding("identification", True, text)
        elif (status == FLAT).any():
            flat |= moving
        if term._slope and np.isin(status, [*_LIMITS]).any():
            text = (
                f'The data limit the slope of "{name}" on one side only, as when all the events '
                f'lie at one end of "{term._slope}". Its size comes from the prior.'
            )
            yield Finding(
                "identification",
                bool(term._sd),
                text + " State its `sd`." * (not term._sd),
            )
    if len(flat) == 1:
        text = f"The data say little about {listing(flat)}: its effects are mostly the prior."
        yield Finding("identification", False, text)
    elif flat:
        text = (
            f"The data cannot tell the effects of {listing(flat)} apart, because their columns are "
            "collinear or nested. Only the prior divides them. Drop one, or give areas a Pooled "
            "term in place of a Fixed one."
        )
        yield Finding("identification", False, text)

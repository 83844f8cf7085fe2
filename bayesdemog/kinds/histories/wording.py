"""The likelihood of people's visits, in the words of a methods section."""

from typing import TYPE_CHECKING

import numpy as np

from bayesdemog._utils.prose import Equation, Prose, joined, quoted, sentences
from bayesdemog._utils.spec import text
from bayesdemog.kinds.histories.recording import LOG_SD_SD, MEAN_SD, SLOPE_SD, USUAL_SD, Outcome
from bayesdemog.kinds.histories.records import ERROR_MEAN, ERROR_SD, INITIAL_SD
from bayesdemog.rates.grid import AXES
from bayesdemog.states import flows_of, roles_of

if TYPE_CHECKING:
    from bayesdemog.kinds.histories.data import Histories


def in_brief(entry: "Histories") -> str:
    """What the data are, for the summary."""
    checked, visits = entry._checked, entry._checked.visits
    if visits.counted:
        return "counts of people by their states at the start and the end of a period"
    people = f"{checked.counts.sum():,.0f} people"
    exact = not entry.timing and all(to in entry.exact for _, to in checked.states.pairs)
    if exact or visits.complete[~visits.first].all():
        return f"the exactly dated event histories of {people}"
    if entry.timing:
        return f"panel observations of {people}"
    roles = zip(flows_of(checked.states), roles_of(checked.states), strict=True)
    deaths = {flow.destination for flow, role in roles if role == "death"}
    dated = "deaths" if deaths == {*entry.exact} else f"transitions to {quoted(entry.exact)}"
    with_dates = f", with exact dates for {dated}" * bool(entry.exact)
    return f"interval-censored panel observations of {people}{with_dates}"


def likelihood(entry: "Histories", name: str) -> Prose:
    visits, counts = entry._checked.visits, entry._checked.counts
    recording = entry._checked.records.recording
    what = f"{counts[visits.person].sum():,.0f} records of the states of {counts.sum():,.0f} people"
    what = "counts of people by their states at a series of visits" if visits.counted else what
    if entry.length:
        what = f"counts of people by their states before and after a time of {text(entry.length)}"
    opening = (
        f'The data "{name}" are {what}. They follow a continuous-time Markov model, which allows '
        "for any number of unobserved moves between two observations (Kalbfleisch and Lawless "
        "1985; Jackson 2011). A person in state i who is in state j a time d later contributes"
    )
    observed = sentences(
        _time_scale(entry),
        entry.exact
        and f"Entries to {quoted(entry.exact)} are exactly dated, and contribute the rate of entry "
        "summed over the states in which the person could have been just before.",
        entry.complete and "Every move is recorded with its date, so none is unobserved.",
        entry.timing and f'The column "{entry.timing}" says how each interval was observed.',
        entry.sets
        and f"A record of {quoted(entry.sets)} stands for several states, over which the "
        "likelihood is summed.",
        not (entry.length or entry._checked.records.indirect or entry.since is not None)
        and "initial" not in recording.shares.shown
        and "The likelihood is conditional on each person's first record, which allows for delayed "
        "entry.",
        "People are independent, and the dates of observation are assumed not to depend on "
        "unobserved moves.",
    )
    shifts = [each.column for each in recording.covariates["outcome"]]
    hidden = sentences(
        entry.misclassification and _misclassification(entry),
        recording.outcome and _outcome(recording.outcome),
        shifts and f"Its mean is shifted by {quoted(shifts)}.",
        "initial" in recording.shares.shown and _first_state(entry),
        entry.initial_by and f"The first state depends on {quoted(entry.initial_by)}.",
        any(recording.covariates.values())
        and f"Each coefficient of those covariates has the prior Normal(0, {SLOPE_SD:g}), for a "
        "category against the first, for 1 against 0, or for one standard deviation of any other "
        "number.",
        shifts and "For the measurement, those coefficients are in units of s.",
    )
    return [opening, Equation(r"P_{ij}(d) = \left[\exp(Qd)\right]_{ij}."), observed, hidden]


def _time_scale(entry: "Histories") -> str:
    """An axis with breaks cuts the intervals. One without is held, as any covariate is."""
    visits, grid = entry._checked.visits, entry._bound.grid
    axes = [axis for axis in AXES if axis in visits.table]
    cut = [axis for axis in axes if len(grid.breaks.get(axis, ())) > 2]
    held = [axis for axis in axes if axis in grid.numeric]
    by_age = "time" not in axes or (cut == ["age"] and not held)
    return sentences(
        by_age and not visits.counted and "Age is the time scale.",
        cut
        and f"An interval is cut wherever the rates change with {' or '.join(cut)}, and the "
        "matrices for its pieces are multiplied.",
        *(
            f"Within each interval between observations, {axis} was held at its value at the start."
            for axis in held
        ),
    )


def _outcome(outcome: Outcome) -> str:
    return (
        f'The measurement "{outcome.column}" is normal, with a mean and a standard deviation for '
        f"each true living state. With the scale s = {outcome.spread:.4g}, each mean has the prior "
        f"Normal({outcome.centre:.4g}, {MEAN_SD:g}s), and each standard deviation the prior "
        f"LogNormal(log {USUAL_SD:g}s, {LOG_SD_SD:g})."
    )


def _first_state(entry: "Histories") -> str:
    order, shares = entry._checked.states.order, entry._checked.records.shares
    when = "the first record" if entry.since is None else f"age {text(entry.since)}"
    if (shares.free[:, 0] == len(order)).any():
        return (
            f"The probabilities of the true states at {when} were estimated. The log odds of each "
            f'against "{order[shares.base[-1].argmax()]}" have the prior Normal(0, {INITIAL_SD:g}).'
        )
    known = [f'{p:.4g} for "{k}"' for k, p in zip(order, shares.base[-1], strict=True) if p]
    return f"The probability of the true state at {when} is taken to be {joined(known)}."


def _misclassification(entry: "Histories") -> str:
    order, shares = entry._checked.states.order, entry._checked.records.shares
    known = [
        f'{text(float(shares.base[i, j]))} that "{order[i]}" is recorded as "{order[j]}"'
        for i, j in np.argwhere(shares.base[: len(order)] > 0)
        if i != j
    ]
    free = [order[i] for i in np.unique(shares.free[:, 0]) if i < len(order)]
    return sentences(
        "States may be recorded wrongly, which makes this a hidden Markov model (Jackson et al. "
        "2003).",
        known and f"The probability is taken as known to be {joined(known)}.",
        free
        and f"The probabilities of errors in recording {quoted(free)} were estimated. The log odds "
        f"of each against a correct record have the prior Normal({ERROR_MEAN:g}, {ERROR_SD:g}).",
        entry.misclassification_by and f"They depend on {quoted(entry.misclassification_by)}.",
    )

"""The likelihood of people's visits, in the words of a methods section."""

from typing import TYPE_CHECKING

import numpy as np

from bayesdemog._utils.prose import Equation, Prose, joined, quoted, sentences
from bayesdemog._utils.spec import text
from bayesdemog.kinds.histories.records import ERROR_MEAN, ERROR_SD

if TYPE_CHECKING:
    from bayesdemog.kinds.histories.data import Histories


def likelihood(entry: "Histories", name: str) -> Prose:
    visits = entry._checked.visits
    what = f"{len(visits.state):,} records of the states of {visits.first.sum():,} people"
    what = "counts of people by their states at a series of visits" if visits.counted else what
    if entry.length:
        what = f"counts of people by their states before and after a time of {text(entry.length)}"
    opening = (
        f'The data "{name}" are {what}. They follow a continuous-time Markov model, which allows '
        "for any number of unobserved moves between two observations (Kalbfleisch and Lawless "
        "1985; Jackson 2011). A person in state i who is in state j a time d later contributes"
    )
    observed = sentences(
        "Where the rates change with age or time, the matrices for the pieces of the interval are "
        "multiplied.",
        entry.exact
        and f"Entries to {quoted(entry.exact)} are exactly dated, and contribute the rate of entry "
        "summed over the states in which the person could have been just before.",
        entry.complete and "Every move is recorded with its date, so none is unobserved.",
        entry.timing and f'The column "{entry.timing}" says how each interval was observed.',
        entry.sets
        and f"A record of {quoted(entry.sets)} stands for several states, over which the "
        "likelihood is summed.",
        not (entry.length or entry._checked.records.indirect or entry.since is not None)
        and "The likelihood is conditional on each person's first record, which allows for delayed "
        "entry.",
        "People are independent, and the dates of observation are assumed not to depend on "
        "unobserved moves.",
    )
    hidden = sentences(
        entry.misclassification and _misclassification(entry),
        entry.outcome
        and f'The measurement "{entry.outcome}" is normal, with a mean and a standard deviation '
        "for each true state.",
        entry.initial_by and f"The first state depends on {quoted(entry.initial_by)}.",
    )
    return [opening, Equation(r"P_{ij}(d) = \left[\exp(Qd)\right]_{ij}."), observed, hidden]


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

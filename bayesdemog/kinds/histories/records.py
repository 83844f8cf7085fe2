"""What each visit says about the true state: sets, misclassification and the first state.

A *record* is a distinct thing that a visit can say: a label, which is a state or a set of states,
whether it may be wrong, and any outcome and covariates. The likelihood needs its probability in
each true state i, which is the emission probability of a hidden Markov model (Jackson and others
2003):

    e(i) = 1 if the label covers i, and 0 otherwise         for a record that cannot be wrong,
    e(i) = Σ E[i, j], over the j that the label covers      for one that can.

E[i, j] is the chance that the true state i is recorded as j. If any first state is in doubt, or
the user gives ``initial``, each first visit's e(i) is also multiplied by the chance of starting in
i. This module finds the records, and ``emissions.py`` works out e at each draw.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import labels
from bayesdemog.errors import InputError, number, suggest
from bayesdemog.kinds.histories.covariates import Covariate, covariates_of
from bayesdemog.kinds.histories.emissions import Emissions
from bayesdemog.kinds.histories.outcomes import describe_outcome, read_outcomes
from bayesdemog.kinds.histories.recording import Recording
from bayesdemog.kinds.histories.routes import adjacency, reachable
from bayesdemog.kinds.histories.shares import Shares
from bayesdemog.kinds.histories.steps import joint_codes
from bayesdemog.kinds.histories.visits import UNSTATED, Visits
from bayesdemog.states import States, edges_of
from bayesdemog.tables.table import first_rows

if TYPE_CHECKING:
    from bayesdemog.kinds.histories.data import Histories

# Log odds against a right record: a median of 5%, and 95% of the prior from 0.3% to 49%.
ERROR_MEAN, ERROR_SD = -3.0, 1.5
INITIAL_SD = 3.0


# The options of `Histories` with these names.
Misclassification = Mapping[str, str | Sequence[str] | Mapping[str, float]] | bool | None
Initial = str | Mapping[str, float] | None


@dataclass(frozen=True, eq=False)
class Records:
    """The distinct records, which one each visit has, and the moves between the true states.

    Record i, for each state i, says that the true state is certainly i. So a known state is also
    the number of a record. The next one is that of everybody at the age ``since``.
    """

    recording: Recording
    emissions: Emissions  # what each record says
    # For each visit.
    code: np.ndarray  # its record
    known: np.ndarray  # its true state, or -1 if the record leaves that in doubt
    # For each move.
    origin: np.ndarray
    destination: np.ndarray
    unseen: np.ndarray  # it can happen within a gap: all can, but those into a living `exact` state

    @property
    def shares(self) -> Shares:
        return self.recording.shares

    @property
    def members(self) -> np.ndarray:
        """Over (record, state): 1 for the states that its label covers."""
        return self.emissions.members

    @property
    def misclassified(self) -> bool:
        return bool(self.emissions.noisy.any())

    @property
    def indirect(self) -> bool:
        """Whether a record is only evidence of the true state."""
        return self.misclassified or self.recording.outcome is not None

    @property
    def covered(self) -> np.ndarray:
        """Over (visit, state), whether the visit's label covers the state."""
        return (self.members > 0)[self.code]


def _places(
    key: str, names: str | Sequence[str], known: Sequence[str], what: str = "a state"
) -> list[int]:
    """Where each name is among the ``known``. ``key`` is the option that gave the names."""
    for name in labels(key, names):
        if name not in known:
            raise InputError(f'{key}: "{name}" is not {what}. {suggest(name, known)}')
    return [known.index(name) for name in labels(key, names)]


def _probabilities(key: str, chances: Mapping[str, float], states: States) -> np.ndarray:
    """A row over the states, from the probabilities that an option gives to some."""
    row = np.zeros(len(states.order))
    places = _places(key, list(chances), states.names, "a living state")
    row[places] = [number(f"A probability in {key}", value) for value in chances.values()]
    if row.min() < 0 or row.sum() > 1 + 1e-6:
        raise InputError(f"{key}: probabilities cannot be negative, or add up to more than 1.")
    return row


def _errors(
    states: States, mistakes: Misclassification
) -> tuple[np.ndarray, list[tuple[int, int]], np.ndarray]:
    """The misclassification matrix's known part, its free entries, and where it is not zero."""
    base, free = np.eye(len(states.order)), []
    if mistakes is True:
        mistakes = {
            name: [other for other in states.names if other != name] for name in states.names
        }
    for name, wrong in (mistakes or {}).items():
        (true,) = _places("misclassification", name, states.names, "a living state")
        key = f'misclassification of "{name}"'
        places = _places(key, list(wrong) if isinstance(wrong, Mapping) else wrong, states.names)
        if true in places:
            raise InputError(f"{key} must list only the other states that it is mistaken for.")
        if isinstance(wrong, Mapping):
            row = _probabilities(key, wrong, states)
            base[true] = row + base[true] * max(1 - row.sum(), 0)
        else:
            free += [(true, place) for place in places]
    recordable = base > 0
    recordable[tuple(np.array(free, dtype=int).reshape(-1, 2).T)] = True
    return base, free, recordable


def _read_labels(
    visits: Visits, states: States, sets: Mapping[str, Sequence[str]]
) -> tuple[np.ndarray, np.ndarray]:
    """What each label covers, over (label, state), and each visit's label.

    The labels are the states, and then the sets.
    """
    order, size = states.order, len(states.order)
    covers = np.eye(size + len(sets), size)
    for k, (name, members) in enumerate(sets.items()):
        if name in order:
            raise InputError(f'sets: "{name}" is already a state. Give the set another name.')
        covers[size + k, _places(f'set "{name}"', members, order)] = 1
    names = [*order, *sets]
    label = pd.Index(names).get_indexer(visits.state)
    if (unknown := np.flatnonzero(label < 0)).size:
        name = visits.state[unknown[0]]
        visits.refuse(unknown, f'is in "{name}", which is not a state. {suggest(name, names)}')
    vague = (label >= size) & (visits.complete | np.roll(visits.complete, -1))
    visits.refuse(np.flatnonzero(vague), "has a set of states at one end of a complete spell.")
    return covers, label


def make_records(
    visits: Visits, states: States, data: "Histories", like: Recording | None = None
) -> Records:
    """Find each visit's record, and refuse any history that no run of moves explains.

    New people's records are read as those of a fit were, whose unknowns are ``like``.
    """
    order, size, living = states.order, len(states.order), len(states.names)
    origin, destination = np.array(edges_of(states), dtype=np.int64)
    unseen = ~np.isin(destination, [k for k in _places("exact", data.exact, order) if k < living])

    sets = {**(data.sets or {}), **({UNSTATED: states.names} if data.outcome else {})}
    covers, label = _read_labels(visits, states, sets)
    gone = covers[:, :living].sum(axis=1)[label] == 0
    if (late := np.flatnonzero(np.roll(gone, 1) & ~visits.first)).size:
        cause = f'has a visit after "{visits.state[late[0] - 1]}", which nobody leaves.'
        visits.refuse(late, f"{cause} Remove the later row, or correct the times.", pair=True)

    # Over (visit, state): the true states that could have given each record.
    base, free, recordable = _errors(states, data.misclassification)
    noisy = ~visits.certain & ~gone & bool((recordable != np.eye(size)).any())
    possible = np.where(noisy[:, None], (covers @ recordable.T > 0)[label], (covers > 0)[label])
    outcomes = read_outcomes(visits, data.outcome, gone)

    # While every first state is known, the likelihood is conditional on it.
    in_doubt, initial = visits.first & (possible.sum(axis=1) > 1), data.initial
    if data.since is not None:
        initial = states.names[0] if initial is None else initial
    has_initial = initial is not None or in_doubt.any()
    if like is None:
        seen = np.bincount(label[visits.first], minlength=len(covers)) @ covers + 0.5
        first_row, first_free = _initial(states, initial, possible[visits.first], seen, has_initial)
        shares = _shares(states, base, free, first_row, first_free, seen)
        shown = {"misclassification": noisy.any(), "initial": has_initial}
        shares = replace(shares, shown={k: v for k, v in shares.shown.items() if shown[k]})
    else:
        shares, has_initial = like.shares, "initial" in like.shares.shown
        cause = "starts in a state that is in doubt, as nobody in the fit did. Give the state."
        visits.refuse(np.flatnonzero(in_doubt & (not has_initial)), cause)

    direct, allowed = adjacency(states), shares.probabilities(shares.start)[-1] > 0
    if has_initial:
        possible[visits.first] &= allowed if data.since is None else allowed @ reachable(direct)
    cause = "starts in a state that `initial` and the misclassification rule out."
    visits.refuse(np.flatnonzero(visits.first & ~possible.any(axis=1)), cause)
    _refuse_impossible(visits, possible, direct, reachable(adjacency(states, unseen)))

    opens = visits.first & has_initial & (data.since is None)
    used = {"misclassification": noisy, "initial": opens, "outcome": ~np.isnan(outcomes)}
    if like is None:
        outcome = describe_outcome(visits, states, data, outcomes, possible)
        like = Recording(shares, outcome, _covariates(visits, data, shares, used))
    regressors = [np.zeros((len(visits), 0))]
    for part, covariates in like.covariates.items():
        for each in covariates:
            regressors.append(np.zeros((len(visits), len(each.names))))
            regressors[-1][used[part]] = each.at_visits(visits, np.flatnonzero(used[part]))

    # The certain states come first, then the record for `since`, and then the visits'.
    covers = np.vstack([covers, np.arange(size) < living])
    fixed = size + 1
    label = np.concatenate([np.arange(size), [len(covers) - 1], label])
    noisy, opens = np.pad(noisy, (fixed, 0)), np.concatenate([np.arange(fixed) == size, opens])
    outcomes = np.pad(outcomes, (fixed, 0), constant_values=np.nan)
    matrix = np.pad(np.hstack(regressors), ((fixed, 0), (0, 0)))
    row = joint_codes(0 * label, *(pd.factorize(column)[0] for column in matrix.T))
    code = pd.factorize(joint_codes(label, 1 * noisy, 1 * opens, pd.factorize(outcomes)[0], row))[0]
    kept = first_rows(code)
    fields = covers[label[kept]], noisy[kept], opens[kept], outcomes[kept], row[kept]
    return Records(
        recording=like,
        emissions=like.emissions(*fields, matrix[first_rows(row)]),
        code=code[fixed:],
        known=np.where(possible.sum(axis=1) == 1, possible.argmax(axis=1), -1),
        origin=origin,
        destination=destination,
        unseen=unseen,
    )


def _shares(
    states: States,
    errors: np.ndarray,
    free_errors: list[tuple[int, int]],
    first_row: np.ndarray,
    first_free: list[int],
    seen: np.ndarray,
) -> Shares:
    """From the results of :func:`_errors` and of :func:`_initial`, with both of their tables."""
    order, size = np.array(states.order), len(states.order)
    base = np.vstack([errors, first_row])
    free = np.array([*free_errors, *((size, k) for k in first_free)], dtype=int).reshape(-1, 2)
    possible = base > 0
    possible[tuple(free.T)] = True
    mistakes, firsts = np.argwhere(possible[: len(states.names)]), np.flatnonzero(possible[size])
    counts = [len(free_errors), len(first_free)]
    first_odds = seen[first_free] / seen[first_row.argmax()]
    return Shares(
        base=base,
        free=free,
        names=[f"{order[i]} recorded as {order[j]}" for i, j in free_errors]
        + [f"first state {order[k]}" for k in first_free],
        mean=np.repeat([ERROR_MEAN, 0.0], counts),
        sd=np.repeat([ERROR_SD, INITIAL_SD], counts),
        start=np.append(np.full(len(free_errors), ERROR_MEAN), np.log(first_odds)),
        shown={
            "misclassification": (
                pd.DataFrame(order[mistakes], columns=["state", "recorded"]),
                mistakes,
            ),
            "initial": (
                pd.DataFrame({"state": order[firsts]}),
                np.column_stack([0 * firsts + size, firsts]),
            ),
        },
    )


def _covariates(
    visits: Visits, data: "Histories", shares: Shares, used: Mapping[str, np.ndarray]
) -> dict[str, list[Covariate]]:
    """For each part of a record, those of the visits at which it is ``used``."""
    first_state = shares.free[:, 0] == shares.base.shape[1]
    learnt = {"misclassification": ~first_state, "initial": first_state, "outcome": np.ones(1)}
    needs = {
        "misclassification": "mistakes whose probabilities are estimated",
        "initial": "first states that are in doubt, and whose probabilities are estimated",
        "outcome": "an `outcome`",
    }
    found = {}
    for part, chosen in used.items():
        key = f"{part}_by"
        if (columns := getattr(data, key) or ()) and not (learnt[part].any() and chosen.any()):
            raise InputError(f"`{key}` needs {needs[part]}.")
        found[part] = covariates_of(key, visits, columns, np.flatnonzero(chosen))
    return found


def _initial(
    states: States, initial: Initial, possible: np.ndarray, seen: np.ndarray, has_initial: bool
) -> tuple[np.ndarray, list[int]]:
    """The known part of the first state's probabilities, and the states whose odds are free.

    ``possible`` is over (person, state). Odds are against the state that is ``seen`` most.
    """
    if initial is not None:
        chances = initial if isinstance(initial, Mapping) else {initial: 1}
        row = _probabilities("initial", chances, states)
        if abs(row.sum() - 1) > 1e-6:
            raise InputError(f"initial: the probabilities add up to {row.sum():g}, not 1.")
        return row, []
    candidates = np.flatnonzero(possible[:, : len(states.names)].any(axis=0))
    reference = candidates[seen[candidates].argmax()]
    return np.eye(len(seen))[reference], [
        int(k) for k in candidates if has_initial and k != reference
    ]


def _refuse_impossible(
    visits: Visits, possible: np.ndarray, direct: np.ndarray, reach: np.ndarray
) -> None:
    """Follow the states that each person could be in, and stop at a visit that leaves none.

    This is the forward algorithm on truth values. ``direct`` says where one move can lead, and
    ``reach`` where a run of unseen moves can.
    """
    now = np.flatnonzero(visits.first)
    feasible, bad = possible[now], [now[:0]]
    while (going := ~visits.last[now]).any():
        now, feasible = now[going] + 1, feasible[going]
        feasible = np.where(visits.complete[now, None], feasible, feasible @ reach)
        feasible = np.where(visits.entry[now, None], feasible @ direct, feasible) & possible[now]
        stuck = ~feasible.any(axis=1)
        feasible[stuck] = possible[now[stuck]] | ~possible[now[stuck]].any(axis=1, keepdims=True)
        bad.append(now[stuck])
    if (impossible := np.sort(np.concatenate(bad))).size:
        k = impossible[0]
        move = f'goes from "{visits.state[k - 1]}" to "{visits.state[k]}"'
        if visits.complete[k]:
            cause = f"{move} in one move, which the states do not allow."
        elif possible[k - 1].sum() > 1:
            cause = f"{move}, which no run of the allowed moves explains after the earlier visits."
        else:
            cause = f"{move}, which no run of the allowed moves explains."
        hint = "Correct the row, or allow the move or its misclassification."
        visits.refuse(impossible, f"{cause} {hint}", pair=True)

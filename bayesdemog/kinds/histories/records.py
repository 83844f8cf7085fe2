"""What each visit says about the true state: sets, misclassification and the first state.

A *record* is a distinct thing that a visit can say: a label, which is a state or a set of states,
and whether it may be wrong. The likelihood needs its probability in each true state i, which is the
emission probability of a hidden Markov model (Jackson and others 2003):

    e(i) = 1 if the label covers i, and 0 otherwise         for a record that cannot be wrong,
    e(i) = Σ E[i, j], over the j that the label covers      for one that can.

E[i, j] is the chance that the true state i is recorded as j. If any first state is in doubt, or
the user gives ``initial``, each first visit's e(i) is also multiplied by the chance of starting in
i. This module finds the records, and ``kernel.py`` works out e at each draw.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import labels
from bayesdemog.errors import InputError, number, suggest
from bayesdemog.kinds.histories.routes import adjacency, reachable
from bayesdemog.kinds.histories.shares import Shares
from bayesdemog.kinds.histories.visits import Visits
from bayesdemog.states import States, edges_of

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
    the number of a record. ``shares`` has a row for each true state, over the state that is
    recorded, and then a row for the true state at the first visit.
    """

    # For each record.
    members: np.ndarray  # over (record, state): 1 for the states that its label covers
    noisy: np.ndarray  # it may be wrong
    initial: np.ndarray  # it is a first visit's, and carries the first state's probabilities
    # For each visit.
    code: np.ndarray  # its record
    known: np.ndarray  # its true state, or -1 if the record leaves that in doubt
    # For each move.
    origin: np.ndarray
    destination: np.ndarray
    unseen: np.ndarray  # it can happen within a gap: all can, but those into a living `exact` state
    shares: Shares

    @property
    def misclassified(self) -> bool:
        return bool(self.noisy.any())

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
    visits: Visits,
    states: States,
    exact: Sequence[str],
    sets: Mapping[str, Sequence[str]],
    misclassification: Misclassification,
    initial: Initial,
) -> Records:
    """Find each visit's record, and refuse any history that no run of moves explains.

    The last four arguments are those of ``Histories``.
    """
    order, size, living = states.order, len(states.order), len(states.names)
    origin, destination = np.array(edges_of(states), dtype=np.int64)
    unseen = ~np.isin(destination, [k for k in _places("exact", exact, order) if k < living])

    covers, label = _read_labels(visits, states, sets)
    gone = covers[:, :living].sum(axis=1)[label] == 0
    if (late := np.flatnonzero(np.roll(gone, 1) & ~visits.first)).size:
        cause = f'has a visit after "{visits.state[late[0] - 1]}", which nobody leaves.'
        visits.refuse(late, f"{cause} Remove the later row, or correct the times.", pair=True)

    # Over (visit, state): the true states that could have given each record.
    base, free, recordable = _errors(states, misclassification)
    noisy = ~visits.certain & ~gone & bool((recordable != np.eye(size)).any())
    possible = np.where(noisy[:, None], (covers @ recordable.T > 0)[label], (covers > 0)[label])

    # While every first state is known, the likelihood is conditional on it.
    has_initial = initial is not None or (possible[visits.first].sum(axis=1) > 1).any()
    seen = np.bincount(label[visits.first], minlength=len(covers)) @ covers + 0.5
    first_row, first_free = _initial(states, initial, possible[visits.first], seen, has_initial)
    allowed = (first_row > 0) | np.isin(np.arange(size), first_free)
    shown = {}
    if noisy.any():
        places = np.argwhere(recordable[:living])
        frame = pd.DataFrame(np.array(order)[places], columns=["state", "recorded"])
        shown["misclassification"] = frame, places
    if has_initial:
        possible[visits.first] &= allowed
        places = np.column_stack([np.full(allowed.sum(), size), np.flatnonzero(allowed)])
        shown["initial"] = pd.DataFrame({"state": np.array(order)[allowed]}), places
    cause = "starts in a state that `initial` and the misclassification rule out."
    visits.refuse(np.flatnonzero(visits.first & ~possible.any(axis=1)), cause)
    _refuse_impossible(visits, possible, adjacency(states), reachable(adjacency(states, unseen)))

    counts = [len(free), len(first_free)]
    first_odds = seen[first_free] / seen[first_row.argmax()]
    shares = Shares(
        base=np.vstack([base, first_row]),
        free=np.array([*free, *((size, k) for k in first_free)], dtype=int).reshape(-1, 2),
        names=[f"{order[i]} recorded as {order[j]}" for i, j in free]
        + [f"first state {order[k]}" for k in first_free],
        mean=np.repeat([ERROR_MEAN, 0.0], counts),
        sd=np.repeat([ERROR_SD, INITIAL_SD], counts),
        start=np.append(np.full(len(free), ERROR_MEAN), np.log(first_odds)),
        shown=shown,
    )

    # A record is a distinct (initial, noisy, label). The certain states sort first.
    shape = 2, 2, len(covers)
    keys = np.ravel_multi_index((visits.first & has_initial, noisy, label), shape)
    used, code = np.unique(np.append(np.arange(size), keys), return_inverse=True)
    is_initial, is_noisy, labelled = np.unravel_index(used, shape)
    return Records(
        members=covers[labelled],
        noisy=is_noisy > 0,
        initial=is_initial > 0,
        code=code[size:],
        known=np.where(possible.sum(axis=1) == 1, possible.argmax(axis=1), -1),
        origin=origin,
        destination=destination,
        unseen=unseen,
        shares=shares,
    )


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
    feasible, bad = possible[now], []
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

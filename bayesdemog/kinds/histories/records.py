"""What each visit says about the true state: sets, misclassification and the first state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import shortest_path

from bayesdemog._utils.spec import labels
from bayesdemog.errors import InputError, number, suggest
from bayesdemog.kinds.histories.routes import adjacency
from bayesdemog.kinds.histories.shares import Shares
from bayesdemog.kinds.histories.visits import Visits
from bayesdemog.states import States, edges_of

# Log odds against a right record: a median of 5%, and 95% of the prior from 0.3% to 49%.
ERROR_MEAN, ERROR_SD = -3.0, 1.5
INITIAL_SD = 3.0


@dataclass(frozen=True, eq=False)
class Records:
    """The distinct things that visits say. The first few each say that one state is certain.

    ``shares`` has a row for each true state, over what is recorded, then a row for the state at
    the first visit.
    """

    members: np.ndarray  # (record, state): the states that the label covers
    flags: np.ndarray  # (record, 2): it can be wrong; it carries the first state's probability
    code: np.ndarray  # each visit's record
    known: np.ndarray  # each visit's true state, or -1
    edges: np.ndarray  # origin, destination, and 1 if the move can happen unseen
    shares: Shares

    @property
    def misclassified(self) -> bool:
        return bool(self.flags[:, 0].any())


def _places(key: str, names: Any, known: Sequence[str], what: str = "a state") -> list[int]:
    for name in labels(key, names):
        if name not in known:
            raise InputError(f'{key}: "{name}" is not {what}. {suggest(name, known)}')
    return [known.index(name) for name in labels(key, names)]


def _probabilities(key: str, given: Mapping[str, Any], states: States) -> np.ndarray:
    row = np.zeros(len(states.order))
    places = _places(key, list(given), states.names, "a living state")
    row[places] = [number(f"A probability in {key}", value) for value in given.values()]
    if row.min() < 0 or row.sum() > 1 + 1e-6:
        raise InputError(f"{key}: probabilities cannot be negative, or add up to more than 1.")
    return row


def _errors(states: States, given: Any) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """The known part of the matrix from true to recorded states, and its free entries."""
    base, free = np.eye(len(states.order)), []
    if given is True:
        given = {name: [other for other in states.names if other != name] for name in states.names}
    for name, wrong in (given or {}).items():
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
    return base, free


def make_records(
    visits: Visits,
    states: States,
    exact: Sequence[str],
    sets: Mapping[str, Any],
    misclassification: Any,
    initial: Any,
) -> Records:
    order, size = states.order, len(states.order)
    dated = _places("exact", exact, order)
    edges = np.column_stack([*edges_of(states), np.ones(len(states.pairs), dtype=int)])
    # Where every entry to a living state is dated, a gap cannot hide one.
    edges[:, 2] = ~np.isin(edges[:, 1], [k for k in dated if k < len(states.names)])

    covers = np.vstack([np.eye(size), np.zeros((len(sets), size))])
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
    gone = covers[:, : len(states.names)].sum(axis=1)[label] == 0
    if (late := np.flatnonzero(np.roll(gone, 1) & ~visits.first)).size:
        cause = f'has a visit after "{visits.state[late[0] - 1]}", which nobody leaves.'
        visits.refuse(late, f"{cause} Remove the later row, or correct the times.", pair=True)

    base, free = _errors(states, misclassification)
    recordable = base > 0
    recordable[tuple(np.array(free, dtype=int).reshape(-1, 2).T)] = True
    noisy = ~visits.certain & ~gone & bool((recordable != np.eye(size)).any())
    possible = np.where(noisy[:, None], (covers @ recordable.T > 0)[label], (covers > 0)[label])

    # While every first state is known, the likelihood is conditional on it.
    has_initial = initial is not None or (possible[visits.first].sum(axis=1) > 1).any()
    seen = np.bincount(label[visits.first], minlength=len(names)) @ covers + 0.5
    first_row, first_free = _initial(states, initial, possible[visits.first], seen, has_initial)
    allowed = first_row > 0
    allowed[first_free] = True
    if has_initial:
        possible[visits.first] &= allowed
    cause = "starts in a state that `initial` and the misclassification rule out."
    visits.refuse(np.flatnonzero(visits.first & ~possible.any(axis=1)), cause)
    _refuse_impossible(visits, possible, edges)

    keys = label + len(names) * (noisy + 2 * (visits.first & has_initial))
    used, code = np.unique(np.append(np.arange(size), keys), return_inverse=True)
    flags = np.column_stack([used // len(names) % 2, used // len(names) // 2])
    known = np.where(possible.sum(axis=1) == 1, possible.argmax(axis=1), -1)

    errors, starts = len(free), len(first_free)
    shown = {}
    if noisy.any():
        places = np.argwhere(recordable[: len(states.names)])
        frame = pd.DataFrame(np.array(order)[places], columns=["state", "recorded"])
        shown["misclassification"] = frame, places
    if has_initial:
        places = np.column_stack([np.full(allowed.sum(), size), np.flatnonzero(allowed)])
        shown["initial"] = pd.DataFrame({"state": np.array(order)[allowed]}), places
    shares = Shares(
        np.vstack([base, first_row]),
        np.array([*free, *((size, k) for k in first_free)], dtype=int).reshape(-1, 2),
        [f"{order[i]} recorded as {order[j]}" for i, j in free]
        + [f"first state {order[k]}" for k in first_free],
        np.repeat([ERROR_MEAN, 0.0], [errors, starts]),
        np.repeat([ERROR_SD, INITIAL_SD], [errors, starts]),
        np.append(np.full(errors, ERROR_MEAN), np.log(seen[first_free] / seen[first_row.argmax()])),
        shown,
    )
    return Records(covers[used % len(names)], flags, code[size:], known, edges, shares)


def _initial(
    states: States, given: Any, possible: np.ndarray, seen: np.ndarray, has_initial: bool
) -> tuple[np.ndarray, list[int]]:
    """The known part of the first state's probabilities, and the states whose odds are free."""
    if given is not None:
        given = given if isinstance(given, Mapping) else {given: 1}
        row = _probabilities("initial", given, states)
        if abs(row.sum() - 1) > 1e-6:
            raise InputError(f"initial: the probabilities add up to {row.sum():g}, not 1.")
        return row, []
    candidates = np.flatnonzero(possible[:, : len(states.names)].any(axis=0))
    reference = candidates[seen[candidates].argmax()]
    return np.eye(len(seen))[reference], [
        int(k) for k in candidates if has_initial and k != reference
    ]


def _refuse_impossible(visits: Visits, possible: np.ndarray, edges: np.ndarray) -> None:
    """Follow the states that each person could be in, and stop at a visit that leaves none."""
    size = possible.shape[1]
    direct = adjacency(edges, size)
    reach = np.isfinite(shortest_path(adjacency(edges[edges[:, 2] == 1], size)))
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

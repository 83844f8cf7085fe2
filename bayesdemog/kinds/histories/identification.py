"""What a set of visits cannot tell, in sentences for ``diagnose``."""

from itertools import combinations

import numpy as np
import pandas as pd

from bayesdemog.errors import listing
from bayesdemog.kinds.histories.likelihood import PanelLikelihood
from bayesdemog.kinds.histories.routes import adjacency
from bayesdemog.rates.grid import AXES
from bayesdemog.states import States

# A posterior sd of a log rate above this gives an interval that spans a factor of 50.
WIDE = 1.0
# A probability whose log odds keep this share of their prior sd has learnt little.
KEPT = 0.8
# The posterior sd, of a log rate or log odds, that confirms a ridge.
LOOSE = 0.4


def swappable(likelihood: PanelLikelihood, states: States) -> str | None:
    """Say so if some true states can trade names without changing the likelihood."""
    records, size = likelihood.records, len(states.order)
    free = np.zeros(likelihood.shares.base.shape, dtype=bool)
    free[tuple(likelihood.shares.free.T)] = True
    recordable = free | (likelihood.shares.base > 0)
    moves = adjacency(records.edges, size) + 1 * adjacency(
        records.edges[records.edges[:, 2] == 0], size
    )
    used = np.unique(records.code)
    certain = records.members[used[records.flags[used, 0] == 0]]
    twins: set[int] = set()
    for i, j in combinations(np.flatnonzero(free[:size].any(axis=1)), 2):
        swap = np.arange(size)
        swap[[i, j]] = j, i
        same = (moves[swap][:, swap] == moves).all() and (recordable[i] == recordable[j]).all()
        opens = recordable[size, [i, j]].all() and free[size].any()
        if same and opens and (certain[:, i] == certain[:, j]).all():
            twins |= {int(i), int(j)}
    if not twins:
        return None
    return (
        f"The data cannot identify this model: {listing(states.order[k] for k in sorted(twins))} "
        "have the same moves and misclassifications, so the true states can swap names with no "
        "change in the likelihood, and only the prior tells them apart. Rule out some moves or "
        "misclassifications, give their probabilities, or mark some visits as `certain`."
    )


class Ridge:
    """The changes in the moves' levels and in the logits that alter no chain's likelihood."""

    def __init__(self, likelihood: PanelLikelihood, states: States) -> None:
        self.moves, scores = len(states.pairs), []
        self.names = np.array([f"{a} → {b}" for a, b in states.pairs] + likelihood.shares.names)
        # Any ordinary point will do. At an estimate, a rate near zero would hide its part.
        rates = np.exp(likelihood.cells().crude)
        for step in 1e-4 * np.eye(len(self.names)):
            factor = np.resize(np.exp(step[: self.moves]), len(rates))
            up = likelihood.values(rates * factor, likelihood.shares.start + step[self.moves :])
            down = likelihood.values(rates / factor, likelihood.shares.start - step[self.moves :])
            scores.append((up - down) / 2e-4)
        matrix = np.nan_to_num(np.array(scores), posinf=0, neginf=0)
        matrix /= np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-3)
        sizes, axes = np.linalg.eigh(matrix @ matrix.T)
        self.involved = np.linalg.norm(axes[:, sizes < 1e-11], axis=1) > 0.01

    def levels(self, rates: np.ndarray, logits: np.ndarray) -> np.ndarray:
        return np.append(np.log(rates).reshape(-1, self.moves).mean(axis=0), logits)

    def sentence(self, loose: np.ndarray) -> str | None:
        """The terms or other data may pin a ridge down, so one of its members must be ``loose``."""
        if not (loose & self.involved).any():
            return None
        return (
            f"The data cannot identify {listing(self.names[self.involved])}: different values fit "
            "equally well. Allow fewer moves or misclassifications, or add visits."
        )


class UnseenMoves:
    """The moves that no gap records, among everybody or at one level of a classification."""

    def __init__(self, likelihood: PanelLikelihood, states: States) -> None:
        visits, steps, profiles = likelihood.visits, likelihood.steps, likelihood.steps.profiles
        possible = likelihood.records.members[likelihood.records.code] > 0
        origin, destination, _ = likelihood.records.edges.T
        gap, profile = visits.opening, steps.profile[steps.closes]
        groups = {"": np.ones(len(profiles), dtype=bool)}
        for name in profiles:
            if name not in AXES and not pd.api.types.is_numeric_dtype(profiles[name]):
                values = profiles[name].to_numpy()
                groups |= {f" ({name} {level})": values == level for level in pd.unique(values)}
        self.names, self.slots = [], []
        for m, (a, b) in enumerate(states.pairs):
            shown = possible[gap, origin[m]] & possible[gap + 1, destination[m]]
            shown &= ~(possible[gap] & possible[gap + 1]).any(axis=1)
            for where, members in groups.items():
                if not members[profile[shown]].any():
                    self.names.append(f"{a} → {b}{where}")
                    self.slots.append(np.flatnonzero(members) * len(origin) + m)
                    if not where:
                        break

    def levels(self, rates: np.ndarray, logits: np.ndarray) -> np.ndarray:
        return np.array([np.log(rates[slots]).mean() for slots in self.slots])

    def sentence(self, levels: np.ndarray) -> str | None:
        wide = np.array(self.names, dtype=object)[levels.std(axis=(0, 1)) > WIDE]
        if len(wide) == 0:
            return None
        return (
            f"No gap records {listing(wide)}. The data give such a rate an upper limit at most, "
            "and its median and lower limit come from the prior. Drop the move, join levels, or "
            "use a Pooled term."
        )


def vague_errors(likelihood: PanelLikelihood, logits: np.ndarray) -> str | None:
    shares = likelihood.shares
    errors = shares.free[:, 0] < shares.base.shape[1]
    vague = errors & (logits.std(axis=(0, 1)) > KEPT * shares.sd)
    if not vague.any():
        return None
    names = listing(np.array(shares.names)[vague])
    return f"The data cannot identify the probability of {names}: it is much like its prior."

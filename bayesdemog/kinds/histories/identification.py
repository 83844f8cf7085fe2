"""What a set of visits cannot identify, in sentences for ``diagnose``."""

from itertools import combinations

import numpy as np
import pandas as pd

from bayesdemog.errors import listing
from bayesdemog.kinds.histories.likelihood import PanelLikelihood
from bayesdemog.kinds.histories.routes import adjacency
from bayesdemog.kinds.histories.times import in_unit, unit_doubt
from bayesdemog.rates.grid import AXES

# A posterior sd of a log rate above this gives an interval that spans a factor of 50.
WIDE = 1.0
# If the posterior sd of log odds is above this share of their prior sd, the data say little.
UNINFORMED = 0.8
# The posterior sd, of a log rate or log odds, that confirms a ridge.
LOOSE = 0.4
MANY_MOVES = 8  # on a ridge with something else, more than these are not listed


def design_doubts(likelihood: PanelLikelihood) -> list[str | None]:
    """The doubts that need no estimate: about the unit of time, and about label switching."""
    visits, unit = likelihood.visits, likelihood.grid.unit
    longest = (visits.time[visits.last] - visits.time[visits.first]).max()
    return [
        unit_doubt(visits.table.name, longest * in_unit(visits.dated, unit), unit),
        _swappable(likelihood),
    ]


def _swappable(likelihood: PanelLikelihood) -> str | None:
    """A message if true states can trade names with no change in the likelihood (label switching).

    Two states can if the swap leaves the allowed moves as they are, both can be recorded in the
    same ways, either can be the first, and no certain record tells them apart.
    """
    records, states, size = likelihood.records, likelihood.states, len(likelihood.states.order)
    recordable = records.shares.probabilities(records.shares.start) > 0
    estimated = np.unique(records.shares.free[:, 0])  # the rows of the shares that have logits
    # 0 for no move, 1 for a move that can be unseen, and 2 for one that is always dated.
    moves = adjacency(states).astype(int) + adjacency(states, ~records.unseen)
    used = np.unique(records.code)
    certain = records.members[used[~records.emissions.noisy[used]]]
    twins: set[int] = set()
    for i, j in combinations(estimated[estimated < size], 2):
        swap = np.arange(size)
        swap[[i, j]] = j, i
        same = (moves[swap][:, swap] == moves).all() and (recordable[i] == recordable[j]).all()
        opens = recordable[size, [i, j]].all() and size in estimated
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


def extra_names(likelihood: PanelLikelihood) -> list[str]:
    axes = [labels for each in likelihood.parameters.values() for labels in each.axes.values()]
    return [str(name) for names in (*axes, likelihood.memory.prior.labels) for name in names]


def _off_centre(likelihood: PanelLikelihood) -> np.ndarray:
    """A step for the extras that takes each shape away from one, where a phase tells nothing."""
    scores = len(likelihood.memory.prior.labels)
    return np.pad(np.full(scores, 0.3), (len(likelihood.start) - scores, 0))


class Ridge:
    """The parameters that can trade off with no change in any chain's likelihood.

    The parameters are a log factor on each move's rates, and the extras. The model is locally
    identified if the matrix of the chains' scores, over (parameter, chain), has full row rank
    (Rothenberg 1971). ``involved`` marks the parameters that have a part in its null space.
    """

    def __init__(self, likelihood: PanelLikelihood) -> None:
        states = likelihood.states
        self.moves, scores = len(states.pairs), []
        self.names = np.array([f"{a} → {b}" for a, b in states.pairs] + extra_names(likelihood))
        # Any ordinary point will do. At an estimate, a rate near zero would hide its part.
        rates, start = np.exp(likelihood.cells.crude), likelihood.start + _off_centre(likelihood)
        for step in 1e-4 * np.eye(len(self.names)):
            factor = np.resize(np.exp(step[: self.moves]), len(rates))
            up = likelihood.values(rates * factor, start + step[self.moves :])
            down = likelihood.values(rates / factor, start - step[self.moves :])
            scores.append((up - down) / 2e-4)
        matrix = np.nan_to_num(np.array(scores), posinf=0, neginf=0)
        matrix /= np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-3)
        sizes, axes = np.linalg.eigh(matrix @ matrix.T)
        self.involved = np.linalg.norm(axes[:, sizes < 1e-11], axis=1) > 0.01

    def levels(self, rates: np.ndarray, extras: np.ndarray) -> np.ndarray:
        """The parameters at one draw: each move's mean log rate, and then the extras."""
        return np.append(np.log(rates).reshape(-1, self.moves).mean(axis=0), extras)

    def sentence(self, loose: np.ndarray) -> str | None:
        """The terms or other data may pin a ridge down, so one of its members must be ``loose``."""
        if not (loose & self.involved).any():
            return None
        extras = self.names[self.moves :][self.involved[self.moves :]]
        if self.involved[: self.moves].sum() > MANY_MOVES and len(extras):
            return (
                f"These data alone cannot tell {' or '.join(extras)} from the rates: different "
                "values fit equally well. Add visits, or a table with another span."
            )
        return (
            f"The data cannot identify {listing(self.names[self.involved])}: different values fit "
            "equally well. Allow fewer moves or misclassifications, or add visits."
        )


class UnseenMoves:
    """The moves that no gap records, among everybody or at one level of a classification."""

    def __init__(self, likelihood: PanelLikelihood) -> None:
        visits, steps, profiles = likelihood.visits, likelihood.steps, likelihood.steps.profiles
        records, gap, profile = likelihood.records, visits.opening, steps.profile[steps.closes]
        before, after = records.covered[[gap, gap + 1]]
        changed = ~(before & after).any(axis=1) | (records.recording.outcome is not None)
        groups = {"": np.ones(len(profiles), dtype=bool)}
        for name in profiles:
            if name not in AXES and not pd.api.types.is_numeric_dtype(profiles[name]):
                values = profiles[name].to_numpy()
                groups |= {f" ({name} {level})": values == level for level in pd.unique(values)}
        self.names, self.slots = [], []
        for m, (a, b) in enumerate(likelihood.states.pairs):
            shown = changed & before[:, records.origin[m]] & after[:, records.destination[m]]
            for where, members in groups.items():
                if not members[profile[shown]].any():
                    self.names.append(f"{a} → {b}{where}")
                    self.slots.append(np.flatnonzero(members) * len(records.origin) + m)
                    if not where:
                        break

    def levels(self, rates: np.ndarray, extras: np.ndarray) -> np.ndarray:
        """The mean log rate of each of ``names``, at one draw."""
        return np.array([np.log(rates[slots]).mean() for slots in self.slots])

    def sentence(self, levels: np.ndarray) -> str | None:
        """Name those that the data barely bound. ``levels`` is over (chain, draw, name)."""
        wide = np.array(self.names, dtype=object)[levels.std(axis=(0, 1)) > WIDE]
        if len(wide) == 0:
            return None
        return (
            f"No gap records {listing(wide)}. The data give such a rate an upper limit at most, "
            "and its median and lower limit come from the prior. Drop the move, join levels, or "
            "use a Pooled term."
        )


def vague_errors(likelihood: PanelLikelihood, extras: np.ndarray) -> str | None:
    """Name the mistakes whose posterior is nearly as wide as their prior.

    ``extras`` is over (chain, draw, extra).
    """
    shares = likelihood.shares
    errors = shares.free[:, 0] < shares.base.shape[1]
    vague = errors & (extras.std(axis=(0, 1))[: len(errors)] > UNINFORMED * shares.sd)
    if not vague.any():
        return None
    names = listing(np.array(shares.names)[vague])
    return f"The data cannot identify the probability of {names}: it is much like its prior."

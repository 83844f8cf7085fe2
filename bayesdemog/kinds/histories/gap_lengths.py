"""Whether short gaps show too many changes of state, and when a table cannot tell."""

import numpy as np
import pandas as pd

from bayesdemog.kind import UNCHECKED, Finding
from bayesdemog.kinds.histories.filtering import HiddenPanel
from bayesdemog.kinds.histories.likelihood import PanelLikelihood
from bayesdemog.kinds.histories.replicate import GapPredictions
from bayesdemog.kinds.histories.routes import adjacency, reachable
from bayesdemog.kinds.histories.visits import Visits
from bayesdemog.rates.grid import AXES

GAP_GROUPS = 4
TREND = 3.1  # a one-sided z score with a tail of 0.001
LEAST_RUNS = 20  # of two like records before a change, from which no longer run is not by chance
CAUSES = (
    "states may be misclassified, stays may age, or people may differ more than the terms allow. "
    "Each of these biases the rates."
)


def keeps_only_ends(visits: Visits) -> bool:
    """Whether the table seems to keep only the first and the last visit of each run in one state.

    Data on the onset of a disease often do, with the entry, the last visit without it, and the
    first with it. If nobody can return, the visits between would add nothing to the likelihood.
    But a gap is then long because it had no change, so no record follows from the earlier ones.
    """
    same = ~visits.first & (visits.state == np.roll(visits.state, 1))
    after_same = np.roll(same, 1) & ~visits.first & ~visits.entry & ~visits.complete
    return bool(after_same.sum() >= LEAST_RUNS and not (after_same & same).any())


def by_gap(
    likelihood: PanelLikelihood, rates: np.ndarray, extras: np.ndarray
) -> tuple[pd.DataFrame, float] | None:
    """Changes seen and expected, by the length of the gap, and a z score for a trend.

    Visits that moves bring about show as too many changes in short gaps. Only gaps between two
    known living states count, and p, the chance of a change given the earlier records, is
    conditional on that. With w a gap's weight, y whether the state changed, and x the log of its
    length less the mean for that origin, the score test of a slope in the log odds (Armitage 1955)
    is

        z = −Σ w(y − p)x / √(Σ w²·p(1 − p)x²).

    The result is None if no gaps can be compared.
    """
    visits, known, living = (
        likelihood.visits,
        likelihood.records.known,
        len(likelihood.states.names),
    )
    plain = (known >= 0) & (known < living)
    used = (plain & np.roll(plain & ~visits.entry & ~visits.complete, -1))[visits.opening]
    if likelihood.records.indirect or not used.any() or keeps_only_ends(visits):
        return None
    gaps, visit = GapPredictions(likelihood), visits.opening[used]
    chances = gaps.true_states(HiddenPanel(likelihood, rates, extras), hazards=False)[0][
        used, :living
    ]
    if not (chances.sum(axis=1) > 0).all():
        return None
    origin, weight = known[visit], gaps.weight[used]
    chance = 1 - chances[np.arange(len(visit)), origin] / chances.sum(axis=1)
    changed, length = (
        known[visit + 1] != origin,
        np.bincount(gaps.gap, likelihood.steps.length)[used],
    )

    variance, x = weight * chance * (1 - chance), np.log(length)
    x = x - (np.bincount(origin, variance * x) / (np.bincount(origin, variance) + 1e-300))[origin]
    variance *= weight / likelihood.checked.counts[visits.person[visit]].clip(1e-300)
    if variance @ x**2 < 1e-6:
        return None
    z = -(weight * (changed - chance)) @ x / np.sqrt(variance @ x**2)
    cuts = np.quantile(length, np.arange(1, GAP_GROUPS) / GAP_GROUPS)
    frame = pd.DataFrame(
        {"length": length, "gaps": weight, "seen": weight * changed, "expected": weight * chance}
    )
    groups = frame.groupby(np.searchsorted(cuts, length))
    limits = groups["length"].agg(shortest="min", longest="max")
    return limits.join(groups.sum().drop(columns="length")).reset_index(drop=True), float(z)


def by_length(
    likelihood: PanelLikelihood, name: str, rates: np.ndarray, extras: np.ndarray
) -> list[Finding]:
    """The finding on that, or why it could not be checked."""
    visits = likelihood.visits
    if gaps := by_gap(likelihood, rates, extras):
        (seen, expected), z = gaps[0][["seen", "expected"]].iloc[0], gaps[1]
        text = (
            f'The shortest gaps in "{name}" show {seen:,.0f} changes of state, and the rates '
            f"imply {expected:,.0f} (trend with length: z = {z:.1f})."
        )
        causes = f" Moves may bring visits about, {CAUSES}"
        return [Finding("fit", bool(z <= TREND), text + causes * bool(z > TREND))]
    if len(likelihood.states.names) == 1 or visits.complete[visits.opening + 1].all():
        return []
    cause = "no two of its gaps between known, living states differ in length"
    if likelihood.records.indirect:
        cause = "its states may be misclassified"
    elif keeps_only_ends(visits):
        cause = "it seems to keep only the first and the last of a person's visits in each state"
        if _can_return(likelihood):
            text = (
                f'In "{name}" nobody has three visits in a row in one state, so {cause}. People '
                "can return, so the visits that were left out matter, and the rates are biased. "
                "Give every visit."
            )
            return [Finding("fit", False, text)]
        if held := [axis for axis in AXES if axis in likelihood.grid.numeric]:
            text = (
                f'In "{name}" nobody has three visits in a row in one state, so {cause}. The '
                f"{held[0]} at the start of a gap then depends on what follows, and biases the "
                f"rates. Give `{held[0]}s`, so that it rises within each gap."
            )
            return [Finding("fit", False, text)]
    text = f'{UNCHECKED}whether changes in "{name}" follow the length of a gap, since {cause}.'
    return [Finding("fit", True, text)]


def _can_return(likelihood: PanelLikelihood) -> bool:
    reach = reachable(adjacency(likelihood.states, likelihood.records.unseen))
    return bool((reach & reach.T).sum() > len(reach))

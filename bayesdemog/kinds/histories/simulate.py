"""Drawing new histories for the same people and dates, from known rates."""

import numpy as np
import pandas as pd

from bayesdemog.errors import InputError
from bayesdemog.kinds.histories.filtering import LEAST, HiddenPanel, choose
from bayesdemog.kinds.histories.likelihood import PanelLikelihood
from bayesdemog.kinds.histories.times import in_unit
from bayesdemog.kinds.histories.visits import UNSTATED, moved_frame, sides_of
from bayesdemog.tables.table import first_rows, group_codes

MOST_TURNS = 100_000


def potential_follow_up(
    followed: np.ndarray, ended: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A follow-up beyond each of these, from the Kaplan–Meier curve of the time to censoring."""
    order = np.lexsort((~ended, followed))
    left = np.cumprod(1 - ~ended[order] / np.arange(len(order), 0, -1))
    drawn = np.empty(len(order))
    places = np.searchsorted(-left, -left * rng.random(len(order)))
    drawn[order] = followed[order][places.clip(max=len(order) - 1)]
    return drawn


def simulate_visits(
    likelihood: PanelLikelihood,
    exact: tuple[str, ...],
    rates: np.ndarray,
    extras: np.ndarray,
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """A new table of visits, with each row's timing and whether its state is certain.

    Paths are drawn exactly (Gillespie 1977): a wait is exponential at the total rate of leaving,
    and a move is chosen in proportion to its rate. In each turn of the loop, everybody who is
    still followed makes one move or reaches the end of one step. A move gets a row if it is dated.
    """
    visits, steps, records = likelihood.visits, likelihood.steps, likelihood.records
    states, copies = likelihood.states, likelihood.checked.counts.round().astype(np.int64)
    panel, chain = HiddenPanel(likelihood, rates, extras), likelihood.chain
    dated, closes = np.isin(states.order, exact), steps.closes
    person = np.repeat(np.arange(len(copies)), copies)
    visit, who = np.flatnonzero(visits.first)[person], np.arange(len(person))
    # First records are kept, unless the likelihood predicts them too.
    if drawn := records.emissions.initial[records.code[visit]].any():
        start = panel.beginning(panel.shares[panel.row[visits.first], -1] @ panel.seen.T)
    elif likelihood.since is None:
        start = panel.beginning(panel.seen.T[records.known[visits.first]])
    else:
        start = panel.first
    group, hidden = np.divmod(choose(start.reshape(len(start), -1)[person], rng), start.shape[-1])
    step, spent = np.searchsorted(steps.visit, visit), np.zeros(len(who))
    # How far into its gap each step begins.
    offset = np.cumsum(steps.length) - steps.length
    offset -= offset[np.searchsorted(steps.visit, steps.visit)]

    # Each row has a person, the visit at or before it, the time since then, and the true state.
    rows = [(who, visit, np.zeros(len(who)), chain.state[hidden])]
    for _ in range(MOST_TURNS):
        if len(who) == 0:
            break
        hazards = panel.rates[steps.profile[step], group] * (chain.origin == hidden[:, None])
        with np.errstate(divide="ignore"):
            spent = spent + rng.standard_exponential(len(who)) / hazards.sum(axis=1)
        moved, visit = spent < steps.length[step], steps.visit[step]
        before = chain.state[hidden]
        hidden[moved] = chain.destination[choose(hazards[moved], rng)]
        state = chain.state[hidden]
        timed = (state != before) & (dated[state] | visits.complete[visit + 1])
        since = np.maximum(offset[step] + spent, 1e-9)
        seen = ~moved & closes[step]
        rows += [
            (who[timed], visit[timed], since[timed], state[timed]),
            (who[seen], visit[seen] + 1, np.zeros(seen.sum()), state[seen]),
        ]
        going = ~((timed | seen) & (state >= len(states.names))) & ~(seen & visits.last[visit + 1])
        step, spent = step + ~moved, np.where(moved, spent, 0.0)
        who, step, spent, group, hidden = (
            each[going] for each in (who, step, spent, group, hidden)
        )
    else:
        raise InputError("these rates give too many moves to simulate. Give lower ones.")

    who, visit, since, state = map(np.concatenate, zip(*rows, strict=True))
    order = np.lexsort((since, visit, who))
    who, visit, since, state = who[order], visit[order], since[order], state[order]
    added, code = since > 0, records.code[visit]
    complete = visits.complete[visit + added]
    sure = added | (visits.certain & ~(visits.entry & ~visits.complete))[visit]
    recorded = np.where(sure, state, panel.recorded(visit, state, rng))
    kept = visits.first[visit] & ~added & (not drawn)
    # A visit that gave a set gives it again, if it can.
    in_set = (
        ~added & (records.members[code].sum(axis=1) > 1) & (records.members[code, recorded] > 0)
    )

    scale = in_unit(visits.dated, likelihood.grid.unit)
    frame = moved_frame(visits, visit, visits.time[visit] + since / scale, scale)
    labels = np.where(in_set | kept, visits.state[visit], np.array(states.order, object)[recorded])
    if outcome := records.recording.outcome:
        # A date of death becomes a visit like any other, with a measurement.
        gone, old = records.known[visit] >= len(states.names), records.emissions.outcome[code]
        labels[gone & ~added & (state < len(states.names))] = UNSTATED
        measured = ~added & (gone | ~np.isnan(old))
        new = np.where(measured, panel.measured(visit, state, rng), np.nan)
        frame[outcome.column] = np.where(kept & (likelihood.since is not None), old, new)
    frame["state"] = labels
    if (copies != 1).any():
        number = who - np.searchsorted(person, person)[who] + 1
        frame["person"] = [
            f"{a}-{b}" for a, b in zip(visits.people[person[who]], number, strict=True)
        ]
    timing = np.where(complete, "complete", np.where(added, "entry", "visit"))
    return frame.drop(columns="count", errors="ignore"), timing, sure


def simulate_counts(
    likelihood: PanelLikelihood,
    rates: np.ndarray,
    extras: np.ndarray,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """A new table of transitions, with the same number of people from each origin."""
    visits, states, size = likelihood.visits, likelihood.states, len(likelihood.states.order)
    copies = likelihood.checked.counts.round().astype(np.int64)
    panel = HiddenPanel(likelihood, rates, extras)
    shares = panel.shares[0]
    # Over (row, recorded origin, true state): their joint chance, at the start and then at the end.
    if "initial" in likelihood.shares.shown and likelihood.since is None:
        joint = np.tile(shares[:-1].T * shares[-1], (len(copies), 1, 1))
        within = panel.beginning(np.ones(len(panel.seen)))
    else:
        origin, within = likelihood.records.covered[visits.first].argmax(axis=1), panel.first
        joint = np.eye(size)[origin, :, None] * (within.sum(axis=1) @ panel.seen)[:, None]
        within = within / (within.sum(axis=1) @ panel.seen @ panel.seen.T).clip(LEAST)[:, None]
    spans = panel.span_matrices(likelihood.steps) @ panel.seen
    joint = joint @ panel.seen.T @ np.einsum("rch,rchj->rhj", within, spans)
    chances = (joint @ shares[:-1]).reshape(len(copies), -1)
    counts = rng.multinomial(copies, chances / chances.sum(axis=1, keepdims=True)).ravel()
    # Those who stayed keep their row, even if there were none.
    stayed = np.einsum("rii->ri", joint)[..., None] * np.eye(size) > 0
    kept = (counts > 0) | stayed.ravel()
    row, before, after = np.indices((len(copies), size, size)).reshape(3, -1)[:, kept]
    frame = visits.table.frame.iloc[visits.row[visits.first][row]].reset_index(drop=True)
    sides = list(sides_of(visits.table))
    frame[sides] = np.array(states.order, dtype=object)[np.column_stack([before, after])]
    cell = group_codes(frame.drop(columns="count"))
    totals = np.bincount(cell, counts[kept]).astype(np.int64)
    return frame.iloc[first_rows(cell)].assign(count=totals).reset_index(drop=True)

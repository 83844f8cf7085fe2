"""Cutting histories into the distinct chains and observations of the panel likelihood.

Given a hidden state that is known, a person's past and future are independent within a class. So
each history is cut at every such visit, into *chains* of steps. Where every state is known, and no
stay ages, a chain is one gap. Otherwise it can be a whole history. Identical chains are merged.

An *observation* is one chain or, with several classes, all of a person's. With ℓₖ the
log-likelihood of its first k gaps and wₖ the weight of gap k, the weighted log-likelihood is

    Σ wₖ·(ℓₖ − ℓₖ₋₁) = Σ (wₖ − wₖ₊₁)·ℓₖ.

So wherever the weight changes, the part before is an observation too, perhaps of negative weight. A
lead-in is a first gap of weight zero, which makes the rest conditional on the first visit.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog._kernels.arrays import conform, pointers
from bayesdemog.ctmc.panel.arrays import ENTRY, STILL, Panel
from bayesdemog.kinds.histories.kernel import ANY_PHASE, NEW_STAY, PART_WAY, PanelData
from bayesdemog.kinds.histories.layout import PanelLayout
from bayesdemog.kinds.histories.steps import joint_codes
from bayesdemog.tables.table import first_rows

PHASE_RULES = 3
# For `Panel.watched`: no move is dated before the first visit, and every move is in a spell.
UNWATCHED, AT_VISITS, WATCHED = -1, 0, 1


class Parts(NamedTuple):
    """The observations that people have. Each array has an entry for each."""

    person: np.ndarray
    observation: np.ndarray  # which distinct one it is
    weight: np.ndarray
    first_visit: np.ndarray


def cut_histories(
    layout: PanelLayout, weight: np.ndarray, apart: bool = False
) -> tuple[PanelData, Parts]:
    """``weight`` is that of the gap that each visit opens.

    If they are ``apart``, each step has a profile of its own, in the order of ``layout.steps``
    after any ``layout.lead``.
    """
    visits, records, chain = layout.visits, layout.records, layout.chain
    # The steps of the lead-ins and of the gaps, in the order of the visits that close them.
    pieces = [*filter(None, [layout.lead]), layout.steps]
    closing = np.concatenate([steps.visit + (steps is layout.steps) for steps in pieces])
    order = np.argsort(closing, kind="stable")
    profile = order if apart else np.concatenate([steps.profile for steps in pieces])[order]
    closing, length = closing[order], np.concatenate([steps.length for steps in pieces])[order]
    closes = np.diff(closing, append=-1) != 0
    ageing, entered = len(chain.family) > 0, closes & visits.entry[closing]

    # The visit that closes a gap says how all its steps were observed.
    complete = visits.complete[closing]
    kind = STILL * (complete & (not ageing)) + ENTRY * entered
    watched = np.where(complete & ageing, WATCHED, AT_VISITS)
    watched[visits.first[closing] & (not records.unseen.all())] = UNWATCHED
    generator = joint_codes(profile, watched)
    record = PHASE_RULES * records.code[closing] + np.where(entered & ageing, NEW_STAY, ANY_PHASE)

    # For each gap: the visit that closes it, and the record that opens a chain there, or −1.
    end, ends = closing[closes], np.flatnonzero(closes) + 1
    person, led = visits.person[end], visits.first[end]
    fresh, known = np.diff(person, prepend=-1) != 0, records.known[end - 1]
    first_phases = chain.stay[chain.phase == 0]
    settled = (known >= 0) & ((first_phases[known] < 0) | visits.entry[end - 1])
    opening = np.where(settled, PHASE_RULES * known + NEW_STAY * ageing, -1)
    rule = np.where(layout.new_stays[person], NEW_STAY, PART_WAY) * ageing
    first_record = np.where(led, len(layout.states.order), records.code[end - 1])
    opening = np.where(fresh, PHASE_RULES * first_record + rule, opening)

    # Each gap's weight less the next one's, within a run of gaps that are not independent.
    opens, gap_weight = opening >= 0, np.where(led, 0.0, weight[end - 1])
    begins = fresh if chain.classes > 1 else opens
    drop = gap_weight - np.where(np.roll(begins, -1), 0.0, np.roll(gap_weight, -1))
    final = np.flatnonzero(drop)
    run_start, chain_start = (np.flatnonzero(x)[x.cumsum() - 1] for x in (begins, opens))
    # An observation's chains end with the gaps that end its run's earlier chains, and its own last.
    chain_ends, chain_number = np.flatnonzero(np.roll(opens, -1)), opens.cumsum() - 1
    counts = chain_number[final] - chain_number[run_start[final]] + 1
    first_chain, owner = pointers(counts), np.repeat(np.arange(len(final)), counts)
    place = chain_number[run_start[final]][owner] + np.arange(len(owner)) - first_chain[owner]
    last_gap = np.minimum(chain_ends[place], final[owner])

    first_step = np.append(0, ends)[chain_start[last_gap]]
    labels, codes = np.unique(np.append(record[closes], opening[opens]), return_inverse=True)
    record[closes], opening[opens], record[~closes] = codes[: len(end)], codes[len(end) :], -1
    steps = generator, kind, record, length
    runs = first_step, ends[last_gap] - first_step, opening[chain_start[last_gap]]
    rows = first_rows(generator)
    panel, chains = _distinct_chains(layout, watched[rows], *steps, *runs)

    observation, distinct = chains, np.arange(len(panel.opening))
    if chain.classes > 1:
        hashes = np.random.default_rng(0).integers(2**63, size=len(distinct), dtype=np.uint64)
        observation = pd.factorize(np.add.reduceat(hashes[chains], first_chain[:-1]))[0]
        kept = first_rows(observation)
        distinct, counts = chains[np.isin(owner, kept)], counts[kept]
    else:
        counts = np.ones(len(distinct), dtype=int)
    profiles = len(order) if apart else len(layout.steps.profiles)
    data = PanelData(
        panel=panel,
        emissions=records.emissions,
        chain=chain,
        scores=int(np.isnan(chain.known).sum()),
        profile=profile[rows],
        direct=not layout.memory and np.array_equal(profile[rows], np.arange(profiles)),
        source=labels // PHASE_RULES,
        phase=labels % PHASE_RULES,
        first_chain=pointers(counts),
        chains=distinct,
    )
    first_visit = (end - ~led)[run_start[final]]
    return conform(data), Parts(person[final], observation, drop[final], first_visit)


def _distinct_chains(
    layout: PanelLayout,
    watched: np.ndarray,
    generator: np.ndarray,
    kind: np.ndarray,
    record: np.ndarray,
    lengths: np.ndarray,
    first: np.ndarray,
    size: np.ndarray,
    opening: np.ndarray,
) -> tuple[Panel, np.ndarray]:
    """The distinct chains, and which of them each of the given chains is.

    Chain c opens with the record ``opening[c]``, and has ``size[c]`` steps from ``first[c]`` on.
    The arrays before those are as in :class:`Panel`.
    """
    # Two steps are the same if they agree in length and in all else.
    all_else = joint_codes(generator, kind, record)
    length = pd.factorize(lengths, sort=True)[0]
    step = joint_codes(all_else, length)
    # Chains' later steps are told apart one position at a time.
    tail, live = np.zeros(len(first), dtype=int), np.flatnonzero(size > 1)
    for position in range(1, size.max()):
        live = live[size[live] > position]
        tail[live] = joint_codes(tail[live], step[first[live] + position])
    # The codes sort one-step chains that differ only in length side by side, as a family.
    family = joint_codes(size, all_else[first], opening)
    chain = joint_codes(family, length[first], tail)

    kept = first_rows(chain)
    size, first_step = size[kept], pointers(size[kept])
    rows = np.repeat(first[kept] - first_step[:-1], size) + np.arange(first_step[-1])
    starts_family = (np.diff(family[kept], prepend=-1) != 0) | (size > 1)
    panel = Panel(
        origin=layout.chain.origin,
        destination=layout.chain.destination,
        unseen=layout.unseen,
        watched=watched,
        generator=generator[rows],
        kind=kind[rows],
        record=record[rows],
        length=lengths[rows],
        first_step=first_step,
        opening=opening[kept],
        first_chain=np.append(np.flatnonzero(starts_family), len(kept)),
    )
    return panel, chain

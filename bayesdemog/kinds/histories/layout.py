"""Histories laid over a grid and a hidden chain: all that any calculation on them starts from."""

import numpy as np

from bayesdemog.ctmc.panel.arrays import DATED, SILENT, UNSEEN
from bayesdemog.errors import InputError
from bayesdemog.kinds.histories.records import Records
from bayesdemog.kinds.histories.steps import Spans, ages_at, make_steps
from bayesdemog.kinds.histories.visits import Visits
from bayesdemog.memory import Memory
from bayesdemog.rates.grid import Grid
from bayesdemog.states import States


class PanelLayout:
    """``since`` and ``new_stay`` are the arguments of ``Histories``.

    Attributes
    ----------
    steps, lead, further
        The steps of the gaps, of any *lead-in* from the age ``since`` to each first visit, and of
        each of the ``further`` spans.
    new_stays
        For each person, whether a stay begins where their chain does.
    unseen
        For each hidden move, as in ``Panel``.
    """

    def __init__(
        self,
        visits: Visits,
        records: Records,
        states: States,
        grid: Grid,
        memory: Memory,
        since: float | None,
        new_stay: bool,
        *further: Spans,
    ) -> None:
        self.visits, self.records, self.states, self.grid = visits, records, states, grid
        self.memory, self.chain = memory, memory.chain(states.order, states.pairs)
        self.since, leads = since, [] if since is None else [_lead_in(visits, grid, since)]
        self.steps, *self.further = make_steps(visits, grid, *leads, *further)
        self.lead = self.further.pop(0) if leads else None
        self.new_stays = new_stay | (visits.entry[visits.first] & (since is None))
        seen = np.where(records.unseen, UNSEEN, DATED)[self.chain.move]
        self.unseen = np.where(self.chain.move < 0, SILENT, seen)


def _lead_in(visits: Visits, grid: Grid, since: float) -> Spans:
    first = np.flatnonzero(visits.first)
    if "age" not in visits.table:
        raise InputError('`since` is an age, so the table needs the column "age".')
    if "age" in grid.numeric or since < grid.breaks.get("age", [since])[0]:
        raise InputError(
            f"To follow people from age {since:g}, as `since` asks, give Rates(ages=) whose first "
            "is no later."
        )
    lived = ages_at(visits, first) - since
    visits.refuse(first[lived < 0], f"is seen before age {since:g}, which `since` gives. Lower it.")
    return Spans(first, -lived, lived)

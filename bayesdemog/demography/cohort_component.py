"""The cohort-component method: narrow cohorts that age, move, bear children and gain migrants.

See Preston, Heuveline and Guillot (2001, chapter 6), and Rogers (1975) for several states. With
N(x) the row vector of people by state in the narrow age group x, a step of width h is

    N'(x + h) = [N(x) exp(Q(x) h/2) + births and arrivals] exp(Q(x + h) h/2).

A cohort is followed from its middle age, so it spends half of each step in one narrow age group
and half in the next. Those who are born or arrive join it at that midpoint. The error is of the
second order in the width, and there is none for a closed population without ages.
"""

import numpy as np

from bayesdemog.ctmc import pool
from bayesdemog.ctmc.generators import generator
from bayesdemog.demography.multistate import advance
from bayesdemog.demography.projection_plan import Inflow, ProjectionPlan
from bayesdemog.demography.schedule import Schedule, Surface


def needs_matrices(schedule: Schedule, chance: bool) -> bool:
    """Whether a step takes exp(Qt). Expected numbers need none in a pool, or if nobody moves."""
    return (
        chance
        or bool(schedule.memory)
        or len(schedule.names) == 1
        or any(f.role == "move" for f in schedule.flows)
    )


class CohortProjector:
    """Carries people, over (draw, group, age, state), through one batch of the draws.

    With ``rng`` they are whole, and each step is random: moves are multinomial, and births and
    arrivals are Poisson. ``emptied`` says whether a net flow took more people than a cell held.

    With memory, the last axis is over (class, hidden state) from :meth:`hidden` to :meth:`seen`.
    """

    def __init__(self, plan: ProjectionPlan, batch: slice, rng: np.random.Generator | None) -> None:
        self.plan, self.rng, self._middles = plan, rng, plan.ages + plan.width / 2
        surfaces = [*plan.moves, *(fertility.surface for fertility in plan.births)]
        surfaces += [inflow.surface for inflow in plan.inflows]
        self._values = {surface: surface.values(batch) for surface in surfaces}
        self._dense = needs_matrices(plan.schedule, rng is not None)
        self._steps: dict[Surface, tuple[int, list[np.ndarray]]] = {}
        self.emptied, schedule = False, plan.schedule
        self._mixture = schedule.memory and schedule.memory.of_batch(
            schedule.chain, len(schedule.names), batch
        )

    def hidden(self, people: np.ndarray, time: float) -> np.ndarray:
        """The first people, shared among the hidden states as a life table would find them."""
        mixture, memory = self._mixture, self.plan.schedule.memory
        if not (mixture and memory):
            return people
        shares = np.empty((*people.shape[:3], *mixture.unselected.shape[1:]))
        shares[...] = mixture.unselected[:, None, None]
        for group, surface in enumerate(self.plan.moves):
            if (
                memory.since is not None
                and surface.aged
                and (older := self._middles > memory.since).any()
            ):
                ages = self._middles[older]
                breaks = surface.ages[(surface.ages > memory.since) & (surface.ages < ages[-1])]
                edges = np.union1d([memory.since, *breaks], ages)
                rates = self._values[surface][:, surface.time_index(np.array(time))]
                rates = rates[:, surface.age_index(edges[:-1])]
                selected = mixture.selected(rates, edges, memory.initial(self.plan.schedule.names))
                shares[:, group, older] = selected[:, np.searchsorted(edges, ages)]
        return self._shared(people, shares)

    def _shared(self, people: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """``shares`` is over (..., class, hidden state), and sums to one within each seen state."""
        assert self._mixture is not None
        by_state = shares[..., None, :, :] * self._mixture.seen.T[:, None]
        by_state = by_state.reshape(*by_state.shape[:-2], -1)
        if self.rng is None:
            return (people[..., None] * by_state).sum(axis=-2)
        drawn = self.rng.multinomial(people.astype(np.int64), by_state * (1 - 1e-13))
        return drawn.sum(axis=-2).astype(float)

    def seen(self, people: np.ndarray) -> np.ndarray:
        if not self._mixture:
            return people
        return people @ np.tile(self._mixture.seen, (self._mixture.chain.classes, 1))

    def _rates(self, surface: Surface, time: float) -> np.ndarray:
        """Over (draw, narrow age, flow). Outside their ages, nobody is born or arrives."""
        rates = self._values[surface][:, surface.time_index(np.array(time))]
        inside = (self._middles >= surface.ages[0]) & (self._middles < surface.ages[-1])
        return rates[:, surface.age_index(self._middles)] * inside[:, None]

    def _half_step(self, surface: Surface, time: float) -> list[np.ndarray]:
        """What :meth:`_parts` gives for the period that holds a date, by narrow age."""
        period = int(surface.time_index(np.array(time)))
        if self._steps.get(surface, (None,))[0] != period:
            parts, ages = self._parts(self._values[surface][:, period]), surface.age_index
            self._steps[surface] = period, [part[:, ages(self._middles)] for part in parts]
        return self._steps[surface][1]

    def _parts(self, rates: np.ndarray) -> list[np.ndarray]:
        """exp(Qh/2) and its integral, each over (draw, age, state, state).

        Where no matrix is needed, they are only the diagonals. For a pool they are instead the rate
        of exit, ``u`` and ``b``, each over (draw, age, state).
        """
        schedule, half = self.plan.schedule, self.plan.width / 2
        size = len(schedule.names)
        if self._mixture:
            q = self._mixture.generators(rates)
            parts = [advance(q, half, integral) for integral in (False, True)]
            # No move leads from one class to another.
            blocks = np.einsum("pdcaij,ce->pdaciej", parts, np.eye(q.shape[1]))
            return list(blocks.reshape(*blocks.shape[:3], *[q.shape[1] * q.shape[-1]] * 2))
        if self._dense:
            q = generator(schedule.in_pairs(rates), *schedule.ends, size)
            return [advance(q, half, integral) for integral in (False, True)]
        rates, *factors = schedule.pool_factors(rates) if schedule.pooled else [rates]
        exits = rates @ np.eye(size)[schedule.ends[0][: rates.shape[-1]]]
        if schedule.pooled:
            return [exits, *factors]
        q = -exits[..., None, None]
        return [advance(q, half, integral)[..., 0, 0] for integral in (False, True)]

    def _expected(self, people: np.ndarray, time: float, years: bool) -> np.ndarray:
        """The expected people after half a step, or with ``years`` their person-years in it."""
        by_group = []
        for group, surface in enumerate(self.plan.moves):
            start, parts = people[:, group], self._half_step(surface, time)
            if self._dense:
                by_group.append((start[:, :, None] @ parts[years])[:, :, 0])
            elif self.plan.schedule.pooled:
                exits, u, b = parts
                by_group.append(pool.carried(start, exits, u, b, self.plan.width / 2)[int(years)])
            else:
                by_group.append(start * parts[years])
        return np.stack(by_group, axis=1)

    def _moved(self, people: np.ndarray, time: float) -> np.ndarray:
        """The people after half a step."""
        if self.rng is None:
            return self._expected(people, time, years=False)
        by_group = []
        for group, surface in enumerate(self.plan.moves):
            # The last outcome, which takes what is left of the probability, is to exit.
            p = self._half_step(surface, time)[0] * (1 - 1e-13)
            p = np.pad(p, ((0, 0), (0, 0), (0, 0), (0, 1)))
            by_group.append(self.rng.multinomial(people[:, group].astype(np.int64), p).sum(axis=-2))
        return np.stack(by_group, axis=1)[..., :-1].astype(float)

    def _realised(self, means: np.ndarray, signed: bool = False) -> np.ndarray:
        """Counts with these means. A ``signed`` flow is only rounded, up or down at random."""
        if self.rng is None:
            return means
        return np.floor(means + self.rng.random(means.shape)) if signed else self.rng.poisson(means)

    def _born(self, years: np.ndarray, time: float) -> np.ndarray:
        """Expected births over (draw, group, state), from these person-years."""
        born = np.zeros(years[:, :, 0].shape)
        for fertility in self.plan.births:
            rates = self._rates(fertility.surface, time) * self.plan.bearing[:, None]
            exposure = np.tensordot(years, fertility.mothers, ((1, 3), (1, 2)))
            born[:, fertility.group, fertility.states] += (rates * exposure).sum(axis=1)
        return born

    def _arriving(self, inflow: Inflow, years: np.ndarray, time: float) -> np.ndarray:
        """Expected arrivals in half a step, over (draw, narrow age)."""
        surface, rates = inflow.surface, self._rates(inflow.surface, time)[..., 0]
        if not inflow.flow.counted:
            return rates * years[:, inflow.group, :, inflow.state]
        # A group's people are spread evenly over its ages, and an open group's come at its first.
        ages = surface.age_index(self._middles)
        first = np.diff(ages, prepend=-1) > 0
        widths = np.diff(surface.ages)[ages]
        share = np.where(np.isinf(widths), first, self.plan.width / widths)
        return rates * (share if surface.aged else first) * self.plan.width / 2

    def step(self, people: np.ndarray, time: float) -> np.ndarray:
        """The people one step after the date ``time``."""
        plan, dates = self.plan, (time + self.plan.width / 4, time + 3 * self.plan.width / 4)
        middle = _older(self._moved(people, dates[0]), axis=2)
        if not (plan.births or plan.inflows):
            return self._moved(middle, dates[1])

        years = [
            self._expected(stock, date, True)
            for stock, date in zip((people, middle), dates, strict=True)
        ]
        joining = np.zeros(middle.shape)
        for inflow in plan.inflows:
            early, late = (self._arriving(inflow, *pair) for pair in zip(years, dates, strict=True))
            means = _older(early, axis=1) + late
            if inflow.flow.role == "birth":
                means = means.sum(axis=1, keepdims=True) * (np.arange(len(plan.ages)) == 0)
            joining[:, inflow.group, :, inflow.state] += self._realised(
                means, inflow.flow.role == "net"
            )
        if plan.births:
            late = (years[1] + joining * plan.width / 2).clip(0)
            born = self._born(years[0], dates[0]) + self._born(late, dates[1])
            if plan.bearing[0]:
                # Without ages, the newborn themselves have children within the step.
                infants = np.zeros(middle.shape)
                infants[:, :, 0] = born * plan.width / 2
                born += self._born(infants, dates[1])
            joining[:, :, 0] += self._realised(born)
        middle += joining
        self.emptied |= bool((middle < 0).any())
        return self._moved(np.maximum(middle, 0), dates[1])


def _older(people: np.ndarray, axis: int) -> np.ndarray:
    """Move everybody up one age group. The last is open."""
    people = np.moveaxis(people, axis, 0)
    aged = np.zeros(people.shape)
    aged[1:] = people[:-1]
    aged[-1] += people[-1]
    return np.moveaxis(aged, 0, axis)

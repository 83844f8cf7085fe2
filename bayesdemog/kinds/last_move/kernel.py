"""The log-likelihood of the answers to a last-move question and its gradient, on plain arrays.

``line`` gives the probability p of each answer, as a weighted mean over a group's life lines. The
group's counts n, of N people, are then multinomial, or Dirichlet-multinomial with the concentration
α = N / excess:

    Σ n·log p        or        Σ log[Γ(αp + n) / Γ(αp)] − log[Γ(α + N) / Γ(α)].

The multinomial coefficient is left out. An exact duration adds the log of its density, and
``ctmc.count_ranges`` has the terms for censored cells.

With S states, an origin is a state, or S (abroad), S + 1 (not stated) or S + 2 (no move).
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.arrays import Bool1D, Float1D, Float3D, Int1D
from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.count_ranges import log_rising, multinomial_ranges
from bayesdemog.ctmc.generators import exit_rates, generators, generators_adjoint
from bayesdemog.kinds.last_move import line
from bayesdemog.kinds.last_move.line import Generators, LineAdjoint, Points


class CensusLines(NamedTuple):
    """The model's moves, and the life lines of some groups. Each ``first_`` has one more entry."""

    origin: Int1D  # of each hidden move
    destination: Int1D  # one past the last hidden state for any exit
    silent: Bool1D  # whether it only advances to a stay's next phase
    seen: Int1D  # the state of each hidden one, and then S
    classes: int
    first_line: Int1D  # of each group
    weight: Float1D  # of each line
    first_stretch: Int1D  # of each line
    generator: Int1D  # of each stretch, with the next three as in ``line.LinePass``
    band: Int1D
    near: Float1D
    far: Float1D
    bands: int
    most_jumps: float  # along one line


class CellCounts(NamedTuple):
    """The cells that hold anyone, or may. Those of a group are together, its censored ones last."""

    first_cell: Int1D  # of each group, and one more
    first_censored: Int1D  # of each group
    band: Int1D  # of each cell; one past the last band if the duration is not stated
    origin: Int1D
    state: Int1D
    people: Float1D
    share: Float1D  # of those who made the move, the share whose answers have this cell's gaps
    lower: Float1D  # the range of a censored cell
    upper: Float1D
    total: Float1D  # for each group: N
    known: Float1D  # for each group: the sample's people in the cells that are not censored
    ranges_weight: Float1D  # for each group: the factor on the log probability of its ranges
    weight: Float1D  # for each group: the factor on its whole log-likelihood


class ExactDurations(NamedTuple):
    """Movers with an exact duration, in order of group and then of duration."""

    group: Int1D
    origin: Int1D
    state: Int1D
    duration: Float1D
    people: Float1D


@jit(inner=True, error_model="numpy")
def _score(n: float, p: float, concentration: float) -> tuple[float, float, float]:
    """One cell's term, and its derivatives in p and in the concentration (zero for none)."""
    if not p > 1e-300:
        return -np.inf, 0.0, 0.0
    if concentration == 0.0:
        return n * math.log(p), n / p, 0.0
    value, slope = log_rising(concentration * p, n)
    return value, slope * concentration, slope * p


@jit(inner=True, allocates=False)
def _gather(
    cells: CellCounts, first: int, moved: np.ndarray, still: np.ndarray, p: np.ndarray, back: bool
) -> None:
    """Add to ``p`` the probabilities of the cells from ``first`` on or, going ``back``, transpose.

    A mover's answer with a gap covers every band, or every origin.
    """
    bands, size = len(moved), len(still)
    for k in range(len(p)):
        band, origin, j = cells.band[first + k], cells.origin[first + k], cells.state[first + k]
        if origin == size + 2:
            if back:
                still[j] += p[k]
            else:
                p[k] = still[j]
            continue
        for b in range(0 if band == bands else band, min(band + 1, bands)):
            for i in range(0 if origin > size else origin, min(origin, size) + 1):
                if back:
                    moved[b, i, j] += cells.share[first + k] * p[k]
                else:
                    p[k] += cells.share[first + k] * moved[b, i, j]


@jit(inner=True, error_model="numpy")
def _observe(
    cells: CellCounts,
    g: int,
    excess: float,
    moved: np.ndarray,
    still: np.ndarray,
    moved_bar: np.ndarray,
    still_bar: np.ndarray,
) -> tuple[float, float]:
    """Group g's log-likelihood from its cells, and the derivative in the excess variance."""
    first, censored, end = cells.first_cell[g], cells.first_censored[g], cells.first_cell[g + 1]
    known, concentration = censored - first, cells.total[g] / excess if excess > 0.0 else 0.0
    if not concentration < np.inf:
        return -np.inf, 0.0
    p, p_bar = np.zeros(end - first), np.zeros(end - first)
    _gather(cells, first, moved, still, p, np.bool_(False))

    total = pull = counted = 0.0  # ``pull`` is the derivative in the concentration
    for k, people in enumerate(cells.people[first:censored]):
        value, p_bar[k], by_concentration = _score(people, p[k], concentration)
        total, pull, counted = total + value, pull + by_concentration, counted + people
    if censored < end:
        lower, upper = cells.lower[censored:end], cells.upper[censored:end]
        reported, value, by_concentration = multinomial_ranges(
            p[known:], lower, upper, cells.known[g], concentration, p_bar[known:]
        )
        weight = cells.ranges_weight[g]
        if weight > 0.0:
            total, pull = total + weight * value, pull + weight * by_concentration
        # The known cells are conditioned on their sum.
        value, slope, by_concentration = _score(counted, reported, concentration)
        total, pull = total - value, pull - by_concentration
        for k in range(known, len(p)):
            p_bar[k] = weight * p_bar[k] + slope
    elif concentration > 0.0:
        value, slope = log_rising(concentration, cells.total[g])
        total, pull = total - value, pull - slope

    _gather(cells, first, moved_bar, still_bar, p_bar, np.bool_(True))
    return total, -pull * concentration / excess if excess > 0.0 else 0.0


@jit(inner=True)
def _generators(rates: np.ndarray, lines: CensusLines, size: int) -> Generators:
    """From the hidden rates, whose generators run through those of each class in turn."""
    table = rates.reshape((-1, len(lines.origin)))
    q, advance = (
        generators(table, lines.origin, lines.destination, size + 1),
        np.zeros((len(table), size)),
    )
    for m in np.flatnonzero(lines.silent):
        for k in range(len(q)):
            advance[k, lines.origin[m]], q[k, lines.origin[m], lines.destination[m]] = (
                table[k, m],
                0.0,
            )
    return Generators(q, exit_rates(table, lines.origin, size), advance)


@jit(inner=True)
def _generators_adjoint(bar: Generators, lines: CensusLines) -> np.ndarray:
    for k in range(len(bar.q)):
        for j in range(bar.leaving.shape[1]):
            bar.q[k, j, j] = -bar.leaving[k, j]
    for m in np.flatnonzero(lines.silent):
        for k in range(len(bar.q)):
            bar.q[k, lines.origin[m], lines.destination[m]] = bar.advance[k, lines.origin[m]]
    return generators_adjoint(bar.q, lines.origin, lines.destination).ravel()


@jit(inner=True)
def _hidden_ranges(states: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The hidden states of each of some states, as a range. An unknown origin has them all."""
    first, ranges = np.zeros(seen[-1] + 2, dtype=np.int64), np.empty((len(states), 2), np.int64)
    for h in range(len(seen)):
        first[seen[h] + 1] = h + 1
    for k, state in enumerate(states):
        ranges[k, 0] = first[state] if state <= seen[-1] else 0
        ranges[k, 1] = first[min(state, seen[-1]) + 1]
    return ranges


@jit(error_model="numpy")
def evaluate(
    rates: Float1D,
    parameters: Float3D,
    excess: Float1D,
    lines: CensusLines,
    cells: CellCounts,
    exact: ExactDurations,
    backward: bool,
) -> tuple[np.ndarray, ...]:
    """Each group's log-likelihood, their sum's gradient, and the probabilities of the answers.

    ``rates`` is flat over (class, generator, hidden move). ``parameters`` is over (group and then
    class, 3, hidden state), with the rows that ``line`` names, and ``excess`` holds one number. The
    results are

    - the log-likelihoods: −∞ where the rates are too fast to follow, and 0 if there are no cells;
    - with ``backward``, the gradients in ``rates``, ``parameters`` and ``excess``;
    - without it, the probabilities of last moves, over (group, band, origin, state), and of no
      move, over (group, state);
    - the densities of the exact durations.
    """
    classes, seen, size = lines.classes, lines.seen, lines.seen[-1]
    groups, shared = len(parameters) // classes, _generators(rates, lines, parameters.shape[2])
    q, each = shared.q, len(shared.q) // classes
    bar = Generators(
        np.zeros(q.shape), np.zeros(shared.leaving.shape), np.zeros(shared.advance.shape)
    )
    origins, states = _hidden_ranges(exact.origin, seen), _hidden_ranges(exact.state, seen)
    forward = LineAdjoint(np.empty((0, 0, 0)), np.empty((0, 0)), np.empty((0, 0)))
    values, parameters_bar, excess_bar = np.zeros(groups), np.zeros(parameters.shape), np.zeros(1)
    # Going backward, the groups take turns to use one set of probabilities.
    all_moved = np.zeros((1 if backward else groups, lines.bands, size + 1, size))
    all_still, densities, end = np.zeros((len(all_moved), size)), np.zeros(len(exact.group)), 0

    for g in range(groups):
        moved, still = all_moved[g % len(all_moved)], all_still[g % len(all_moved)]
        moved.fill(0.0)
        still.fill(0.0)
        first = end
        while end < len(exact.group) and exact.group[end] == g:
            end += 1
        movers = slice(first, end)
        points = Points(exact.duration[movers], origins[movers], states[movers], densities[movers])

        own, passes, survivors = parameters[g * classes : (g + 1) * classes], [], []
        for k in range(lines.first_line[g], lines.first_line[g + 1]):
            s, alive = slice(lines.first_stretch[k], lines.first_stretch[k + 1]), 0.0
            for c in range(classes):
                stretches = (
                    lines.generator[s] + c * each,
                    lines.band[s],
                    lines.near[s],
                    lines.far[s],
                )
                kept, summable = line.new_pass(shared, own[c], *stretches, lines.most_jumps)
                alive += line.propagate(q, own[c], kept) if summable else np.nan
                passes.append(kept)
            if math.isnan(alive):
                values[g] = -np.inf
                break
            survivors.append(alive)
            for c in range(classes):
                kept = passes[c - classes]
                line.add_probabilities(q, own[c], kept, lines.weight[k] / alive, seen, moved, still)
                if end > first:
                    line.exact_densities(q, kept, points, bar.q, forward)
        if len(cells.total) == 0:
            continue

        moved_bar, still_bar = np.zeros(moved.shape), np.zeros(size)
        value, by_excess = _observe(cells, g, excess[0], moved, still, moved_bar, still_bar)
        weight = cells.weight[g]
        values[g], excess_bar[0] = values[g] + value, excess_bar[0] + weight * by_excess
        points_bar = Points(points.duration, points.origins, points.states, np.empty(end - first))
        for k, people in enumerate(exact.people[movers]):
            value, slope, _ = _score(people, points.density[k], 0.0)
            values[g], points_bar.density[k] = values[g] + value, weight * slope
        if not values[g] > -np.inf:
            values[g] = -np.inf
            continue
        values[g] *= weight
        if backward:
            moved_bar *= weight
            still_bar *= weight
            own_bar = parameters_bar[g * classes : (g + 1) * classes]
            for k, alive in enumerate(survivors):
                adjoints, scale_bar = [], 0.0
                for c in range(classes):
                    kept = passes[k * classes + c]
                    pulls = LineAdjoint(
                        np.zeros(kept.staying.shape),
                        np.zeros(kept.v.shape),
                        np.zeros(kept.after.shape),
                    )
                    if end > first:
                        line.exact_densities(q, kept, points_bar, bar.q, pulls)
                    scale_bar += kept.after[-1, 0] * line.probabilities_adjoint(
                        q, own[c], kept, seen, moved_bar, still_bar, bar.q, pulls, own_bar[c]
                    )
                    adjoints.append(pulls)
                for c in range(classes):
                    kept = passes[k * classes + c]
                    line.propagate_adjoint(
                        q, kept, -scale_bar / alive, adjoints[c], bar, own_bar[c]
                    )

    rates_bar = _generators_adjoint(bar, lines) if backward else np.empty(0)
    return values, rates_bar, parameters_bar, excess_bar, all_moved, all_still, densities

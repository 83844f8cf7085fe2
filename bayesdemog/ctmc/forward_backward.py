"""The likelihood of states that are recorded at intervals, with its adjoint, on plain arrays.

A chain opens with a vector over the states. Each of its steps carries the vector forward under
one generator, and may then weight it by a record: the probability, in each state, of what was
written down. With R = I + Q/Λ and x = Λt, a step is

    v·P(t) = exp(−x) Σ v·(xR)ⁿ / n!

which costs one pass over the allowed moves for each term, and subtracts nothing. A family is a
run of one-step chains that differ only in their times, and so share their terms. A
generator that many other steps use has its terms tabulated once, for every opening state.
Short one-step chains with generators of their own run side by side, in the processor's lanes.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.jit import jit

# A step's kind is a sum of these.
ENTRY = 1  # it ends with a move, at that very time
STILL = 2  # the state is known, and no move happens during the step
# Above this Λt, scaling and squaring is cheaper, and bounds the work.
FASTEST = 40.0
# Beyond 2^HALVINGS, squaring loses too many digits, and the likelihood is taken to be zero.
HALVINGS = 30
MOST_TERMS = 140
# A family's terms are so cheap that they are worth summing until exp(Λt) nears overflow.
FAMILY_FASTEST, FAMILY_TERMS = 400.0, 1120
NEGLIGIBLE = 1e-14
CHUNK = 64
SMALLEST_FAMILY = 4
# Chains that run side by side all take as many terms as the longest, so Λt is kept low.
LANES, LANE_FASTEST, LANE_TERMS = 64, 6.0, 40
# A table pays when there are few states, and enough steps for each of them.
TABLE_STATES, TABLE_STEPS, TABLE_NUMBERS = 8, 4, 4_000_000
INVERSE = 1 / np.maximum(np.arange(FAMILY_TERMS + 1.0), 1)
# The inner kernels allocate nothing and are never called from Python. Counting references to
# their slices would slow them, and wrappers for Python would double the time to compile.
_INNER = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
tight = jit(cache=False, fastmath={"reassoc", "contract"}, _nrt=False, **_INNER)


class Panel(NamedTuple):
    edges: np.ndarray  # for each move: origin, destination, and 1 if it can happen unseen
    steps: np.ndarray  # for each step: generator, kind, and record (or -1)
    times: np.ndarray  # for each step; rising within a family
    chains: np.ndarray  # for each chain, and one more: first step, and opening record
    weight: np.ndarray  # for each chain
    families: np.ndarray  # the first chain of each, and one more


class _Generators(NamedTuple):
    """Each array has a row for each generator."""

    rates: np.ndarray
    jump: np.ndarray  # the rates that can act unseen
    out: np.ndarray
    stay: np.ndarray  # Λ − out
    speed: np.ndarray  # Λ
    by_move: np.ndarray
    exposure: np.ndarray


class _Table(NamedTuple):
    place: np.ndarray  # each generator's first row, or -1
    reach: np.ndarray  # the time at which its terms are taken
    terms: np.ndarray  # (row, state × state)
    bar: np.ndarray


class _Work(NamedTuple):
    terms: np.ndarray  # (step, term, state); term 0 is the vector before the step
    reached: np.ndarray  # (step, state): the vector before the step's record
    matrices: np.ndarray
    scales: np.ndarray
    counts: np.ndarray
    back: np.ndarray
    shared: np.ndarray  # (term, state), for a family
    seeds: np.ndarray
    series: np.ndarray
    chunk: np.ndarray
    waiting: np.ndarray  # chains that are to run side by side
    lanes: np.ndarray  # (term, state, lane), with five spare layers at the end
    lane_moves: np.ndarray  # (2, move, lane): the jumps, and their adjoint
    ladder: np.ndarray  # (halving, state, state), with two spare matrices at the end


@tight
def _terms(x: float, states: int) -> int:
    """Enough terms for the far end of the longest path to keep its relative accuracy."""
    n, size = 1, x
    while size > NEGLIGIBLE:
        n += 1
        size *= x * INVERSE[n]
    return n + states - 1


@tight
def _expand(
    edges: np.ndarray, generators: _Generators, g: int, t: float, count: int, terms: np.ndarray
) -> None:
    """Fill terms[n] = terms[0]·(xR)ⁿ / n!."""
    jump, stay = generators.jump[g], generators.stay[g]
    for n in range(1, count):
        factor, before, after = t / n, terms[n - 1], terms[n]
        for i in range(len(stay)):
            after[i] = before[i] * (stay[i] * factor)
        for m in range(len(jump)):
            after[np.uint32(edges[m, 1])] += before[np.uint32(edges[m, 0])] * (jump[m] * factor)


@tight
def _pull(
    edges: np.ndarray,
    generators: _Generators,
    g: int,
    t: float,
    count: int,
    terms: np.ndarray,
    seeds: np.ndarray,
    back: np.ndarray,
) -> None:
    """The adjoint of Σ terms[n]·seeds[n], leaving that of terms[0] in back[0].

    A single row of seeds serves every term.
    """
    jump, stay, by_move, exposure = (
        generators.jump[g],
        generators.stay[g],
        generators.by_move[g],
        generators.exposure[g],
    )
    last, now, later = len(seeds) - 1, back[1], back[2]
    for i in range(len(stay)):
        now[i] = seeds[min(count - 1, last), i]
    for n in range(count - 1, 0, -1):
        factor, before, seed = t / n, terms[n - 1], seeds[min(n - 1, last)]
        for i in range(len(stay)):
            pulled = now[i] * factor
            exposure[i] += before[i] * pulled
            later[i], now[i] = pulled, seed[i] + stay[i] * pulled
        for m in range(len(jump)):
            origin, pulled = np.uint32(edges[m, 0]), later[np.uint32(edges[m, 1])]
            now[origin] += jump[m] * pulled
            by_move[m] += before[origin] * pulled * edges[m, 2]
    for i in range(len(stay)):
        back[0, i] = now[i]


@tight
def _unrecord(
    edges: np.ndarray,
    rates: np.ndarray,
    kind: int,
    record: np.ndarray,
    before: np.ndarray,
    back: np.ndarray,
    by_move: np.ndarray,
    record_bar: np.ndarray,
) -> None:
    """Pull the adjoint in back[0] through a record, and the move that it may date."""
    for i in range(len(record)):
        back[1, i] = back[0, i]
        back[0, i] = 0.0 if kind & ENTRY else back[0, i] * record[i]
        if not kind & ENTRY:
            record_bar[i] += before[i] * back[1, i]
    for m in range(len(rates) if kind & ENTRY else 0):
        i, j = edges[m, 0], edges[m, 1]
        back[0, i] += rates[m] * record[j] * back[1, j]
        by_move[m] += before[i] * record[j] * back[1, j]
        record_bar[j] += before[i] * rates[m] * back[1, j]


@tight
def _share_terms(
    series: np.ndarray,
    size: int,
    speed: float,
    times: np.ndarray,
    weight: np.ndarray,
    values: np.ndarray,
    seed: np.ndarray,
    work: np.ndarray,
) -> None:
    """A family's values, from the series of its longest time. Adds each term's adjoint to seed."""
    ratio, total = work[0], work[1]
    for start in range(0, len(times), CHUNK):
        width = min(CHUNK, len(times) - start)
        count = _terms(speed * times[start + width - 1], size)
        for k in range(width):
            ratio[k], total[k] = times[start + k] / times[-1], 0.0
        for n in range(count - 1, -1, -1):
            coefficient = series[n]
            for k in range(width):
                total[k] = total[k] * ratio[k] + coefficient
        for k in range(width):
            values[start + k] = math.log(total[k]) - speed * times[start + k]
            total[k] = weight[start + k] / total[k]
        for n in range(count):
            gathered = 0.0
            for k in range(width):
                gathered += total[k]
                total[k] *= ratio[k]
            seed[n] += gathered


@jit(cache=False, **_INNER)
def _plan_tables(panel: Panel, speed: np.ndarray, size: int) -> _Table:
    _, steps, times, chains, weight, _ = panel
    uses, longest = np.zeros(len(speed), dtype=np.int64), np.zeros(len(speed))
    for c in range(len(weight)):
        for k in range(
            chains[c, 0], chains[c + 1, 0] if chains[c + 1, 0] > chains[c, 0] + 1 else 0
        ):
            g = steps[k, 0]
            if not steps[k, 1] & STILL and speed[g] * times[k] <= FASTEST:
                uses[g], longest[g] = uses[g] + 1, max(longest[g], times[k])
    rows = 0
    for g in range(len(speed)):
        worth = uses[g] >= TABLE_STEPS * size and size <= TABLE_STATES
        uses[g] = rows if worth and rows * size * size < TABLE_NUMBERS else -1
        if uses[g] >= 0:
            rows += _terms(speed[g] * longest[g], size)
    return _Table(uses, longest, np.empty((rows, size * size)), np.zeros((rows, size * size)))


@tight
def _look_up(table: np.ndarray, row: int, count: int, ratio: float, matrix: np.ndarray) -> None:
    """Sum the tabulated terms, for a time that is ``ratio`` times the table's."""
    for e in range(len(matrix)):
        matrix[e] = 0.0
    for n in range(row + count - 1, row - 1, -1):
        for e in range(len(matrix)):
            matrix[e] = matrix[e] * ratio + table[np.uint32(n), e]


@tight
def _look_back(table: np.ndarray, row: int, count: int, ratio: float, matrix: np.ndarray) -> None:
    """The adjoint of :func:`_look_up`."""
    power = 1.0
    for n in range(row, row + count):
        for e in range(len(matrix)):
            table[np.uint32(n), e] += matrix[e] * power
        power *= ratio


@tight
def _leap(edges: np.ndarray, generators: _Generators, g: int, t: float, work: _Work) -> int:
    """Halve a long step, and square its matrix back up the ladder. Return the top rung."""
    ladder, terms, size = work.ladder, work.terms[-1], generators.out.shape[1]
    top = math.ceil(math.log2(generators.speed[g] * t))
    t *= 0.5**top
    count, scale = _terms(generators.speed[g] * t, size), math.exp(-generators.speed[g] * t)
    for i in range(size):
        for j in range(size):
            terms[0, j], ladder[0, i, j] = scale * (i == j), 0.0
        _expand(edges, generators, g, t, count, terms)
        for n in range(count):
            for j in range(size):
                ladder[0, i, j] += terms[n, j]
    for s in range(top):
        for e in range(size * size):
            i, j, total = e // size, e % size, 0.0
            for k in range(size):
                total += ladder[s, i, k] * ladder[s, k, j]
            ladder[s + 1, i, j] = total
    return top


@tight
def _leap_back(
    edges: np.ndarray, generators: _Generators, g: int, t: float, top: int, work: _Work
) -> None:
    """Pull an adjoint, in the ladder's last matrix, down to the generator."""
    ladder, terms, size = work.ladder, work.terms[-1], generators.out.shape[1]
    bar, spare = ladder[-1], ladder[-2]
    for s in range(top - 1, -1, -1):
        for e in range(size * size):
            i, j, total = e // size, e % size, 0.0
            for k in range(size):
                total += bar[i, k] * ladder[s, j, k] + ladder[s, k, i] * bar[k, j]
            spare[i, j] = total
        bar, spare = spare, bar
    t *= 0.5**top
    count, scale = _terms(generators.speed[g] * t, size), math.exp(-generators.speed[g] * t)
    for i in range(size):
        for j in range(size):
            terms[0, j] = scale * (i == j)
        _expand(edges, generators, g, t, count, terms)
        _pull(edges, generators, g, t, count, terms, bar[i : i + 1], work.back)


@tight
def _tabulate(
    edges: np.ndarray, generators: _Generators, table: _Table, work: _Work, backward: bool
) -> None:
    """Fill the table, or pull its adjoint back to the generators."""
    terms, size = work.terms[0], generators.out.shape[1]
    for g in range(len(generators.speed)):
        row, t = table.place[g], table.reach[g]
        for i in range(size if row >= 0 else 0):
            count = _terms(generators.speed[g] * t, size)
            for j in range(size):
                terms[0, j] = i == j
            _expand(edges, generators, g, t, count, terms)
            for n in range(count):
                for j in range(size):
                    table.terms[row + n, i * size + j] = terms[n, j]
                    work.seeds[n, j] = table.bar[row + n, i * size + j]
            if backward:
                _pull(edges, generators, g, t, count, terms, work.seeds, work.back)


@tight
def _family(
    panel: Panel,
    low: int,
    high: int,
    generators: _Generators,
    records: np.ndarray,
    work: _Work,
    values: np.ndarray,
) -> None:
    """Chains ``low`` to ``high`` − 1. ``records`` holds the records, then their adjoint."""
    edges, first, opening = panel.edges, panel.chains[low, 0], panel.chains[low, 1]
    g, kind, record = panel.steps[first, 0], panel.steps[first, 1], panel.steps[first, 2]
    terms, reached, back, size = work.shared, work.reached[0], work.back, records.shape[2]
    times, series, seed = panel.times[first : first + high - low], work.series[0], work.series[1]
    weights, bar, count = (
        records[0, record],
        records[1, record],
        _terms(generators.speed[g] * times[-1], size),
    )
    for i in range(size):
        terms[0, i], reached[i], back[0, i] = records[0, opening, i], 0.0, 1.0
    _expand(edges, generators, g, times[-1], count, terms)
    # With nothing reached, this only finds the record's probability from each state.
    _unrecord(edges, generators.rates[g], kind, weights, reached, back, generators.by_move[g], bar)
    for n in range(count):
        series[n] = seed[n] = 0.0
        for i in range(size):
            series[n] += terms[n, i] * back[0, i]
    _share_terms(
        series, size, generators.speed[g], times, panel.weight[low:], values[low:], seed, work.chunk
    )
    for i in range(size):
        for n in range(count):
            work.seeds[n, i] = seed[n] * back[0, i]
            reached[i] += seed[n] * terms[n, i]
        back[0, i] = 1.0
    _unrecord(edges, generators.rates[g], kind, weights, reached, back, generators.by_move[g], bar)
    _pull(edges, generators, g, times[-1], count, terms, work.seeds, back)
    for i in range(size):
        records[1, opening, i] += back[0, i]


@tight
def _side_by_side(
    panel: Panel,
    width: int,
    generators: _Generators,
    records: np.ndarray,
    work: _Work,
    values: np.ndarray,
) -> None:
    """The first ``width`` waiting chains, forward and back. Each lane's rates include its time."""
    edges, size, terms = panel.edges, records.shape[2], work.lanes
    stay, stay_bar, seed, now, later = terms[-1], terms[-2], terms[-3], terms[-4], terms[-5]
    jump, jump_bar, reached, back = (
        work.lane_moves[0],
        work.lane_moves[1],
        work.reached[0],
        work.back,
    )
    fastest = 0.0
    for k in range(width):
        c = work.waiting[k]
        g, t = panel.steps[panel.chains[c, 0], 0], panel.times[panel.chains[c, 0]]
        fastest = max(fastest, generators.speed[g] * t)
        for i in range(size):
            terms[0, i, k] = seed[i, k] = records[0, panel.chains[c, 1], i]
            stay[i, k], stay_bar[i, k] = generators.stay[g, i] * t, 0.0
        for m in range(len(edges)):
            jump[m, k], jump_bar[m, k] = generators.jump[g, m] * t, 0.0
    count = _terms(fastest, size)
    for n in range(1, count):
        factor = 1 / n
        for i in range(size):
            for k in range(width):
                terms[n, i, k] = terms[n - 1, i, k] * stay[i, k] * factor
        for m in range(len(edges)):
            source, target, rate = terms[n - 1, edges[m, 0]], terms[n, edges[m, 1]], jump[m]
            for k in range(width):
                target[k] += source[k] * rate[k] * factor
        for i in range(size):
            for k in range(width):
                seed[i, k] += terms[n, i, k]

    # The sums in ``seed`` give way to their adjoints.
    for k in range(width):
        c = work.waiting[k]
        first, total = panel.chains[c, 0], 0.0
        g, kind, record = panel.steps[first, 0], panel.steps[first, 1], panel.steps[first, 2]
        for i in range(size):
            reached[i] = seed[i, k]
            total += 0.0 if kind & ENTRY else reached[i] * records[0, record, i]
        for m in range(len(edges) if kind & ENTRY else 0):
            total += reached[edges[m, 0]] * generators.rates[g, m] * records[0, record, edges[m, 1]]
        values[c] = math.log(total) - generators.speed[g] * panel.times[first]
        for i in range(size):
            back[0, i] = panel.weight[c] / total
        weights, bar = records[0, record], records[1, record]
        _unrecord(
            edges, generators.rates[g], kind, weights, reached, back, generators.by_move[g], bar
        )
        for i in range(size):
            seed[i, k] = now[i, k] = back[0, i]

    for n in range(count - 1, 0, -1):
        factor = 1 / n
        for i in range(size):
            for k in range(width):
                later[i, k] = now[i, k] * factor
            for k in range(width):
                stay_bar[i, k] += terms[n - 1, i, k] * later[i, k]
            for k in range(width):
                now[i, k] = seed[i, k] + stay[i, k] * later[i, k]
        for m in range(len(edges)):
            source, target, pulled = terms[n - 1, edges[m, 0]], now[edges[m, 0]], later[edges[m, 1]]
            for k in range(width):
                target[k] += jump[m, k] * pulled[k]
            for k in range(width):
                jump_bar[m, k] += source[k] * pulled[k]
    for k in range(width):
        c = work.waiting[k]
        g, t = panel.steps[panel.chains[c, 0], 0], panel.times[panel.chains[c, 0]]
        for i in range(size):
            generators.exposure[g, i] += stay_bar[i, k] * t
            records[1, panel.chains[c, 1], i] += now[i, k]
        for m in range(len(edges)):
            generators.by_move[g, m] += jump_bar[m, k] * t * edges[m, 2]


@tight
def _forward(
    panel: Panel, c: int, generators: _Generators, records: np.ndarray, table: _Table, work: _Work
) -> float:
    """One chain's log-likelihood. Its vector is rescaled after each step."""
    edges, steps, first, size = panel.edges, panel.steps, panel.chains[c, 0], records.shape[2]
    value = 0.0
    for i in range(size):
        work.terms[0, 0, i] = records[0, panel.chains[c, 1], i]
    for k in range(panel.chains[c + 1, 0] - first):
        g, kind, record = steps[first + k, 0], steps[first + k, 1], steps[first + k, 2]
        t, terms, reached = panel.times[first + k], work.terms[k], work.reached[k]
        x, after = generators.speed[g] * t, work.terms[k + 1, 0]
        if kind & STILL:
            for i in range(size):
                reached[i] = terms[0, i]
                value -= generators.out[g, i] * t if reached[i] > 0 else 0.0
        elif not x <= 2.0**HALVINGS:
            return -np.inf
        elif x > FASTEST:
            matrix = work.ladder[_leap(edges, generators, g, t, work)]
            for j in range(size):
                reached[j] = 0.0
                for i in range(size):
                    reached[j] += terms[0, i] * matrix[i, j]
        else:
            value -= x
            work.counts[k] = count = _terms(x, size)
            for j in range(size):
                reached[j] = 0.0
            if table.place[g] >= 0 and t <= table.reach[g]:
                flat = work.matrices[k]
                _look_up(table.terms, table.place[g], count, t / table.reach[g], flat)
                for i in range(size):
                    for j in range(size):
                        reached[j] += terms[0, i] * flat[i * size + j]
            else:
                _expand(edges, generators, g, t, count, terms)
                for n in range(count):
                    for j in range(size):
                        reached[j] += terms[n, j]
        for i in range(size):
            after[i] = 0.0 if kind & ENTRY else reached[i]
        for m in range(len(edges) if kind & ENTRY else 0):
            after[edges[m, 1]] += reached[edges[m, 0]] * generators.rates[g, m]
        total = 0.0
        for i in range(size):
            after[i] *= records[0, record, i] if record >= 0 else 1.0
            total += after[i]
        if not total > 1e-300:
            return -np.inf
        work.scales[k] = 1 / total
        value += math.log(total)
        for i in range(size):
            after[i] *= work.scales[k]
    return value


@tight
def _backward(
    panel: Panel, c: int, generators: _Generators, records: np.ndarray, table: _Table, work: _Work
) -> None:
    """The adjoint of the last call to :func:`_forward`."""
    edges, steps, first, size = panel.edges, panel.steps, panel.chains[c, 0], records.shape[2]
    back = work.back
    for i in range(size):
        back[0, i] = panel.weight[c]
    for k in range(panel.chains[c + 1, 0] - first - 1, -1, -1):
        g, kind, record = steps[first + k, 0], steps[first + k, 1], steps[first + k, 2]
        t, terms, reached = panel.times[first + k], work.terms[k], work.reached[k]
        for i in range(size):
            back[0, i] *= work.scales[k]
        if record >= 0:
            weights, bar = records[0, record], records[1, record]
            _unrecord(
                edges, generators.rates[g], kind, weights, reached, back, generators.by_move[g], bar
            )
        if kind & STILL:
            for i in range(size):
                generators.exposure[g, i] += panel.weight[c] * t if reached[i] > 0 else 0.0
        elif generators.speed[g] * t > FASTEST:
            top = _leap(edges, generators, g, t, work)
            for i in range(size):
                reached[i] = 0.0
                for j in range(size):
                    reached[i] += work.ladder[top, i, j] * back[0, j]
                    work.ladder[-1, i, j] = terms[0, i] * back[0, j]
            _leap_back(edges, generators, g, t, top, work)
            for i in range(size):
                back[0, i] = reached[i]
        elif table.place[g] >= 0 and t <= table.reach[g]:
            matrix = work.matrices[k]
            for i in range(size):
                back[1, i] = 0.0
                for j in range(size):
                    back[1, i] += matrix[i * size + j] * back[0, j]
                    matrix[i * size + j] = terms[0, i] * back[0, j]
            for i in range(size):
                back[0, i] = back[1, i]
            _look_back(table.bar, table.place[g], work.counts[k], t / table.reach[g], matrix)
        else:
            _pull(edges, generators, g, t, work.counts[k], terms, back[:1], back)
    for i in range(size):
        records[1, panel.chains[c, 1], i] += back[0, i]


@jit(error_model="numpy")
def forward_backward(
    rates: np.ndarray, records: np.ndarray, panel: Panel, backward: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each chain's log-likelihood, then three adjoints of their weighted sum.

    ``rates`` is over (generator, move) and ``records`` over (record, state). The first adjoint
    is for the rates with the diagonal held still: times the rates, it is the expected number of
    moves given the data. The second is the expected time in each state, and the third is for
    the records. Without ``backward`` they are incomplete.
    """
    edges, size, count = panel.edges, records.shape[1], len(rates)
    values, both = np.full(len(panel.weight), -np.inf), np.zeros((2, len(records), size))
    for r in range(len(records)):
        for i in range(size):
            both[0, r, i] = records[r, i]
    jump, by_move, speed = np.zeros(rates.shape), np.zeros(rates.shape), np.zeros(count)
    out, stay, exposure = np.zeros((count, size)), np.zeros((count, size)), np.zeros((count, size))
    for g in range(count):
        for m in range(len(edges)):
            jump[g, m] = rates[g, m] * edges[m, 2]
            out[g, edges[m, 0]] += rates[g, m]
        for i in range(size):
            if not out[g, i] < np.inf:
                return values, by_move, exposure, both[1]
            speed[g] = max(speed[g], out[g, i])
        for i in range(size):
            stay[g, i] = speed[g] - out[g, i]

    longest, room, table = 1, MOST_TERMS + size, _plan_tables(panel, speed, size)
    for c in range(len(values)):
        longest = max(longest, panel.chains[c + 1, 0] - panel.chains[c, 0])
    work = _Work(
        np.empty((longest + 2, room, size)),
        np.empty((longest, size)),
        np.empty((longest if len(table.terms) else 0, size * size)),
        np.zeros(longest),
        np.zeros(longest, dtype=np.int64),
        np.empty((3, size)),
        np.empty((FAMILY_TERMS + size, size)),
        np.empty((FAMILY_TERMS + size, size)),
        np.empty((2, FAMILY_TERMS + size)),
        np.empty((2, CHUNK)),
        np.zeros(LANES, dtype=np.int64),
        np.zeros((LANE_TERMS + size + 5, size, LANES)),
        np.empty((2, len(edges), LANES)),
        np.empty((HALVINGS + 3, size, size)),
    )
    generators = _Generators(rates, jump, out, stay, speed, by_move, exposure)
    _tabulate(panel.edges, generators, table, work, np.bool_(False))
    waiting = np.int64(0)
    for f in range(len(panel.families) - 1):
        low, high = panel.families[f], panel.families[f + 1]
        first, shared = panel.chains[low, 0], low
        speed = generators.speed[panel.steps[first, 0]]
        moving = not panel.steps[first, 1] & STILL
        if high - low >= SMALLEST_FAMILY and moving:
            while shared < high and speed * panel.times[first + shared - low] <= FAMILY_FASTEST:
                shared += 1
        if shared > low:
            _family(panel, low, shared, generators, both, work, values)
        for c in range(shared, high):
            first = panel.chains[c, 0]
            single = moving and panel.chains[c + 1, 0] == first + 1
            if single and speed * panel.times[first] <= LANE_FASTEST:
                work.waiting[waiting], waiting = c, (waiting + 1) % LANES
                if waiting == 0:
                    _side_by_side(panel, np.int64(LANES), generators, both, work, values)
                continue
            values[c] = _forward(panel, c, generators, both, table, work)
            if backward and values[c] > -np.inf:
                _backward(panel, c, generators, both, table, work)
    if waiting:
        _side_by_side(panel, waiting, generators, both, work, values)
    if backward:
        _tabulate(panel.edges, generators, table, work, backward)
    return values, by_move, exposure, both[1]

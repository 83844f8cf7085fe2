"""The likelihood of states that are recorded at intervals, with its adjoint, on plain arrays.

A chain opens with a vector over the states. Each of its steps carries the vector forward under
one generator, and may then weight it by a record: the probability, in each state, of what was
written down. With R = I + Q/Λ and x = Λt, a step is

    v·P(t) = exp(−x) Σ v·(xR)ⁿ / n!

which costs one pass over the allowed moves for each term, and subtracts nothing. A family is a
run of one-step chains that differ only in their times, and so share their terms.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from bayesdemog.ctmc.exponential import sweep

# A step's kind is a sum of these.
ENTRY = 1  # it ends with a move, at that very time
STILL = 2  # the state is known, and no move happens during the step
# Above this Λt, scaling and squaring is cheaper, and bounds the work.
FASTEST = 40.0
MOST_TERMS = 140
NEGLIGIBLE = 1e-14
CHUNK = 64
INVERSE = 1 / np.maximum(np.arange(MOST_TERMS + 1.0), 1)
FUSED = {"reassoc", "contract"}


class Panel(NamedTuple):
    edges: np.ndarray  # for each move: origin, destination, and 1 if it can happen unseen
    steps: np.ndarray  # for each step: generator, kind, and record (or -1)
    times: np.ndarray  # for each step; rising within a family
    chains: np.ndarray  # for each chain, and one more: first step, and opening record
    weight: np.ndarray  # for each chain
    families: np.ndarray  # the first chain of each, and one more


@njit(cache=True)
def _terms(x: float, states: int) -> int:
    """Enough terms for the far end of the longest path to keep its relative accuracy."""
    n, size = 1, x
    while size > NEGLIGIBLE:
        n += 1
        size *= x * INVERSE[n]
    return n + states - 1


@njit(cache=True, fastmath=FUSED)
def _expand(
    edges: np.ndarray, jump: np.ndarray, stay: np.ndarray, t: float, count: int, terms: np.ndarray
) -> None:
    """Fill terms[n] = terms[0]·(xR)ⁿ / n!, where ΛR has ``jump`` off its diagonal ``stay``."""
    for n in range(1, count):
        factor = t / n
        for i in range(len(stay)):
            terms[n, i] = terms[n - 1, i] * stay[i] * factor
        for m in range(len(jump)):
            origin, destination = np.uint32(edges[m, 0]), np.uint32(edges[m, 1])
            terms[n, destination] += terms[n - 1, origin] * (jump[m] * factor)


@njit(cache=True, fastmath=FUSED)
def _pull(
    edges: np.ndarray,
    jump: np.ndarray,
    stay: np.ndarray,
    t: float,
    count: int,
    terms: np.ndarray,
    seed: np.ndarray,
    back: np.ndarray,
    by_move: np.ndarray,
    exposure: np.ndarray,
) -> None:
    """The adjoint of Σ seed[n]·terms[n]·back[0], which it leaves in back[0] for terms[0]."""
    for i in range(len(stay)):
        back[1, i] = seed[count - 1] * back[0, i]
    for n in range(count - 1, 0, -1):
        factor = t / n
        for i in range(len(stay)):
            later = back[1, i] * factor
            exposure[i] += terms[n - 1, i] * later
            back[2, i] = later
            back[1, i] = seed[n - 1] * back[0, i] + stay[i] * later
        for m in range(len(jump)):
            origin, destination = np.uint32(edges[m, 0]), np.uint32(edges[m, 1])
            back[1, origin] += jump[m] * back[2, destination]
            by_move[m] += terms[n - 1, origin] * back[2, destination] * edges[m, 2]
    for i in range(len(stay)):
        back[0, i] = back[1, i]


@njit(cache=True)
def _leap(
    edges: np.ndarray,
    jump: np.ndarray,
    out: np.ndarray,
    t: float,
    before: np.ndarray,
    after: np.ndarray,
    by_move: np.ndarray,
    exposure: np.ndarray,
    backward: bool,
) -> None:
    """A long step, by the matrix. Going backward, ``after`` is an adjoint and is pulled back."""
    size = len(out)
    q, bar = np.zeros((1, size, size)), np.empty((1 if backward else 0, size, size))
    for m in range(len(jump)):
        q[0, edges[m, 0], edges[m, 1]] = jump[m]
    for i in range(size):
        q[0, i, i] = -out[i]
        for j in range(size if backward else 0):
            bar[0, i, j] = before[i] * after[j]
    p, q_bar, _ = sweep(q, np.full(1, t), np.zeros(1, dtype=np.int64), np.bool_(False), bar)
    result = np.zeros(size)
    for i in range(size):
        for j in range(size):
            result[i] += p[0, i, j] * after[j] if backward else before[j] * p[0, j, i]
    for i in range(size):
        after[i] = result[i]
    if backward:
        for i in range(size):
            exposure[i] += q_bar[0, i, i]
        for m in range(len(jump)):
            by_move[m] += q_bar[0, edges[m, 0], edges[m, 1]] * edges[m, 2]


@njit(cache=True)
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


@njit(cache=True, fastmath=FUSED, error_model="numpy")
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


@njit(cache=True, error_model="numpy")
def forward_backward(
    rates: np.ndarray, records: np.ndarray, panel: Panel, backward: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each chain's log-likelihood, then three adjoints of their weighted sum.

    ``rates`` is over (generator, move) and ``records`` over (record, state). The first adjoint
    is for the rates with the diagonal held still: times the rates, it is the expected number of
    moves given the data. The second is the expected time in each state, and the third is for
    the records. Without ``backward`` they are incomplete.
    """
    edges, steps, times, chains, weight, families = panel
    size, moves = records.shape[1], len(edges)
    values = np.empty(len(weight))
    by_move, exposure = np.zeros(rates.shape), np.zeros((len(rates), size))
    records_bar = np.zeros(records.shape)

    jump, out = np.empty(rates.shape), np.zeros((len(rates), size))
    stay, speed = np.empty((len(rates), size)), np.zeros(len(rates))
    for g in range(len(rates)):
        for m in range(moves):
            jump[g, m] = rates[g, m] * edges[m, 2]
            out[g, edges[m, 0]] += rates[g, m]
        for i in range(size):
            if not out[g, i] < np.inf:
                values.fill(-np.inf)
                return values, by_move, exposure, records_bar
            speed[g] = max(speed[g], out[g, i])
        for i in range(size):
            stay[g, i] = speed[g] - out[g, i]

    longest = 1
    for c in range(len(weight)):
        longest = max(longest, chains[c + 1, 0] - chains[c, 0])
    room = MOST_TERMS + size
    terms, reached = np.empty((longest + 1, room, size)), np.empty((longest, size))
    scales, counts = np.empty(longest), np.empty(longest, dtype=np.int64)
    back, work = np.empty((3, size)), np.empty((2, CHUNK))
    seed, series, ones = np.empty(room), np.empty(room), np.ones(room)

    for f in range(len(families) - 1):
        low, high = families[f], families[f + 1]
        first, opening = chains[low, 0], chains[low, 1]
        g, kind, record = steps[first, 0], steps[first, 1], steps[first, 2]
        shared = low
        if high - low > 1 and not kind & STILL:
            while shared < high and speed[g] * times[first + shared - low] <= FASTEST:
                shared += 1
        if shared > low:
            own = times[first : first + shared - low]
            count = _terms(speed[g] * own[-1], size)
            for i in range(size):
                terms[0, 0, i], reached[0, i], back[0, i] = records[opening, i], 0.0, 1.0
            _expand(edges, jump[g], stay[g], own[-1], count, terms[0])
            weights, bar = records[record], records_bar[record]
            _unrecord(edges, rates[g], kind, weights, reached[0], back, by_move[g], bar)
            for n in range(count):
                series[n] = seed[n] = 0.0
                for i in range(size):
                    series[n] += terms[0, n, i] * back[0, i]
            _share_terms(series, size, speed[g], own, weight[low:], values[low:], seed, work)
            for i in range(size):
                back[0, i] = 1.0
                for n in range(count):
                    reached[0, i] += seed[n] * terms[0, n, i]
            _unrecord(edges, rates[g], kind, weights, reached[0], back, by_move[g], bar)
            _pull(
                edges, jump[g], stay[g], own[-1], count, terms[0], seed, back, by_move[g],
                exposure[g],
            )  # fmt: skip
            for i in range(size):
                records_bar[opening, i] += back[0, i]

        for c in range(shared, high):
            first, opening = chains[c, 0], chains[c, 1]
            length, value = chains[c + 1, 0] - first, 0.0
            for i in range(size):
                terms[0, 0, i] = records[opening, i]
            # terms[k, 0] is the vector before step k, and reached[k] is before its record.
            for k in range(length):
                g, kind, record = steps[first + k, 0], steps[first + k, 1], steps[first + k, 2]
                t = times[first + k]
                if kind & STILL:
                    for i in range(size):
                        reached[k, i] = terms[k, 0, i]
                        value -= out[g, i] * t if reached[k, i] > 0 else 0.0
                elif speed[g] * t > FASTEST:
                    _leap(
                        edges, jump[g], out[g], t, terms[k, 0], reached[k], by_move[g],
                        exposure[g], np.bool_(False),
                    )  # fmt: skip
                else:
                    counts[k] = _terms(speed[g] * t, size)
                    _expand(edges, jump[g], stay[g], t, counts[k], terms[k])
                    value -= speed[g] * t
                    for i in range(size):
                        total = 0.0
                        for n in range(counts[k]):
                            total += terms[k, n, i]
                        reached[k, i] = total
                for i in range(size):
                    terms[k + 1, 0, i] = 0.0 if kind & ENTRY else reached[k, i]
                for m in range(moves if kind & ENTRY else 0):
                    terms[k + 1, 0, edges[m, 1]] += reached[k, edges[m, 0]] * rates[g, m]
                total = 0.0
                for i in range(size):
                    terms[k + 1, 0, i] *= records[record, i] if record >= 0 else 1.0
                    total += terms[k + 1, 0, i]
                if not total > 0:
                    value = -np.inf
                    break
                scales[k] = 1 / total
                value += math.log(total)
                for i in range(size):
                    terms[k + 1, 0, i] *= scales[k]
            values[c] = value
            if not backward or value == -np.inf:
                continue

            for i in range(size):
                back[0, i] = weight[c]
            for k in range(length - 1, -1, -1):
                g, kind, record = steps[first + k, 0], steps[first + k, 1], steps[first + k, 2]
                t = times[first + k]
                for i in range(size):
                    back[0, i] *= scales[k]
                if record >= 0:
                    weights, bar = records[record], records_bar[record]
                    _unrecord(edges, rates[g], kind, weights, reached[k], back, by_move[g], bar)
                if kind & STILL:
                    for i in range(size):
                        exposure[g, i] += weight[c] * t if reached[k, i] > 0 else 0.0
                elif speed[g] * t > FASTEST:
                    _leap(
                        edges, jump[g], out[g], t, terms[k, 0], back[0], by_move[g], exposure[g],
                        np.bool_(True),
                    )  # fmt: skip
                else:
                    _pull(
                        edges, jump[g], stay[g], t, counts[k], terms[k], ones, back, by_move[g],
                        exposure[g],
                    )  # fmt: skip
            for i in range(size):
                records_bar[opening, i] += back[0, i]
    return values, by_move, exposure, records_bar

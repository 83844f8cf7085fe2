"""The Metropolis–Hastings sweep over an account's counts: one kind of move, and one ratio.

A move is a direction d times a whole step Δ. `_sweep` takes each of a piece's in these stages:

    _load, _load_chain          put d, over all the cells that it changes, in the work space
    _step_range                 the steps that keep every cell within its bounds
    _normal_along               list the factors that read a changed cell, and approximate them
    paper_step, normal_step     propose Δ, with log q(−Δ | x + Δ·d) − log q(Δ | x)
    _log_ratio                  log π(x + Δ·d) − log π(x), from those factors alone
    _pool_allows                whether the pool's limits would hold
    _finish                     take the step or not, and clear the work space

Indices are unsigned where they can be, since numba tests a signed one for counting from the end.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog._utils.workers import IN_TURN, Workers
from bayesdemog.kinds.account.density.differences import count_change, exposure_change
from bayesdemog.kinds.account.density.factors import (
    COUNT,
    LEAST_EXPOSURE,
    NET,
    POISSON,
    SHARE,
    all_cells,
    gaussian_approximation,
    log_factor,
)
from bayesdemog.kinds.account.sampler.follow import follow
from bayesdemog.kinds.account.sampler.markov_basis import CHAINS, PAPER, Lattice
from bayesdemog.kinds.account.sampler.pieces import ROUNDING, Piece, Placed, cut
from bayesdemog.kinds.account.sampler.proposals import normal_step, paper_step

REFLECT = 0.3  # the usual share of reflections along wide directions
MEAN_CHAIN, LONGEST_CHAIN = 5.0, 64  # the directions that a chain adds to its first
ANY_SIGN = 0.1  # the chance that one is added with a random sign, and not so as to cancel


class Work(NamedTuple):
    """A piece's state, its factors' parameters at the current θ, and the work space of a move."""

    cells: np.ndarray
    typical: np.ndarray
    a: np.ndarray  # over factors, as are the next three
    b: np.ndarray
    normals: np.ndarray  # its (w, ρ, m), from `gaussian_approximation`
    values: np.ndarray  # its log, if that is needed and known, and otherwise NaN
    change: np.ndarray  # the direction over all cells, which is zero between moves
    touched: np.ndarray  # its first `n_cells` list the cells that may change
    listed: np.ndarray  # whether a chain has put each cell among them
    factors: np.ndarray  # its first `n_factors` list the factors that read those cells
    trials: np.ndarray  # their `values` after the step
    movers: np.ndarray  # over hubs: all who pass through it
    busiest: np.ndarray  # over hubs: at least the most that one state gives and takes together


@jit(inline="always")
def _load(piece: Piece, work: Work, d: int) -> int:
    """Make a direction the move. Return how many cells it lists."""
    first, end = piece.start[d], piece.start[d + 1]
    for k in range(first, end):
        work.touched[k - first] = piece.cell[k]
        work.change[piece.cell[k]] = piece.amounts[piece.code[k]]
    return np.int64(end - first)  # type: ignore[return-value]


@jit(allocates=False)
def _load_chain(piece: Piece, work: Work, d: int, rng: np.random.Generator) -> int:
    """Make the move a random sum of directions from d, each of which cancels a cell of the last.

    The choice never looks at the counts, so it adds nothing to the ratio. Chains reach accounts
    that single directions cannot, where every account on the way is out of bounds.
    """
    n_cells, times = 0, 1.0
    for _ in range(1 + min(1 + int(MEAN_CHAIN * rng.standard_exponential()), LONGEST_CHAIN)):
        first, end = np.int64(piece.start[d]), np.int64(piece.start[d + 1])
        for k in range(first, end if times else first):
            cell = piece.cell[k]
            work.change[cell] += times * piece.amounts[piece.code[k]]
            if not work.listed[cell]:
                work.listed[cell], work.touched[n_cells] = True, cell
                n_cells += 1
        times = 0.0
        for _ in range(8):
            cell = piece.cell[first + int(rng.random() * (end - first))]
            size = np.int64(piece.link_start[cell + 1] - piece.link_start[cell])
            if size:
                link = piece.link[np.int64(piece.link_start[cell]) + int(rng.random() * size)]
                wild = rng.random() < ANY_SIGN
                if wild or (abs(link) - 1 != d and work.change[cell] != 0):
                    lean = rng.random() - 0.5 if wild else work.change[cell] * link
                    d, times = abs(link) - 1, -math.copysign(1.0, lean)
                    break
    kept = 0
    for n in range(n_cells):
        cell = work.touched[n]
        work.listed[cell], work.touched[kept] = False, cell
        if abs(work.change[cell]) > ROUNDING:
            kept += 1
        else:
            work.change[cell] = 0.0
    return kept


@jit(inline="always", error_model="numpy")
def _step_range(piece: Piece, work: Work, n_cells: int) -> tuple[float, float]:
    """The least and greatest Δ that keep every cell within its bounds."""
    low, high = -np.inf, np.inf
    for n in range(n_cells):
        cell = work.touched[n]
        least, most, change = piece.density.least[cell], piece.density.most[cell], work.change[cell]
        if least > -np.inf or most < np.inf:
            down, up = (least - work.cells[cell]) / change, (most - work.cells[cell]) / change
            low, high = max(low, min(down, up)), min(high, max(down, up))
    return (np.ceil(low), np.floor(high)) if high < np.inf else (0.0, 0.0)


@jit(inline="always", error_model="numpy")
def _normal_along(piece: Piece, work: Work, n_cells: int) -> tuple[int, float, float]:
    """List each factor that reads a changed cell. Return their number, and the mean and sd of Δ.

    A factor is about exp(−w·(r + Δ·s)²/2), where r = x − ρ·other − m, and s is the change in r for
    a step of one. So the precision is Σ w·s², and the mean is −Σ w·s·r over that.
    """
    n_factors, precision, pull = 0, 1e-18, 0.0
    for n in range(n_cells):
        changed = work.touched[n]
        for k in range(piece.reader_start[changed], piece.reader_start[changed + np.uint32(1)]):
            f = piece.reader[k]
            cell, other = np.uint32(piece.density.cell[f]), np.uint32(piece.density.other[f])
            # A factor whose two cells both change is listed from the first.
            if cell == changed or work.change[cell] == 0:
                work.factors[np.uint32(n_factors)] = f
                n_factors += 1
                weight, ratio, centre = work.normals[f, 0], work.normals[f, 1], work.normals[f, 2]
                slope = work.change[cell] - ratio * work.change[other]
                precision += weight * slope * slope
                pull -= weight * slope * (work.cells[cell] - ratio * work.cells[other] - centre)
    return n_factors, pull / precision, 1 / math.sqrt(precision)


@jit(inline="always", error_model="numpy")
def _prior_of(piece: Piece, work: Work, edge: int) -> tuple[float, float, float]:
    """For the paper's move: an edge's mean, its sd if it is a net flow, and its rate's cv².

    One with no prior, such as the opening population, is proposed at its typical value.
    """
    mean, sd, cv2 = max(work.typical[edge], 0.0) + 0.5, 0.0, 0.0
    for k in range(piece.reader_start[edge], piece.reader_start[edge + 1]):
        f = piece.reader[k]
        kind = piece.density.kind[f]
        if kind <= SHARE and piece.density.cell[f] == edge:
            mean = work.a[f] * max(work.typical[piece.density.other[f]], LEAST_EXPOSURE)
            sd, cv2 = work.b[f] * (kind == NET), work.b[f] * (kind == COUNT)
    return mean, sd, cv2


@jit(error_model="numpy", allocates=False)
def _log_source(kind: int, x: float, a: float, b: float, constants: np.ndarray, f: int) -> float:
    """The log of a factor that reads one cell."""
    return log_factor(kind, x, 1.0, a, b, constants, f)[0]


@jit(inline="always", error_model="numpy")
def _log_ratio(piece: Piece, work: Work, n_factors: int, step: float) -> tuple[float, int]:
    """The change in the log density that a step would make.

    Factors with no formula for their change are worked out whole. They are moved to the front of
    the list, with their new logs in ``trials``, and their number is returned too.
    """
    total, whole, constants = 0.0, 0, piece.density.constants
    for n in range(n_factors):
        f = work.factors[n]
        kind, cell = piece.density.kind[f], np.uint32(piece.density.cell[f])
        x, rise, a, b = work.cells[cell], step * work.change[cell], work.a[f], work.b[f]
        if kind == COUNT:
            other, lost = np.uint32(piece.density.other[f]), constants[f, 0]
            old = max(work.cells[other], LEAST_EXPOSURE)
            new = max(work.cells[other] + step * work.change[other], LEAST_EXPOSURE)
            if new != old:
                total += exposure_change(x, old, new, a, b, lost)
            if rise != 0:
                total += count_change(x, rise, new, a, b, lost)
        elif kind == NET:
            total -= rise * (x - a + rise / 2) / (b * b)
        elif kind == POISSON and constants[f, 4] == constants[f, 5]:
            total += exposure_change(constants[f, 0], max(x, 0.0), max(x + rise, 0.0), a, b, 0.0)
        else:
            if np.isnan(work.values[f]):
                work.values[f] = _log_source(kind, x, a, b, constants, f)
            work.factors[whole] = f
            work.trials[whole] = _log_source(kind, x + rise, a, b, constants, f)
            total += work.trials[whole] - work.values[f]
            whole += 1
    return total, whole


@jit(inline="always")
def _busiest(piece: Piece, work: Work, hub: int, step: float) -> float:
    """The most that one state would give to a hub and take from it together, after a step."""
    most = 0.0
    for out in range(2 * hub * piece.states, 2 * (hub + 1) * piece.states, 2):
        rise = step * (work.change[out] + work.change[out + 1])
        most = max(most, work.cells[out] + work.cells[out + 1] + rise)
    return most


@jit(inline="always")
def _add_movers(piece: Piece, work: Work, n_cells: int, step: float) -> None:
    """Bring the hubs' ``movers`` and ``busiest`` up to a step that is about to be taken."""
    width = np.uint32(2 * piece.states)
    for n in range(n_cells):
        cell = work.touched[n]
        if cell < piece.hubs * width:
            hub, mate = cell // width, cell ^ np.uint32(1)
            work.movers[hub] += step * work.change[cell] * (cell < mate)
            rise = step * (work.change[cell] + work.change[mate])
            work.busiest[hub] = max(work.busiest[hub], work.cells[cell] + work.cells[mate] + rise)


@jit(inline="always")
def _pool_allows(piece: Piece, work: Work, n_cells: int, step: float) -> bool:
    """Whether a step keeps the pool's limits. If so, it must be taken.

    A limit holds if what a state gives and takes together is at most all the movers. The states
    are looked through only if the bound on the busiest does not settle that.
    """
    _add_movers(piece, work, n_cells, step)
    holds, width = True, np.uint32(2 * piece.states)
    for n in range(n_cells):
        if work.touched[n] < piece.hubs * width:
            hub = np.int64(work.touched[n] // width)
            if work.busiest[hub] > work.movers[hub]:
                after = _busiest(piece, work, hub, step)
                work.busiest[hub] = max(after, _busiest(piece, work, hub, 0.0))
                holds = holds and after <= work.movers[hub]
    if not holds:
        _add_movers(piece, work, n_cells, -step)
    return holds


@jit(inline="always")
def _finish(work: Work, n_cells: int, step: float) -> None:
    """Take the step, which may be zero, and clear the work space."""
    for n in range(n_cells):
        cell = work.touched[n]
        work.cells[cell] += step * work.change[cell]
        work.change[cell] = 0.0


# Counting references to the arrays would take a third of the time, and nothing is allocated here.
@jit(error_model="numpy", allocates=False, nogil=True)
def _sweep(
    piece: Piece,
    work: Work,
    tally: np.ndarray,
    sweeps: int,
    reflect: float,
    rng: np.random.Generator,
) -> float:
    """Run some sweeps in place, and return the gain in log density.

    ``tally`` counts each family's (moved, tried). A sweep visits each direction with its chance,
    and with another chance starts a chain from it.
    """
    gain = 0.0
    for _ in range(sweeps):
        # A chain starts each time that the chances so far add up to another whole number.
        due = rng.random()
        d, chained = -1, False
        while chained or d + 1 < len(piece.family):
            if chained:
                family, n_cells, chained = CHAINS, _load_chain(piece, work, d, rng), False
            else:
                d += 1
                due += piece.chain[d]
                if due >= 1:
                    due, chained = due - 1, True
                if piece.share[d] < 1 and rng.random() >= piece.share[d]:
                    continue
                family, n_cells = piece.family[d], _load(piece, work, d)
            low, high = _step_range(piece, work, n_cells)
            taken = 0.0
            if low < high:
                n_factors, mean, sd = _normal_along(piece, work, n_cells)
                if family == PAPER:
                    pivot = np.int64(piece.pivot[d])
                    mean, sd, cv2 = _prior_of(piece, work, pivot)
                    step, hastings = paper_step(work.cells[pivot], mean, sd, cv2, low, high, rng)
                else:
                    step, hastings = normal_step(mean, sd, low, high, reflect, rng)
                tally[family, 1] += 1
                if step != 0 and low <= step <= high:
                    ratio, whole = _log_ratio(piece, work, n_factors, step)
                    # The log of a uniform draw is minus an exponential one.
                    accepted = ratio + hastings > -rng.standard_exponential()
                    if accepted and piece.hubs:
                        accepted = _pool_allows(piece, work, n_cells, step)
                    if accepted:
                        for n in range(whole):
                            work.values[work.factors[n]] = work.trials[n]
                        tally[family, 0] += 1
                        gain, taken = gain + ratio, step
            _finish(work, n_cells, taken)
    return gain


def sweep_piece(
    piece: Piece,
    cells: np.ndarray,
    typical: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    sweeps: int,
    reflect: float,
    seed: int,
) -> tuple[np.ndarray, np.ndarray, float]:
    """A piece's new cells, each family's (moved, tried), and the gain in log density."""
    pool = cells[: 2 * piece.hubs * piece.states].reshape(piece.hubs, piece.states, 2)
    work = Work(
        cells.copy(),
        typical,
        a,
        b,
        gaussian_approximation(piece.density, typical, a, b),
        np.full(len(a), np.nan),
        np.zeros(len(cells)),
        np.empty(len(cells), np.uint32),
        np.zeros(len(cells), bool),
        np.empty(len(a), np.uint32),
        np.empty(len(a)),
        pool[..., 0].sum(axis=1),
        (pool[..., 0] + pool[..., 1]).max(axis=1, initial=0),
    )
    tally = np.zeros((CHAINS + 1, 2))
    gain = _sweep(piece, work, tally, sweeps, reflect, np.random.default_rng(seed))
    return work.cells, tally, gain


class Sweeper:
    """Runs sweeps of some families of moves on one account. It holds nothing that changes."""

    def __init__(self, lattice: Lattice, families: tuple[str, ...]) -> None:
        parts = lattice.directions(families)
        # The edges that a sweep touches, on average.
        self.work = 1 + sum(np.diff(part.rows.indptr) @ part.share for part in parts)
        self.lattice, self.colours = lattice, cut(lattice.system, parts)

    def run(
        self,
        counts: np.ndarray,
        a: np.ndarray,
        b: np.ndarray,
        typical: np.ndarray,
        sweeps: int,
        rng: np.random.Generator,
        reflect: float = REFLECT,
        workers: Workers = IN_TURN,
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The new counts, each family's share of tries that moved, and the gain in log density.

        ``a`` and ``b`` are the factors' parameters. ``typical`` has a typical value of each cell,
        which stands for the paper's expected population. It shapes only the proposals.

        ``reflect`` is the share of the steps along wide directions that are over-relaxed. Those
        leave a count as far from its mean as it was, so runs at 1 need others between them.
        ``workers`` sweep the pieces of each colour, and the result is the same whoever they are.
        A piece makes all of its ``sweeps`` at once.
        """
        cells = all_cells(self.lattice.system.density, counts)
        tally, gain = np.zeros((CHAINS + 1, 2)), 0.0

        def swept(colour: list[Placed]) -> list[tuple[np.ndarray, np.ndarray, float]]:
            seeds = rng.integers(2**63, size=len(colour)).tolist()

            def arguments(k: int) -> tuple[object, ...]:
                _, own, factors = colour[k]
                given = cells.take(own), typical.take(own), a.take(factors), b.take(factors)
                return *given, int(sweeps), float(reflect), seeds[k]

            return workers.map(sweep_piece, [placed.piece for placed in colour], arguments)

        for colour in self.colours:
            for placed, (new, tried, gained) in zip(colour, swept(colour), strict=True):
                cells[placed.cells], tally, gain = new, tally + tried, gain + gained
        moved = tally[:, 0] / np.where(tally[:, 1] > 0, tally[:, 1], np.nan)
        return cells[: len(counts)].astype(np.int32), moved, gain


def dispersed_start(lattice: Lattice, valid: np.ndarray, goal: np.ndarray) -> np.ndarray:
    """Go from a valid account towards a real-valued one, as far as the bounds allow."""
    return follow(lattice, valid, goal - valid)

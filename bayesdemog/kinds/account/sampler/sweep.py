"""Metropolis–Hastings on the account: one kind of move, and one ratio.

A move is a direction times a step Δ. Its log ratio is the change in the factors that it touches.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.kinds.account.density.factors import (
    COUNT,
    LEAST_EXPOSURE,
    NET,
    SHARE,
    Density,
    all_cells,
    gaussian_approximation,
    log_factor,
    log_factors,
    negative_binomial,
)
from bayesdemog.kinds.account.sampler.markov_basis import CHAINS, PAPER, Directions, Lattice, pack
from bayesdemog.kinds.account.sampler.truncated import draw, log_weight

# How Δ is proposed, apart from in the paper's move: by a draw from the bell curve along the
# direction, by a reflection through its centre, or else by a random walk of its width.
DRAWN, REFLECTED = 0.75, 0.1
CHAIN_SHARE = 0.1  # chains in a sweep, for each direction of the basis
MEAN_CHAIN, LONGEST_CHAIN, ANY_SIGN = 5.0, 64, 0.1


class Target(NamedTuple):
    """The density at the current parameters, and the proposals that go with it."""

    a: np.ndarray
    b: np.ndarray
    curves: np.ndarray
    reader_start: np.ndarray
    reader: np.ndarray
    proposal: np.ndarray  # for the paper's move: each edge's mean, sd if net, and its rate's cv²


class Move(NamedTuple):
    """Work space. ``change`` is the direction over all cells, and is zero between moves."""

    change: np.ndarray
    touched: np.ndarray  # the cells that it lists
    listed: np.ndarray  # whether each cell is listed
    factors: np.ndarray
    factor_listed: np.ndarray
    values: np.ndarray  # of those factors, after the step


@jit
def new_move(density: Density) -> Move:
    cells, factors = len(density.least), len(density.kind)
    return Move(
        np.zeros(cells),
        np.empty(cells, np.int32),
        np.zeros(cells, np.bool_),
        np.empty(factors, np.int32),
        np.zeros(factors, np.bool_),
        np.empty(factors),
    )


@jit(inline="always")
def add_direction(move: Move, n_cells: int, directions: Directions, d: int, times: float) -> int:
    """Add a direction's edges to the move. Return how many cells it now lists."""
    for k in range(directions.start[d], directions.start[d + 1]):
        edge = directions.edge[k]
        move.change[edge] += times * directions.amount[k]
        if not move.listed[edge]:
            move.listed[edge], move.touched[n_cells] = True, edge
            n_cells += 1
    return n_cells


@jit(inline="always")
def add_sums(move: Move, edges: int, density: Density) -> int:
    """Extend the move to the exposures and the sources' sums."""
    n_cells = edges
    for n in range(edges):
        edge = move.touched[n]
        amount = move.change[edge]
        if amount != 0:
            for k in range(density.sum_start[edge], density.sum_start[edge + 1]):
                cell = density.sum_cell[k]
                move.change[cell] += amount * density.sum_weight[k]
                if not move.listed[cell]:
                    move.listed[cell], move.touched[n_cells] = True, cell
                    n_cells += 1
    return n_cells


@jit(inline="always", error_model="numpy")
def step_range(
    move: Move, n_cells: int, density: Density, cells: np.ndarray
) -> tuple[float, float]:
    """The least and greatest Δ that keep every cell within its bounds."""
    low, high = -np.inf, np.inf
    for n in range(n_cells):
        cell = move.touched[n]
        amount = move.change[cell]
        if abs(amount) > 1e-12:
            down = (density.least[cell] - cells[cell]) / amount
            up = (density.most[cell] - cells[cell]) / amount
            low, high = max(low, min(down, up)), min(high, max(down, up))
    return (np.ceil(low), np.floor(high)) if high < np.inf else (0.0, 0.0)


@jit(inline="always")
def list_factors(move: Move, n_cells: int, target: Target) -> int:
    n_factors = 0
    for n in range(n_cells):
        cell = move.touched[n]
        if move.change[cell] != 0:
            for k in range(target.reader_start[cell], target.reader_start[cell + 1]):
                f = target.reader[k]
                if not move.factor_listed[f]:
                    move.factor_listed[f], move.factors[n_factors] = True, f
                    n_factors += 1
    for n in range(n_factors):
        move.factor_listed[move.factors[n]] = False
    return n_factors


@jit(inline="always", error_model="numpy")
def log_ratio(
    move: Move,
    n_factors: int,
    step: float,
    density: Density,
    target: Target,
    cells: np.ndarray,
    log_values: np.ndarray,
) -> float:
    """The change in the log density. ``held`` has each factor's current value."""
    total = 0.0
    for n in range(n_factors):
        f = move.factors[n]
        x = cells[density.cell[f]] + step * move.change[density.cell[f]]
        other = cells[density.other[f]] + step * move.change[density.other[f]]
        value = log_factor(density.kind[f], x, other, target.a[f], target.b[f], density.given, f)[0]
        move.values[n] = value
        total += value - log_values[f]
    return total


@jit(inline="always")
def finish(move: Move, n_cells: int, step: float, cells: np.ndarray) -> None:
    """Take the step, which may be zero, and clear the work space."""
    for n in range(n_cells):
        cell = move.touched[n]
        cells[cell] += step * move.change[cell]
        move.change[cell], move.listed[cell] = 0.0, False


@jit(inline="always", error_model="numpy")
def _normal_along(
    move: Move, n_factors: int, density: Density, target: Target, cells: np.ndarray
) -> tuple[float, float]:
    """The centre and sd, in steps, of the factors' bell curves along the move."""
    precision, pull = 1e-18, 0.0
    for n in range(n_factors):
        f = move.factors[n]
        cell, other, ratio = density.cell[f], density.other[f], target.curves[f, 1]
        slope = move.change[cell] - ratio * move.change[other]
        precision += target.curves[f, 0] * slope * slope
        pull -= (
            target.curves[f, 0] * slope * (cells[cell] - ratio * cells[other] - target.curves[f, 2])
        )
    return pull / precision, 1 / math.sqrt(precision)


@jit(inline="always")
def _add_chain(move: Move, directions: Directions, first: int, rng: np.random.Generator) -> int:
    """Join directions so that a shared edge cancels. The choice never looks at the counts.

    Any combination can come up, so chains reach accounts that single directions cannot.
    """
    d, times = first + int(rng.random() * (len(directions.family) - first)), 1.0
    n_cells = add_direction(move, 0, directions, d, times)
    for _ in range(min(1 + int(MEAN_CHAIN * rng.standard_exponential()), LONGEST_CHAIN)):
        for _ in range(4):
            size = directions.start[d + 1] - directions.start[d]
            edge = directions.edge[directions.start[d] + int(rng.random() * size)]
            size = directions.link_start[edge + 1] - directions.link_start[edge]
            k = directions.link_start[edge] + int(rng.random() * size)
            wild = rng.random() < ANY_SIGN
            if wild or (directions.link[k] != d and move.change[edge] != 0):
                lean = rng.random() - 0.5 if wild else move.change[edge] * directions.link_amount[k]
                d, times = directions.link[k], -math.copysign(1.0, lean)
                n_cells = add_direction(move, n_cells, directions, d, times)
                break
    return n_cells


@jit(inline="always", error_model="numpy")
def _gamma_poisson_step(
    now: float, mean: float, cv2: float, low: float, high: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Δ and its log proposal ratio, from a Poisson at a draw of the cell's own rate.

    At the shared rate the tails would be lighter than the target's, and a count out there would
    stay. The drawn rate serves both directions, which leaves a ratio of negative binomials.
    """
    drawn_mean = mean * rng.standard_gamma(1 / cv2 + now) / (1 / cv2 + mean)
    new = draw(max(drawn_mean, 1e-300), 0.0, now + low, now + high, rng)
    return new - now, negative_binomial(now, mean, cv2)[0] - negative_binomial(new, mean, cv2)[0]


# Counting references to the arrays would take a third of the time, and nothing is allocated here.
@jit(error_model="numpy", _nrt=False)
def sweep(
    density: Density,
    directions: Directions,
    target: Target,
    move: Move,
    cells: np.ndarray,
    log_values: np.ndarray,
    tally: np.ndarray,
    sweeps: int,
    chains: int,
    rng: np.random.Generator,
) -> float:
    """Update ``cells``, count each family's (moved, tried), and return the gain in log density."""
    gain, singles, first = 0.0, len(directions.family), 0
    while first < singles and directions.family[first] == PAPER:
        first += 1
    for _ in range(sweeps):
        for d in range(singles + (chains if first < singles else 0)):
            if d >= singles:
                family, n_cells = CHAINS, _add_chain(move, directions, first, rng)
            elif directions.share[d] == 1 or rng.random() < directions.share[d]:
                family, n_cells = directions.family[d], add_direction(move, 0, directions, d, 1.0)
            else:
                continue
            n_cells = add_sums(move, n_cells, density)
            low, high = step_range(move, n_cells, density, cells)
            step = log_hastings = 0.0
            if low < high:
                n_factors, now, kind, cv2 = list_factors(move, n_cells, target), 0.0, 0.0, 0.0
                if family == PAPER:
                    pivot = directions.pivot[d]
                    now, mean = cells[pivot], target.proposal[pivot, 0]
                    sd, cv2 = target.proposal[pivot, 1], target.proposal[pivot, 2]
                else:
                    mean, sd = _normal_along(move, n_factors, density, target, cells)
                    kind = rng.random()
                if not abs(mean) + sd < 1e15:
                    step = 0.0
                elif cv2 > 0:
                    step, log_hastings = _gamma_poisson_step(now, mean, cv2, low, high, rng)
                elif kind < DRAWN:
                    # The range is the same from both ends, so its constant cancels.
                    step = draw(mean, sd, now + low, now + high, rng) - now
                    log_hastings = log_weight(now, mean, sd) - log_weight(now + step, mean, sd)
                elif kind < DRAWN + REFLECTED:
                    step = np.floor(2 * mean + rng.random())
                else:
                    width = 1.5 * min(sd, high - low)
                    step = math.copysign(
                        1 + np.floor(width * rng.standard_exponential()), rng.random() - 0.5
                    )
                tally[family, 1] += 1
                if step != 0 and low <= step <= high:
                    ratio = log_ratio(move, n_factors, step, density, target, cells, log_values)
                    if ratio + log_hastings > -rng.standard_exponential():
                        for n in range(n_factors):
                            log_values[move.factors[n]] = move.values[n]
                        tally[family, 0] += 1
                        gain += ratio
                        finish(move, n_cells, step, cells)
                        continue
            finish(move, n_cells, 0.0, cells)
    return gain


@jit
def approach(
    density: Density, directions: Directions, cells: np.ndarray, steps: np.ndarray
) -> None:
    """Take as much of a step along each direction as the bounds allow."""
    move, left = new_move(density), steps.copy()
    for remaining in range(8, 0, -1):
        for d in range(len(left)):
            n_cells = add_sums(move, add_direction(move, 0, directions, d, 1.0), density)
            low, high = step_range(move, n_cells, density, cells)
            step = min(max(np.rint(left[d] / remaining), low), high)
            left[d] -= step
            finish(move, n_cells, step, cells)


class Sweeper:
    """Runs sweeps of some families of moves on one account."""

    def __init__(self, lattice: Lattice, families: tuple[str, ...]) -> None:
        self._system, (self._directions, afforded) = lattice.system, lattice.directions(families)
        chains = 1 + int(CHAIN_SHARE * afforded * lattice.basis.shape[0])
        self._chains = ("chains" in families) * chains
        self.work = 1 + np.diff(self._directions.start) @ self._directions.share
        density = self._system.density
        self._priors = np.flatnonzero(
            (density.kind <= SHARE) & (density.cell < self._system.n_edges)
        )

    def run(
        self,
        counts: np.ndarray,
        a: np.ndarray,
        b: np.ndarray,
        usual: np.ndarray,
        sweeps: int,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The new counts, each family's share of tries that moved, and the gain in density.

        ``usual`` holds the expected cells. The proposals use it, so it is frozen after warm-up.
        """
        system, density, priors = self._system, self._system.density, self._priors
        proposal = np.zeros((system.n_edges, 3))
        proposal[:, 0] = usual[: system.n_edges].clip(0) + 0.5
        exposure = np.maximum(usual[density.other[priors]], LEAST_EXPOSURE)
        proposal[density.cell[priors], 0] = a[priors] * exposure
        proposal[density.cell[priors], 1] = np.where(density.kind[priors] == NET, b[priors], 0)
        proposal[density.cell[priors], 2] = np.where(density.kind[priors] == COUNT, b[priors], 0)
        target = Target(
            a, b, gaussian_approximation(density, usual, a, b), *system.readers, proposal
        )
        cells, tally = all_cells(density, counts), np.zeros((CHAINS + 1, 2))
        work = new_move(density), cells, log_factors(density, cells, a, b)[0], tally
        gain = sweep(density, self._directions, target, *work, sweeps, self._chains, rng)
        moved = tally[:, 0] / np.where(tally[:, 1] > 0, tally[:, 1], np.nan)
        return cells[: system.n_edges].astype(np.int32), moved, gain


def dispersed_start(lattice: Lattice, valid: np.ndarray, goal: np.ndarray) -> np.ndarray:
    """Walk from a valid account towards a real-valued one, as far as the bounds allow."""
    density, size = lattice.system.density, lattice.basis.shape[0]
    cells, ones = all_cells(density, valid), np.ones(size)
    steps = lattice.coordinates((goal - valid)[:, None])[:, 0].copy()
    approach(density, pack(lattice.basis, ones, ones, ones), cells, steps)
    return cells[: len(valid)].astype(np.int32)

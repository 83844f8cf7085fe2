"""The Metropolis–Hastings sweep over an account's counts: one kind of move, and one ratio.

A move is a direction d times a whole step Δ. `sweep` takes each in these stages:

    add_direction, add_sums     spread d from its edges to the sums that read them
    step_range                  the steps that keep every cell within its bounds
    list_factors                the factors that read a changed cell
    _paper_step, _normal_step   propose Δ, with log q(−Δ | x + Δ·d) − log q(Δ | x)
    log_ratio                   log π(x + Δ·d) − log π(x), from those factors alone
    finish                      take the step or not, and clear the work space

The accounts that d can reach within the bounds are the same from both ends of a move. So a
proposal that is truncated to them has the same normalising constant both ways, which cancels.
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
    pool_holds,
)
from bayesdemog.kinds.account.sampler.markov_basis import CHAINS, PAPER, Directions, Lattice, pack
from bayesdemog.kinds.account.sampler.truncated import draw, log_weight

# The chances of the first two proposals of `_normal_step`. The third is a random walk.
DRAWN, REFLECTED = 0.75, 0.1
CHAIN_SHARE = 0.1  # chains in a sweep, for each direction of the basis
MEAN_CHAIN, LONGEST_CHAIN = 5.0, 64  # the directions that a chain adds to its first
ANY_SIGN = 0.1  # the chance that one is added with a random sign, and not so as to cancel
WILDEST = 1e15  # a proposal that reaches beyond this is not made


class Target(NamedTuple):
    """The factors' parameters at the current θ, and the proposals that go with them."""

    a: np.ndarray  # over factors, as is b
    b: np.ndarray
    normals: np.ndarray  # over (factor, 3): its (w, ρ, m), from `gaussian_approximation`
    reader_start: np.ndarray  # `System.readers`
    reader: np.ndarray
    proposal: np.ndarray  # over (edge, 3), for the paper's move: mean, sd if net, and rate's cv²


class Move(NamedTuple):
    """Work space. ``change`` is the direction over all cells, and is zero between moves."""

    change: np.ndarray
    touched: np.ndarray  # its first `n_cells` list the cells that may change
    listed: np.ndarray  # whether each cell is among them
    factors: np.ndarray  # its first `n_factors` list the factors that read those cells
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
def pool_allows(move: Move, n_cells: int, step: float, density: Density, cells: np.ndarray) -> bool:
    """Whether a step keeps the limits of each hub that it changes."""
    if density.outs.size == 0:
        return True
    holds = True
    for n in range(n_cells):
        cells[move.touched[n]] += step * move.change[move.touched[n]]
    for n in range(n_cells):
        for first in (density.outs[0, 0], density.ins[0, 0]):
            place = move.touched[n] - first
            if place >= 0 and place < density.outs.size:
                holds = holds and pool_holds(density, cells, place % density.outs.shape[1])
    for n in range(n_cells):
        cells[move.touched[n]] -= step * move.change[move.touched[n]]
    return holds


@jit(inline="always")
def list_factors(move: Move, n_cells: int, target: Target) -> int:
    """List each factor that reads a changed cell, once. Return how many there are."""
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
    """The change in the log density that a step would make. ``log_values`` is before it."""
    total = 0.0
    for n in range(n_factors):
        f = move.factors[n]
        x = cells[density.cell[f]] + step * move.change[density.cell[f]]
        other = cells[density.other[f]] + step * move.change[density.other[f]]
        value = log_factor(
            density.kind[f], x, other, target.a[f], target.b[f], density.constants, f
        )[0]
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
    """The mean and sd of Δ, under the product of the factors' normal approximations.

    A factor is about exp(−w·(r + Δ·s)²/2), where r = x − ρ·other − m, and s is the change in r for
    a step of one. So the precision is Σ w·s², and the mean is −Σ w·s·r over that.
    """
    precision, pull = 1e-18, 0.0
    for n in range(n_factors):
        f = move.factors[n]
        cell, other, ratio = density.cell[f], density.other[f], target.normals[f, 1]
        slope = move.change[cell] - ratio * move.change[other]
        precision += target.normals[f, 0] * slope * slope
        pull -= (
            target.normals[f, 0]
            * slope
            * (cells[cell] - ratio * cells[other] - target.normals[f, 2])
        )
    return pull / precision, 1 / math.sqrt(precision)


@jit(inline="always")
def _add_chain(move: Move, directions: Directions, first: int, rng: np.random.Generator) -> int:
    """Make the move a random sum of directions, each of which cancels an edge of the last.

    The choice never looks at the counts, so it adds nothing to the ratio. Chains reach accounts
    that single directions cannot, where every account on the way is out of bounds. ``first`` is
    the first direction that is not the paper's.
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
def _paper_step(
    now: float,
    mean: float,
    sd: float,
    cv2: float,
    low: float,
    high: float,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Δ and its log proposal ratio, from a new draw of the pivot's count, which is ``now``.

    The draw is a truncated Poisson at the *typical* exposure, or an integer normal for a net flow.
    With a ``cv2``, its mean λ is first drawn from the gamma posterior g(λ | now): at the terms'
    mean the tails would be lighter than the target's, and a count out there would stay. The same λ
    serves both ways. Since g(λ | k) ∝ Poisson(k; λ) / NB(k), for the negative binomial NB,

        g(λ | new)·Poisson(now; λ) / (g(λ | now)·Poisson(new; λ)) = NB(now) / NB(new).
    """
    if not abs(mean) + sd < WILDEST:
        return 0.0, 0.0
    if cv2 > 0:
        drawn_mean = mean * rng.standard_gamma(1 / cv2 + now) / (1 / cv2 + mean)
        new = draw(max(drawn_mean, 1e-300), 0.0, now + low, now + high, rng)
        return new - now, negative_binomial(now, mean, cv2)[0] - negative_binomial(new, mean, cv2)[
            0
        ]
    new = draw(mean, sd, now + low, now + high, rng)
    return new - now, log_weight(now, mean, sd) - log_weight(new, mean, sd)


@jit(inline="always", error_model="numpy")
def _normal_step(
    mean: float, sd: float, low: float, high: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Δ and its log proposal ratio, given the normal approximation along the direction.

    It is a truncated draw from that normal; or a reflection through its mean, rounded at random;
    or a random walk of its width, in case its mean is far off. The last two are symmetric.
    """
    choice = rng.random()
    if not abs(mean) + sd < WILDEST:
        return 0.0, 0.0
    if choice < DRAWN:
        step = draw(mean, sd, low, high, rng)
        return step, log_weight(0.0, mean, sd) - log_weight(step, mean, sd)
    if choice < DRAWN + REFLECTED:
        return np.floor(2 * mean + rng.random()), 0.0
    size = 1 + np.floor(1.5 * min(sd, high - low) * rng.standard_exponential())
    return math.copysign(size, rng.random() - 0.5), 0.0


# Counting references to the arrays would take a third of the time, and nothing is allocated here.
@jit(error_model="numpy", allocates=False)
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
    """Run some sweeps, and return the gain in log density.

    ``cells`` and each factor's ``log_values`` are updated in place, and ``tally`` counts each
    family's (moved, tried). A sweep visits each direction with its chance, and then makes
    ``chains`` random sums of them.
    """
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
            if low < high:
                n_factors = list_factors(move, n_cells, target)
                if family == PAPER:
                    pivot, table = directions.pivot[d], target.proposal
                    step, log_hastings = _paper_step(
                        cells[pivot],
                        table[pivot, 0],
                        table[pivot, 1],
                        table[pivot, 2],
                        low,
                        high,
                        rng,
                    )
                else:
                    mean, sd = _normal_along(move, n_factors, density, target, cells)
                    step, log_hastings = _normal_step(mean, sd, low, high, rng)
                tally[family, 1] += 1
                if (
                    step != 0
                    and low <= step <= high
                    and pool_allows(move, n_cells, step, density, cells)
                ):
                    ratio = log_ratio(move, n_factors, step, density, target, cells, log_values)
                    # The log of a uniform draw is minus an exponential one.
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
    """Take as much of each direction's step as the bounds allow, in turns, so that few block."""
    move, left = new_move(density), steps.copy()
    for remaining in range(8, 0, -1):
        for d in range(len(left)):
            n_cells = add_sums(move, add_direction(move, 0, directions, d, 1.0), density)
            low, high = step_range(move, n_cells, density, cells)
            step = min(max(np.rint(left[d] / remaining), low), high)
            step *= pool_allows(move, n_cells, step, density, cells)
            left[d] -= step
            finish(move, n_cells, step, cells)


class Sweeper:
    """Runs sweeps of some families of moves on one account. It holds nothing that changes."""

    def __init__(self, lattice: Lattice, families: tuple[str, ...]) -> None:
        self.lattice, (self._directions, afforded) = lattice, lattice.directions(families)
        chains = 1 + int(CHAIN_SHARE * afforded * lattice.basis.shape[0])
        self._chains = ("chains" in families) * chains
        # The edges that a sweep touches, on average.
        self.work = 1 + np.diff(self._directions.start) @ self._directions.share
        density, n_edges = lattice.system.density, lattice.system.n_edges
        # The factors of the system model that are the prior of a single edge.
        self._priors = np.flatnonzero((density.kind <= SHARE) & (density.cell < n_edges))

    def run(
        self,
        counts: np.ndarray,
        a: np.ndarray,
        b: np.ndarray,
        typical: np.ndarray,
        sweeps: int,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The new counts, each family's share of tries that moved, and the gain in log density.

        ``a`` and ``b`` are the factors' parameters. ``typical`` has a typical value of each cell,
        which stands for the paper's expected population. It shapes only the proposals.
        """
        system, density, priors = self.lattice.system, self.lattice.system.density, self._priors
        # An edge with no prior, such as the opening population, is proposed at its typical value.
        proposal, edges = np.zeros((system.n_edges, 3)), density.cell[priors]
        proposal[:, 0] = typical[: system.n_edges].clip(0) + 0.5
        proposal[edges, 0] = a[priors] * np.maximum(typical[density.other[priors]], LEAST_EXPOSURE)
        proposal[edges, 1] = np.where(density.kind[priors] == NET, b[priors], 0)
        proposal[edges, 2] = np.where(density.kind[priors] == COUNT, b[priors], 0)
        target = Target(
            a, b, gaussian_approximation(density, typical, a, b), *system.readers, proposal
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

"""The multistate (increment-decrement) life table under piecewise-constant rates, on plain arrays.

In a piece of age from x to x + n, Q is the generator among the living states, so each of its rows
sums to minus the rate of exit. With l(x) the row vector of survivors by state,

    l(x + n) = l(x) P              P = exp(Qn)
    L(x)     = l(x) S              S = ∫₀ⁿ exp(Qt) dt, or (−Q)⁻¹ in an open age group
    dᵢⱼ(x)   = Lᵢ(x) Qᵢⱼ           the moves from i to j
    e(x)     = S + P e(x + n)      row i is for a person in state i at age x

This is the constant-forces method of Schoen (1988), Modeling Multigroup Populations. The first
axis of every array is the draw.
"""

from functools import cached_property, partial
from itertools import accumulate

import numpy as np

from bayesdemog.ctmc.exponential import exponential
from bayesdemog.ctmc.generators import generator
from bayesdemog.ctmc.lifetimes import LEAK, life_expectancies

ENDLESS = 1e60  # only the `LEAK` ends a stay that is longer than this
SQUARINGS = 30


def with_infinities(values: np.ndarray) -> np.ndarray:
    if values.size and values.min() >= -ENDLESS and values.max() <= ENDLESS:
        return values
    return np.where(np.abs(values) > ENDLESS, np.copysign(np.inf, values), values)


def advance(q: np.ndarray, t: np.ndarray | float, integral: bool = False) -> np.ndarray:
    """exp(Qt) or its integral, from the Markov block. For one state a scalar exp is far quicker."""
    if q.shape[-1] > 1:
        return exponential(q, t, integral)
    t, rate = np.asarray(t)[..., None, None], np.minimum(q, -LEAK)
    return np.expm1(rate * t) / rate if integral else np.exp(rate * t)


def fundamental_matrix(q: np.ndarray, leaving: np.ndarray) -> np.ndarray:
    """(−Q)⁻¹, the expected time ever spent in each state from each, over (draw, state, state).

    ``leaving`` is the rate of exit, over (draw, state). In the elimination of Grassmann, Taksar and
    Heyman (1985) each pivot is a sum of rates and never a difference, so rare exits keep their
    accuracy.
    """
    q, leaving, size = q.copy(), leaving + LEAK, q.shape[-1]
    inverse = np.broadcast_to(np.eye(size), q.shape).copy()
    for k in range(size):
        pivot = (leaving[:, k] + q[:, k, k + 1 :].sum(axis=-1))[:, None]
        q[:, k] /= pivot
        inverse[:, k] /= pivot
        into = q[:, k + 1 :, k, None].copy()
        q[:, k + 1 :, k + 1 :] += into * q[:, None, k, k + 1 :]
        inverse[:, k + 1 :] += into * inverse[:, None, k]
        leaving[:, k + 1 :] += into[..., 0] * leaving[:, k, None] / pivot
    for k in range(size - 2, -1, -1):
        inverse[:, k] += np.einsum("dj,dji->di", q[:, k, k + 1 :], inverse[:, k + 1 :])
    return inverse


def quasi_stationary(q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The quasi-stationary distribution: the limit of each row of exp(Qt), scaled to sum to one.

    Returns the limits over (..., origin, state), and the log of each origin's survivors, less the
    largest, over (..., origin). The matrix is squared ``SQUARINGS`` times, with the scale of each
    row kept apart as a log so that none underflows.
    """
    speed = np.maximum(np.abs(q).max(axis=(-2, -1)), LEAK)
    shares, logs = advance(q, 1 / speed), np.zeros(q.shape[:-1])
    for turn in range(SQUARINGS + 1):
        if turn:
            reached = np.where(shares > 0, logs[..., None, :], -np.inf)
            most = reached.max(axis=-1, keepdims=True)
            shares, logs = shares * np.exp(reached - most) @ shares, logs + most[..., 0]
        total = shares.sum(axis=-1, keepdims=True)
        shares, logs = shares / total, logs + np.log(total[..., 0])
        logs -= logs.max(axis=-1, keepdims=True)
    return shares, logs


class LifeTableCohort:
    """A cohort that lives through some pieces of constant rates, and its life table's functions.

    ``rates`` is over (draw, piece, move), and ``ends`` has each move's origin and destination. A
    destination of ``len(start)`` or more is an exit. ``edges`` are the exact ages that bound the
    pieces, and the last may be infinite. ``start`` is the radix, by living state, and may be over
    (draw, state).
    """

    _constant = True  # whether the rates are so within each piece

    def __init__(
        self,
        rates: np.ndarray,
        ends: tuple[np.ndarray, np.ndarray],
        edges: np.ndarray,
        start: np.ndarray,
    ) -> None:
        self.rates, (self.origin, self.destination) = rates, ends
        self.edges, self.start, self.size = edges, start, start.shape[-1]
        self._open = bool(np.isinf(edges[-1]))
        self._widths = np.nan_to_num(np.diff(edges), posinf=0)

    @cached_property
    def _q(self) -> np.ndarray:
        return generator(self.rates, self.origin, self.destination, self.size)

    def until_entering(self, state: int) -> "LifeTableCohort":
        """The same cohort with entry to a state made an exit, to count only first entries."""
        destination = np.where(self.destination == state, self.size, self.destination)
        return LifeTableCohort(self.rates, (self.origin, destination), self.edges, self.start)

    @property
    def radix(self) -> np.ndarray:
        """Everybody at the start, so that it broadcasts against (draw, ...) of two axes."""
        return self.start.sum(axis=-1, keepdims=True)

    def discounted(self, force: float) -> "LifeTableCohort":
        """The cohort with one more exit, whose expectancies are these at a continuous discount."""
        states = np.arange(self.size)
        rates = np.pad(self.rates, ((0, 0), (0, 0), (0, self.size)), constant_values=force)
        ends = np.append(self.origin, states), np.append(self.destination, 0 * states + self.size)
        return LifeTableCohort(rates, ends, self.edges, self.start)

    def transitions(self, size: int) -> np.ndarray:
        """From the first edge to each, over (draw, edge, living state, one of ``size`` states)."""
        q = generator(self.rates, self.origin, self.destination, size)
        matrices = np.moveaxis(advance(q, np.diff(self.edges)), 1, 0)
        first = np.broadcast_to(np.eye(size)[: self.size], (len(q), self.size, size))
        return np.stack(list(accumulate(matrices, np.matmul, initial=first)), axis=1)

    @cached_property
    def matrices(self) -> np.ndarray:
        """P, over (draw, piece, state, state). That of an open piece is the identity."""
        return advance(self._q, self._widths)

    @cached_property
    def _sojourns(self) -> np.ndarray:
        """S, the time lived in each piece, over (draw, piece, state at its start, state)."""
        sojourns = advance(self._q, self._widths, integral=True)
        if self._open:
            leaving = self.rates[:, -1] * (self.destination >= self.size)
            sojourns[:, -1] = fundamental_matrix(
                self._q[:, -1], leaving @ np.eye(self.size)[self.origin]
            )
        return sojourns

    @cached_property
    def survivors(self) -> np.ndarray:
        """l(x), over (draw, edge, state). An infinite edge repeats the one before."""
        at_edges = accumulate(
            np.moveaxis(self.matrices, 1, 0),
            partial(np.einsum, "di,dij->dj"),
            initial=np.broadcast_to(self.start, (len(self.rates), self.size)),
        )
        return np.stack(list(at_edges), axis=1)

    @cached_property
    def person_years(self) -> np.ndarray:
        """L(x), over (draw, piece, state)."""
        return np.einsum("dki,dkij->dkj", self.survivors[:, :-1], self._sojourns)

    @cached_property
    def moves(self) -> np.ndarray:
        """d(x), the expected number of each move, over (draw, piece, move)."""
        return self.person_years[..., self.origin] * self.rates

    @cached_property
    def expectancies(self) -> np.ndarray:
        """e(x), up to the last edge, over (draw, piece, state at the piece's start, state)."""
        if self.size == 1 and self._constant:
            return life_expectancies(self.rates, np.diff(self.edges))[..., None, None]
        expectancies = self._sojourns.copy()
        for k in range(expectancies.shape[1] - 2, -1, -1):
            expectancies[:, k] += self.matrices[:, k] @ expectancies[:, k + 1]
        return expectancies

    @cached_property
    def age_totals(self) -> np.ndarray:
        """The sum of the ages at which each move is made, over (draw, move)."""
        return (self._years_by_age()[..., self.origin] * self.rates).sum(axis=1)

    def _years_by_age(self) -> np.ndarray:
        """∫ a·l(a) da across each piece, over (draw, piece, state)."""
        size = self.size
        # The corner of ∫exp([[Q, I], [0, 0]]t) is ∫∫P (Van Loan 1978), and ∫tP = nS − ∫∫P.
        # In an open piece, ∫tP = Q⁻² = S².
        augmented = np.pad(self._q, ((0, 0), (0, 0), (0, size), (0, size)))
        augmented[..., :size, size:] = np.eye(size)
        twice = exponential(augmented, self._widths, True)[..., :size, size:]
        within = self._widths[:, None, None] * self._sojourns - twice
        if self._open:
            within[:, -1] = self._sojourns[:, -1] @ self._sojourns[:, -1]
        years = np.einsum("dki,dkij->dkj", self.survivors[:, :-1], within)
        return years + self.edges[:-1, None] * self.person_years

"""Uniformization (Jensen 1953): the parts from which every series for exp(Qt) is built.

Take a rate bound Λ that is no smaller than any state's exit rate. The chain then behaves as if it
jumped at the times of a Poisson process of rate Λ, by the matrix R = I + Q/Λ, in which a jump may
lead back to the same state. With x = Λt, the expected number of jumps,

    P(t) = exp(Qt) = Σ Poisson(n; x)·Rⁿ        ∫P(s)ds = t·Σ Pr[Poisson(x) > n]/x · Rⁿ.

R has no negative entry, so nothing is subtracted and a tiny probability keeps its relative
accuracy. Nor does it matter whether Q can be diagonalised. The sums do not depend on the choice of
Λ, so a derivative treats Λ as a constant. Throughout the block, ``a_bar`` is the adjoint of ``a``:
the gradient, in ``a``, of the number that is finally wanted.

**The tolerance.** A series ends where its terms fall below ``TOLERANCE`` times their sum.

**The rule for overflow.** A series needs somewhat more than x terms. A kernel that forms whole
matrices therefore halves a long time and squares the result (:func:`halvings`), and has an answer
for every finite x ≥ 0. A kernel that cannot square stops at ``MOST_JUMPS`` (:func:`can_sum`).
Beyond those limits the result is undefined: a matrix is NaN, and a log-likelihood is −∞, which a
sampler rejects. No kernel raises an error, or does unbounded work.

Only other kernels can call these functions.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesdemog._kernels.jit import jit

TOLERANCE = 1e-14
MOST_JUMPS = 2000.0
# Up to this x, exp(x) and exp(−x) lie well inside the range of a double.
SAFE_EXPONENT = 600.0
# Above this x, the bound on the Poisson tail asks for fewer terms than that on xⁿ/n! does.
_MANY_JUMPS = 8.0
# 1/(n + 1), for as many terms as that x takes. A division for each would slow a short step.
_RECIPROCALS = 1 / np.arange(1.0, 64)

# The options of a kernel in an inner loop. Counting references to its slices would slow it.
TIGHT: dict[str, Any] = {
    "inner": True,
    "allocates": False,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}
# For one that does less work than it would take to pass its arguments.
INLINED = TIGHT | {"forceinline": True}


class JumpMatrix(NamedTuple):
    """A sparse matrix such as ΛR = Q + ΛI. Swap ``origin`` and ``destination`` to transpose it."""

    origin: np.ndarray  # (move): the row of each entry off the diagonal
    destination: np.ndarray  # (move): its column
    jump: np.ndarray  # (move): its value
    stay: np.ndarray  # (state): the diagonal


@jit(**INLINED)
def rate_bound(exits: np.ndarray) -> float:
    """Λ, the largest exit rate, whatever its sign. It is infinite if a rate is not finite."""
    bound = 0.0
    for i in range(len(exits)):
        bound = max(bound, abs(exits[i])) if math.isfinite(exits[i]) else np.inf
    return bound


@jit(**INLINED)
def halvings(x: float, reach: float) -> int:
    """How often x = Λt must be halved to be at most ``reach``, or −1 if the result is undefined."""
    if not 0.0 <= x < np.inf:
        return -1
    count = 0
    while x > reach:
        x, count = x / 2, count + 1
    return count


@jit(**INLINED)
def can_sum(x: float, most: float = MOST_JUMPS) -> bool:
    """Whether a kernel that cannot square has a result at x = Λt."""
    return 0.0 <= x <= most


@jit(**INLINED)
def series_length(x: float, depth: int) -> int:
    """How many terms the series needs at x = Λt, for probabilities that take ``depth`` moves.

    For a small x, that is the first n with xⁿ/n! ≤ TOLERANCE. For a large one it is the n at which
    Bernstein's inequality puts the Poisson tail below TOLERANCE. The series of a probability that
    takes d moves starts d terms late, and so needs d more. Among S states, d is at most S − 1.
    The length never falls as x rises.
    """
    if x > _MANY_JUMPS:
        third = -math.log(TOLERANCE) / 3
        return math.ceil(x + third + math.sqrt(third * (third + 6 * x))) + depth
    n, term = 1, x
    while term > TOLERANCE:
        term *= x * _RECIPROCALS[n]
        n += 1
    return n + depth


@jit(**TIGHT)
def poisson_weights(x: float, weights: np.ndarray) -> None:
    """Fill weights[n] = Poisson(n; x). There must be more than x of them.

    Where exp(−x) might underflow, the recursion runs both ways from the mode (Fox and Glynn 1988).
    """
    first = int(x) if x > SAFE_EXPONENT else 0
    weights[first] = math.exp((first * math.log(x) - math.lgamma(first + 1.0) if first else 0) - x)
    for n in range(first + 1, len(weights)):
        weights[n] = weights[n - 1] * (x / n)
    for n in range(first, 0, -1):
        weights[n - 1] = weights[n] * (n / x)


@jit(**TIGHT)
def integral_weights(weights: np.ndarray, tails: np.ndarray) -> None:
    """From the Poisson ``weights``, fill tails[n] = Pr[Poisson(x) > n] / x, even where x is 0."""
    tail = 0.0
    for n in range(len(weights) - 1, -1, -1):
        tail += weights[n] / (n + 1)
        tails[n] = tail


@jit(**INLINED)
def step(matrix: JumpMatrix, factor: float, before: np.ndarray, after: np.ndarray) -> None:
    """The sparse step, after = factor · before @ matrix, in one pass over the moves."""
    origin, destination, jump, stay = matrix
    for i in range(len(after)):
        after[i] = before[i] * (stay[i] * factor)
    # An unsigned index saves the test for a negative one.
    for m in range(len(origin)):
        after[np.uint32(destination[m])] += before[np.uint32(origin[m])] * (jump[m] * factor)


@jit(**INLINED)
def step_adjoint(
    matrix: JumpMatrix,
    matrix_bar: JumpMatrix,
    factor: float,
    before: np.ndarray,
    after_bar: np.ndarray,
    seed: np.ndarray,
    before_bar: np.ndarray,
) -> None:
    """The adjoint of :func:`step`. It adds to ``matrix_bar``, and fills ``before_bar``.

    ``seed`` is the adjoint that ``before`` has from its other uses, and may be ``before_bar``.
    """
    origin, destination, jump, stay = matrix
    for i in range(len(before)):
        pulled = after_bar[i] * factor
        matrix_bar.stay[i] += before[i] * pulled
        before_bar[i] = seed[i] + stay[i] * pulled
    for m in range(len(origin)):
        source, pulled = np.uint32(origin[m]), after_bar[np.uint32(destination[m])] * factor
        matrix_bar.jump[m] += before[source] * pulled
        before_bar[source] += jump[m] * pulled


@jit(**TIGHT)
def series(matrix: JumpMatrix, t: float, terms: np.ndarray) -> None:
    """From v in terms[0], fill terms[n] = v·(ΛRt)ⁿ/n!, over (term, state), for ``matrix`` ΛR.

    They sum to exp(Λt)·v·P(t). The factor exp(−Λt) is left to the caller, who may want its log.
    """
    for n in range(1, len(terms)):
        step(matrix, t / n, terms[n - 1], terms[n])


@jit(**TIGHT)
def series_adjoint(
    matrix: JumpMatrix,
    matrix_bar: JumpMatrix,
    t: float,
    terms: np.ndarray,
    terms_bar: np.ndarray,
    v_bar: np.ndarray,
) -> None:
    """The adjoint of :func:`series`. It adds to ``matrix_bar``, and leaves that of v in v_bar[0].

    A single row of ``terms_bar`` serves every term, as when the terms were summed. The first two
    rows of ``v_bar`` take turns to hold the running adjoint.
    """
    last, last_seed = len(terms) - 1, len(terms_bar) - 1
    for i in range(terms.shape[1]):
        v_bar[last & 1, i] = terms_bar[min(last, last_seed), i]
    for n in range(last, 0, -1):
        seed, before_bar = terms_bar[min(n - 1, last_seed)], v_bar[(n - 1) & 1]
        step_adjoint(matrix, matrix_bar, t / n, terms[n - 1], v_bar[n & 1], seed, before_bar)

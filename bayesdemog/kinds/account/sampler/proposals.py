"""Proposals for the step Δ along a direction, each with log q(−Δ | x + Δ·d) − log q(Δ | x).

The accounts that d can reach within the bounds are the same from both ends of a move. So a
proposal that is truncated to them has the same normalising constant both ways, which cancels. The
choice among proposals may likewise depend on the bounds and on the normal approximation.
"""

import math

import numpy as np

from bayesdemog._kernels.jit import jit
from bayesdemog.kinds.account.density.differences import count_change
from bayesdemog.kinds.account.sampler.truncated import draw, log_weight

# A normal whose mean is `CLEAR` sd within the bounds is wide if its sd is over `WIDE` people. From
# an sd of `REFLECTIBLE`, most of its reflections are accepted.
CLEAR, WIDE, REFLECTIBLE = 1.5, 2.0, 1.0
# The chances of a random walk along a wide direction and a narrow one, and of any other reflection.
WIDE_WALK, NARROW_WALK, NARROW_REFLECTION = 0.05, 0.15, 0.1
# Of two possible accounts, the other is tried with this chance. Always trying it would be periodic.
FLIP = 0.8
WILDEST = 1e15  # a proposal that reaches beyond this is not made


@jit(error_model="numpy", allocates=False)
def paper_step(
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
        return new - now, -count_change(now, new - now, 1.0, mean, cv2, 0.0)
    new = draw(mean, sd, now + low, now + high, rng)
    return new - now, log_weight(now, mean, sd) - log_weight(new, mean, sd)


@jit(inline="always", error_model="numpy")
def normal_step(
    mean: float, sd: float, low: float, high: float, reflect: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Δ and its log proposal ratio, given the normal approximation along the direction.

    It is a draw from that normal; or a reflection through its mean, rounded at random; or a random
    walk of its width, in case its mean is far off. The last two are symmetric. A narrow normal is
    drawn on the integers. A wide one is drawn on the real line and rounded, and the present count
    is then taken to lie anywhere in the interval that rounds to it.
    """
    choice = rng.random()
    if high - low == 1:
        return (low + high if choice < FLIP else 0.0), 0.0
    if not abs(mean) + sd < WILDEST:
        return 0.0, 0.0
    clear = min(mean - low, high - mean) > CLEAR * sd
    wide = clear and sd > WIDE
    walk = WIDE_WALK if wide else NARROW_WALK
    if choice < walk:
        size = 1 + np.floor(1.5 * min(sd, high - low) * rng.standard_exponential())
        return math.copysign(size, rng.random() - 0.5), 0.0
    if choice < walk + (1 - walk) * (reflect if clear and sd > REFLECTIBLE else NARROW_REFLECTION):
        return np.floor(2 * mean + rng.random()), 0.0
    if wide:
        here, there = (rng.random() - 0.5 - mean) / sd, rng.standard_normal()
        return np.floor(mean + sd * there + 0.5), (there * there - here * here) / 2
    step = draw(mean, sd, low, high, rng)
    return step, log_weight(0.0, mean, sd) - log_weight(step, mean, sd)

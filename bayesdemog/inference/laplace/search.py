"""Finding the hyperparameters' marginal mode, and the other parameters' mode given that.

Each round factorises the curvature, climbs to the conditional mode in the coordinates that this
makes round, and moves the hyperparameters by their ``Marginals``. The stand-ins for any long
``tails`` follow. The curvature of the likelihood is measured again only once the point has moved.
"""

from typing import NamedTuple

import numpy as np

from bayesdemog._utils.progress import step
from bayesdemog.estimation.optimiser import Objective, maximize_lbfgs
from bayesdemog.inference.laplace.gaussian import Gaussian
from bayesdemog.inference.laplace.hyperparameters import Marginals
from bayesdemog.inference.laplace.latent import Latent

MOST_ROUNDS = 20
FIRST_STEPS = 25  # of L-BFGS, before there is a factorisation, in a model that has a field
FLAT, STALLED = 2e-3, 0.1  # slopes, for one sd, at which a climb stops and at which it has failed
MOVED = 0.15  # the root mean square step, in sampled units, that outdates the curvature
SETTLED = 0.15  # a step in the hyperparameters, in their sds, that is not worth taking
LONGEST = 3.0  # step in a hyperparameter. It shrinks, so that a search that wanders comes to rest
PAIRS, LAST_PAIRS, REACH = 8, 48, 0.25  # of the points, and in sds, for a third derivative
FARTHEST, MOST_HALVINGS = 1.0, 12  # the first is in sds, as a root mean square over the parameters


class Mode(NamedTuple):
    point: np.ndarray
    shift: np.ndarray  # from there to the conditional mean
    gaussian: Gaussian
    marginals: Marginals | None
    is_peak: bool  # or else the search stalled there


def find_mode(
    latent: Latent,
    near: np.ndarray | None = None,
    rounds: int = MOST_ROUNDS,
    pairs: int = LAST_PAIRS,
) -> Mode | None:
    """None if the density is nowhere finite. A search from ``near`` the mode needs fewer rounds."""
    logp, hyper = latent.logp, latent.hyperparameters
    point = latent.density.start if near is None else near.copy()
    free = np.ones(len(point))
    free[hyper] = 0

    def conditional(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = logp(x)
        return value, gradient * free

    if near is None or not latent.plans:
        point = maximize_lbfgs(
            conditional, point, flat=FLAT, most_steps=FIRST_STEPS if latent.plans else 1000
        )
    if not np.isfinite(logp(point)[0]):
        return None
    measured, marginals, last = None, None, np.zeros(len(hyper))
    with step("Finding the mode") as advance:
        for rounds_left in range(rounds, -1, -1):
            units, longest = latent.units(point), LONGEST * (rounds_left / max(rounds, 1)) ** 2
            if measured is None or _moved(latent, measured, point, units.unit):
                curvature, measured = latent.curvature(point), point * units.unit
            gaussian = Gaussian(latent, curvature, units)
            point, slope = _climb(logp, gaussian, point)
            change, done = last * 0, not _moved(latent, measured, point, units.unit)
            if len(hyper):
                marginals = Marginals(
                    latent, gaussian, point, *third_order(logp, gaussian, point, PAIRS)
                )
                change = marginals.step.clip(-longest, longest)
                done &= bool(np.mean((marginals.step / marginals.sd) ** 4) < SETTLED**4)
                done &= all(each.settled(units.values) for each in marginals.cavities)
            if done or not rounds_left:
                break
            # A step that turns back has overshot.
            last = np.where(change * last < 0, change.clip(-abs(last) / 2, abs(last) / 2), change)
            point[hyper] += last
            for cavities in marginals.cavities if marginals else ():
                cavities.update(latent.units(point).values)
            advance()
    shift = third_order(logp, gaussian, point, pairs)[1]
    return Mode(point, shift, gaussian, marginals, slope < STALLED)


def _moved(latent: Latent, measured: np.ndarray, point: np.ndarray, unit: np.ndarray) -> bool:
    steps = point - measured / unit
    others = np.delete(steps, latent.hyperparameters)
    return bool(
        others @ others > MOVED**2 * len(others)
        or (np.abs(steps[latent.dispersions]) > MOVED).any()
    )


def _climb(logp: Objective, gaussian: Gaussian, start: np.ndarray) -> tuple[np.ndarray, float]:
    """The conditional mode, and the steepest slope that is left there."""

    def whitened(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = logp(start + gaussian.root(z[None])[0][0])
        return value, gaussian.transposed(gradient[None])[0]

    # Newton's step is the gradient itself, and as a rule it is nearly enough.
    z = np.zeros(gaussian.size)
    height, slopes = whitened(z)
    while np.abs(slopes).max(initial=0) > FLAT:
        higher, flatter = whitened(z + slopes)
        if not (flatter @ flatter < slopes @ slopes / 4 and higher > height - 1e-6):
            z = maximize_lbfgs(whitened, z, tolerance=1e-12, flat=FLAT, most_steps=200)
            slopes = whitened(z)[1]
            break
        z, height, slopes = z + slopes, higher, flatter
    return start + gaussian.root(z[None])[0][0], float(np.abs(slopes).max(initial=0))


def third_order(
    logp: Objective, gaussian: Gaussian, mode: np.ndarray, pairs: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mean gradient under the Gaussian, less that at the mode; and the covariance times that.

    To first order the second is how far the mean lies from the mode, and the first is the slope of
    Laplace's log determinant. They come from pairs of opposite points, which in a small model lie
    on every axis. On a curved ridge the first order is no guide, so both are halved until the
    density falls about as the Gaussian's does.
    """
    if not gaussian.size:
        return 0 * mode, 0 * mode
    if gaussian.size <= 2 * pairs:
        directions = np.eye(gaussian.size) * np.sqrt(gaussian.size)
    else:
        directions = np.random.default_rng(0).choice([-1.0, 1.0], (pairs, gaussian.size))
    reach = REACH / np.abs(directions).max()
    steps = reach * gaussian.root(directions)[0]
    total = sum(logp(mode + each)[1] + logp(mode - each)[1] for each in steps)
    top, slopes = logp(mode)
    skew = np.nan_to_num(total / (2 * len(steps)) - slopes, posinf=0, neginf=0) / reach**2
    shift = gaussian.solve(skew[None])[0]
    for _ in range(MOST_HALVINGS):
        length = skew @ shift  # squared, in sds
        if length < FARTHEST**2 * gaussian.size and top - logp(mode + shift)[0] < length + 1:
            return skew, shift
        skew, shift = skew / 2, shift / 2
    return 0 * mode, 0 * mode

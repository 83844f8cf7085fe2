"""The Laplace approximation for a model with accounts.

The mode of whole numbers that are often zero says little, so the centre is not a mode. It is the
mean of one short exact chain. Around it the terms are normal, with the precision that they have
once the counts are integrated out (``marginal``). The scales and dispersions take their spread from
that chain. Each draw of all these is independent of the last, and the counts then follow it.

The exact chain also checks the draws: see :func:`check`.
"""

from collections.abc import Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr

from bayesdemog._kernels.graphs import Point
from bayesdemog._utils.progress import tracked
from bayesdemog._utils.summary import summarise
from bayesdemog.inference.density import PosteriorDensity
from bayesdemog.inference.gibbs_chain import GibbsBlock, affordable_updates, update_in_turn
from bayesdemog.inference.laplace.coordinates import Coordinates
from bayesdemog.inference.laplace.drift import LAX, MOST_SHIFT, MOST_STRETCH, SHARE
from bayesdemog.inference.laplace.search import Mode

FEWEST_UPDATES, MOST_UPDATES, MOST_BATCHES = 80, 400, 3  # the exact chain is run in batches
WARM_UP = 0.3  # as a share of the first batch
# Its mean is good to MOST_SHIFT with so many effective draws, which this share of things needs.
LEAST_ESS, SETTLED = MOST_SHIFT**-2, 0.9
CHANCE = 2.5  # standard errors
LEAST_SD = 1.0  # of a count that is compared. A rarer event's spread cannot be told from few draws


class ExactChain(NamedTuple):
    parameters: np.ndarray  # over (update, parameter)
    watched: Point  # by sort, over (update, quantity)
    point: Point  # the last


def exact_chain(
    density: PosteriorDensity,
    blocks: Sequence[GibbsBlock],
    accounts: Sequence[Any],
    point: Point,
    rng: np.random.Generator,
) -> ExactChain:
    """``accounts`` are the approximations of the blocks' counts, which say what to watch."""
    batch = affordable_updates(density.held, FEWEST_UPDATES, MOST_UPDATES)
    states, parameters, rows = [block.initial_state(point) for block in blocks], [], []
    for done in range(MOST_BATCHES):
        first = -int(WARM_UP * batch) * (done == 0)
        for update in tracked(range(first, batch), "Running one exact chain"):
            # The terms are always over-relaxed, and the counts at every other update.
            briefs = [True, *[update % 2 == 0] * len(accounts)]
            point, _ = update_in_turn(
                blocks, states, point, repeat(rng), tune=update < 0, briefs=briefs
            )
            if update >= 0:
                parameters.append(density.raveled(point))
                rows.append(_watched(accounts, point, parameters[-1]))
        watched = {sort: np.array([row[sort] for row in rows], dtype=float) for sort in rows[0]}
        if _effective_draws(watched) >= LEAST_ESS:
            break
    return ExactChain(np.array(parameters), watched, point)


def _watched(accounts: Sequence[Any], point: Point, parameters: np.ndarray) -> Point:
    parts = [account.watched(point[account.name], parameters) for account in accounts]
    return {sort: np.concatenate([part[sort] for part in parts]) for sort in parts[0]}


def _varies(sort: str, values: np.ndarray) -> np.ndarray:
    return values.std(axis=0) > (1e-9 if sort == "rates" else LEAST_SD)


def _effective_draws(watched: Point) -> float:
    """What most quantities of each sort have."""
    chosen = [values[:, _varies(sort, values)] for sort, values in watched.items()]
    sizes = [summarise(values[None])["ess"].fillna(0) for values in chosen if values.size]
    return min((float(each.quantile(1 - SETTLED)) for each in sizes), default=np.inf)


class ApproximateDraws:
    """The one block of the approximation's chains. Its state counts the updates.

    The first of every ``thin`` draws the parameters anew, and each sweeps the counts once.
    """

    def __init__(
        self,
        density: PosteriorDensity,
        coordinates: Coordinates,
        mode: Mode,
        excess: np.ndarray,
        chain: ExactChain,
        accounts: Sequence[Any],
        thin: int,
    ) -> None:
        self._density, self._coordinates, self._gaussian = density, coordinates, mode.gaussian
        self._excess, self._accounts, self._thin = excess, accounts, thin
        steps, scores = zip(*map(coordinates.unmapped, chain.parameters), strict=True)
        self._centre, self._scores = np.mean(steps, axis=0), np.sort(scores, axis=0)

    def initial_state(self, point: Point) -> int:
        return 0

    def _parameters(self, rng: np.random.Generator) -> np.ndarray:
        z = rng.standard_normal(self._gaussian.size)
        z += rng.standard_normal(len(self._excess)) @ self._excess
        steps = self._centre + self._gaussian.root(z[None])[0]
        updates, count = self._scores.shape
        levels = ndtr(self._coordinates.correlated(rng.standard_normal((1, count))))
        scores = np.take_along_axis(
            self._scores, (levels * updates).astype(int).clip(max=updates - 1), 0
        )
        return self._coordinates.mapped(
            steps, [], [*self._coordinates.profiled_scores(steps), scores], np
        )[0][0]

    def transition(
        self, state: int, point: Point, rng: np.random.Generator, *, brief: bool, **_: Any
    ) -> tuple[int, Point, dict[str, Any]]:
        old = self._density.raveled(point)
        new = self._parameters(rng) if state % self._thin == 0 else old
        point = point | self._density.named(new)
        for account in self._accounts:
            counts = point[account.name]
            counts = counts if new is old else account.follow(counts, old, new, rng)
            point[account.name] = account.sweep(counts, new, rng)
        return state + 1, point, {} if brief else _watched(self._accounts, point, new)


def check(exact: Point, drawn: xr.Dataset) -> dict[str, Any]:
    """How far the draws are from the exact chain, beyond chance, and whether they ``passed``.

    ``gaps`` has the shift of a mean, in sds, and the change of an sd, as a share of it: first as a
    root mean square, and then what nearly all quantities keep within. Each is for the worst sort.
    """
    gaps = [np.zeros((2, 2))]
    for sort, values in exact.items():
        if (varies := _varies(sort, values)).any():
            gaps.append(_gaps(values[None][..., varies], drawn[sort].values[..., varies]))
    worst, ess = np.nan_to_num(np.max(gaps, axis=0), nan=99).clip(max=99), _effective_draws(exact)
    close = (worst <= np.outer([1, LAX], [MOST_SHIFT, MOST_STRETCH])).all()
    return {
        "updates": len(exact["rates"]),
        "exact_ess": round(min(ess, len(exact["rates"]))),
        "gaps": worst.round(2).tolist(),
        "passed": bool(close and ess >= LEAST_ESS),
        "independent": False,
    }


@np.errstate(all="ignore")
def _gaps(exact: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """For two samples over (chain, draw, quantity)."""
    moments, errors = [], []
    for values in (exact, drawn.astype(float)):
        mean, sd = values.mean(axis=(0, 1)), values.std(axis=(0, 1))
        scores, count = (values - mean) / sd, values[..., 0].size
        of_sd = (scores**2).var(axis=(0, 1)) / 4
        sizes = [summarise(each)["ess"].fillna(count).to_numpy() for each in (scores, scores**2)]
        moments.append((mean, sd))
        errors.append([1 / sizes[0], of_sd / sizes[1]])
    (mean, sd), (other_mean, other_sd) = moments
    gaps = np.abs([(other_mean - mean) / np.sqrt(sd * other_sd), np.log(other_sd / sd)])
    variances = np.sum(errors, axis=0)
    usual = np.sqrt((gaps**2 - variances).mean(axis=1).clip(0))
    extreme = np.quantile((gaps - CHANCE * np.sqrt(variances)).clip(0), SHARE, axis=1)
    both = np.array([usual, extreme])
    both[:, 1] = np.expm1(both[:, 1])
    return both

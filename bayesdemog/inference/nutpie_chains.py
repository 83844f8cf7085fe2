"""Chains of nutpie's NUTS (Hoffman and Gelman 2014), for a model with only continuous variables.

Each chain is a separate run with a seed of its own, so it is the same wherever it is drawn. Chains
are threads that run compiled code, so they use every core and start no process.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from bayesdemog._utils import compat
from bayesdemog._utils.progress import progress_bars
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.errors import InputError
from bayesdemog.inference.derived import Groups
from bayesdemog.inference.laplace import importance
from bayesdemog.inference.laplace.approximation import coordinates_of
from bayesdemog.inference.laplace.coordinates import Coordinates
from bayesdemog.inference.laplace.latent import Latent
from bayesdemog.inference.settings import Settings
from bayesdemog.inference.sheet import sheet_of

if TYPE_CHECKING:
    from bayesdemog.inference.backends.base import Chain, Statistics
    from bayesdemog.inference.density import PosteriorDensity, Reparameterisation

POLL_SECONDS = 0.01
# The approximation is close if, in a pilot of N draws from it, importance ESS / N is above 0.4.
# In many dimensions, it is enough that each adds little to the variance of the log weights.
PILOT, CLOSE, SLIGHT = 200, 0.4, 0.005
FAIR = 0.04  # the same for the variance that the middle 68% of the log weights imply
# And for their variance with the hyperparameters held. Above the second, a sheet is better.
ROUGH, BENT = 0.2, 2.0
STARTS = 10  # a chain must be able to start from one of so many points
MOST_DENSE = 1000  # parameters with no structure, whose matrix is applied at every step


class Adaptation(NamedTuple):
    """How the chains start and warm up."""

    tune: int  # unless the user says otherwise
    target_accept: float
    low_rank: bool  # whether warm-up learns the correlations
    jitter: float  # the most by which a chain's start differs from the density's, in each parameter


NEARLY_NORMAL = Adaptation(150, 0.85, False, 2)
# In many dimensions each draw tells more of the step size, and short steps cost long trajectories.
LARGE_AND_NORMAL = Adaptation(100, 0.75, False, 2)
# A few scales that may be zero give some draws wild weights, but ask no short steps of the rest.
LARGE_AND_FAIR = Adaptation(200, 0.85, False, 2)
# A dispersion's marginal may have the wrong place or width, which warm-up soon corrects.
LARGE_AND_DISPERSED = Adaptation(200, 0.78, False, 2)
# A memory that the data hardly identify lies on a bent ridge with all the rates.
LARGE_WITH_MEMORY = Adaptation(200, 0.92, False, 2)
STANDARDISED = Adaptation(600, 0.95, False, 2)
ON_A_SHEET = Adaptation(200, 0.82, False, 1)
PLAIN = Adaptation(1000, 0.9, True, 1)


def _standardised(latent: Latent) -> tuple[Coordinates, Adaptation] | None:
    """The approximation's coordinates, and the warm-up that suits them, unless they cannot help."""
    if len(latent.dense) > MOST_DENSE:
        return None
    try:
        coordinates, rng = coordinates_of(latent), np.random.default_rng(0)
    except InputError:  # there is no peak, or no room for the factorisation
        return None
    with np.errstate(all="ignore"):
        log_weights = importance.propose(coordinates, PILOT, rng)[1]
        close = importance.importance_ess(log_weights) > CLOSE * PILOT
        scaled, large = (
            importance.scaled(log_weights),
            coordinates.size > importance.MOST_DIMENSIONS,
        )
        if close or scaled.var() < SLIGHT * coordinates.size:
            return coordinates, LARGE_AND_NORMAL if large else NEARLY_NORMAL
        if large and (np.ptp(np.quantile(scaled, [0.16, 0.84])) / 2) ** 2 < FAIR * coordinates.size:
            return coordinates, LARGE_AND_FAIR
        dispersed = large and len(latent.dispersions)
        if dispersed and _variance_within(latent, coordinates) < ROUGH * coordinates.size:
            return coordinates, LARGE_AND_DISPERSED
        starts = STANDARDISED.jitter * rng.uniform(-1, 1, (STARTS, coordinates.size))
        usable = np.isfinite(coordinates.log_density(starts)).any()
    return (coordinates, STANDARDISED) if usable else None


def _variance_within(latent: Latent, coordinates: Coordinates) -> float:
    """That of the log weights, with the hyperparameters held at their medians."""
    z = np.random.default_rng(0).standard_normal((PILOT, coordinates.size))
    z[:, coordinates.size - len(latent.hyperparameters) :] = 0
    with np.errstate(all="ignore"):
        return float(np.var(coordinates.log_density(z) + (z**2).sum(axis=1) / 2))


def _parameters(
    model: BoundModel, density: "PosteriorDensity"
) -> "tuple[Reparameterisation, Adaptation] | None":
    """Other data or shared terms may fix what stocks leave free, and a large sheet is slow.

    A learnt scale bends a sheet, so there too the approximation is tried first.
    """
    sheet = sheet_of(model, density)
    learnt = any(effect.learnt for effect in model.design.effects.values())
    if (
        sheet
        and not learnt
        and len(model.entries) == 1
        and sheet.size <= importance.MOST_DIMENSIONS
    ):
        return sheet, ON_A_SHEET
    found = _standardised(latent := Latent(model, density))
    if sheet and not (found and _variance_within(latent, found[0]) < BENT * sheet.size):
        return sheet, ON_A_SHEET
    if found and model.design.learnt_memory and found[1] in (LARGE_AND_FAIR, LARGE_AND_DISPERSED):
        return found[0], LARGE_WITH_MEMORY
    return found


class NutpieSampler:
    """Where it helps, the chains run in the parameters of the Laplace approximation, or of a sheet.

    That is a fixed change of variables. It alters how fast they mix, and not what they converge to.
    """

    def __init__(self, model: BoundModel, density: "PosteriorDensity") -> None:
        self._density, self.adaptation = density, PLAIN
        if found := _parameters(model, density):
            self._density, self.adaptation = density.reparameterised(found[0]), found[1]
        self._density.prepare()
        self._start_chain = density.backend.for_nutpie(self._density, self.adaptation.jitter)

    def chains(self, numbers: Sequence[int], settings: Settings) -> list[Groups]:
        """The chains with these numbers, of which ``settings.cores`` run at once."""
        assert settings.tune is not None and settings.thin is not None
        waiting, running, done = list(numbers), dict[int, "Chain"](), {}
        bars = progress_bars(settings.progress)
        total = settings.tune + settings.draws * settings.thin
        tasks = {chain: bars.add_task(f"Chain {chain + 1}", False, total) for chain in numbers}
        try:
            with bars:
                while waiting or running:
                    while waiting and len(running) < (settings.cores or 1):
                        chain = waiting.pop(0)
                        bars.start_task(tasks[chain])
                        running[chain] = self._start(chain, settings)
                    for chain in list(running):
                        with suppress(TimeoutError):
                            done[chain] = self._kept(*running[chain].wait(POLL_SECONDS))
                            del running[chain]
                        made = total if chain in done else running[chain].updates[0]
                        bars.update(tasks[chain], completed=made)
        finally:
            for unfinished in running.values():
                unfinished.cancel()
        return [done[chain] for chain in numbers]

    def _start(self, chain: int, settings: Settings) -> "Chain":
        seed = np.random.SeedSequence(settings.seed, spawn_key=(chain,)).generate_state(1)[0]
        return self._start_chain(
            draws=settings.draws,
            thin=settings.thin,
            tune=settings.tune,
            chains=1,
            cores=1,
            seed=int(seed),
            target_accept=self.adaptation.target_accept,
            progress_bar=False,
            blocking=False,
            **(compat.low_rank_adaptation() if self.adaptation.low_rank else {}),
        )

    def _kept(self, points: np.ndarray, stats: "Statistics") -> Groups:
        """One chain's groups. A draw is divergent if any of the updates that went into it was."""
        posterior = self._density.posterior(points[None])
        stats = {name: values.reshape(1, len(points), -1) for name, values in stats.items()}
        kept = {name: (("chain", "draw"), values[..., 0].copy()) for name, values in stats.items()}
        kept["diverging"] = ("chain", "draw"), stats["diverging"].max(axis=2)
        coords = {key: posterior[key] for key in ("chain", "draw")}
        return {"posterior": posterior, "sample_stats": xr.Dataset(kept, coords)}


def joined(chains: Sequence[Groups]) -> Groups:
    """Single chains as one run, numbered in their order.

    Each chain is emptied as it is copied, so that the draws are never held twice.
    """
    run = {}
    for name in list(chains[0]):
        run[name] = whole = _room_for(len(chains), chains[0][name])
        for number, groups in enumerate(chains):
            for key, array in groups.pop(name).items():
                whole[key].values[number] = array.values[0]
    return run


def _room_for(chains: int, one: xr.Dataset) -> xr.Dataset:
    """A group for so many chains like this one, with nothing in it yet."""
    arrays = {
        key: (array.dims, np.empty((chains, *array.shape[1:]), array.dtype), array.attrs)
        for key, array in one.items()
    }
    return xr.Dataset(arrays, {**one.coords, "chain": np.arange(chains)})

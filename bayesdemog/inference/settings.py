"""The settings of a run: checked, given their defaults, and written down for the fit."""

import os
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bayesdemog import __version__
from bayesdemog._utils.limits import within
from bayesdemog._utils.recording import Keep, Recording
from bayesdemog._utils.spec import plain
from bayesdemog.binding.bound_model import BoundModel
from bayesdemog.errors import InputError, choice, flag, whole
from bayesdemog.inference.backends import BACKENDS
from bayesdemog.inference.checkpoint import saved_run
from bayesdemog.inference.cluster import check_client
from bayesdemog.inference.draw_store import is_in_memory, require_room
from bayesdemog.inference.pointwise import is_stored
from bayesdemog.inference.warm_start import WarmStart, shortened
from bayesdemog.kind import AccountHooks

if TYPE_CHECKING:
    from distributed import Client

DRAWS = 1000
APPROXIMATE_DRAWS = 100  # of an account. With half as many, chance alone fails its cells' R-hat
METHODS = ("nuts", "laplace")
# With the method, these settle the draws of a model.
RUN_KEYS = ("seed", "draws", "tune", "thin", "chains", "backend", "keep")
PACKAGES = ("pymc", "pytensor", "nutpie", "arviz", "numba", "numpy")


class Settings(NamedTuple):
    """The arguments of ``Model.fit``. Where one is None, the sampler chooses."""

    seed: int
    draws: int
    tune: int | None
    thin: int | None
    chains: int
    cores: int | None
    prior_only: bool
    progress: bool
    checkpoint: Path | None
    client: "Client | None" = None
    method: str = "nuts"
    backend: str = "tape"
    keep: Keep | None = None
    recordings: tuple[Recording, ...] = ()  # what follows from that for each account
    start: WarmStart | None = None

    @property
    def is_warm(self) -> bool:
        """Whether it starts from a converged fit of the same terms, and needs less warm-up."""
        return bool(self.start and self.start.shortens)

    def with_lengths(self, tune: int, thin: int) -> "Settings":
        """With a sampler's usual warm-up and thinning, wherever the user gave none."""
        thin = self.thin or thin
        usual = shortened(tune, thin) if self.is_warm else tune
        return self._replace(tune=self.tune or usual, thin=thin)

    def record(self, **more: Any) -> dict[str, Any]:
        """What a fit or a checkpoint keeps of them."""
        start = {"start": self.start.name} if self.start else {}
        return {key: getattr(self, key) for key in RUN_KEYS} | start | more


def make_settings(
    model: BoundModel,
    *,
    method: str = "nuts",
    backend: str = "tape",
    seed: int | None = None,
    draws: int | None = None,
    tune: int | None = None,
    thin: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    prior_only: bool = False,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    keep: Keep | None = None,
    start: WarmStart | None = None,
) -> Settings:
    """Check the arguments of ``Model.fit``, and fill in the defaults that need no compiling."""
    accounts = {k: entry for k, entry in model.entries.items() if isinstance(entry, AccountHooks)}
    if keep is not None and not accounts:
        raise InputError("keep chooses among an account's sums, but this model has no account.")
    keep = plain(keep)
    recordings = {name: account._recording(name, keep) for name, account in accounts.items()}
    usual = min((account.usual_draws for account in accounts.values()), default=DRAWS)
    if accounts and method == "laplace":
        usual = APPROXIMATE_DRAWS
    folder = None if checkpoint is None else Path(checkpoint)
    if seed is None and folder is not None:
        seed = (saved_run(folder) or {}).get("seed")
    settings = Settings(
        seed=chosen_seed(seed),
        draws=whole("draws", usual if draws is None else draws, 1),
        tune=None if tune is None else whole("tune", tune, 1),
        thin=None if thin is None else whole("thin", thin, 1),
        chains=whole("chains", chains, 1),
        cores=None if cores is None else whole("cores", cores, 1),
        prior_only=flag("prior_only", prior_only),
        progress=progress,
        checkpoint=folder,
        client=check_client(client),
        method=choice("method", method, METHODS),
        backend=choice("backend", backend, BACKENDS),
        keep=keep,
        recordings=tuple(recordings.values()),
        start=start,
    )
    effects = model.design.effects.values()
    size = sum(effect.layout.size * (1 if effect.is_normal else 2) for effect in effects)
    total = settings.draws * settings.chains
    for name, entry in () if prior_only else model.entries.items():
        size += is_stored(entry, total) * entry._pointwise_size()
        if name not in recordings or is_in_memory(recordings[name], total):
            size += entry.draw_size()
    advice = "Keep fewer `draws` or `chains`, or use fewer cells."
    within("bytes of draws", 8 * size * total, "draws", advice)
    if not prior_only:
        require_room(settings.recordings, settings.chains, settings.draws, folder)
    return settings


def chosen_seed(seed: int | None) -> int:
    return whole("seed", np.random.default_rng().integers(2**31) if seed is None else seed, 0)


def provenance(seconds: float) -> dict[str, Any]:
    """What a fit's settings say of when and how it was made."""
    now = datetime.now(UTC).isoformat(timespec="seconds")
    return {"versions": versions(), "seconds": round(seconds, 1), "created_at": now}


def versions() -> dict[str, str]:
    """Of the packages on which the draws depend."""
    return {"bayesdemog": __version__, **{name: version(name) for name in PACKAGES}}

"""What histories and durations share: weights, the PyMC model, and results by person."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import sparse

from bayesdemog._utils.spec import variable
from bayesdemog.errors import listing
from bayesdemog.kind import DataKind, RatesOf, Series, Units, in_batches
from bayesdemog.kinds.histories.mle import PersonLikelihood

# A person counts as coming after a time if something of theirs begins at that very time.
INSTANT = 1e-6
# The most numbers that a pointwise log-likelihood may hold (200 MB).
MOST_POINTWISE = 25_000_000


def effective_weights(counts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Survey weights, scaled to add up to Kish's effective sample size."""
    return counts * weights * (counts @ weights) / (counts @ weights**2)


class PersonKind(DataKind):
    """Data on people. ``cells`` sets ``_likelihood``, which depends on the grid."""

    _likelihood: PersonLikelihood
    _people: np.ndarray
    _named: tuple[str, ...] = ()  # set by `cells`: the columns that the terms read
    # Set by `fold`: the weights that are fitted, and over (person, observation) those that are not.
    _fold: tuple[np.ndarray, sparse.csr_array] | None = None

    @abstractmethod
    def _potential(self, rates: Any, logits: Any, weights: np.ndarray) -> Any:
        """The log-likelihood in PyTensor, with a weight for each distinct observation."""

    @abstractmethod
    def units(self) -> Units:
        """People."""

    def _covariates(self, columns: Iterable[str]) -> list[str]:
        """Lines that say which of a table's further columns are read."""
        groups: dict[str, list[str]] = {
            "read by the terms": [],
            "read only if a term names them": [],
        }
        used, spare = groups.values()
        for name in columns:
            (used if name in self._named else spare).append(name)
        return [f"{words}: {listing(names)}" for words, names in groups.items() if names]

    def _begun_after(self, time: float) -> sparse.csr_array:
        """The part of ``by_person`` that began at a time or later.

        To choose by when it ended would keep the early events, and bias the rates upwards.
        """
        return self._likelihood.by_person

    def fold(self, held: np.ndarray, after: float = -np.inf) -> Self:
        fold, later = copy.copy(self), self._begun_after(after)
        weights = self._likelihood.weights - (held / self.units().copies) @ later
        fold._fold = weights.clip(0), later
        return fold

    def pointwise(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> np.ndarray:
        matrix = self._likelihood.by_person if self._fold is None else self._fold[1]
        matrix = sparse.diags_array(1 / self.units().copies) @ matrix
        return self._each_draw(name, posterior, rates, lambda *draw: matrix @ self._scored(*draw))

    def _scored(self, rates: np.ndarray, logits: np.ndarray) -> np.ndarray:
        return self._likelihood.values(rates, logits)

    def build(self, name: str, rates: Any) -> dict[str, np.ndarray]:
        import pymc as pm

        shares, logits, start = self._likelihood.shares, np.empty(0), {}
        if shares.names:
            key, dim = variable(name, "logit"), variable(name, "probability")
            pm.modelcontext(None).add_coord(dim, shares.names)
            logits, start = pm.Normal(key, shares.mean, shares.sd, dims=dim), {key: shares.start}
        weights = self._likelihood.weights if self._fold is None else self._fold[0]
        pm.Potential(variable(name, "likelihood"), self._potential(rates, logits, weights))
        return start

    def _logits(self, name: str, posterior: xr.Dataset) -> np.ndarray:
        """Over (chain, draw, logit)."""
        shares, key = self._likelihood.shares, variable(name, "logit")
        if key in posterior:
            return posterior[key].transpose("chain", "draw", ...).values
        shape = (posterior.sizes["chain"], posterior.sizes["draw"], len(shares.names))
        return np.broadcast_to(shares.start, shape)

    def _each_draw(
        self,
        name: str,
        posterior: xr.Dataset,
        rates: RatesOf,
        function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """A function of the rates and the logits, over (chain, draw, ...)."""
        out, done = None, 0
        for batch in in_batches(posterior, self._likelihood.slots):
            values, logits = rates(batch), self._logits(name, batch)
            for chain, draw in np.ndindex(values.shape[:2]):
                result = function(values[chain, draw], logits[chain, draw])
                if out is None:
                    out = np.empty((len(values), posterior.sizes["draw"], *result.shape))
                out[chain, done + draw] = result
            done += values.shape[1]
        assert out is not None
        return out

    def _people_per_entry(self, posterior: xr.Dataset) -> int:
        """How many people share an entry of the pointwise log-likelihood: one, if there is room."""
        size = posterior.sizes["chain"] * posterior.sizes["draw"] * len(self._people)
        return -(-size // MOST_POINTWISE)

    def log_likelihood(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> xr.Dataset:
        likelihood, people, size = (
            self._likelihood,
            self._people.astype(str),
            self._people_per_entry(posterior),
        )
        matrix, everyone = likelihood.by_person, np.arange(len(people))
        if size > 1:
            matrix = sparse.csr_array((np.ones(len(people)), (everyone // size, everyone))) @ matrix
            lasts = people[np.minimum(everyone[::size] + size, len(people)) - 1]
            people = np.array([f"{a} to {b}" for a, b in zip(people[::size], lasts, strict=True)])
        values = self._each_draw(
            name, posterior, rates, lambda *draw: matrix @ likelihood.values(*draw)
        )
        dim = variable(name, "person")
        return xr.Dataset({name: (("chain", "draw", dim), values)}, {dim: people})

    def _shares(self, table: str, name: str, posterior: xr.Dataset, rates: RatesOf) -> Series:
        shares = self._likelihood.shares
        return Series(shares.shown[table][0], shares.table(table, self._logits(name, posterior)))

    def tables(self) -> Mapping[str, Callable[[str, xr.Dataset, RatesOf], Series]]:
        return {table: partial(self._shares, table) for table in self._likelihood.shares.shown}

"""What histories and durations share: a weighted likelihood, and the kind of data around it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from bayesdemog._utils.draws import map_draws
from bayesdemog._utils.spec import as_list, variable
from bayesdemog.errors import InputError, listing, name_clash
from bayesdemog.kind import RatesOf, Series, Units
from bayesdemog.kinds import misfit
from bayesdemog.kinds.base import BuiltInKind, Checked
from bayesdemog.kinds.histories.shares import Shares
from bayesdemog.rates.grid import Cells, Grid
from bayesdemog.rates.terms import Term, columns_of
from bayesdemog.tables import roles
from bayesdemog.tables.table import Table, as_text

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# The most numbers that a pointwise log-likelihood may hold (200 MB).
MOST_POINTWISE = 25_000_000
# A person counts as coming after a time if something of theirs begins at that very time.
INSTANT = 1e-6
# A column with more numbers than the first is a measure. The second limits the crossed labels.
FEW_NUMBERS, MOST_GROUPS = 10, 1000
# The columns of the tables that only the nonparametric estimate of stays has.
NPMLE_COLUMNS = {
    "masses": ("mass",),
    "starts": ("start", "mass"),
    "check": ("verdict", "least_eigenvalue", "step"),
    "covariance": ("of", "at", "other_of", "other_at", "covariance"),
}


def effective_weights(counts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each count times its survey weight, scaled to add up to the effective sample size.

    That size is (Σw)² / Σw², with the sums over people (Kish 1965).
    """
    return counts * weights * (counts @ weights) / (counts @ weights**2)


def traits(table: Table, covariates: Sequence[str], rows: np.ndarray) -> list[str]:
    """The columns that put the people of these rows in groups, for ``Rates(auto=True)``.

    One that has gaps, or seems to say how the data arose, is left to the user. So are those with
    the most levels, if all together would make too many rates to read.
    """
    frame, sizes = table.frame.iloc[rows], {}
    for name in covariates:
        labels = as_text(frame[name])
        tests = roles.seems_entry, roles.seems_outcome, roles.seems_weight
        if misfit.is_classification(frame[name]) and not any(test(table, name) for test in tests):
            numbers = pd.to_numeric(labels, errors="coerce")
            levels = len(set(labels))
            measured = levels > FEW_NUMBERS and not np.isnan(numbers).any()
            if (labels != "").all() and levels * misfit.RECURRING <= len(rows) and not measured:
                sizes[name] = levels
    rising = sorted(sizes, key=sizes.__getitem__)
    fitting = np.cumprod([float(sizes[name]) for name in rising]) <= MOST_GROUPS
    return [name for name in sizes if fitting[rising.index(name)]]


class PersonLikelihood(ABC):
    """A log-likelihood that is a weighted sum over distinct observations, such as chains or stays.

    It is a function of two flat arrays: the ``slots`` rates that it asks the model for, and the
    logits of ``shares``. Nothing changes it once it is made.

    ``kernel(rates, logits, data, weights, backward)`` returns the weighted terms of the sum, its
    gradient in the rates and in the logits, and each observation's log-likelihood. The gradients
    are complete only with ``backward``. A kernel may return more after those four.
    """

    kernel: Callable[..., tuple[np.ndarray, ...]]
    data: tuple[object, ...]
    grid: Grid
    shares: Shares
    slots: int
    people: np.ndarray  # labels
    by_person: sparse.csr_array  # each person's weight on each observation
    weights: np.ndarray  # of each observation: the sums of those

    @property
    @abstractmethod
    def cells(self) -> Cells:
        """The rates to ask the model for."""

    def _run(self, rates: np.ndarray, logits: np.ndarray, backward: bool) -> tuple[np.ndarray, ...]:
        rates, logits = np.array(rates, dtype=float), np.array(logits, dtype=float)
        return self.kernel(rates, logits, self.data, self.weights, backward)

    def gradient(
        self, rates: np.ndarray, logits: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The whole log-likelihood, and its gradient in the rates and in the logits."""
        terms, rates_bar, logits_bar, *_ = self._run(rates, logits, True)
        return float(terms.sum()), rates_bar, logits_bar

    def values(self, rates: np.ndarray, logits: np.ndarray) -> np.ndarray:
        """The log-likelihood of each distinct observation."""
        return self._run(rates, logits, False)[3]

    def conditional_values(self, rates: np.ndarray, logits: np.ndarray) -> np.ndarray:
        """The values by which models are compared, which must all predict the same thing."""
        return self.values(rates, logits)

    def begun_after(self, time: float) -> sparse.csr_array:
        """The part of ``by_person`` that a fold which is cut at this time may leave out."""
        return self.by_person

    def logits_in(self, name: str, posterior: xr.Dataset) -> np.ndarray:
        """Entry ``name``'s logits over (chain, draw, logit), or rough ones if none were drawn."""
        if (key := variable(name, "logit")) in posterior:
            return posterior[key].transpose("chain", "draw", ...).values
        shape = (posterior.sizes["chain"], posterior.sizes["draw"], len(self.shares.names))
        return np.broadcast_to(self.shares.start, shape)

    def each_draw(
        self,
        name: str,
        posterior: xr.Dataset,
        rates: RatesOf,
        function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """A function of the rates and the logits at each draw, over (chain, draw, ...)."""
        return map_draws(
            function, posterior, self.slots, lambda some: (rates(some), self.logits_in(name, some))
        )


Likelihood = TypeVar("Likelihood", bound=PersonLikelihood)


class PersonKind(BuiltInKind[Checked, Likelihood]):
    """Data on people, whose likelihood is a weighted sum over distinct observations."""

    table: Table
    weights: str | None  # the column of survey weights
    _entry_advice: str  # on a column that seems to say when people came under observation
    _effect_columns: tuple[str, ...]  # the columns of its table of estimated effects
    # In a fold: each observation's weight in the fit, and the part of `by_person` that is scored.
    _fold: tuple[np.ndarray, sparse.csr_array] | None = None

    @abstractmethod
    def units(self) -> Units:
        """People, since leaving out one of a person's visits is not a valid cross-validation."""

    def _advice_on(self, table: Table, column: str) -> str | None:
        if roles.seems_entry(table, column):
            return self._entry_advice
        advice = f'If it holds survey weights, give `weights = "{column}"`, and if it counts people'
        return f'{advice}, call it "count".' if roles.seems_weight(table, column) else None

    def _method_columns(
        self, method: str, terms: Collection[Term], by: str | Sequence[str] | None
    ) -> tuple[list[str], Mapping[str, Collection[str]]]:
        columns, dimensions = columns_of(terms), [name for term in terms for name in term._dims]
        if method == "npmle":
            labelled = [name for term in terms for name in term._labelled]
            columns, dimensions = labelled if by is None else as_list(by), []
        taken = "se", "lower", "upper", *["rate"] * (method != "mle")
        clashes = [name for name in columns if name in taken]
        if clashes := clashes + [name for name in dimensions if name in self._effect_columns]:
            raise InputError(name_clash(clashes[0], f'the results of "{method}"'))
        return columns, NPMLE_COLUMNS if method == "npmle" else {}

    def _describe_covariates(self, columns: Sequence[str]) -> list[str]:
        """Lines that say which of a table's further columns are read."""
        grid = self._bound.grid if hasattr(self, "_bound") else None
        named = (*grid.labelled, *grid.numeric) if grid else ()
        groups = {
            "read by the terms": [name for name in columns if name in named],
            "read only if a term names them": [name for name in columns if name not in named],
        }
        return [f"{words}: {listing(names)}" for words, names in groups.items() if names]

    def build(self, name: str, rates: "TensorVariable") -> dict[str, np.ndarray]:
        """Add a normal prior for any logits, and the log-likelihood as a Potential."""
        import pymc as pm

        from bayesdemog._kernels.op import KernelOp

        likelihood, logits, start = self._bound, np.empty(0), {}
        for key, parameter in likelihood.shares.parameters.items():
            logits, start = (
                parameter.declare(name, key),
                {variable(name, key): likelihood.shares.start},
            )
        weights = likelihood.weights if self._fold is None else self._fold[0]
        op, data = KernelOp(likelihood.kernel, "rates", "logits"), likelihood.data
        pm.Potential(variable(name, "likelihood"), op(rates, logits, data, weights, True))
        return start

    def _observed(self, name: str) -> xr.Dataset:
        observed = super()._observed(name)
        if self.weights is not None:
            observed[name].attrs["weights"] = str(self.weights)
        return observed

    def fold(self, held: np.ndarray, after: float = -np.inf) -> Self:
        """People are left out by taking their weight off their observations."""
        scored = self._bound.begun_after(after)
        weights = self._bound.weights - (held / self.units().copies) @ scored
        return self._with(_fold=(weights.clip(0), scored))

    def pointwise(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> np.ndarray:
        likelihood = self._bound
        scored = likelihood.by_person if self._fold is None else self._fold[1]
        matrix = sparse.diags_array(1 / self.units().copies) @ scored
        return likelihood.each_draw(
            name, posterior, rates, lambda *draw: matrix @ likelihood.conditional_values(*draw)
        )

    def _people_per_entry(self, posterior: xr.Dataset) -> int:
        """How many people share an entry of the pointwise log-likelihood: one, if there is room."""
        size = posterior.sizes["chain"] * posterior.sizes["draw"] * len(self._bound.people)
        return -(-size // MOST_POINTWISE)

    def log_likelihood(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> xr.Dataset:
        """Over (chain, draw, person), or over runs of people if that would be too large."""
        likelihood, size = self._bound, self._people_per_entry(posterior)
        matrix, people = likelihood.by_person, likelihood.people.astype(str)
        if size > 1:
            everyone = np.arange(len(people))
            matrix = sparse.csr_array((np.ones(len(people)), (everyone // size, everyone))) @ matrix
            lasts = people[np.minimum(everyone[::size] + size, len(people)) - 1]
            people = np.array([f"{a} to {b}" for a, b in zip(people[::size], lasts, strict=True)])
        values = likelihood.each_draw(
            name, posterior, rates, lambda *draw: matrix @ likelihood.values(*draw)
        )
        dim = variable(name, "person")
        return xr.Dataset({name: (("chain", "draw", dim), values)}, {dim: people})

    def _shares(self, table: str, name: str, posterior: xr.Dataset, rates: RatesOf) -> Series:
        shares, logits = self._bound.shares, self._bound.logits_in(name, posterior)
        return Series(shares.shown[table][0], shares.table(table, logits))

    def tables(self) -> Mapping[str, Callable[[str, xr.Dataset, RatesOf], Series]]:
        return {table: partial(self._shares, table) for table in self._bound.shares.shown}

    def __repr__(self) -> str:
        return f"{self.kind.capitalize()}({self.table.summary()})"

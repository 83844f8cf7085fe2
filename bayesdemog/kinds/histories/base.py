"""What histories and durations share: a weighted likelihood, and the kind of data around it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeVar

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
from bayesdemog.kinds.histories.shares import Shares, Shown
from bayesdemog.kinds.histories.survey import DesignScores, Survey, SurveyOptions
from bayesdemog.kinds.observation import Parameter, coords_of
from bayesdemog.memory import Memory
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


def weight_scale(counts: np.ndarray, weights: np.ndarray) -> float:
    """The factor that makes the counts times their weights add up to the effective sample size.

    That size is (Σw)² / Σw², with the sums over people (Kish 1965).
    """
    return float((counts @ weights) / (counts @ weights**2))


def joined_tensors(parts: Sequence["TensorVariable"]) -> "TensorVariable | np.ndarray":
    """The extras, from their parts."""
    import pytensor.tensor as pt

    return pt.concatenate(parts) if len(parts) > 1 else parts[0] if parts else np.empty(0)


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

    It is a function of two flat arrays: the ``slots`` rates that it asks the model for, and its
    *extras*, which are its own ``parameters`` and then the scores of the ``memory``. Nothing
    changes it once it is made.

    ``kernel(rates, extras, data, weights, backward)`` returns the weighted terms of the sum, its
    gradient in the rates and in the extras, and each observation's log-likelihood. The gradients
    are complete only with ``backward``. A kernel may return more after those four.
    """

    kernel: Callable[..., tuple[np.ndarray, ...]]
    data: tuple[object, ...]
    grid: Grid
    shares: Shares
    parameters: dict[str, Parameter]  # each of which is normal
    memory: Memory = Memory()
    start: np.ndarray  # a rough value for each extra
    survey: Survey | None
    slots: int
    people: np.ndarray  # labels
    by_person: sparse.csr_array  # each person's weight on each observation, of either sign
    weights: np.ndarray  # of each observation: the sums of those

    @property
    @abstractmethod
    def cells(self) -> Cells:
        """The rates to ask the model for."""

    @property
    def shown(self) -> dict[str, Shown]:
        """The tables that follow from the extras."""
        return self.shares.tables

    def _run(self, rates: np.ndarray, extras: np.ndarray, backward: bool) -> tuple[np.ndarray, ...]:
        rates, extras = np.array(rates, dtype=float), np.array(extras, dtype=float)
        return self.kernel(rates, extras, self.data, self.weights, backward)

    def gradient(
        self, rates: np.ndarray, extras: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The whole log-likelihood, and its gradient in the rates and in the extras."""
        terms, rates_bar, extras_bar, *_ = self._run(rates, extras, True)
        return float(terms.sum()), rates_bar, extras_bar

    def values(self, rates: np.ndarray, extras: np.ndarray) -> np.ndarray:
        """The log-likelihood of each distinct observation."""
        return self._run(rates, extras, False)[3]

    def conditional_values(self, rates: np.ndarray, extras: np.ndarray) -> np.ndarray:
        """The values by which models are compared, which must all predict the same thing."""
        return self.values(rates, extras)

    def begun_after(self, time: float) -> sparse.csr_array:
        """The part of ``by_person`` that a fold which is cut at this time may leave out."""
        return self.by_person

    def own_values(self, extras: np.ndarray) -> dict[str, np.ndarray]:
        """Each parameter's part of the last axis."""
        sizes = [len(parameter.arguments[0]) for parameter in self.parameters.values()]  # type: ignore[arg-type]
        return dict(
            zip(self.parameters, np.split(extras, np.cumsum(sizes, dtype=int), -1), strict=False)
        )

    def labelled(self, name: str, extras: np.ndarray) -> xr.Dataset:
        """Extras over (chain, draw, extra) as entry ``name``'s variables, without the memory's."""
        draws = xr.Dataset()
        for key, values in self.own_values(extras).items():
            coords = coords_of(name, self.parameters[key].axes)
            draws[variable(name, key)] = xr.DataArray(values, coords, ("chain", "draw", *coords))
        return draws

    def extras_in(self, name: str, posterior: xr.Dataset) -> np.ndarray:
        """Entry ``name``'s, over (chain, draw, extra). Those that were not drawn are rough ones."""
        lead = posterior.sizes["chain"], posterior.sizes["draw"]
        parts = [
            posterior[drawn].transpose("chain", "draw", ...).values
            if (drawn := variable(name, key)) in posterior
            else np.broadcast_to(rough, (*lead, len(rough)))
            for key, rough in self.own_values(self.start).items()
        ]
        return np.concatenate([*parts, self.memory.values(posterior)], axis=-1)

    def each_draw(
        self,
        name: str,
        posterior: xr.Dataset,
        rates: RatesOf,
        function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """A function of the rates and the extras at each draw, over (chain, draw, ...)."""
        return map_draws(
            function, posterior, self.slots, lambda some: (rates(some), self.extras_in(name, some))
        )


Likelihood = TypeVar("Likelihood", bound=PersonLikelihood)


class PersonKind(BuiltInKind[Checked, Likelihood]):
    """Data on people, whose likelihood is a weighted sum over distinct observations."""

    table: Table
    weights: str | None  # the column of survey weights
    _survey_options: SurveyOptions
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
        """Add the priors of any extras, and the log-likelihood as a Potential."""
        import pymc as pm

        likelihood = self._bound
        own = [parameter.declare(name, key) for key, parameter in likelihood.parameters.items()]
        extras = joined_tensors([*own, *likelihood.memory.declare()])
        weights = likelihood.weights if self._fold is None else self._fold[0]
        pm.Potential(variable(name, "likelihood"), self._total(rates, extras, weights))
        return {variable(name, k): v for k, v in likelihood.own_values(likelihood.start).items()}

    def _total(self, rates: "TensorVariable", extras: Any, weights: np.ndarray) -> "TensorVariable":
        from bayesdemog._kernels.op import KernelOp

        op = KernelOp(self._bound.kernel, "rates", "extras")
        return op(rates, extras, self._bound.data, weights, True)

    def _set_survey(self, options: SurveyOptions) -> None:
        """Check those arguments against the table, and keep each under its own name."""
        self._survey_options = options.checked(self.table)
        vars(self).update(self._survey_options._asdict())

    def _survey(self) -> DesignScores | None:
        return DesignScores(self._bound, survey) if (survey := self._bound.survey) else None

    def _observed(self, name: str) -> xr.Dataset:
        observed = super()._observed(name)
        if self.weights is not None:
            observed[name].attrs["weights"] = str(self.weights)
        return observed

    def fold(self, held: np.ndarray, after: float = -np.inf) -> Self:
        """People are left out by taking their weight off their observations."""
        scored = self._bound.begun_after(after)
        weights = self._bound.weights - (held / self.units().copies) @ scored
        rounding = np.abs(weights) < 1e-9 * np.abs(self._bound.weights).max()
        return self._with(_fold=(np.where(rounding, 0.0, weights), scored))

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

    def _series(self, shown: Shown, name: str, posterior: xr.Dataset, rates: RatesOf) -> Series:
        return Series(shown.labels, shown.values(self._bound.extras_in(name, posterior)))

    def tables(self) -> Mapping[str, Callable[[str, xr.Dataset, RatesOf], Series]]:
        return {key: partial(self._series, shown) for key, shown in self._bound.shown.items()}

    def __repr__(self) -> str:
        return f"{self.kind.capitalize()}({self.table.summary()})"

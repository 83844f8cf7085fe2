"""What a kind of data must do to inform the rates, and the register of kinds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from importlib import import_module
from typing import (
    TYPE_CHECKING,
    Any,
    ClassVar,
    NamedTuple,
    Protocol,
    Self,
    runtime_checkable,
)

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.draws import log_mean_exp
from bayesdemog._utils.prose import Prose
from bayesdemog._utils.recording import Keep, Recording
from bayesdemog._utils.spec import arguments
from bayesdemog.errors import InputError, choice
from bayesdemog.memory import Memory
from bayesdemog.rates import dispersion
from bayesdemog.rates.design import Design
from bayesdemog.rates.grid import Axes, Cells, Grid
from bayesdemog.rates.terms import Term
from bayesdemog.states import States
from bayesdemog.tables.read import TableLike, read_tables
from bayesdemog.tables.table import Table

if TYPE_CHECKING:
    from pymc.step_methods import BlockedStep
    from pytensor.tensor import TensorVariable
    from scipy import sparse

    from bayesdemog.estimation.estimate import Estimate

# What a kind of data from outside the package may rely on.
__all__ = [
    "Axes",
    "DataKind",
    "Finding",
    "Grid",
    "Series",
    "Table",
    "TableLike",
    "Units",
    "read_tables",
]

# Gives an entry's rates for any part of a posterior, over (chain, draw, slot).
RatesOf = Callable[[xr.Dataset], np.ndarray]

BIRTHS = "of__births"  # the column of a table of person-years that marks the rows of mothers
UNCHECKED = "Not checked: "  # how a finding starts if its check could not be made
REPLICATE_COLUMNS = ("statistic", "observed")  # what `replicate` adds to the data's labels

_BUILT_IN = {
    "registration": "registration.data",
    "reports": "reports.data",
    "account": "account.data",
    "histories": "histories.data",
    "durations": "durations.data",
    "last-move": "last_move.data",
    "stocks": "stocks.data",
}
_KINDS: dict[str, type["DataKind"]] = {}


class Finding(NamedTuple):
    """One line of a diagnosis.

    Parameters
    ----------
    topic
        "convergence", "identification", "fit" or "agreement".
    ok
        Whether the check passed.
    text
        What was found, as a sentence.
    """

    topic: str  # "convergence", "identification", "fit" or "agreement"
    ok: bool
    text: str


class Discrepancy(NamedTuple):
    """A sum of counts that lies too many standard deviations, ``z``, from its expected value."""

    cell: dict[str, str]
    observed: float
    expected: float
    z: float


class Misfit(Finding):
    """A failed check of fit that knows every sum which failed it. Its text names the worst."""

    subject: str  # what was counted
    discrepancies: tuple[Discrepancy, ...]

    @classmethod
    def of(cls, text: str, subject: str, discrepancies: tuple[Discrepancy, ...]) -> Self:
        misfit = cls("fit", False, text)
        misfit.subject, misfit.discrepancies = subject, discrepancies
        return misfit


class Series(NamedTuple):
    """Draws of labelled cells: ``values`` is over (chain, draw, row of ``labels``)."""

    labels: pd.DataFrame
    values: np.ndarray


class Units(NamedTuple):
    """The observations that cross-validation leaves out, one at a time.

    Parameters
    ----------
    noun
        What a unit is, such as "person".
    copies
        How many identical units each one stands for.
    ends
        For each unit, a time: a forecast from before it leaves the unit out. NaN if none does.
    """

    noun: str  # such as "person"
    copies: np.ndarray  # how many identical units each one stands for
    ends: np.ndarray  # a cut before this time leaves it out; NaN if none does


class Divisions(NamedTuple):
    """How an entry can tell its rates apart, for ``Rates(auto=True)``. No count bears on it."""

    columns: Sequence[str]  # that terms can read as labels, beside any groups of age and time
    breaks: Mapping[str, Sequence[float]] = {}  # that would suit its exact ages or dates
    ageless: bool = False  # it shows a mean over the ages that a cohort passes, and not each age
    people: bool = False  # it has a row for each person
    rigid: bool = False  # its counts may be huge, and it allows them no scatter round the rates
    net_changes: bool = False  # it sees fewer changes of stocks than there are rates
    hidden: Sequence[str] = ()  # the columns of its cells that only its own terms may read


class Beginning(NamedTuple):
    """What a result that follows people through the ages needs to know of how they were seen."""

    since: float | None  # as in `Histories`, as are the next two
    new_stay: bool
    initial: Mapping[str, float]
    youngest: float  # a round age below any that was seen
    lag: float  # the mean time since the last visit, over all the time that is lived


class Since(NamedTuple):
    """The age from which an entry would have its people selected by a model's memory."""

    stated: bool  # or else it is the youngest that the entry has
    age: float


class Definition(NamedTuple):
    """What counts as a move: by default, every one."""

    span: float | None = None  # being in another state after so long
    min_stay: float | None = None  # a move after which so long passes with no other

    def words(self) -> tuple[str, str]:
        """The name and the unit of such numbers."""
        if self.span is not None:
            return f"transitions over a span of {self.span:g}", "people"
        return "moves" + (
            f" with a stay of at least {self.min_stay:g}" if self.min_stay else ""
        ), "moves"


class Outlook(NamedTuple):
    """An entry's future: what its ``account`` and ``own_rates`` would give for it."""

    account: Callable[[list[str] | None], Iterable[Series]]
    rates: Callable[[], Iterable[tuple[int, Series]]]


class DataKind(ABC):
    """The base class of every kind of data, which gives the data a likelihood for the rates.

    A model calls ``validate`` first, and everything else on the copy that it returns. In the
    methods, ``name`` is the entry's key in the model, and prefixes its variables. Only ``build``
    and ``steps`` may import PyMC.

    Attributes
    ----------
    kind
        The name of this kind in recipes and saved fits.
    personal
        Whether its tables may hold records of individuals, which ``save(data=False)`` leaves out.
    assumptions
        The constructor's arguments that say how the data arose, and not what they are. Fits that
        differ in these can be compared.
    """

    kind: ClassVar[str]
    # Whether its tables may hold records of people, which `save(data=False)` leaves out.
    personal: bool = True
    # The constructor's arguments that say how the data arose, and not what they are. Fits that
    # differ in these can be compared.
    assumptions: ClassVar[tuple[str, ...]] = ()
    # Why its classical method gives no estimate from the data alone, if it gives none.
    _no_direct_estimate: ClassVar[str] = ""
    _classical_memory: ClassVar[bool] = False  # whether those methods allow for a memory
    # The arguments whose names are left out of the name of a file that holds one of its tables.
    _unnamed_keys: ClassVar[tuple[str, ...]] = ("table",)
    # The columns that it reads without being told. With None, no column is reported as unused.
    _reads: ClassVar[tuple[str, ...] | None] = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    @abstractmethod
    def validate(self, states: States) -> Self:
        """Check the tables against the states. Return a copy that is bound to them."""

    @abstractmethod
    def describe(self) -> list[str]:
        """What was understood, in lines for ``bayesdemog check``."""

    @abstractmethod
    def axes(self) -> Axes:
        """The breaks that this entry brings to the rate grid."""

    @abstractmethod
    def cells(self, grid: Grid) -> Cells:
        """The rates that ``build`` needs."""

    @abstractmethod
    def build(self, name: str, rates: "TensorVariable") -> dict[str, np.ndarray]:
        """Add the likelihood to the current PyMC model. Return starting values, by variable."""

    @abstractmethod
    def log_likelihood(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> xr.Dataset:
        """The pointwise log-likelihood."""

    def draw_size(self) -> int:
        """Roughly how many numbers of its own each draw holds, if they are many."""
        return 0

    def simulate(self, rates: np.ndarray, rng: np.random.Generator) -> Self:
        """A new entry with this one's design, and data drawn from ``rates``, one for each slot."""
        raise InputError(f"{self.kind} data cannot be simulated.")

    def draw(
        self, name: str, rates: np.ndarray, rng: np.random.Generator
    ) -> tuple[Self, xr.Dataset]:
        """Like ``simulate``, with the entry's own unknowns drawn from their prior, and returned.

        They are one draw of the new entry's posterior, and NaN where one could not be drawn.
        Calibration ranks them, and gives them to ``log_likelihood``.
        """
        return self.simulate(rates, rng), xr.Dataset()

    def to_spec(self) -> dict[str, Any]:
        """The constructor's arguments: plain values, tables, and mappings of them."""
        return arguments(self)

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> Self:
        """Make an entry again from what :meth:`to_spec` returned."""
        return cls(**spec)

    def observations(self) -> dict[str, Any]:
        """The arguments that make these the same data in two fits."""
        return {
            key: argument for key, argument in self.to_spec().items() if key not in self.assumptions
        }

    def replicate(
        self, name: str, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator
    ) -> Series:
        """Some counts, made anew from each draw, or NaN where its rates are too extreme.

        The labels start with ``statistic`` and end with ``observed``. Draws from the prior hold
        only the terms.
        """
        raise InputError(f"{self.kind} data cannot be replicated.")

    def units(self) -> Units | None:
        """By default, each entry of the log-likelihood is one unit, with no time."""
        return None

    def pointwise(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> np.ndarray:
        """The log-likelihood of one copy of each unit, over (chain, draw, unit).

        It is NaN for a unit that only a refit can predict.
        """
        parts = [array.values for array in self.log_likelihood(name, posterior, rates).values()]
        return np.concatenate([array.reshape(*array.shape[:2], -1) for array in parts], axis=-1)

    def fold(self, held: np.ndarray, after: float = -np.inf) -> Self:
        """A copy whose ``build`` leaves out ``held`` copies of each unit, and has the same cells.

        A unit that lasts for some time may keep what began before ``after``.
        """
        raise InputError(f"{self.kind} data cannot be refitted in folds.")

    def predict(self, name: str, posterior: xr.Dataset, rates: RatesOf) -> np.ndarray:
        """For a fold and its own draws, the log predictive density of each unit left out."""
        return log_mean_exp(self.pointwise(name, posterior, rates))

    def steps(self, name: str) -> list["BlockedStep"]:
        """Step methods for the variables that NUTS cannot sample."""
        return []

    def initial_values(self, name: str, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """One chain's starting values for the variables that :meth:`steps` samples."""
        return {}

    def outputs(
        self, name: str, posterior: xr.Dataset, rates: RatesOf, rng: np.random.Generator
    ) -> xr.Dataset:
        """Variables to draw after sampling.

        One with a ``cells`` attribute is no parameter, and stays out of ``fit.effects()``.
        """
        return xr.Dataset()

    def own_rates(self, name: str, posterior: xr.Dataset) -> Iterable[tuple[int, Series]]:
        """For each flow, rates that differ from the terms' value, cell by cell."""
        return []

    def account(self, name: str, posterior: xr.Dataset, by: list[str] | None) -> Iterable[Series]:
        """Counts of people, summed onto ``by``, with a ``series`` column."""
        return []

    def tables(self) -> Mapping[str, Callable[[str, xr.Dataset, RatesOf], Series]]:
        """The results that ``fit.table`` summarises. Each takes name, posterior and rates."""
        return {}

    def findings(
        self, name: str, groups: Mapping[str, xr.Dataset], rates: RatesOf
    ) -> list[Finding]:
        """How well the draws fit this entry."""
        return []

    def _declare(
        self, name: str, rates: "TensorVariable", parameters: Mapping[str, Any]
    ) -> "TensorVariable | None":
        """As ``build``, for a model that a user holds. Return the observed variable.

        ``parameters`` take the place of some of the entry's own variables.
        """
        import pymc as pm

        if parameters:
            raise InputError(
                f"{self.kind} data take only rates, and no `{next(iter(parameters))}`."
            )
        model = pm.modelcontext(None)
        for key, value in self.build(name, rates).items():
            model.set_initval(model[key], np.asarray(value, model[key].dtype))
        return model.named_vars.get(model.name_for(name))

    def _distribution(
        self, rates: "TensorVariable", parameters: Mapping[str, Any]
    ) -> "TensorVariable":
        """The same variable, outside any model."""
        raise InputError(f"{self.kind} data have no `dist`. Add them to a model by name.")

    def _observed(self, name: str) -> xr.Dataset | None:
        """The values of those observed variables, or None if only PyMC can tell."""
        return None

    def _pointwise_size(self) -> int:
        """How many values a draw has in ``log_likelihood``, if a fit may leave them unstored.

        That must then be one variable, named after the entry, which the stored draws suffice for.
        """
        return 0

    def _free_values(self, name: str, posterior: xr.Dataset) -> xr.Dataset:
        """The free variables of ``_declare`` that a fit stores in another form, worked back."""
        return xr.Dataset()

    def _no_dispersion(self) -> str:
        """Why it cannot take a ``Dispersion``, or nothing if it can."""
        return f"{self.kind} data have no cells whose counts are independent given their rates."

    def _scattered(self, scatter: dispersion.Scatter) -> Self:
        """A copy of the bound entry whose cells have rates of their own."""
        raise NotImplementedError

    def _no_memory(self) -> str:
        """Why it cannot follow stays that age, classes or frailty, or nothing if it can."""
        return f"{self.kind} data have no way to follow it."

    def _since(self) -> Since | None:
        """For a validated entry that has a say in where selection begins."""
        return None

    def _remembering(self, memory: Memory) -> Self:
        """A copy of the validated entry whose likelihood will have this memory, if any."""
        return self

    def _beginning(self) -> Beginning | None:
        """For a bound entry of people who grow older between their visits."""
        return None

    def _survey(self) -> "SurveyScores | None":
        """For a bound entry that is a survey with weights or a design."""
        return None

    def _constraints(self) -> "Constraints | None":
        """For a bound entry whose counts may fix a few combinations of the rates almost exactly."""
        return None

    def _before_sampling(self, name: str, design: Design, alone: bool) -> list[Finding]:
        """What a bound entry cannot identify, whatever its counts. A fit warns of any that fail."""
        return []

    def _tally(self) -> dispersion.Tally:
        """The counts from which those rates are learnt."""
        raise NotImplementedError

    def _counted(self, rates: RatesOf) -> RatesOf | None:
        """The rates that those counts have, unless they are just the ones that it asks for."""
        return None

    def _moves(
        self,
        name: str,
        draws: xr.Dataset,
        design: Design,
        definition: Definition,
        rng: np.random.Generator,
    ) -> Series:
        """The moves among its people. The labels start with ``origin`` and ``destination``."""
        raise InputError(f"{self.kind} data do not say how many people there are to move.")

    def _own_terms(self, name: str, stated: Collection[str], alone: bool) -> dict[str, Term]:
        """Terms that a validated entry needs, but for any whose names the user has ``stated``."""
        return {}

    def _given(self, draw: xr.Dataset) -> Self:
        """A copy whose ``simulate`` takes the dispersions and the memory from this one draw."""
        return self

    def _argument_values(self) -> Iterable[tuple[str, Any]]:
        """Its arguments and those of its parts, among which are the headers and labels it names."""
        return self.to_spec().items()

    def _state_sets(self) -> Collection[str]:
        """The labels in its tables that stand for one of several states."""
        return ()

    def _classifications(self) -> list[str]:
        """The further columns that divide its counts, whether or not a term reads them."""
        return []

    def _divisions(self, unit: str) -> Divisions:
        """``unit`` is that of the rates."""
        return Divisions(self._classifications(), rigid=not self.personal)

    def _table_columns(self) -> Collection[str]:
        """The names that its :meth:`tables` put beside its classifications."""
        return ()

    def _method_columns(
        self, method: str, terms: Collection[Term], by: str | Sequence[str] | None
    ) -> tuple[list[str], Mapping[str, Collection[str]]]:
        """The columns by which a classical method's results go, and its own tables' columns.

        It refuses a column whose name would spoil all that the method gives.
        """
        return self._classifications(), {}

    def _advice_on(self, table: Table, column: str) -> str | None:
        """What to do about an unused column, if it seems to say how the data arose."""
        return None

    def _in_brief(self, unit: str) -> str:
        """What the data are, for the report's summary. ``unit`` is that of the rates."""
        return f'records of the kind "{self.kind}"'

    def _likelihood_in_words(self, name: str) -> Prose:
        """Its paragraphs and equations in the report's methods section."""
        return [f'The data "{name}" are of the kind "{self.kind}", which is not described here.']

    def _person_years(self, name: str, posterior: xr.Dataset) -> list[pd.DataFrame]:
        """Tables of ``count`` by ``state``, ``BIRTHS`` and its labels, if it has person-years."""
        return []

    def _fewest_cells(self) -> int:
        """How many rates it will ask for on any grid, if that is known before it is laid out."""
        return 0

    def _followed_for(self) -> float:
        """How long its classical estimates follow a cohort from its date: negative if backwards."""
        return 0.0

    def _has_stayers(self) -> bool:
        """Whether some people never move, so that the rates are those of the others."""
        return False

    def _groups_in_draws(self) -> int:
        """How many groups of its records have unknowns of their own."""
        return 0

    def estimators(self) -> Mapping[str, Callable[..., "Estimate"]]:
        """The classical methods, the default first. Each takes the Rates, and its own options."""
        return {}


@runtime_checkable
class AccountHooks(Protocol):
    """What only an account adds to :class:`DataKind`.

    It alone understands the ``format`` and ``exposure`` of ``States``, which no generator holds.
    """

    usual_draws: ClassVar[int]

    def forecast(
        self,
        name: str,
        posterior: xr.Dataset,
        design: Design,
        to: float,
        fix: Mapping[str, Any],
        rng: np.random.Generator,
    ) -> Outlook:
        """The entry's future up to ``to``, one for each draw."""

    def _account_columns(self, states: States) -> Collection[str]:
        """The names that its counts, in results and in draws, put beside its classifications."""

    def _recording(self, name: str, keep: Keep | None) -> Recording:
        """What a fit stores of the entry's counts. It refuses a ``keep`` that does not suit."""

    def _biases(self, name: str) -> list[Design]:
        """The entry's terms for how far its sources' counts are from the truth."""

    def _designs(self, name: str) -> list[Design]:
        """All of the entry's terms: those, and any for its spreads and its population."""


class SurveyScores(Protocol):
    """What it takes to give draws the variance that a survey's design implies."""

    description: str
    clustered: bool  # whether the draws as they come may be far too narrow

    def information(
        self, name: str, above: xr.Dataset, below: xr.Dataset, rates: RatesOf
    ) -> tuple[np.ndarray, np.ndarray]:
        """Minus the log-likelihood's Hessian, and the design's variance of its gradient.

        Draw k of ``above`` and of ``below`` lie on either side of one point, along axis k. The two
        matrices are over those axes, with the distance between the two draws as the unit.
        """


class Constraints(Protocol):
    """An entry's misfits, which are functions of its rates and are near zero in the posterior."""

    size: int  # how many there are

    def information(self, rates: np.ndarray) -> "sparse.csr_array":
        """A sparse R over (any, slot), for which RᵀR is about the log rates' Fisher information."""

    def slopes(self, rates: np.ndarray) -> np.ndarray:
        """Over (misfit, slot), their derivatives in the log rates."""

    def whitening(self, rates: np.ndarray) -> np.ndarray:
        """A matrix that takes the misfits to independent standard normals, as many as are free."""

    def patterns(self) -> np.ndarray:
        """Over (slot, misfit), changes in the log rates that can together give any misfits."""

    def solved(
        self, rates: Any, directions: Any, target: Any, combinations: np.ndarray
    ) -> "TensorVariable":
        """The steps along the rows of ``directions`` that take some combinations to a ``target``.

        The log determinant of those combinations' derivatives in the steps follows, or ∞ if no
        steps were found.
        """


# From a group's labels and some ages to each living state's share, over (chain, draw, age, state).
Prevalence = Callable[[Mapping[str, Any], np.ndarray], np.ndarray]


@runtime_checkable
class PeopleHooks(Protocol):
    """What only people's visits add to :class:`DataKind`. See the methods of ``Fit``."""

    def _paths(self, name: str, draws: xr.Dataset, rates: RatesOf) -> pd.DataFrame:
        """Each visit's true state."""

    def _predict(
        self, name: str, draws: xr.Dataset, design: Design, people: TableLike, spans: np.ndarray
    ) -> Series:
        """The chances of each state, for other people at some times after their last rows."""

    def _replicate_by(
        self,
        name: str,
        draws: xr.Dataset,
        rates: RatesOf,
        by: Sequence[str],
        rng: np.random.Generator,
    ) -> Series:
        """As ``replicate``, for the numbers in each state."""

    def _prevalence(
        self, name: str, draws: xr.Dataset, rates: RatesOf, rng: np.random.Generator | None
    ) -> Prevalence:
        """As the visits show it. Without ``rng``, every draw has the estimate."""


def find_kind(name: object) -> type[DataKind]:
    """The class of a kind of data, by its name in a recipe or a saved fit."""
    name = choice("kind", name, {**_BUILT_IN, **_KINDS})
    if name not in _KINDS:
        import_module(f"bayesdemog.kinds.{_BUILT_IN[name]}")
    return _KINDS[name]

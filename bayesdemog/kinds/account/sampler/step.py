"""The account's kernel in a PyMC model: as a Gibbs block of a fit, and as a step method."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.step_methods.compound import BlockedStep, Competence
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from scipy import sparse

from bayesdemog._kernels.graphs import Conditional, Point, first_point, varying_sum
from bayesdemog._kernels.op import KernelOp
from bayesdemog._utils import compat
from bayesdemog._utils.spec import variable
from bayesdemog._utils.workers import IN_TURN, Workers
from bayesdemog.errors import InputError, listing, whole
from bayesdemog.kinds.account.density.conditional import weighted_sum
from bayesdemog.kinds.account.density.factors import all_cells
from bayesdemog.kinds.account.density.information import information, predictors
from bayesdemog.kinds.account.density.plan import AccountPlan, counts_name, source_names
from bayesdemog.kinds.account.sampler.approximate import ApproximateCounts
from bayesdemog.kinds.account.sampler.dispersions import Dispersion, dispersed_factors
from bayesdemog.kinds.account.sampler.follow import follow
from bayesdemog.kinds.account.sampler.joint import useful_modes
from bayesdemog.kinds.account.sampler.kernel import (
    AccountInfo,
    AccountKernel,
    AccountState,
    MoveSet,
    chosen_families,
)
from bayesdemog.kinds.account.sampler.linearised import Linearised
from bayesdemog.kinds.account.sampler.response import Parameters, response_at

WEIGHTS = "account__weights"


def declare(name: str, moves: MoveSet) -> None:
    """Mark an account's counts in the current model, so that an `AccountStep` can find them."""
    pm.modelcontext(None)[counts_name(name)].tag.account = name, moves


class AccountBlock:
    """Translates between a model's point, which is a mapping by name, and the kernel's state.

    It compiles the function from θ to the factors' parameters, with the back end that is in use.

    Attributes
    ----------
    designs
        The account's own terms, each with the name of the cells that it predicts.
    updated
        The places in θ of the dispersions that it updates.
    workers
        Who sweeps the pieces of a large account. The draws do not depend on that.
    """

    def __init__(
        self,
        model: pm.Model,
        counts: TensorVariable,
        point: Point,
        moves: str | Sequence[str] | None,
        sweeps: int | None,
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        (name, move_set), continuous = counts.tag.account, model.continuous_value_vars
        self.counts_name, self._names = counts_name(name), [value.name for value in continuous]
        self._links = counts.tag.factors.links if hasattr(counts.tag, "factors") else None
        outputs = _parameter_graphs(model, name, move_set.plan)
        self._function = Conditional(continuous, point, outputs, options=compile_kwargs)
        families = move_set.families if moves is None else chosen_families(moves)
        sizes = [point[key].size for key in self._names]
        places = dict(zip(self._names, np.cumsum([0, *sizes]).tolist(), strict=False))
        dispersions = [
            Dispersion(places[model.rvs_to_values[model[key]].name], factors)
            for key, factors in _plain_dispersions(model, name, move_set.plan).items()
        ]
        self.name, self._plan = name, move_set.plan
        self.workers: Workers = IN_TURN
        self._graphs = continuous, point, outputs
        self.designs = [(each.design(name), each.what) for each in predictors(self._plan)]
        self.updated = np.array([each.place for each in dispersions], dtype=int)
        self.kernel = AccountKernel(move_set.lattice, families, dispersions, sweeps)

    def raveled(self, point: Point) -> RaveledVars:
        """The point's continuous variables. θ is their ``data``."""
        return DictToArrayBijection.map({name: point[name] for name in self._names})

    def evaluate(self, theta: np.ndarray) -> Parameters:
        """What θ sets, with the discrete variables as they were at the last transition."""
        *values, rest = self._function(theta)[0]
        a, b = self._links.parameters(*values) if self._links else values
        return a, b, float(rest)

    def information(self, point: Point) -> list[sparse.csr_array]:
        """The counts' information about the rates, and then about each of ``designs``."""
        self._function.hold(point)
        a, b, _ = self.evaluate(self.raveled(point).data)
        cells = all_cells(self._plan.system.density, point[self.counts_name])
        return information(self._plan, cells, a, b)

    def linearised(self, state: AccountState, point: Point) -> Linearised:
        """The account at a point and at a state's typical cells, in the sampler's form only."""
        (continuous, first, (values, rest)), links = self._graphs, self._links
        assert links is not None
        weights, size = pt.vector(WEIGHTS), int(links.b.max()) + 1
        total = rest + KernelOp(weighted_sum, "values")(weights, values)
        function = Conditional(continuous, first | {WEIGHTS: np.zeros(size)}, [total], True)

        def gradient(theta: np.ndarray, of_a: np.ndarray, of_b: np.ndarray) -> np.ndarray:
            function.hold(point | {WEIGHTS: links.weights(of_a, of_b, size)})
            return function(theta)[1]

        self._function.hold(point)
        theta = self.raveled(point).data
        response = response_at(self.kernel.lattice, self.evaluate(theta), state.typical)
        return Linearised(response, self.evaluate, gradient, theta)

    def use_modes(self, near: Linearised, vectors: np.ndarray, shares: np.ndarray) -> None:
        """Make the joint moves along those of some eigenvectors that are worth it."""
        modes = useful_modes(near.response, self.evaluate, near.theta, vectors, shares)
        self.kernel = self.kernel.with_modes(modes, near.response, self.evaluate(near.theta))

    def scattered(
        self, centre: Point, start: Point, reach: float, rng: np.random.Generator
    ) -> Point:
        """A chain's start, up to so many sds from ``centre`` along each slow mode.

        Its counts also keep the scatter that those of ``start`` have around the initial estimate.
        """
        theta, key, lattice = self.raveled(centre), self.counts_name, self.kernel.lattice
        terms, change = self.kernel.along_modes(theta.data, self.evaluate, reach, rng)
        change += centre[key] - self._plan.estimate.cells[: len(change)]
        moved = DictToArrayBijection.rmap(theta._replace(data=theta.data + terms), centre)
        return moved | {key: follow(lattice, start[key], change)}

    def approximation(self, near: Linearised) -> ApproximateCounts:
        return ApproximateCounts(
            self.counts_name, self.kernel.sweeper, near.response, self.evaluate
        )

    def initial_state(self, point: Point) -> AccountState:
        return self.kernel.init(point[self.counts_name], self.raveled(point).data)

    def transition(
        self,
        state: AccountState,
        point: Point,
        rng: np.random.Generator,
        *,
        tune: bool,
        last_refit: float = np.inf,
        brief: bool = False,
    ) -> tuple[AccountState, Point, dict[str, float]]:
        """One update from ``point``, where the other blocks left the chain.

        The arguments are those of `GibbsBlock.transition`.
        """
        self._function.hold(point)
        theta = self.raveled(point)
        state = state._replace(counts=np.array(point[self.counts_name], np.int32), theta=theta.data)
        state, info = self.kernel.update(
            state,
            self.evaluate,
            rng,
            tune=tune,
            last_refit=last_refit,
            brief=brief,
            workers=self.workers,
        )
        moved = DictToArrayBijection.rmap(theta._replace(data=state.theta), point)
        return state, moved | {self.counts_name: state.counts}, info._asdict()


class AccountStep(BlockedStep):
    """Metropolis–Hastings for the counts of an account, to run beside NUTS in ``pm.sample``.

    PyMC picks it by itself for a model from :meth:`Model.to_pymc`. It refuses a model in which
    an added likelihood or variable depends on the counts.

    Parameters
    ----------
    vars
        The account's counts. Needed only if the model has several accounts.
    moves
        "all", or some of "paper", "cycles", "swaps", "chains" and "joint". By default, the
        account's own.
    sweeps
        The passes over all the counts in each step. By default, more for a smaller account.
    model, rng, compile_kwargs, initial_point
        As for PyMC's own step methods.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesdemog as bd
    >>> people = pd.DataFrame({"time": [2020, 2021], "count": [500, 490]})
    >>> account = bd.Account({"census": bd.Source(people, measures="population", cv=0.01)})
    >>> with bd.Model(bd.Rates(bd.States(exits=["dead"])), {"town": account}).to_pymc():
    ...     step = AccountStep(moves="paper")  # then pm.sample(step=step)
    """

    name = "account"
    stats_dtypes_shapes: Any = {key: (np.float64, []) for key in AccountInfo._fields}  # noqa: RUF012

    def __init__(
        self,
        vars: TensorVariable | Sequence[TensorVariable] | None = None,
        *,
        moves: str | Sequence[str] | None = None,
        sweeps: int | None = None,
        model: pm.Model | None = None,
        rng: np.random.Generator | int | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        initial_point: Point | None = None,
        **unused: Any,
    ) -> None:
        model = pm.modelcontext(model)
        counts = _find_counts(model, vars)
        sweeps = None if sweeps is None else whole("sweeps", sweeps, 1)
        point = first_point(model, {}) if initial_point is None else initial_point
        self.vars, self.rng = [model.rvs_to_values[counts]], np.random.default_rng(rng)
        # `Model.fit` runs this block directly, and keeps its state outside the step.
        self._gibbs_block = AccountBlock(model, counts, point, moves, sweeps, compile_kwargs)
        self.reset_tuning()

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        """Tell PyMC that this step is ideal for an account's counts, and for nothing else."""
        return Competence.IDEAL if hasattr(var.tag, "account") else Competence.INCOMPATIBLE

    def reset_tuning(self) -> None:
        """Forget what warm-up has tuned, before a new chain."""
        self.tune = True
        self._state: AccountState | None = None

    def step(self, point: Point) -> tuple[Point, list[Any]]:
        """Update the counts in ``point``. Return the new point, and the step's statistics."""
        block = self._gibbs_block
        state = self._state or block.initial_state(point)
        self._state, point, stats = block.transition(state, point, self.rng, tune=self.tune)
        return point, [stats]


def _plain_dispersions(model: pm.Model, name: str, plan: AccountPlan) -> dict[str, slice]:
    """By variable, the factors of each dispersion that reaches the density only through them."""
    parts = {counts_name(name), variable(name, "density"), *source_names(plan, name)}
    others = [each for each in (*model.basic_RVs, *model.potentials) if each.name not in parts]
    read = ancestors([value for each in others for value in each.owner.inputs], model.basic_RVs)
    free = {rv.name for rv in set(model.free_RVs) - set(read)}
    named = {
        variable(name, key, "dispersion"): each for key, each in dispersed_factors(plan).items()
    }
    return {key: each for key, each in named.items() if key in free and each.stop > each.start}


def _parameter_graphs(model: pm.Model, name: str, plan: AccountPlan) -> list[TensorVariable]:
    """The factors' parameters and the rest of the log density, as graphs of the value variables.

    Those are the one vector of values in the sampler's form, and a and b in a user's.
    The kernel's ratio reads only the account's factors, so nothing else may depend on its counts.
    """
    counts = model[counts_name(name)]
    if hasattr(counts.tag, "factors"):  # the sampler's form
        parts, balance = [model[variable(name, "density")]], []
        parameters = [counts.tag.factors.values]
    else:
        parts = [model[key] for key in source_names(plan, name) if key in model]
        if len(set(parts) & set(model.observed_RVs)) < len(source_names(plan, name)):
            raise InputError(f'AccountStep needs every source of "{name}" to stay observed.')
        balanced, *parameters = counts.owner.inputs[-3:]
        balance = model.replace_rvs_by_values([balanced])
        if plan.system.noisy:
            rows = parts[0].owner.inputs[-2:]
            parameters = [pt.concatenate(pair) for pair in zip(parameters, rows, strict=True)]
    others = [rv for rv in (*model.basic_RVs, *model.potentials) if rv not in (counts, *parts)]
    if added := [
        rv.name for rv in others if counts in ancestors([rv], set(model.basic_RVs) - {rv})
    ]:
        raise InputError(
            f"AccountStep cannot honour {listing(added)}, which depends on the counts of "
            f'"{name}". Enter those observations as a Source of the account.'
        )
    terms = model.logp(others, sum=False) if others else []
    rest = varying_sum([*terms, *balance], model.continuous_value_vars)
    return [*model.replace_rvs_by_values(parameters), rest]


def _find_counts(
    model: pm.Model, variables: TensorVariable | Sequence[TensorVariable] | None
) -> TensorVariable:
    """The counts of the one account in the model, or among ``variables``."""
    accounts = [rv for rv in model.free_RVs if hasattr(rv.tag, "account")]
    if variables is not None:
        names = [v.name for v in (variables if isinstance(variables, Sequence) else [variables])]
        accounts = [rv for rv in accounts if rv.name in names]
    if len(accounts) != 1:
        raise InputError(
            "AccountStep takes the counts of exactly one account, in a model from `to_pymc()`, "
            f"but found {listing(rv.name for rv in accounts)}. Give each account a step of its own."
        )
    return accounts[0]


compat.register_step(AccountStep)

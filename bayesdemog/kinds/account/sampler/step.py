"""The PyMC step method for an account's counts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.step_methods.compound import BlockedStep, Competence
from pytensor.graph.traversal import ancestors

from bayesdemog._utils import compat
from bayesdemog._utils.spec import variable
from bayesdemog.errors import InputError, listing, whole
from bayesdemog.inference.backends.conditional import Conditional, Point, first_point, varying_sum
from bayesdemog.kinds.account.sampler.joint import (
    JointMoves,
    SlowModes,
    slow_modes,
    update_dispersions,
)
from bayesdemog.kinds.account.sampler.markov_basis import FAMILIES, JOINT, chosen_families
from bayesdemog.kinds.account.sampler.sweep import Sweeper

# The joint moves are worked out anew after this many warm-up steps, and each time that doubles.
FIRST_REFIT = 20
# Sweeps that touch this many edges take about as long as a step of NUTS.
SWEEP_WORK, MOST_SWEEPS = 50_000, 10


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
    stats_dtypes_shapes: Any = {f"accept_{family}": (np.float64, []) for family in FAMILIES}  # noqa: RUF012

    def __init__(
        self,
        vars: Any = None,
        *,
        moves: str | Sequence[str] | None = None,
        sweeps: int | None = None,
        model: Any = None,
        rng: Any = None,
        compile_kwargs: dict[str, Any] | None = None,
        initial_point: Point | None = None,
        **unused: Any,
    ) -> None:
        model = pm.modelcontext(model)
        counts = _find_counts(model, vars)
        name, self._plan, usual = counts.tag.account
        self._families = usual if moves is None else chosen_families(moves)
        self._sweeper = Sweeper(self._plan.lattice, self._families)
        usual_sweeps = int(np.clip(SWEEP_WORK // self._sweeper.work, 1, MOST_SWEEPS))
        self._sweeps = usual_sweeps if sweeps is None else whole("sweeps", sweeps, 1)
        self.vars, self.rng = [model.rvs_to_values[counts]], np.random.default_rng(rng)

        density = model[variable(name, "density")]
        others = [rv for rv in (*model.basic_RVs, *model.potentials) if rv not in (counts, density)]
        if added := [rv.name for rv in others if counts in ancestors([rv], _blockers(model, rv))]:
            raise InputError(
                f"AccountStep cannot honour {listing(added)}, which depends on the counts of "
                f'"{name}". Enter those observations as a Source of the account.'
            )
        node = next(
            ancestor.owner
            for ancestor in ancestors([density])
            if ancestor.owner and counts in ancestor.owner.inputs
        )
        outputs = [*model.replace_rvs_by_values(node.inputs[1:3])]
        terms = model.continuous_value_vars
        outputs.append(varying_sum(model.logp(others, sum=False) if others else [], terms))
        self._terms = [value.name for value in terms]
        self._dispersions = [
            term
            for term in self._terms
            if term.startswith(variable(name, ""))
            and term.endswith(variable("", "dispersion_log", ""))
        ]
        point = first_point(model, {}) if initial_point is None else initial_point
        self._function = Conditional(terms, point, outputs, options=compile_kwargs)
        self.last_refit = np.inf
        self.reset_tuning()

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        return Competence.IDEAL if hasattr(var.tag, "account") else Competence.INCOMPATIBLE

    def reset_tuning(self) -> None:
        self.tune = True
        # All that warm-up learns, as arrays, so that a checkpoint can hold it.
        self.memory = {"count": np.array(0)}
        self._joint: JointMoves | None = None

    def _hold(self, point: Point) -> RaveledVars:
        """The point's continuous variables, in one vector. :meth:`_evaluate` keeps the others."""
        self._function.hold(point)
        return DictToArrayBijection.map({name: point[name] for name in self._terms})

    def _evaluate(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The factors' parameters, and the log density of the rest of the model."""
        a, b, rest = self._function(theta)[0]
        return a, b, float(rest)

    def step(self, point: Point) -> tuple[Point, list[Any]]:
        key, memory, system = self.vars[0].name, self.memory, self._plan.system
        flat, evaluate = self._hold(point), self._evaluate
        theta, counts = flat.data, np.array(point[key], dtype=np.int32)
        if self.tune or "usual" not in memory:
            memory["count"] = steps = memory["count"] + 1
            cells = system.cells(counts)
            usual = memory.get("usual", cells)
            memory["usual"] = usual + (cells - usual) * min(1, 4 / steps)
            due = steps % FIRST_REFIT == 0 and int(steps // FIRST_REFIT).bit_count() == 1
            if due and steps <= self.last_refit and "joint" in self._families:
                modes = slow_modes(self._plan, evaluate, theta, memory["usual"])
                memory |= modes._asdict() if modes else {"chances": np.empty(0)}

        accepted = np.full(len(FAMILIES), np.nan)
        a, b, _ = evaluate(theta)
        counts, accepted[:JOINT], _ = self._sweeper.run(
            counts, a, b, memory["usual"], self._sweeps, self.rng
        )
        if len(memory.get("chances", ())):
            if not (self._joint and np.array_equal(self._joint.modes.terms, memory["terms"])):
                self._joint = JointMoves(
                    self._plan, SlowModes(*(memory[key] for key in SlowModes._fields))
                )
            theta, counts, accepted[JOINT] = self._joint.run(evaluate, theta, counts, self.rng)
        if self._dispersions and "joint" in self._families:
            owners = np.repeat(self._terms, [point[name].size for name in self._terms])
            places = np.flatnonzero(np.isin(owners, self._dispersions))
            theta = update_dispersions(self._plan, evaluate, theta, places, counts, self.rng)
        moved = DictToArrayBijection.rmap(RaveledVars(theta, flat.point_map_info), point)
        return moved | {key: counts}, [dict(zip(self.stats_dtypes_shapes, accepted, strict=True))]


def _blockers(model: Any, rv: Any) -> list[Any]:
    return [other for other in model.basic_RVs if other is not rv]


def _find_counts(model: Any, variables: Any) -> Any:
    accounts = [rv for rv in model.free_RVs if hasattr(rv.tag, "account")]
    if variables is not None:
        names = [
            rv.name for rv in (variables if isinstance(variables, list | tuple) else [variables])
        ]
        accounts = [rv for rv in accounts if rv.name in names]
    if len(accounts) != 1:
        raise InputError(
            "AccountStep takes the counts of exactly one account, in a model from `to_pymc()`, "
            f"but found {listing(rv.name for rv in accounts)}. Give each account a step of its own."
        )
    return accounts[0]


compat.register_step(AccountStep)

"""The linear, approximate and exact estimators of Keilman and Gill (1986).

Each estimates a rate by occurrences over exposure, M[i,j] = N[i,j] / L[i]. They differ in the
person-years L and the transition matrix P, for an opening stock Y and a period of length h:

    linear        L = h·(Y + Y_end)/2          P = (I − hM/2)⁻¹(I + hM/2)
    approximate   L = h·(Y + Y_end)/2          P = exp(hM)
    exact         L = Y·∫₀ʰ exp(Ms) ds         P = exp(hM)

The exact L depends on M, so it is a fixed point. The likelihood is expanded around it too.
"""

import numpy as np
import pandas as pd
import scipy

from bayesdemog.ctmc.exponential import exponential
from bayesdemog.errors import plural, warn
from bayesdemog.estimation.estimate import Estimate, rate_labels, tidy_labels
from bayesdemog.kinds.registration.register import Register
from bayesdemog.rates.rates import Rates

METHODS = ("exact", "approximate", "linear")
# Exits for each period at which a state that empties stands in for an infinite rate.
INSTANT = 1e8
TOLERANCE = 1e-10


def linear_exposure(register: Register) -> np.ndarray:
    """L = h·(Y + Y_end)/2, over (group, state)."""
    return register.length * (register.people + register.closing) / 2


@np.errstate(divide="ignore")
def rates_from(register: Register, moves: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """M = N/L over (group, move), with zero for a move that nobody made."""
    return moves / np.where(moves > 0, exposure[..., register.origin], 1.0)


def with_source(
    register: Register, groups: np.ndarray, rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The opening stocks and the generators, with a last state that is the source of arrivals.

    The source's row has no diagonal entry, so it never runs down and its people come evenly.
    ``rates`` is over (group, move), for the given ``groups``.
    """
    arrivals = register.arrivals[groups]
    total = np.maximum(arrivals.sum(axis=1, keepdims=True), 1e-300)
    q = np.pad(register.generators(rates), ((0, 0), (0, 1), (0, 1)))
    q[:, -1, :-1] = arrivals / total / register.length
    return np.hstack([register.people[groups], total]), q


def expected_exposure(
    register: Register, groups: np.ndarray, rates: np.ndarray, until: np.ndarray
) -> np.ndarray:
    """Y·∫exp(Ms)ds up to each time, over (group, time, state), with the years of arrivals."""
    start, q = with_source(register, groups, rates)
    return np.einsum("gi,gtij->gtj", start, exponential(q[:, None], until, True))[..., :-1]


def exact_exposure(register: Register) -> np.ndarray:
    """The fixed point of L = Y·∫exp(Ms)ds with M = N/L, over (group, state).

    It is found by iteration, or failing that by Levenberg-Marquardt on log L, and is NaN for a
    group where both fail. No finite rate leaves a state empty, so such a state gets the exposure
    that gives it the rate ``INSTANT``.
    """
    leavers, h = register.leavers, register.length
    pinned, least = register.emptied, leavers * h / INSTANT
    free = (leavers > 0) & ~pinned

    def update(groups: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        rates = rates_from(register, register.moves[groups], exposure)
        fresh = expected_exposure(register, groups, rates, np.array([h]))[:, 0]
        return np.where(pinned[groups], least[groups], fresh)

    exposure = np.where(pinned, least, linear_exposure(register))
    todo = np.arange(len(exposure))
    for _ in range(60):
        fresh = update(todo, exposure[todo])
        moving = (np.abs(fresh - exposure[todo]) > TOLERANCE * fresh).any(axis=1)
        exposure[todo], todo = fresh, todo[moving]

    # Where people come and go often, the iteration crawls.
    for group in todo.tolist():

        def trial(logs: np.ndarray, group: int = group) -> np.ndarray:
            values = exposure[group].copy()
            values[free[group]] = np.exp(np.clip(logs, -200, 200))
            return update(np.array([group]), values[None])[0]

        def gap(logs: np.ndarray, group: int = group) -> np.ndarray:
            return np.log(trial(logs, group)[free[group]]) - logs

        logs = np.log(exposure[group, free[group]])
        if len(logs):
            logs = scipy.optimize.root(
                gap, logs, method="lm", options={"eps": 1e-10, "xtol": 1e-13}
            ).x
        converged = np.abs(gap(logs)).max(initial=0) < (1e-7 if pinned[group].any() else 1e-9)
        exposure[group] = trial(logs) if converged else np.nan
    return exposure


def estimate(register: Register, method: str, spec: Rates) -> Estimate:
    """One matrix of rates for each group. ``se`` is √N / L, a lower bound unless L is known.

    Whatever depends on a count that was not published is NaN.
    """
    hidden, variance = _hidden(register)
    if register.of_births.all():
        counts = np.where(hidden, np.nan, register.counts)
        table = _rates(register, counts, register.people, variance, spec.unit)
        return _estimate(register, method, {"rates": table})
    partial = hidden.any(axis=1)
    lost = np.asarray(partial & register.followed)
    h, order, living = register.length, register.states.order, len(register.states.names)
    exposure = register.people.copy()
    if register.followed:
        exposure = exact_exposure(register) if method == "exact" else linear_exposure(register)
    leavers = register.leavers
    unbounded = register.emptied if register.followed and method == "exact" else exposure == 0
    unbounded = unbounded & (leavers > 0) & ~lost[:, None]
    rates = rates_from(
        register, register.moves, np.where(unbounded, leavers * h / INSTANT, exposure)
    )
    exposure[unbounded] = 0.0
    failed = np.isnan(exposure).any(axis=1) & ~lost
    rates[failed], rates[partial], exposure[lost] = np.nan, 0.0, np.nan
    unseen = (exposure == 0) & (leavers == 0) & register.leaving.any(axis=0)

    q = register.generators(rates)
    if method == "linear":
        eye = np.eye(len(order))
        matrices = np.linalg.solve(eye - h * q / 2, eye + h * q / 2)
        _warn_of(
            register,
            (leavers > 0) & (rates @ register.leaving > 2 / h),
            f"has an exit rate above 2/length = {2 / h:g}, so the linear transition matrix can "
            'be negative. Use method "exact", or shorter periods',
        )
    else:
        matrices = exponential(q, h)
    matrices[unseen] = matrices[partial] = np.nan
    _warn_of(register, unbounded, "ends empty, so its exit rates have no finite estimate")
    _warn_of(
        register, failed[:, None] & (leavers > 0), "has no estimate: the solver did not converge"
    )

    counts = np.where(hidden | lost[:, None], np.nan, register.counts)
    tables = {"rates": _rates(register, counts, exposure, variance, spec.unit)}
    shown = len(order) if register.followed else living
    tables["person-years"] = _long(register, exposure[:, :shown], ["state"], "count")
    tables["transitions"] = _long(
        register, matrices[:, :living], ["origin", "destination"], "probability"
    )
    if register.followed:
        closing = np.where(lost[:, None], np.nan, register.closing)
        tables["closing"] = _long(register, closing, ["state"], "count")
    return _estimate(register, method, tables)


def _estimate(register: Register, method: str, tables: dict[str, pd.DataFrame]) -> Estimate:
    result = Estimate(method, tables)
    result._mothers = register.states.mothers if register.of_births.any() else None
    return result


def _rates(
    register: Register, counts: np.ndarray, exposure: np.ndarray, variance: float, unit: str
) -> pd.DataFrame:
    """The table of rates, from counts over (group, flow) and exposure over (group, state)."""
    flows, (group, column) = register.modelled, np.nonzero(register.exists)
    at_risk = register.by_origin(exposure, register.length)[group, column]
    counts = counts[group, flows[column]]
    table = rate_labels(register.flows, flows[column], register.groups.iloc[group], unit)
    with np.errstate(divide="ignore", invalid="ignore"):
        table["rate"] = counts / at_risk
        table["se"] = np.where(counts > 0, np.sqrt(counts + variance) / at_risk, np.nan)
    return table


def _hidden(register: Register) -> tuple[np.ndarray, float]:
    """The counts that have no usable number, and the variance that rounding adds to the others."""
    censoring = register.censoring
    if censoring is None:
        return np.zeros(register.counts.shape, dtype=bool), 0.0
    hidden = censoring.ranged | (register.counts != censoring.lower)
    if len(groups := np.flatnonzero(hidden.any(axis=1))):
        cause = "censored or unreported"
        cause += ", or rounded to more people than there are" * (censoring.base > 1)
        what = "those cohorts' rates" if register.followed else "their rates"
        warn(
            f"A count that is {cause} has no classical estimate. There are {hidden.sum():,}, first"
            f"{register.within(groups[0]) or ' in the only group'}, so {what} are empty, and the "
            "rest are no fair sample. Use `fit`, which allows for such counts."
        )
    return hidden, (censoring.base**2 - 1) / 6


def _long(register: Register, values: np.ndarray, sides: list[str], name: str) -> pd.DataFrame:
    """A long table of values over (group, *sides), where each of ``sides`` is an axis of states."""
    group, *states = np.indices(values.shape).reshape(values.ndim, -1)
    order = np.array(register.states.order)
    frame = pd.DataFrame({side: order[state] for side, state in zip(sides, states, strict=True)})
    frame = pd.concat([frame, tidy_labels(register.groups.iloc[group])], axis=1)
    frame = frame.assign(**{name: values.ravel()})
    return frame[~register.of_births[group]].reset_index(drop=True)


def _warn_of(register: Register, flagged: np.ndarray, cause: str) -> None:
    """One warning for each state that is ``flagged`` in any group, over (group, state)."""
    for state in np.flatnonzero(flagged.any(axis=0)):
        first, *others = np.flatnonzero(flagged[:, state]).tolist()
        more = f" The same holds in {plural(len(others), 'more group')}." if others else ""
        warn(f'"{register.states.order[state]}"{register.within(first)} {cause}.{more}')

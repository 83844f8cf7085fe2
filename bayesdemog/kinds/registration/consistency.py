"""Whether a register's counts agree with each other, whatever the rates.

What cannot have happened is an error. What is only doubtful gets a warning.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text
from bayesdemog.errors import plural, warn
from bayesdemog.kinds.registration.register import Register
from bayesdemog.rates.grid import ROUNDING
from bayesdemog.tables.labels import age_label
from bayesdemog.tables.table import as_text, group_codes

EXPOSURE_FLOOR = 1 / 12  # of a period, for one person
NO_ROW = "Add one, or leave these flows out with `where`."


def warn_of_oddities(register: Register) -> None:
    """Warn of arrivals with no name, of fractional counts, and of periods that overlap."""
    flows = register.flows_table
    unnamed = register.counts_row[:, len(register.flows) :]
    if (unnamed >= 0).any():
        warn(
            f"{flows.place(unnamed[unnamed >= 0].min())}: origin is empty, so these people are "
            "taken to arrive from outside. To confirm that, name `arrivals` in the states."
            + ' The origin of a birth is "births".'
            * register.states.births
        )
    if (register.counts % 1 != 0).any():
        warn(
            f"{flows.name}: some counts are fractions. Intervals treat each count as that many "
            "people, so they are too narrow for weighted estimates."
        )
    times = np.unique(register.times()) if "time" in register.groups else np.empty(0)
    if np.diff(times).min(initial=np.inf) < register.length * (1 - 1e-6):
        warn(
            f"{flows.name}: periods start less than length = {register.length:g} apart. "
            "If they share people, moves are counted twice and intervals are too narrow."
        )


def check_stocks(register: Register) -> None:
    """Refuse a living state with no stock, and moves that nobody was there to make."""
    names, stocks, flows = register.states.order, register.people_table, register.flows_table
    for group, state in np.argwhere(register.people_row[:, : len(register.states.names)] < 0):
        raise stocks.error(
            register.people_row[group].max(),
            f'no row gives the stock of "{names[state]}"{register.within(group)}. '
            "If there was nobody, add a row with count 0.",
        )
    closing, leavers = register.closing, register.leavers

    def largest_exit(group: int, state: int) -> int:
        move = np.argmax(register.moves[group] * (register.origin == state))
        return int(register.counts_row[group, move])

    for group, state in np.argwhere(closing < 0):
        there = leavers[group, state] + closing[group, state]
        raise flows.error(
            largest_exit(group, state),
            f'the closing stock of "{names[state]}"{register.within(group)} is negative: '
            f"{text(leavers[group, state])} leave, but only {text(there)} start in it or enter "
            f"({stocks.place(register.people_row[group, state])}).",
        )
    for group, state in np.argwhere((leavers > 0) & ~register.reached(register.counts)):
        raise flows.error(
            largest_exit(group, state),
            f'people leave "{names[state]}"{register.within(group)}, but nobody in the opening '
            "stocks can have reached it.",
        )


def with_exposure_for_every_move(register: Register) -> Register:
    """Refuse a move whose origin has no row of exposure, and put a floor under one that is zero.

    A published exposure is often the mean of two stocks, so a small cell can hold a death and no
    person-years. Births with none are refused, since a floor would weigh on total fertility.
    """
    exposure, flows = register.people_table, register.flows_table
    happened = (register.counts > 0) & (register.at_risk >= 0)
    for group, flow in np.argwhere(happened & (register.people_row[:, register.at_risk] < 0)):
        state = register.states.order[register.at_risk[flow]]
        cause = f'{exposure.name} has no row for "{state}"{register.within(group)}. {NO_ROW}'
        raise flows.error(register.counts_row[group, flow], cause)
    motherless = happened & register.born & (register.people[:, register.at_risk] == 0)
    for group, flow in np.argwhere(motherless):
        raise flows.error(
            register.counts_row[group, flow],
            "there are births, but their mothers have no person-years "
            f"({exposure.place(register.people_row[group, register.at_risk[flow]])}). Correct "
            "that, or join this age or area to another with `values`.",
        )
    empty = (register.leavers > 0) & (register.people == 0)
    floor = EXPOSURE_FLOOR * register.length
    if empty.any():
        group, state = np.argwhere(register.people_row == register.people_row[empty].min())[0]
        warn(
            f"{exposure.place(register.people_row[group, state])}: events but no person-years"
            f"{register.within(group)} ({plural(empty.sum(), 'cell')} in all). Each was given an "
            f"exposure of {floor:.3g}, which is one person for a twelfth of the period."
        )
    return replace(
        register, people=np.where(empty, floor, register.people), floored=int(empty.sum())
    )


def compare_closing(register: Register, keys: pd.DataFrame, state: np.ndarray) -> np.ndarray:
    """Warn of observed closing stocks that the flows do not give. Return the rows compared.

    ``keys`` and ``state`` hold the group's labels and the state of each row of the stocks.
    """
    stocks, later = register.people_table, register.groups.copy()
    later["time"] = as_text(pd.Series((register.times() + register.length).round(ROUNDING)))
    if "age" in later:
        lower, upper = register.ages() + register.length
        # Cohorts that end in the open group are compared as one.
        top = stocks.ages()[0][np.isinf(stocks.ages()[1])].min(initial=np.inf)
        upper[lower >= top], lower[lower >= top] = np.inf, top
        later["age"] = list(map(age_label, lower, upper))
    codes = group_codes(pd.concat([later.astype(object), keys], ignore_index=True))
    implied, slack = np.zeros((2, codes.max() + 1, len(register.states.order)))
    np.add.at(implied, codes[: len(later)], register.closing)
    if register.censoring is not None:
        # A closing stock may be off by the widths of all the ranges into and out of its state.
        least, most = register.censoring.bounds()
        np.add.at(slack, codes[: len(later)], (most - least).clip(max=1e15) @ abs(register.gains))
    row_group = codes[len(later) :]
    compared = np.isin(row_group, codes[: len(later)]) & (state < len(register.states.names))
    gap = np.where(compared, stocks.counts() - implied[row_group, state], 0.0)
    wrong = np.abs(gap) > 1e-9 * (1 + stocks.counts()) + slack[row_group, state]
    if wrong.any():
        worst = int(np.abs(gap * wrong).argmax())
        warn(
            f"{stocks.place(worst)}: the stock is {text(stocks.counts()[worst])}, but the earlier "
            f"stocks and the flows give {text(implied[row_group[worst], state[worst]])} "
            f"({wrong.sum()} of {compared.sum()} closing stocks disagree; this is the worst). "
            "Rates use each period's opening stocks and flows. An Account reconciles such data."
        )
    return compared

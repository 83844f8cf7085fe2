"""How the report's life tables follow from the rates, if any can be made."""

from bayesdemog._utils.prose import Prose, sentences
from bayesdemog.fit import Fit
from bayesdemog.reporting.life_tables import are_areas, exit_roles
from bayesdemog.states import States, flows_of


def _has_table(fit: Fit) -> bool:
    """It takes a posterior, age groups, and a rate for each person of every move and exit."""
    states, grid = fit.model.rates.states, fit._sample.model.design.grid
    leaving = [flow for flow in flows_of(states) if flow.role in ("move", "exit", "out")]
    return (
        not fit._sample.prior_only
        and "age" in grid.breaks
        and "duration" not in (*grid.breaks, *grid.labelled, *grid.numeric)
        and bool(states.pairs)
        and not any(flow.counted for flow in leaving)
    )


def _has_moves(states: States) -> bool:
    return any(flow.role in ("move", "out") for flow in flows_of(states))


def in_brief(fit: Fit) -> str:
    """A clause for the summary."""
    states = fit.model.rates.states
    dying = "death" in exit_roles(states).values()
    multistate = _has_moves(states) and not (dying and are_areas(states))
    what = "life expectancies" if dying else "expected lengths of stay"
    return f"{what} come from {'multistate ' * multistate}period life tables" * _has_table(fit)


def life_tables(fit: Fit, combined: bool) -> Prose:
    """``combined`` says that the report shows several areas together."""
    if not _has_table(fit):
        return []
    states, ages = fit.model.rates.states, fit._sample.model.design.grid.breaks["age"]
    moves = _has_moves(states)
    return [
        sentences(
            "Period life tables were computed from the rates on each draw, taking them as constant "
            f"within each age group ({'Schoen 1988' if moves else 'Preston et al. 2001'}).",
            are_areas(states)
            and "death" in exit_roles(states).values()
            and "Each state's life expectancy is that of its own rates, as if nobody moved.",
            moves
            and "In a multistate table, the expected time in each state is the integral of the "
            "transition probabilities over the remaining ages, for a person who is in "
            f'"{states.names[0]}" at the starting age.',
            bool(states.exits and ages[-1] == float("inf"))
            and "The rates of the open age group hold for the rest of life.",
            combined
            and "A rate for several areas together is the average of the areas' rates, weighted by "
            "their person-years. A forecast keeps the weights of the last observed period.",
        )
    ]

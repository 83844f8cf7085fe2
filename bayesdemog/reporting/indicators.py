"""The headline results that a source's rates allow: life expectancy and total fertility."""

from contextlib import suppress

from bayesdemog.demography.indicators import total_fertility
from bayesdemog.demography.life_table import life_table
from bayesdemog.demography.scenario import RateSource, Scenario
from bayesdemog.errors import InputError
from bayesdemog.fit import Fit
from bayesdemog.posterior.quantities.quantity import Quantity
from bayesdemog.reporting.life_tables import are_areas, exit_roles
from bayesdemog.states import States


def indicators(source: RateSource, states: States, as_one: bool = False) -> dict[str, Quantity]:
    """By their titles. Each area has the life expectancy of its own death rates.

    ``as_one`` says that the source has made one state of the model's.
    """
    exits, found = exit_roles(states), {}
    several, apart = len(states.names) > 1 and not as_one, are_areas(states) and not as_one
    if "death" in exits.values():
        others = {name: 0.0 for name, role in exits.items() if role != "death"}
        start = f', for a cohort that starts in "{states.names[0]}"' * several
        start = " at each state's own rates" if apart else start
        with suppress(InputError):
            if (life := life_table(Scenario(source, scale=others), moves=not apart))._aged:
                title = f"Life expectancy{start}" + ", if only deaths end a life" * bool(others)
                found[title] = life._headline().sum("state")
    if states.births:
        with suppress(InputError):
            found["Total fertility"] = total_fertility(source)
    return found


def unit_of(fit: Fit, component: str) -> str:
    """That of a component's rates."""
    design = fit._sample.model.design
    counted = next(flow.counted for flow in design.flows if flow.component == component)
    return ("people per " if counted else "per person-") + design.grid.unit

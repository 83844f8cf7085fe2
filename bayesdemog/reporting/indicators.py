"""The headline results that a source's rates allow: life expectancy and total fertility."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from bayesdemog._utils.spec import text
from bayesdemog.demography.indicators import total_fertility
from bayesdemog.demography.life_table import life_table
from bayesdemog.demography.scenario import RateSource, Scenario
from bayesdemog.errors import InputError
from bayesdemog.fit import Fit
from bayesdemog.posterior.quantities.quantity import Quantity
from bayesdemog.reporting.life_tables import are_areas, exit_roles, headline_ages
from bayesdemog.states import States


class Indicator(NamedTuple):
    """A quantity, under a short name for its sheet and a title that says what it assumes."""

    name: str
    title: str
    quantity: Quantity


def indicators(source: RateSource, states: States, as_one: bool = False) -> list[Indicator]:
    """``as_one`` says that the source has made one state of the model's."""
    found: list[Indicator] = []
    if "death" in exit_roles(states).values():
        with suppress(InputError):
            found += _expectancies(source, states, as_one)
    if states.births:
        with suppress(InputError):
            found.append(Indicator("fertility", "Total fertility", total_fertility(source)))
    return found


def _expectancies(source: RateSource, states: States, as_one: bool) -> Iterator[Indicator]:
    """Each area has that of its own death rates. Other states divide a life among them."""
    several, apart = len(states.names) > 1 and not as_one, are_areas(states) and not as_one
    others = {name: 0.0 for name, role in exit_roles(states).items() if role != "death"}
    source = Scenario(source, scale=others)
    whom = f', for people who are then "{states.names[0]}"' * several
    whom = ", at each state's own rates" if apart else whom
    whom += ", if only deaths end a life" * bool(others)
    for age in headline_ages(life_table(source, moves=not apart)):
        years = life_table(source, ages=age, moves=not apart).expectancy()
        when = f"at {text(age)}" if age else "at birth"
        total = years.sum("state").named(f"life expectancy {when}")
        yield Indicator(f"e{text(age)}", f"Life expectancy {when}{whom}", total)
        if several and not apart:
            title = f"Life expectancy {when} in each state{whom}"
            yield Indicator(f"e{text(age)} by state", title, years.named(total.name))


def unit_of(fit: Fit, component: str) -> str:
    """That of a component's rates."""
    design = fit._sample.model.design
    counted = next(flow.counted for flow in design.flows if flow.component == component)
    return ("people per " if counted else "per person-") + design.grid.unit

"""The flows that get their terms together."""

from collections import defaultdict
from dataclasses import dataclass

from bayesdemog.rates.terms import On
from bayesdemog.states import Flow, States, flows_of, roles_of

_NAMES = {"death": "mortality", "birth": "fertility"}


@dataclass(frozen=True)
class Family:
    """All deaths, all births, the moves between states that have one role, or one component."""

    name: str  # which starts the names of its terms
    role: str
    numbers: tuple[int, ...]  # of its flows, among the model's
    flows: tuple[Flow, ...]
    on: On  # picks those flows. It is None where a term would act on just those by default

    @property
    def counted(self) -> bool:
        """Whether its rates are numbers of people, which grow with the size of a place."""
        return self.flows[0].counted

    @property
    def is_net(self) -> bool:
        return self.flows[0].role == "net"

    @property
    def between_states(self) -> bool:
        return self.role != "death" and self.flows[0].role == "move"

    def describe(self) -> str:
        what = {"death": "deaths", "birth": "births", "other": "other changes of state"}
        return f'"{self.name}" for {what.get(self.role, self.role)}'


def families_of(states: States) -> list[Family]:
    flows, members = flows_of(states), defaultdict[tuple[str, str, bool], list[int]](list)
    for number, (flow, role) in enumerate(zip(flows, roles_of(states), strict=True)):
        members[_NAMES.get(role, flow.component), role, flow.counted].append(number)
    families: dict[str, Family] = {}
    for (name, role, _), numbers in members.items():
        while name in families:
            name = f"other_{name}"
        chosen = tuple(flows[k] for k in numbers)
        families[name] = Family(name, role, tuple(numbers), chosen, _on(chosen, flows))
    return list(families.values())


def _on(chosen: tuple[Flow, ...], flows: tuple[Flow, ...]) -> On:
    """The shortest ``on`` for these flows. Moves with one destination have one role."""
    if chosen == flows and all(flow.in_generator for flow in flows):
        return None
    inside = set(chosen)
    divided = {flow.component for flow in flows if flow not in inside}
    names = dict.fromkeys(
        flow.destination if flow.component in divided else flow.component for flow in chosen
    )
    return list(names) if len(names) > 1 else next(iter(names))

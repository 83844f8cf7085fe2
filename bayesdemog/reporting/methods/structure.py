"""What can happen to a person, in words: the events, and the moves that are allowed."""

from collections.abc import Collection

from bayesdemog._utils.prose import MOST_NAMED, joined, quoted, sentences
from bayesdemog.states import Flow, States, flows_of, roles_of

RATES = {"death": "death rates", "birth": "birth rates", "migration": "migration rates"}
COUNTS = {"death": "numbers of deaths", "birth": "numbers of births", "migration": "migration"}
MOST_SPELT_OUT = 3


def is_illness_death(states: States) -> bool:
    """Two living states, one move that is no migration, and one death that both can reach."""
    sizes = len(states.names), len(states.exits), len(states.pairs)
    return sizes == (2, 1, 3) and sorted(
        (flow.role, role) for flow, role in zip(flows_of(states), roles_of(states), strict=True)
    ) == [("exit", "death"), ("exit", "death"), ("move", "other")]


def subjects(states: States, chosen: Collection[int]) -> str:
    """What the rates of some flows are, which are ``chosen`` by their positions."""
    flows, roles = flows_of(states), roles_of(states)
    by_role: dict[str, list[Flow]] = {}
    for k in sorted(chosen):
        by_role.setdefault(roles[k], []).append(flows[k])
    words = []
    for role in filter(by_role.__contains__, RATES):
        own, several = by_role[role], len(states.names) > 1
        subject = (COUNTS if any(flow.counted for flow in own) else RATES)[role]
        if role != "migration":
            subject += " in each state" * (several and len(own) == roles.count(role))
        elif all(flow.component.startswith("moves") for flow in own):
            few = len(states.names) <= MOST_NAMED
            subject += f" between {quoted(states.names) if few else f'{len(states.names):,} areas'}"
        words.append(subject)
    return joined([*words, *_transitions(by_role.get("other", []))])


def _transitions(flows: list[Flow]) -> list[str]:
    paired = [flow for flow in flows if flow.role in ("move", "exit")]
    others = dict.fromkeys(flow.component for flow in flows if flow not in paired)
    ends = dict.fromkeys(name for flow in paired for name in (flow.origin, flow.destination))
    which = (
        joined(f'from "{flow.origin}" to "{flow.destination}"' for flow in paired)
        if len(paired) <= MOST_SPELT_OUT
        else f"between the states {quoted(ends)}"
    )
    return [
        *[f"the rates of transition {which}"] * bool(paired),
        *[f"the rates of {quoted(others)}"] * bool(others),
    ]


def allowed(states: States) -> str:
    """The ways out of the population and, if there are several states, the moves between them."""
    roles = dict(zip(flows_of(states), roles_of(states), strict=True))
    dying = len(states.exits) == 1 and all(roles[k] == "death" for k in roles if k.role == "exit")
    ways = "death" if dying else f"way of {quoted(states.exits)}"
    leaving = sentences(states.exits and f"People leave the population by {ways}.")
    if len(states.names) == 1 or states.format in ("pool", "net"):
        return leaving
    pairs = [(flow.origin, flow.destination) for flow in roles if flow.role in ("move", "exit")]
    if len(pairs) == len(states.names) * (len(states.order) - 1):
        return sentences(leaving, "Every move from one state to another is allowed.")
    known = set(pairs)
    back = next(((b, a) for a, b in pairs if b in states.names and (b, a) not in known), None)
    return sentences(
        leaving,
        pairs and f"The allowed transitions are {quoted(f'{a} → {b}' for a, b in pairs)}.",
        f'All others are excluded, such as a return from "{back[0]}" to "{back[1]}".'
        if back
        else f"{'All others' if pairs else 'Moves between the states'} are excluded.",
    )

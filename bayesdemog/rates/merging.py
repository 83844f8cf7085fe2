"""The states of a data entry that does not tell some of the model's apart."""

from collections.abc import Mapping, Sequence

from bayesdemog._utils.spec import arguments
from bayesdemog.errors import InputError, suggest
from bayesdemog.states import States, flows_of

Merged = Mapping[str, Sequence[str]]  # the model's states that each of the entry's stands for


def merged_labels(states: States, merged: Merged) -> dict[str, str]:
    """Each state's name in the entry."""
    label = {name: name for name in ("", *states.order)}
    for group, members in merged.items():
        for name in members:
            if name not in states.order:
                raise InputError(f'merged: "{name}" is not a state. {suggest(name, states.order)}')
            if label[name] != name:
                raise InputError(f'merged: "{name}" is in both "{label[name]}" and "{group}".')
            label[name] = group
        if len({name in states.exits for name in members}) != 1:
            raise InputError(f'merged: "{group}" must list living states, or exits, but not both.')
        if group in states.order and group not in members:
            raise InputError(f'merged: "{group}" is already another state.')
    return label


def coarse_states(states: States, label: Mapping[str, str]) -> States:
    """The states as the entry has them. A move within one of those is no move."""
    if states.format in ("pool", "net"):
        raise InputError(f'merged: states cannot be merged in format "{states.format}".')
    names, exits = (
        list(dict.fromkeys(map(label.get, group))) for group in (states.names, states.exits)
    )
    pairs = {(label[flow.origin], label[flow.destination]) for flow in flows_of(states)}
    moves = {name: sorted(to for origin, to in pairs if origin == name != to) for name in names}
    exposure = {label.get(key, key): scale for key, scale in (states.exposure or {}).items()}
    changed = {"names": names, "exits": exits, "exposure": exposure, "moves": moves}
    return States(**dict(arguments(states), **changed))

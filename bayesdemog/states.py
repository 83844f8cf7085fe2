"""What can happen to a person: the states, and the flows into, between and out of them."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

from bayesdemog._utils.limits import within, within_memory
from bayesdemog._utils.roles import ROLES, role_by_name, seem_places
from bayesdemog._utils.spec import arguments, as_list, labels, plain, text
from bayesdemog.errors import InputError, choice, flag, positive, suggest

POOLED = "moves_out", "moves_in"  # the two series of a pool, which sources measure as "moves"
RESERVED = ("population", "births", "moves", *POOLED)
MOTHER = "mother_"  # starts the name of a column that describes a child's mother
STAY_FAMILIES = ("weibull", "gamma")
FORMATS = ("origin-destination", "pool", "net")


class Flow(NamedTuple):
    """One stream of people. Births, arrivals and net flows have an empty origin."""

    role: Literal["move", "exit", "birth", "arrival", "net", "out", "in"]
    component: str
    origin: str
    destination: str
    exposed: bool | None = None  # None leaves it to the role

    @property
    def counted(self) -> bool:
        """Whether its rate is in people for each unit of time, with no exposure."""
        return self.role in ("arrival", "net", "in") if self.exposed is None else not self.exposed

    @property
    def in_generator(self) -> bool:
        return self.role in ("move", "exit") and not self.counted

    @property
    def label(self) -> str:
        return f"{self.origin or self.component} → {self.destination}"


class Stay(NamedTuple):
    """The distribution of the time that is spent in a state."""

    family: str
    shape: float | None  # if it is known


class States:
    """The states that people can be in, and the transitions that they can make.

    Parameters
    ----------
    names
        The living (transient) states. A model of mortality or fertility alone needs only the
        default.
    moves
        For each state, the list of states that can be entered from it, such as
        ``{"well": ["ill"], "ill": ["well"]}``. By default, every other state can be.
    exits
        Absorbing states, such as "dead" or "emigration". An exit can be reached from every state,
        unless ``moves`` names it.
    births
        Whether the model has births.
    mothers
        The people at risk of giving birth, such as ``{"sex": "female", "age": "15-49"}``.
    arrivals
        The names of flows from outside the population, such as "immigration". They are modelled as
        counts, since no population is at risk of them.
    net
        The names of net flows from outside, such as net migration, which can be negative.
    format
        How an account holds the moves: "origin-destination"; "pool", for the numbers out of and
        into each state; or "net".
    exposure
        For an account, the components that depart from the usual: ``{"immigration": True}``
        makes arrivals a rate for each person, and ``{"births": False}`` makes births a count.
    roles
        What a flow is, where its name does not tell: "death", "migration" or "other". A key is a
        destination, a component, or "moves" for all those between states, as in
        ``{"cancer": "death", "moves": "migration"}``. ``Rates(auto=True)`` chooses terms by it.
    stays
        States in which the hazard of leaving depends on the time already spent there (a semi-Markov
        model), each with "weibull" or "gamma": ``{"ill": "weibull"}``. The shape is estimated,
        unless it is given as in ``{"ill": {"weibull": 1.5}}``. See ``docs/guide/memory.md``.

    Examples
    --------
    >>> states = States(["well", "ill"], moves={"well": ["ill"]}, exits=["dead"])
    >>> states.pairs
    [('well', 'ill'), ('well', 'dead'), ('ill', 'dead')]
    """

    def __init__(
        self,
        names: Sequence[str | int] | str = ("alive",),
        moves: Mapping[str, Sequence[str | int] | str] | None = None,
        exits: Sequence[str | int] | str = (),
        *,
        births: bool = False,
        mothers: Mapping[str, Any] | None = None,
        arrivals: Sequence[str] | str = (),
        net: Sequence[str] | str = (),
        format: str | None = None,
        exposure: Mapping[str, bool] | None = None,
        roles: Mapping[str, str] | None = None,
        stays: Mapping[str, str | Mapping[str, float]] | None = None,
    ) -> None:
        within("states", len(as_list(names)), "names", "Merge some with `values`.")
        self.names = labels("names", names)
        self.exits = labels("exits", exits)
        self.arrivals = labels("arrivals", arrivals)
        self.net = labels("net", net)
        self.births = flag("births", births)
        self.mothers = plain(mothers) if mothers else None
        if not self.names:
            raise InputError("names must list at least one state.")
        components = (*self.exits, *self.arrivals, *self.net)
        labels("States", self.names + components)
        for name in components:
            if name in RESERVED:
                raise InputError(f'"{name}" is reserved. Give this flow another name.')
        if self.mothers and not self.births:
            raise InputError("mothers is given, but births is not true.")
        self.moves = None if moves is None else self._checked(moves)
        self.format = None if format is None else choice("format", format, FORMATS)
        if self.format in ("pool", "net") and (moves or len(self.names) < 2 + (format == "pool")):
            raise InputError(
                f'format "{format}" needs {2 + (format == "pool")} or more states, and allows '
                "every move between them, so it takes no `moves`."
            )
        self.exposure = plain(exposure) if exposure else None
        self._flows = self._list_flows()
        if not self._flows:
            raise InputError("These states allow no move. Add a second state, or an exit.")
        self.roles = None if roles is None else self._checked_roles(roles) or None
        if not isinstance(stays, Mapping | None):
            raise InputError('stays must map states to families: {"ill": "weibull"}.')
        self.stays = plain(stays) or None
        self._stays = {name: self._stay(name, given) for name, given in (self.stays or {}).items()}

    @property
    def order(self) -> tuple[str, ...]:
        """The living states and then the exits, which label the rows and columns of a generator."""
        return self.names + self.exits

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """Each allowed (origin, destination), exits included, in the order of the rates."""
        return [(flow.origin, flow.destination) for flow in self._flows if flow.in_generator]

    def _checked(self, moves: object) -> dict[str, tuple[str, ...]]:
        if not isinstance(moves, Mapping):
            raise InputError('moves must map each origin to its destinations: {"a": ["b"]}.')
        checked = {text(key): labels(f'moves from "{key}"', to) for key, to in moves.items()}
        for origin, destinations in checked.items():
            if origin in self.exits:
                raise InputError(f'moves: "{origin}" is an exit, which nobody leaves.')
            for name in (origin, *destinations):
                if name not in self.order:
                    raise InputError(f'moves: "{name}" is not a state. {suggest(name, self.order)}')
            if origin in destinations:
                raise InputError(f'moves: "{origin}" cannot move to itself.')
        return checked

    def _checked_roles(self, roles: object) -> dict[str, str]:
        if not isinstance(roles, Mapping):
            raise InputError('roles must map flows to what they are: {"cancer": "death"}.')
        known = [name for flow in self._flows if flow.role != "birth" for name in _names_of(flow)]
        return {
            choice("a key of roles", text(key), dict.fromkeys(known)): choice(
                f'The role of "{key}"', role, ROLES
            )
            for key, role in roles.items()
        }

    def _stay(self, state: str, given: object) -> Stay:
        choice("a key of stays", state, self.names)
        if all(origin != state for origin, _ in self.pairs):
            raise InputError(f'stays: nobody leaves "{state}", so a stay there has no length.')
        family, shape = given, None
        if isinstance(given, Mapping) and len(given) == 1:
            ((family, shape),) = given.items()
            shape = positive(f'The shape of the stay in "{state}"', shape)
        return Stay(choice(f'The stay in "{state}"', family, STAY_FAMILIES), shape)

    def _list_flows(self) -> tuple[Flow, ...]:
        """Every flow that the states allow, with those of the generator first."""
        moves = self.moves
        if moves is None:
            paired = () if self.format in ("pool", "net") else self.names
            moves = {a: tuple(b for b in paired if b != a) for a in self.names}
        advice = "Merge some states with `values`, or list fewer `moves`."
        within("flows", sum(map(len, moves.values())), "moves", advice)
        named = {name for destinations in moves.values() for name in destinations}
        others = len({*self.exits, *self.arrivals, *self.net} - named) * len(self.names)
        count = sum(map(len, moves.values())) + others
        subject = f"{count:,} flows among {len(self.order):,} states and exits"
        within_memory(32 * count * len(self.order), subject, "Merge some exits with `values`.")
        flows = []
        for origin in self.names:
            allowed = moves.get(origin, ())
            flows += [Flow("move", "moves", origin, to) for to in self.names if to in allowed]
            exits = [to for to in self.exits if to in allowed or to not in named]
            flows += [Flow("exit", to, origin, to) for to in exits]
        flows += [Flow("birth", "births", "", to) for to in self.names if self.births]
        flows += [Flow("arrival", name, "", to) for name in self.arrivals for to in self.names]
        flows += [Flow("net", name, "", to) for name in self.net for to in self.names]
        if self.format == "pool":
            flows += [Flow("out", "moves_out", origin, "pool") for origin in self.names]
            flows += [Flow("in", "moves_in", "", to) for to in self.names]
        flows += [Flow("net", "moves", "", to) for to in self.names if self.format == "net"]
        chosen = self.exposure or {}
        for name, value in chosen.items():
            known = dict.fromkeys(flow.component for flow in flows if flow.role != "net")
            choice("a key of exposure", name, known)
            if not isinstance(value, bool):
                raise InputError(f'exposure for "{name}" must be true or false, not {value!r}.')
        flows = [flow._replace(exposed=chosen.get(flow.component)) for flow in flows]
        return tuple(sorted(flows, key=lambda flow: not flow.in_generator))

    def __repr__(self) -> str:
        given = {key: value for key, value in plain(arguments(self)).items() if value}
        return f"States({', '.join(f'{key}={value!r}' for key, value in given.items())})"


def flows_of(states: States) -> tuple[Flow, ...]:
    """Every flow, with the generator's first. A position in this tuple identifies a flow."""
    return states._flows


def stays_of(states: States) -> dict[str, Stay]:
    """The stays that age, in the order of their states."""
    return {name: states._stays[name] for name in states.names if name in states._stays}


def _names_of(flow: Flow) -> tuple[str, ...]:
    """The keys of ``roles`` that reach a flow, the narrowest first."""
    if flow.role == "move":
        return flow.destination, "moves"
    return ("moves",) if flow.role in ("out", "in") else (flow.component,)


def roles_of(states: States) -> tuple[str, ...]:
    """What each flow is to a demographer: "death", "birth", "migration" or "other".

    A role that is not stated is taken from the flow's name. Failing that, people from outside are
    migrants, and so are those who can move between any two states that seem to be places.

    >>> roles_of(States(["well", "ill"], {"well": ["ill"]}, exits=["dead"]))
    ('other', 'death', 'death')
    >>> roles_of(States(["North", "South"], births=True))
    ('migration', 'migration', 'birth', 'birth')
    """
    stated, count = states.roles or {}, len(states.names)
    complete = sum(flow.role == "move" for flow in states._flows) == count * (count - 1)
    places = states.format is not None or (complete and seem_places(states.names))

    def role(flow: Flow) -> str:
        names = _names_of(flow)
        if flow.role == "birth":
            return "birth"
        if given := [stated[name] for name in names if name in stated]:
            return given[0]
        if names[-1] == "moves" and places:
            return "migration"
        from_outside = flow.role in ("arrival", "net")
        return by_name[names[0]] or ("migration" if from_outside else "other")

    by_name = {name: role_by_name(name) for name in {_names_of(f)[0] for f in states._flows}}
    return tuple(map(role, states._flows))


def edges_of(states: States) -> tuple[list[int], list[int]]:
    """The generator's row and column for each of ``states.pairs``."""
    place = {name: index for index, name in enumerate(states.order)}
    return [place[a] for a, _ in states.pairs], [place[b] for _, b in states.pairs]

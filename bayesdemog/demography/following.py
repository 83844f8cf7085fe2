"""Which flows a person is followed through: emigration or not, a pool's moves, or no moves.

Each function takes a schedule, and gives the one whose generator a result should use.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdemog._utils.roles import role_by_name
from bayesdemog.demography.schedule import Reader, Schedule, joined_reader, stored_reader
from bayesdemog.errors import InputError, flag, listing
from bayesdemog.posterior.quantities.quantity import column, side_by_side
from bayesdemog.states import Flow
from bayesdemog.tables.table import as_text

ALIVE = "alive"  # the one living state of a table in which nobody moves
MOST_UNASKED = 50  # areas of an account, for which a matrix over all of them is made by default


def followed(
    schedule: Schedule,
    emigration: bool | None = None,
    moves: bool | None = True,
    start: str | None = None,
) -> Schedule:
    """The schedule under the keywords of ``life_table``. ``start`` counts if nobody moves."""
    for key, value in {"emigration": emigration, "moves": moves}.items():
        if value is not None:
            flag(key, value)
    roles = {flow.role for flow in schedule.flows}
    unpaired = schedule.complete and roles & {"out", "net"} and "move" not in roles
    if moves is None and unpaired and (count := len(schedule.names)) > MOST_UNASKED:
        raise InputError(
            f"To follow people among {count} states takes a {count} × {count} matrix for every "
            "age and draw. Give moves=False for each state's own mortality, or else moves=True."
        )

    def change(rates: Schedule) -> Schedule:
        rates = _without_emigration(rates) if emigration is False else rates
        return _apart(rates, start) if moves is False else _through_pool(rates)

    return replace(change(schedule), with_past=schedule.with_past and change(schedule.with_past))


def with_new_stay(schedule: Schedule, new_stay: bool | None) -> Schedule:
    """The schedule under that keyword of ``life_table``, which matters only if stays age."""
    if new_stay is None or not schedule.memory:
        return schedule
    memory, past = schedule.memory._replace(new_stay=flag("new_stay", new_stay)), schedule.with_past
    return replace(schedule, memory=memory, with_past=past and replace(past, memory=memory))


def by_duration(schedule: Schedule) -> Schedule:
    """A model's rates for one stay, with the time since it began in the place of age."""
    if "duration" not in schedule.labels or not schedule.complete or "age" in schedule.labels:
        return schedule
    if schedule.labels["duration"].dtype.kind == "f":  # as when `at` holds it
        return schedule
    return replace(schedule, labels=schedule.labels.rename(columns={"duration": "age"}))


def roles_in(schedule: Schedule) -> list[str]:
    """The flows' roles. In a table, exits go by their names, and a lone one is a death."""
    if schedule.roles is not None:
        return list(schedule.roles)
    usual = "death" if len(schedule.exits) == 1 else "other"
    return [
        role_by_name(flow.destination) or (usual if flow.role == "exit" else "other")
        for flow in schedule.flows
    ]


def emigration_in(schedule: Schedule) -> set[str]:
    """The exits that are migration."""
    pairs = zip(schedule.flows, roles_in(schedule), strict=True)
    return {flow.destination for flow, role in pairs if flow.role == "exit" and role == "migration"}


def _emigration(schedule: Schedule) -> list[int]:
    """The places of their flows."""
    names = emigration_in(schedule)
    return [k for k, f in enumerate(schedule.flows) if f.role == "exit" and f.destination in names]


def warn_of_emigration(schedule: Schedule) -> None:
    """Warn if it ends lives. A scenario may have set its rates to zero."""
    rows = np.flatnonzero(np.isin(schedule.flow, _emigration(schedule)))
    if len(rows) and len(rows := rows[schedule.read(rows, slice(0, 1)).any(axis=(0, 1))]):
        names = dict.fromkeys(schedule.flows[k].destination for k in np.unique(schedule.flow[rows]))
        schedule.warn(
            f"Every exit ends a life in this table, {listing(names)} too, so its years are those "
            "lived before leaving. For life expectancy, give emigration=False. To confirm this "
            "table, give emigration=True."
        )


def with_flows(
    schedule: Schedule, flows: Sequence[Flow], new: Callable[[Flow], Flow | None]
) -> Schedule:
    """The schedule with other ``flows``. ``new`` gives what each of its own becomes, if any."""
    places = {flow: k for k, flow in enumerate(flows)}
    place = np.array([-1 if (to := new(flow)) is None else places[to] for flow in schedule.flows])
    roles = dict(zip(place, roles_in(schedule), strict=True))
    kept = schedule.keep(np.flatnonzero(place[schedule.flow] >= 0))
    left = {flow.destination for flow in flows if flow.role == "exit"}
    return replace(
        kept,
        flows=tuple(flows),
        flow=place[kept.flow],
        roles=tuple(roles[k] for k in range(len(flows))),
        exits=tuple(name for name in schedule.exits if name in left),
    )


def _without_emigration(schedule: Schedule) -> Schedule:
    if not (gone := {schedule.flows[k] for k in _emigration(schedule)}):
        return schedule
    flows = [flow for flow in schedule.flows if flow not in gone]
    if not any(flow.role in ("move", "exit", "out") for flow in flows):
        raise InputError("emigration=False leaves no moves or exits: these rates have no deaths.")
    return with_flows(schedule, flows, lambda flow: None if flow in gone else flow)


def _apart(schedule: Schedule, start: str | None) -> Schedule:
    """Each state's exits, as those of a group labelled ``start`` that has one living state."""
    if len(schedule.names) == 1:
        return schedule
    if schedule.memory:
        raise InputError(
            f"With {schedule.memory.model.parts}, a state's exits depend on the moves. Keep those."
        )
    wanted = set(schedule.names if start is None else [start])

    def new(flow: Flow) -> Flow | None:
        return (
            flow._replace(origin=ALIVE) if flow.role == "exit" and flow.origin in wanted else None
        )

    chosen = np.array([new(flow) is not None for flow in schedule.flows])
    origins = np.array([flow.origin for flow in schedule.flows], dtype=object)
    origins = origins[schedule.flow[chosen[schedule.flow]]]
    if endless := sorted(wanted - set(origins)):
        raise InputError(f"With moves=False, nobody would ever leave {listing(endless)}.")
    apart = with_flows(schedule, list(dict.fromkeys(filter(None, map(new, schedule.flows)))), new)
    labels = side_by_side(apart.labels, column("start", origins))
    starts = tuple(name for name in schedule.names if name in wanted)
    return replace(apart, names=(ALIVE,), labels=labels, starts=starts)


def _through_pool(schedule: Schedule) -> Schedule:
    """Make a pool's ins counts, and add the expected count of its outs, as a third set of flows.

    Those two are the margins of the table of moves: see :mod:`bayesdemog.ctmc.pool`.
    """
    outs = [flow for flow in schedule.flows if flow.role == "out"]
    if schedule.population is None or any(flow.counted for flow in outs):
        return schedule
    size, roles = len(schedule.flow), np.array([flow.role for flow in schedule.flows])
    leaving = np.flatnonzero(roles[schedule.flow] == "out")
    source = np.append(np.arange(size), leaving)  # the row that each new row is read from
    exposed = np.array([flow.role == "in" and not flow.counted for flow in schedule.flows])
    scaled = np.append(exposed[schedule.flow], np.ones(len(leaving), dtype=bool))
    people, place = _mean_population(schedule, source[scaled]), scaled.cumsum() - 1

    def read(rows: np.ndarray, batch: slice) -> np.ndarray:
        distinct, again = np.unique(source[rows], return_inverse=True)
        rates = schedule.read(distinct, batch)[..., again]
        if (some := scaled[rows]).any():
            rates[..., some] *= people(place[rows[some]], batch)
        return rates

    flows = [flow._replace(exposed=False) if flow.role == "in" else flow for flow in schedule.flows]
    counts = len(flows) + (roles == "out").cumsum()[schedule.flow[leaving]] - 1
    return replace(
        schedule,
        flows=(*flows, *(flow._replace(exposed=False) for flow in outs)),
        roles=(*roles_in(schedule), *["migration"] * len(outs)),
        labels=schedule.labels.iloc[source].reset_index(drop=True),
        flow=np.append(schedule.flow, counts),
        read=read,
        pooled=True,
    )


def _mean_population(schedule: Schedule, rows: np.ndarray) -> Reader:
    """For some of a pool's rates, the mean of the cell's people at its period's two dates."""
    assert schedule.population is not None
    parts = schedule.population()
    sizes = [len(part.labels) for part in parts]
    read = joined_reader([stored_reader(part) for part in parts], sizes, schedule.shape)
    labels = pd.concat([part.labels for part in parts], ignore_index=True)
    held = pd.DataFrame({name: as_text(levels) for name, levels in labels.items()})
    held["time"] = held["time"].astype(float)
    # A forecast starts at the date at which its fit ends.
    held = held.drop_duplicates().sort_values("time", kind="stable")
    others = [name for name in held if name != "time"]
    later = held.index.to_series().groupby([held[name] for name in others]).shift(-1)
    states = np.array([flow.origin or flow.destination for flow in schedule.flows], dtype=object)
    asked = {name: schedule.texts[name][rows] for name in others if name != "state"}
    asked |= {"state": states[schedule.flow[rows]], "time": schedule.period_starts[rows]}
    ends = pd.DataFrame(asked).merge(held.assign(_start=held.index, _end=later), how="left")
    first, last = (ends[name].astype(int).to_numpy() for name in ("_start", "_end"))
    return lambda some, batch: (
        read(np.append(first[some], last[some]), batch)
        .reshape(schedule.shape[0], -1, 2, len(some))
        .mean(axis=2)
    )

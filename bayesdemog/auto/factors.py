"""The ways in which a family's rates differ, other than by age and time."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

from bayesdemog.auto.families import Family
from bayesdemog.auto.tabulation import Tabulation
from bayesdemog.rates.grid import AXES
from bayesdemog.tables.words import fold_header, is_sex

FEW_MOVES = 12  # up to so many, a move is not taken as the sum of an origin and a destination
FEW_LEVELS = 3  # so few say too little about their sd to be pooled


@dataclass(frozen=True)
class Factor:
    """A classification, the states at one end of the flows, or several of those crossed."""

    names: tuple[str, ...]
    by: tuple[str, ...]
    per: str
    size: int  # its levels, times the copies that `per` makes
    contrasts: int  # how many of those are free beside the simpler factors

    @property
    def name(self) -> str:
        return "_".join(self.names)

    @property
    def is_small(self) -> bool:
        return self.contrasts < FEW_LEVELS


@dataclass(frozen=True)
class Factors:
    """``whole`` has what the family's flows share, and the others depart from it.

    It is all the flows together, unless they differ in kind. Then it has a copy for each cause of
    death, or for each of a few moves such as marriage and divorce.
    """

    whole: Factor
    sides: Sequence[Factor]  # the states, or the origins, destinations and pairs
    columns: Sequence[Factor]
    sex: Factor | None  # which is among the columns, unless it is that of children who are born

    @property
    def child(self) -> Factor | None:
        """The sex of those who are born."""
        return None if self.sex in self.columns else self.sex

    def crossed(self, first: Factor, column: Factor) -> Factor:
        """The interaction of a side or a column with another column."""
        return Factor(
            (*first.names, *column.names),
            (*first.by, *column.by),
            first.per,
            first.size * column.size // self.whole.size,
            first.contrasts * column.contrasts // self.whole.size,
        )


def factors_of(family: Family, table: Tabulation) -> Factors:
    flows = family.flows
    ends = {
        side: len({getattr(flow, side) for flow in flows}) for side in ("origin", "destination")
    }
    if family.between_states and family.role != "migration" and len(flows) <= FEW_MOVES:
        whole, sides = Factor((), (), "move", len(flows), len(flows)), []
    elif family.between_states:
        whole = Factor((), (), "all", 1, 1)
        sides = [Factor((side,), (), side, size, size - 1) for side, size in ends.items()]
        sides = sides if len(flows) > FEW_MOVES and min(ends.values()) > 1 else []
        free = len(flows) - 1 - sum(side.contrasts for side in sides)
        sides += [Factor(("pair",), (), "move", len(flows), free)] * (free > 0)
    else:
        causes = ends["destination"] if family.role == "death" else 1
        whole = Factor((), (), "destination" if causes > 1 else "all", causes, causes)
        sides = [Factor(("state",), (), "move", len(flows), len(flows) - causes)]
        sides = sides if len(flows) > causes else []
    if len(flows) == 1:
        whole = Factor((), (), "move", 1, 1)  # which is the default, and so need not be written

    columns, sex = [], None
    for name in classifications_of(table):
        count = table.size(name)
        factor = Factor((name,), (name,), whole.per, count * whole.size, (count - 1) * whole.size)
        if sex is None and is_sexes(name, table.levels[name]):
            sex = factor
        if not (factor is sex and family.role == "birth"):
            columns.append(factor)
    return Factors(whole, sides, columns, sex)


def classifications_of(table: Tabulation) -> list[str]:
    """Without those that follow from age and time, or that only name another's levels again."""
    skipped = {*AXES, "cohort", "duration", "triangle"}
    kept: list[str] = []
    for name in (name for name in table.levels if name not in skipped):
        twin = any({(name, other), (other, name)} <= table.nested for other in kept)
        if not (twin or any((axis, name) in table.nested for axis in AXES)):
            kept.append(name)
    return kept


def is_sexes(name: str, labels: Sequence[str]) -> bool:
    return fold_header(name) in ("sex", "gender", "child_sex") or all(map(is_sex, labels))


def cell_count(family: Family, table: Tabulation, factors: Factors) -> int:
    """How many rates the finest term would have."""
    return len(family.flows) * prod(map(table.size, finest_columns(table, factors)))


def finest_columns(table: Tabulation, factors: Factors) -> list[str]:
    """The columns that tell all the cells apart, but for the sex of a child."""
    names = [factor.name for factor in factors.columns]
    names = [k for k in names if not any((other, k) in table.nested for other in names)]
    return [*names, *filter(table.size, (table.life_course, "time"))]

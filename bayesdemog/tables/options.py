"""What a user can say about a table, where it cannot be guessed safely."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from bayesdemog._utils.spec import text


@dataclass(frozen=True)
class Notation:
    """How cells are written. ``separator`` is the file's, which hints at its decimal mark."""

    decimal: str | None = None
    dates: str | None = None
    missing: tuple[str, ...] = ()
    zero: tuple[str, ...] = ()
    separator: str | None = None
    censored: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    step: float = 1  # how many people a cell's 1 stood for, which is how finely it was rounded

    @property
    def marks(self) -> tuple[str, ...]:
        """What the user says may stand in place of a count."""
        return (*self.missing, *self.zero, *self.censored)


@dataclass(frozen=True)
class Options:
    """The checked arguments of ``read_table``, whose docstring explains them."""

    sheet: str | int | None = None
    encoding: str | None = None
    notation: Notation = field(default_factory=Notation)
    header: int | None = None
    last: int | None = None
    across: tuple[str, ...] = ()
    rows: tuple[str, ...] = ()
    cells: str | None = None
    fill: tuple[str, ...] | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    ignore: tuple[str, ...] = ()
    constants: Mapping[str, object] = field(default_factory=dict)
    values: Mapping[str, object] = field(default_factory=dict)
    where: Mapping[str, object] = field(default_factory=dict)
    scale: float | None = None
    diagonal: bool = True
    sum_over: tuple[str, ...] = ()
    person_years: str | None = None
    named: tuple[str, ...] = ()  # other columns that the data entry asks for
    parts: Mapping[str, frozenset[str]] = field(default_factory=dict)  # the labels a model names

    @property
    def mentioned(self) -> tuple[str, ...]:
        """The headers that the user expects."""
        lists = self.ignore, self.values, self.where, self.sum_over, self.named, self.fill or ()
        return (*self.columns.values(), *(name for names in lists for name in names))

    @property
    def named_labels(self) -> set[str]:
        """The labels that `values` and `where` spell out."""
        return set(labels_in([*self.values.values(), *self.where.values()]))


def labels_in(condition: object, rules: tuple[str, ...] = ("from", "to")) -> Iterator[str]:
    """The labels in a condition or a mapping of labels, apart from those under some ``rules``."""
    if isinstance(condition, Mapping):
        for key, value in condition.items():
            if key not in rules:
                yield from labels_in([key, value] if key != "not" else value, rules)
    elif isinstance(condition, list | tuple | set | range):
        for member in condition:
            yield from labels_in(member, rules)
    else:
        yield text(condition)

"""Whether a birth rate means one thing in every data entry, and what a reader will take it for.

A rate for which no term tells the child's sex is that of each sex alike where the births are
counted by sex, and that of all children where they are not.
"""

from collections.abc import Mapping

import numpy as np

from bayesdemog.errors import InputError, warn
from bayesdemog.kind import AccountHooks, DataKind
from bayesdemog.rates.design import Design
from bayesdemog.states import States


def check_children(states: States, entries: Mapping[str, DataKind], design: Design) -> None:
    """Refuse entries that differ in that. Warn if results will not say which a rate is."""
    born = [k for k, flow in enumerate(design.flows) if flow.role == "birth"]
    layouts = [effect.layout for effect in design.active(None)]
    read = {k for layout in layouts if (layout.copy[born] >= 0).any() for k in layout.term._columns}
    for column in (name for name in states.mothers or () if name not in ("age", "state")):
        levels = {
            name: set(cells.frame[column][np.isin(cells.flow, born)].unique())
            for name, cells in design.cells.items()
            if column in cells.frame
        }
        apart = [name for name in levels if levels[name] - {""}]
        together = [name for name in levels if levels[name] == {""}]
        term, summed = f'Fixed(by="{column}", on="births")', f'sum_over = ["{column}"]'
        if apart and together:
            raise InputError(
                f'Data entry "{apart[0]}" has births by the child\'s {column} and "{together[0]}" '
                f"has all children together, so one rate cannot serve both. Read the first with "
                f"{summed}. Or add {term}, and give the second a `composition` by {column}."
            )
        for name in apart if column not in read else ():
            # An account's results are its own cells' rates, which have the child's sex.
            if len(levels[name]) > 1 and not isinstance(entries[name], AccountHooks):
                warn(
                    f'Data entry "{name}": no term varies by the child\'s {column}, so a birth '
                    f"rate is that of each {column} alike, and not of all children. Add {term}, or "
                    f"read the births with {summed}."
                )

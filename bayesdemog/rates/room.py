"""Whether a model's cells and effects will fit in memory, judged before any are laid out.

The sizes are in bytes, up to a fit's first gradient and its first curvature.
"""

from collections.abc import Collection, Iterable

from bayesdemog._utils.limits import within, within_memory
from bayesdemog.errors import about
from bayesdemog.rates.layout import Layout
from bayesdemog.rates.terms import Offset, Process, Term, columns_of
from bayesdemog.states import Flow

# For a cell: itself, each term that acts on it, and each column that the terms read.
CELL_BYTES, TERM_BYTES, COLUMN_BYTES = 100, 200, 100
ACCOUNT_BYTES = 900  # to build a cell of an account, with its counts and their sources
EFFECT_BYTES = 2000
STEP_PAIR_BYTES = 70  # a walk's basis is dense


def require_room_for_cells(
    cells: int, terms: Collection[Term], flows: tuple[Flow, ...], in_accounts: int = 0
) -> None:
    """Refuse so many rate cells, which are taken to be spread evenly over the flows.

    What a fit needs for those ``in_accounts`` depends on its method, and is judged when it starts.
    """
    advice = "Use fewer groups, wider `ages` or `times`, or fewer terms."
    within("rate cells", cells, "The data entries together", advice)
    acting = sum(len(term._select(flows)) for term in terms) / len(flows)
    each = CELL_BYTES + TERM_BYTES * acting + COLUMN_BYTES * len(columns_of(terms))
    size = (cells - in_accounts) * each + in_accounts * ACCOUNT_BYTES
    within_memory(size, f"{cells:,} rate cells under these terms", advice)


def require_room_for_effects(layouts: Iterable[Layout]) -> None:
    """Refuse terms with too many effects to estimate, and name the one that passes the limit."""
    size, advice = 0, "Divide the terms by fewer columns, or use wider groups."
    for layout in (layout for layout in layouts if not isinstance(layout.term, Offset)):
        size += EFFECT_BYTES * layout.size
        if isinstance(layout.term, Process):
            size += STEP_PAIR_BYTES * layout.shape[-1] ** 2
        with about(f'Term "{layout.name}"'):
            within_memory(size, f"with its {layout.size:,} effects, the terms", advice)

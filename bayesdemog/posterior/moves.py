"""The numbers of moves among the people of a fit's data, as a ``Quantity``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from bayesdemog._utils.draws import in_batches, thinned
from bayesdemog._utils.limits import within_memory
from bayesdemog._utils.progress import tracked
from bayesdemog._utils.spec import labels
from bayesdemog.entries import about_entry
from bayesdemog.errors import choice
from bayesdemog.kind import Definition
from bayesdemog.posterior.quantities.quantity import Quantity
from bayesdemog.posterior.sample import PosteriorSample
from bayesdemog.rates.terms.base import ENDS
from bayesdemog.tables.table import first_rows, group_codes


def moves_of(
    sample: PosteriorSample,
    name: str,
    by: str | Sequence[str] | None,
    definition: Definition,
    draws: int,
    rng: np.random.Generator,
) -> Quantity:
    """Entry ``name``'s, summed within each draw onto ``by`` and the two ends."""
    entry, design = sample.model.entries[name], sample.model.design
    chosen = thinned(sample.posterior, draws)
    with about_entry(name):
        rows = entry._moves(name, chosen.isel(chain=[0], draw=[0]), design, definition, rng).labels
    if by is not None:
        rows = rows[[*dict.fromkeys([*ENDS, *(choice("by", k, rows) for k in labels("by", by))])]]
    cell, lead = group_codes(rows), (chosen.sizes["chain"], chosen.sizes["draw"])
    rows, adding = rows.iloc[first_rows(cell)], sparse.eye_array(cell.max() + 1, format="csr")[cell]
    advice = "Give fewer `draws`, or fewer columns in `by`."
    within_memory(8 * len(rows) * lead[0] * lead[1], "The draws of these moves", advice)
    values, done = np.empty((*lead, len(rows))), 0
    for batch in tracked(list(in_batches(chosen, len(cell))), "Counting the moves"):
        found = entry._moves(name, batch, design, definition, rng).values
        place = slice(done, done := done + batch.sizes["draw"])
        values[:, place] = (found.reshape(-1, len(cell)) @ adding).reshape(*found.shape[:2], -1)
    about: dict[str, Any] = {"independent": sample.independent, "approximate": sample.approximate}
    return Quantity(*definition.words(), rows.reset_index(drop=True), values, True, None, **about)

"""The data model of each row of a source in which some people have a label unstated.

A row holds a share q of the x people whom the source counts in its cells. Rows are taken in turn,
those with more labels first, and each adds only what the earlier ones, with their share a, did not
tell. So no noise is counted twice.

- Poisson rows are independent Poissons, with means q·x.
- A binomial row draws from the people whom the earlier rows left.
- An exact source is binomial with a coverage of one. Its totals are exact, and given those the
  stated counts are multivariate hypergeometric.
- Otherwise, let the source's count of the cells have variance (1 + ψ)·x. A share a of it tells x
  with precision a / (x·(1 + a·ψ)), so the row adds what a count would tell that had the variance
  q·x·(1 + a·ψ)·(1 + (a + q)·ψ).
"""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesdemog.kinds.account.structure.network import selection
from bayesdemog.kinds.account.structure.unstated import TRACE, Allocation
from bayesdemog.tables.table import first_rows

if TYPE_CHECKING:
    from bayesdemog.kinds.account.structure.measure import Measurement

STATED = ", as stated"  # follows an exact source's name, for the rows that are not its totals


class Thinning(NamedTuple):
    """What each row's factor needs beside its count."""

    stated: np.ndarray  # whether the row states every label
    share: np.ndarray  # of those whom the source counts in the row's cells
    before: np.ndarray  # for a binomial row, the share that the rows with more labels take
    taken: np.ndarray  # and the number of people that they take
    among: sparse.csr_array  # over (row, stated cell): where the row's people are thought to be
    dispersion: np.ndarray  # over (row, 2): its cv² is these times a learnt cv² and its square


class _Earlier(NamedTuple):
    """What other rows hold of the people in each row's cells."""

    taken: np.ndarray  # the count of the rows that lie within it
    within: np.ndarray  # their share
    share: np.ndarray  # the share of all rows of earlier patterns, which may cross it
    widest: np.ndarray  # whether every row that it meets lies within it


def thinned(allocation: Allocation) -> list["Measurement"]:
    """The measurements of a source. An exact one has its totals, and then any other rows."""
    cells, members, share = allocation.cells, allocation.members, allocation.shares
    source, size = cells.source, len(cells.counts)
    earlier, people = _earlier(allocation), (members @ allocation.people).clip(TRACE)
    stated, zeros = np.arange(len(share)) < size, np.zeros(len(share))
    among = sparse.diags_array(1 / people) @ members @ sparse.diags_array(allocation.people)
    thinning = Thinning(
        stated, share, zeros, zeros, among.tocsr(), np.column_stack([zeros + 1, zeros])
    )
    rows = replace(
        cells,
        table=allocation.table,
        labels=allocation.labels,
        matrix=sparse.csr_array(members @ cells.matrix),
        lower=np.append(cells.lower, allocation.counts[size:]),
        upper=np.append(cells.upper, allocation.counts[size:]),
        sd=zeros,
        cv=zeros,
        parts=zeros + 1,
        thinning=thinning,
        allocation=allocation,
    )
    kept = stated | (allocation.counts > 0)
    if source.model in ("exact", "binomial"):
        before = np.minimum(earlier.within, (1 - share - TRACE**2).clip(0))
        rows = replace(rows, thinning=thinning._replace(before=before, taken=earlier.taken))
    if source.model == "exact":
        split = replace(rows, name=cells.name + STATED, allocation=None)
        split = replace(split, source=source._with(model="binomial", coverage=1.0))
        kept &= ~earlier.widest
        return [_totals(rows, allocation), *[split.only(kept)] * bool(kept.any())]
    if source.model == "negative-binomial":
        # Each row's ψ, or for a cv that is learnt, its ψ for each unit of cv².
        excess = members @ ((cells.cv if source.cv else 1.0) * allocation.people) ** 2 / people
        a, b = earlier.share, earlier.share + share
        dispersion = np.column_stack([(a + b) * excess, a * b * excess**2])
        dispersion /= (share * people).clip(TRACE**4)[:, None]
        rows = replace(rows, thinning=thinning._replace(dispersion=dispersion))
        if source.cv:
            rows = replace(rows, cv=np.sqrt(dispersion.sum(axis=1)))
        else:
            # A small row adds little, and its widened errors would pull the learnt cv down.
            kept &= stated | (share > a)
    elif source.model not in ("poisson", "binomial"):
        rows = _continuous(rows, allocation, earlier)
    return [rows.only(kept)]


def _earlier(allocation: Allocation) -> _Earlier:
    members, people, count = allocation.members, allocation.people, len(allocation.counts)
    patterns = np.vstack([np.zeros_like(allocation.patterns[0]), allocation.patterns])
    pattern = np.zeros(count, dtype=int)
    for k, owner in enumerate(allocation.owners, 1):
        pattern[owner[owner >= 0]] = k
    nested = (patterns[:, None] < patterns).sum(axis=-1) == 0
    shared = (members @ sparse.diags_array(people) @ members.T).tocoo()
    row, other = shared.row, shared.col
    inside = nested[pattern[row], pattern[other]]
    first = pattern[other] < pattern[row]
    held = shared.data * allocation.shares[other] / (members @ people)[row]
    parts = allocation.counts[other] * (inside & first), held * (inside & first), held * first
    taken, within, share = (np.bincount(row, part, count) for part in parts)
    return _Earlier(taken, within, share, np.bincount(row, ~inside, count) == 0)


def _totals(rows: "Measurement", allocation: Allocation) -> "Measurement":
    """An exact row for each group of cells among which people may be shared."""
    members, size = allocation.members, len(allocation.people)
    used = np.diff(members.indptr) > 0
    group = connected_components(members[used] @ members[used].T, directed=False)[1]
    join, labels = selection(group, group.max() + 1).T.tocsr(), rows.labels[used]
    # The last row of a group stands for it, with any label that varies in the group unstated.
    last = len(group) - 1 - first_rows(group[::-1])
    for column, label in (rows.source.unstated or {}).items():
        varies = labels[column].groupby(group).transform("nunique") > 1
        labels = labels.assign(**{column: labels[column].mask(varies, label)})
    order, chosen = np.argsort(last), np.zeros(len(used), dtype=bool)
    chosen[np.flatnonzero(used)[last]] = True
    join = join[order]
    return replace(
        rows.only(chosen),
        labels=labels.iloc[last[order]].reset_index(drop=True),
        matrix=sparse.csr_array(join[:, :size] @ allocation.cells.matrix),
        lower=join @ rows.lower[used],
        upper=join @ rows.upper[used],
        thinning=None,
    )


def _continuous(rows: "Measurement", allocation: Allocation, earlier: _Earlier) -> "Measurement":
    """Normal or Student-t errors for the rows. A rounded or Poisson-binomial source gets normal."""
    cells, members, share = allocation.cells, allocation.members, allocation.shares
    source, people, size = cells.source, allocation.people, len(cells.counts)
    stated, counts = share[:size], cells.counts.clip(1)
    # A stated row with mean m has the variance (sd + cv·m)² + rate·m.
    sd, cv, rate = stated * cells.sd, cells.cv, 1 - stated
    variance = (cells.sd + cv * people.clip(1)) ** 2
    if source.model == "rounded":
        variance = 4 / 3 * cells.parts
        sd, source = np.sqrt(variance), source._with(model="normal")
    elif source.model == "poisson-binomial":
        unsure = 1 - source._known_coverage**2
        variance, rate = unsure * people.clip(1), rate + stated * unsure
        source = source._with(model="normal", coverage=None)
    # The factor's sd is a straight line in the mean, which touches that curve at the count.
    width = np.sqrt((sd + cv * counts) ** 2 + rate * counts)
    slope = ((sd + cv * counts) * cv + rate / 2) / width

    total = (members @ people).clip(TRACE)
    excess = members @ variance / total - 1
    # Where patterns cross, this is the choice that gives the wider errors.
    a = np.where(excess > 0, earlier.share, earlier.within)
    added = share * total * (1 + a * excess) * (1 + (a + share).clip(max=1) * excess)
    added += 4 / 3 * cells.parts.max() * (cells.source.model == "rounded")
    return replace(
        rows,
        source=source,
        sd=np.append((width - slope * counts).clip(0), np.sqrt(added[size:])),
        cv=np.append(slope, np.zeros(len(share) - size)),
    )

"""What each data entry adds to a rate, and whether it disagrees with the others.

Let g be the gradient of one entry's log-likelihood in the terms θ, and r a log rate. With
v = Cov(θ, r) and u = −Cov(g, r), the entry's share of the precision of r is v·u / Var(r). If the
model holds, its mean pull v·E[g] is normal around zero, with variance v·u − Var(u·θ). Both
integrate out whatever else the entry has, latent counts included, and need no refit.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri

from bayesdemog._utils.draws import in_batches
from bayesdemog._utils.progress import tracked
from bayesdemog._utils.spec import variable
from bayesdemog._utils.summary import batches
from bayesdemog.kind import UNCHECKED, Finding
from bayesdemog.posterior.frames import without_blanks
from bayesdemog.posterior.sample import PosteriorSample
from bayesdemog.rates.predictor import Predictor, effect_draws
from bayesdemog.rates.subspaces import Effect
from bayesdemog.tables.table import describe_cell

FALSE_ALARM = 0.01  # over all of a fit's comparisons
# An entry is compared where it is worth this many events, and the others have this share.
LEAST_EVENTS, LEAST_SHARE = 10.0, 0.05
LEAST_DRAWS, RUNS, MOST_DENSE = 40, 20, 2000


class Pulls(NamedTuple):
    """Each is over (entry, quantity). ``z`` and ``shift`` are NaN where nothing can be compared."""

    share: np.ndarray
    z: np.ndarray
    shift: np.ndarray  # roughly, the entry's value less that of the rest


class _Products:
    """K = Θ·Gᵀ, where the rows of Θ are the draws of θ less their mean, and those of G are g.

    Nothing else is needed of θ and g. With few effects K is left as its two factors. With many it
    is multiplied out, a block of effects at a time, and then a rate costs the same however many.
    """

    def __init__(
        self, blocks: Iterable[tuple[np.ndarray, np.ndarray]], draws: int, effects: int
    ) -> None:
        self._right = None
        if 2 * effects < draws:
            self._left, self._right = (np.hstack(side) for side in zip(*blocks, strict=True))
        else:
            self._left = np.zeros((draws, draws))
            for terms, scores in blocks:
                self._left += terms @ scores.T

    def times(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """K·x, where x has these ``values`` in the ``rows`` and is zero elsewhere."""
        if self._right is None:
            return self._left[:, rows] @ values[rows]
        return self._left @ (self._right[rows].T @ values[rows])

    def transpose_times(self, values: np.ndarray) -> np.ndarray:
        product = self._left.T @ values
        return product if self._right is None else self._right @ product


class Agreement:
    """Each entry's share of each rate's precision, and its conflict with the rest.

    It reads the ``scores`` group, which holds g for some of the draws.
    """

    def __init__(self, sample: PosteriorSample) -> None:
        self._design = design = sample.model.design
        scores, self._names = sample.groups["scores"], list(sample.model.entries)
        self._draws = _at(sample.posterior, scores["draw"].values)
        self._size = size = scores.sizes["chain"] * scores.sizes["draw"]
        effects = [effect for effect in design.effects.values() if effect.subspaces]
        count = sum(effect.layout.size for effect in effects)

        def blocks(entry: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            yield np.empty((size, 0)), np.empty((size, 0))
            for layout in (effect.layout for effect in effects):
                if (name := variable(entry, layout.name)) in scores:
                    score = scores[name].transpose("chain", "draw", *layout.coords).values
                    terms = effect_draws(self._draws, layout)
                    for columns in batches(layout.size, size):
                        yield _centred(_columns(terms, columns)), _columns(score, columns)

        self._scores = [_Products(blocks(name), size, count) for name in self._names]
        # The scores are noisy, so entries that share no term would seem to bear on each other.
        keys = [[variable(k, effect.layout.name) for effect in effects] for k in self._names]
        reads = np.array(
            [[k in scores and scores[k].values.any() for k in row] for row in keys], bool
        )
        self._linked = _linked_flows(effects, reads, len(design.flows))
        prior = _prior_scores(effects, self._draws)
        self._prior = None if prior is None else _Products(prior, size, count)
        early = np.tile(scores["draw"] <= scores["draw"].median(), scores.sizes["chain"])
        self._halves = np.flatnonzero(early), np.flatnonzero(~early)

        rates = sample.reported
        self._flow, predictor = rates.flow, Predictor(rates.matrix, self._draws)
        self._pulled = self._all_pulls(predictor, rates.matrix.is_net, self._linked[:, rates.flow])
        self._labels = rates.labels(np.arange(len(rates.flow))).drop(columns="unit")

    def _all_pulls(
        self, values: Callable[[slice], np.ndarray], net: np.ndarray, linked: np.ndarray
    ) -> Pulls:
        """``values`` gives a chunk of the quantities, over (chain, draw, quantity).

        ``linked`` says whether an entry can bear on a quantity, over (entry, quantity).
        """
        parts = [
            self._pulls(values(rows).reshape(self._size, -1), net[rows], linked[:, rows])
            for rows in tracked(list(batches(len(net), self._size)), "Comparing the sources")
        ]
        return Pulls(*map(np.hstack, zip(*parts, strict=True)))

    def _pulls(self, values: np.ndarray, net: np.ndarray, linked: np.ndarray) -> Pulls:
        """The shares and z scores of quantities r, given over (draw, quantity).

        A product of covariances takes one factor from each half of the draws, so that their Monte
        Carlo errors are independent, and do not bias it. Within a half, a covariance with r is a
        weighted sum of the draws: v = Θᵀ·w and u = −Gᵀ·w.
        """

        def projected(products: _Products) -> list[np.ndarray]:
            """Θ·u / √n, for the u of each half."""
            return [products.times(weights, half) / -np.sqrt(self._size) for half in self._halves]

        def crossed(one: list[np.ndarray], other: list[np.ndarray]) -> np.ndarray:
            return ((one[0] * other[1]).sum(axis=0) + (one[1] * other[0]).sum(axis=0)) / 2

        def share_of(projections: list[np.ndarray]) -> np.ndarray:
            """v·u / Var(r)."""
            pairs = zip(self._halves, projections[::-1], strict=True)
            total = sum((weights[half] * other[half]).sum(axis=0) for half, other in pairs)
            return total * np.sqrt(self._size) / 2 * variance / each.clip(1e-300)

        def error(series: np.ndarray) -> np.ndarray:
            runs = [run.mean(axis=0) for run in np.array_split(series, RUNS)]
            return np.std(runs, axis=0, ddof=1) / np.sqrt(RUNS)

        values = _centred(np.ascontiguousarray(values))
        weights, variance, each = np.empty(values.shape), values.var(axis=0), np.ones(len(net))
        variance[variance < 1e-20] = np.nan
        for half in self._halves:
            weights[half] = _centred(values[half]) / (len(half) - 1)
            each *= values[half].var(axis=0, ddof=1)
        along = [projected(products) for products in self._scores]
        share = np.array([share_of(projections) for projections in along]).clip(0) * linked
        whole = np.maximum(share.sum(axis=0), 1)
        if self._prior is not None:
            # With the prior's, the shares add up to one, and the error that they share cancels.
            whole = share.sum(axis=0) + share_of(projected(self._prior)).clip(1e-12)
        share /= whole

        total, z, shift = list(np.sum(along, axis=0)), [], []
        for k, products in enumerate(self._scores):
            pull, overlap = products.transpose_times(weights) / 2, crossed(along[k], along[k])
            centred = pull - pull.mean(axis=0)
            spread = np.maximum(
                -(centred * values).mean(axis=0) - overlap, crossed(along[k], total) - overlap
            )
            doubt = 2 * error(centred * values) + error(pull) ** 2
            enough = (net | (share[k] >= LEAST_EVENTS * variance)) & (spread > 0)
            spread[~enough | (share.sum(axis=0) - share[k] < LEAST_SHARE)] = np.nan
            z.append(pull.mean(axis=0) / np.sqrt(spread + doubt))
            shift.append(pull.mean(axis=0) * variance / spread)
        return Pulls(share, np.array(z), np.array(shift))

    def table(self) -> pd.DataFrame:
        """``Diagnosis.contributions``: a row for each rate and entry."""
        labels, count = self._labels, len(self._names)
        labels = without_blanks(labels)
        table = labels.loc[labels.index.repeat(count)].reset_index(drop=True)
        share, z, _ = (column.T.ravel() for column in self._pulled)
        return table.assign(data=self._names * len(labels), share=share, conflict=z)

    def _levels(self, k: int) -> tuple[list[str], Pulls, np.ndarray]:
        """The entry's own level of each flow, and of all moves and all exits."""
        design, name = self._design, self._names[k]
        cells, flows = design.cells[name], design.flows
        groups = {f"the rate {flows[k].label}": [k] for k in np.unique(cells.flow)}
        for role in ("move", "exit"):
            members = [k for k in np.unique(cells.flow) if flows[k].role == role]
            groups |= {f"the rates of all {role}s": members} if len(members) > 1 else {}
        weight = (cells.information[cells.slot] + 1e-6) * cells.weight
        places = np.repeat(np.arange(len(groups)), [len(each) for each in groups.values()])
        summed = np.concatenate(list(groups.values()))
        shape, slots = (len(groups), len(flows)), np.arange(len(weight))
        weights = sparse.csr_array((np.ones(len(summed)), (places, summed)), shape)
        weights = weights @ sparse.csr_array(
            (weight, (cells.flow, slots)), (len(flows), len(slots))
        )
        means = design.entry_matrix(name).combined(weights)
        batched = in_batches(self._draws, len(means.place))
        values = np.concatenate([means.predictor(batch) for batch in batched], axis=1)
        values /= weights.sum(axis=1)
        linked = np.array([self._linked[:, members].any(axis=1) for members in groups.values()]).T
        return (
            list(groups),
            self._all_pulls(lambda rows: values[..., rows], means.is_net, linked),
            means.is_net,
        )

    def findings(self) -> list[Finding]:
        """A finding for each entry whose largest |z| passes a Bonferroni limit, worst first."""
        levels = [self._levels(k) for k in range(len(self._names))]
        # A level is tested with as much power as all the single rates together.
        families = [
            np.concatenate([level[1].z[k] for k, level in enumerate(levels)]),
            self._pulled.z,
        ]
        limits = [-ndtri(FALSE_ALARM / 4 / max(np.isfinite(z).sum(), 1)) for z in families]
        found = []
        for k, (names, pulls, net) in enumerate(levels):
            sizes = [np.abs(np.nan_to_num(tested.z[k])) for tested in (pulls, self._pulled)]
            if sizes[0].max() > limits[0]:
                j = sizes[0].argmax()
                found.append(self._conflict(k, names[j], pulls, j, net[j]))
            elif sizes[1].max() > limits[1]:
                j = sizes[1].argmax()
                flow, cell = self._design.flows[self._flow[j]], self._labels.iloc[j, 3:]
                what = f"the rate {flow.label}" + f" ({describe_cell(cell)})" * bool(len(cell))
                found.append(self._conflict(k, what, self._pulled, j, flow.role == "net"))
        findings = [Finding("agreement", False, text) for _, text, _ in sorted(found, reverse=True)]
        tested = np.abs(np.concatenate([z[np.isfinite(z)] for z in families]))
        if found:
            text = (
                "The intervals are too narrow, and one faulty source can make others look faulty "
                f'too. Check the first, or give it a bias: Fixed(source="{max(found)[2]}").'
            )
        elif len(tested):
            text = f"No source conflicts with the others (the largest |z| is {tested.max():.1f})."
        else:
            text = f"{UNCHECKED}no two sources say enough about one rate to be compared."
        with np.errstate(invalid="ignore"):
            means = np.nansum(self._pulled.share, axis=1) / np.isfinite(self._pulled.share[0]).sum()
        shares = ", ".join(f'"{k}" {mean:.0%}' for k, mean in zip(self._names, means, strict=True))
        summary = f"Mean share of a rate's precision: {shares}. `contributions` has each rate's."
        if not len(tested):
            return [Finding("agreement", True, f"{text} {summary}")]
        return [
            *findings,
            Finding("agreement", not found, text),
            Finding("agreement", True, summary),
        ]

    def _conflict(
        self, k: int, what: str, pulls: Pulls, j: int, net: bool
    ) -> tuple[float, str, str]:
        """The size of entry k's conflict over quantity j, a sentence about it, and the entry."""
        z, shift = pulls.z[k, j], pulls.shift[k, j]
        size = f"{abs(shift):,.3g} people" if net else f"{abs(np.expm1(min(shift, 10))):.0%}"
        way = "higher" if z > 0 else "lower"
        name = self._names[k]
        text = f'"{name}" conflicts with the other data: it puts {what} about {size} {way}'
        return abs(z), f"{text} (z = {z:.1f}).", name


def _linked_flows(effects: list[Effect], reads: np.ndarray, flows: int) -> np.ndarray:
    """Over (entry, flow): whether some chain of terms and entries joins the two.

    ``reads`` says whether an entry's likelihood depends on a term, over (entry, term).
    """
    acts = np.reshape([effect.layout.copy >= 0 for effect in effects], (len(effects), flows))
    joined = connected_components(reads @ reads.T)[1]
    return (joined[:, None] == joined) @ reads @ acts


def _at(posterior: xr.Dataset, draws: np.ndarray) -> xr.Dataset:
    """These draws, without a copy if they are evenly spaced."""
    places = posterior.get_index("draw").get_indexer(draws)
    steps = np.unique(np.diff(places))
    even = len(steps) == 1 and steps[0] > 0
    return posterior.isel(draw=slice(places[0], places[-1] + 1, steps[0]) if even else places)


def _columns(values: np.ndarray, columns: slice) -> np.ndarray:
    """Some of a term's flattened effects, over (draw, effect)."""
    at = np.unravel_index(np.arange(columns.start, columns.stop), values.shape[2:])
    key: tuple[Any, ...] = (..., *at)
    return values[key].reshape(-1, len(at[0])).astype(float)


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=0)


def _prior_scores(
    effects: list[Effect], draws: xr.Dataset
) -> list[tuple[np.ndarray, np.ndarray]] | None:
    """Each term's centred draws, and the gradient of the log prior at them.

    Under a learnt sd it is too noisy to help, and for another family it has no closed form.
    """
    if not all(effect.is_normal for effect in effects):
        return None
    if any(effect.learnt or effect.mean.size > MOST_DENSE for effect in effects):
        return None
    parts = []
    for effect in effects:
        values = _columns(effect_draws(draws, effect.layout), slice(0, effect.layout.size))
        roots = [
            subspace.expand(np.eye(size).reshape(size, *subspace.shape)).reshape(size, -1)
            * subspace.sd
            for subspace in effect.subspaces
            for size in [int(np.prod(subspace.shape))]
        ]
        whiten = np.linalg.pinv(np.vstack(roots) / effect.layout.spread)
        parts.append((_centred(values), -_centred(values) @ whiten @ whiten.T))
    return parts

"""What each data entry adds to a rate, and whether it disagrees with the others.

Let g be the gradient of one entry's log-likelihood in the terms θ, and r a log rate. With
v = Cov(θ, r) and u = −Cov(g, r), the entry's share of the precision of r is v·u / Var(r). If the
model holds, its mean pull v·E[g] is normal around zero, with variance v·u − Var(u·θ). Both
integrate out whatever else the entry has, latent counts included, and need no refit.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from bayesdemog._utils.spec import variable
from bayesdemog._utils.summary import batches
from bayesdemog.estimation.estimate import rate_labels
from bayesdemog.kind import UNCHECKED, Finding
from bayesdemog.posterior.sample import PosteriorSample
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


class Agreement:
    """Each entry's share of each rate's precision, and its conflict with the rest.

    It reads the ``scores`` group, which holds g for some of the draws.
    """

    def __init__(self, sample: PosteriorSample) -> None:
        self._design = design = sample.model.design
        scores, self._names = sample.groups["scores"], list(sample.model.entries)
        self._draws = sample.posterior.sel(draw=scores["draw"])
        self._size = scores.sizes["chain"] * scores.sizes["draw"]
        layouts = [effect.layout for effect in design.effects.values() if effect.subspaces]

        def flat(draws: xr.Dataset, names: list[str]) -> np.ndarray:
            parts = [
                draws[name].transpose("chain", "draw", *layout.coords).values
                if name in draws
                else np.zeros((self._size, layout.size))
                for name, layout in zip(names, layouts, strict=True)
            ]
            return np.hstack([part.reshape(self._size, -1) for part in parts]).astype(float)

        self._terms = flat(self._draws, [layout.name for layout in layouts])
        self._scores = [
            flat(scores, [variable(name, layout.name) for layout in layouts])
            for name in self._names
        ]
        self._prior = _prior_scores(
            [effect for effect in design.effects.values() if effect.subspaces], self._terms
        )
        self._early = np.tile(scores["draw"] <= scores["draw"].median(), scores.sizes["chain"])

        frame, flow = design.report_cells()
        parts = []
        for rows in batches(len(flow), max(self._size, self._terms.shape[1])):
            logs = design.predictor(self._draws, frame.iloc[rows], flow[rows])
            parts.append(self._pulls(logs.reshape(self._size, -1), design.is_net(flow[rows])))
        self._pulled = Pulls(*map(np.hstack, zip(*parts, strict=True)))
        self._labels = rate_labels(design.flows, flow, frame, design.grid.unit).drop(columns="unit")
        self._flow = flow

    def _pulls(self, values: np.ndarray, net: np.ndarray) -> Pulls:
        """The shares and z scores of quantities r, given over (draw, quantity).

        A product of covariances takes one factor from each half of the draws, so that their Monte
        Carlo errors are independent, and do not bias it.
        """

        def moments(arrays: np.ndarray) -> list[np.ndarray]:
            halves = [(arrays[half], values[half]) for half in (self._early, ~self._early)]
            return [(a - a.mean(axis=0)).T @ b / (len(a) - 1) for a, b in halves]

        def crossed(one: list[np.ndarray], other: list[np.ndarray]) -> np.ndarray:
            return ((one[0] * other[1]).sum(axis=0) + (one[1] * other[0]).sum(axis=0)) / 2

        def error(series: np.ndarray) -> np.ndarray:
            runs = [run.mean(axis=0) for run in np.array_split(series, RUNS)]
            return np.std(runs, axis=0, ddof=1) / np.sqrt(RUNS)

        values, terms = values - values.mean(axis=0), self._terms - self._terms.mean(axis=0)
        variance, v = values.var(axis=0), moments(terms)
        variance[variance < 1e-20] = np.nan
        u = [[-moment for moment in moments(score)] for score in self._scores]
        each = values[self._early].var(axis=0, ddof=1) * values[~self._early].var(axis=0, ddof=1)
        share = np.array([crossed(v, moment) * variance / each.clip(1e-300) for moment in u]).clip(
            0
        )
        whole = np.maximum(share.sum(axis=0), 1)
        if self._prior is not None:
            # With the prior's, the shares add up to one, and the error that they share cancels.
            rest = -crossed(v, moments(self._prior)) * variance / each.clip(1e-300)
            whole = share.sum(axis=0) + rest.clip(1e-12)
        share /= whole

        along = [[terms @ half / np.sqrt(self._size) for half in halves] for halves in u]
        total, z, shift = list(np.sum(along, axis=0)), [], []
        for k, score in enumerate(self._scores):
            pull, overlap = score @ (v[0] + v[1]) / 2, crossed(along[k], along[k])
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
        labels = labels[[name for name in labels if (labels[name].astype(object) != "").any()]]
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
        weights = np.array(
            [weight * np.isin(cells.flow, group_flows) for group_flows in groups.values()]
        ).T
        values = np.zeros((self._size, len(groups)))
        for rows in batches(len(weight), self._size):
            logs = design.predictor(self._draws, cells.frame.iloc[rows], cells.flow[rows], name)
            values += logs.reshape(self._size, -1) @ weights[rows] / weights.sum(axis=0)
        net = design.is_net(np.array([group_flows[0] for group_flows in groups.values()]))
        return list(groups), self._pulls(values, net), net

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


def _prior_scores(effects: list[Effect], terms: np.ndarray) -> np.ndarray | None:
    """The gradient of the log prior in each draw. Under a learnt sd it is too noisy to help.

    It is left out for a family that is not normal too, as it then has no closed form.
    """
    if not all(effect.is_normal for effect in effects):
        return None
    if any(effect.learnt or effect.mean.size > MOST_DENSE for effect in effects):
        return None
    ends, parts = np.cumsum([effect.mean.size for effect in effects])[:-1], []
    for effect, values in zip(effects, np.split(terms, ends, axis=1), strict=True):
        roots = [
            subspace.expand(np.eye(size).reshape(size, *subspace.shape)).reshape(size, -1)
            * subspace.sd
            for subspace in effect.subspaces
            for size in [int(np.prod(subspace.shape))]
        ]
        whiten = np.linalg.pinv(np.vstack(roots) / effect.layout.spread)
        parts.append(-(values - values.mean(axis=0)) @ whiten @ whiten.T)
    return np.hstack(parts)

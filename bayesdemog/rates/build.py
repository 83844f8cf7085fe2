"""The terms as PyMC variables."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayesdemog._utils.spec import RAW, variable
from bayesdemog.rates import priors
from bayesdemog.rates.bases import Reflection
from bayesdemog.rates.design import Design, scale_coords
from bayesdemog.rates.geometry import Preconditioner, guides, starting_sd
from bayesdemog.rates.identify import Effect
from bayesdemog.tables.table import first_rows, group_codes


class Effects:
    """Adds every term to the current PyMC model, and gives each data entry its rates.

    A coefficient with prior sd σ, about which the data hold information h, is sampled as
    ``raw ~ Normal(0, √(1 + σ²h))`` and multiplied by ``σ/√(1 + σ²h)``. Its prior is unchanged.
    That is the non-centred form where data are thin and the centred form where they are rich,
    and either way ``raw`` has a posterior sd near one.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self.initial_values: dict[str, np.ndarray] = {}
        found = guides(design)
        self._flat = {
            name: self._term(effect, found[name])
            if effect.blocks
            else pt.constant(np.nan_to_num(effect.mean.ravel()))
            for name, effect in design.effects.items()
        }

    def _term(self, effect: Effect, own: list[Preconditioner]) -> Any:
        layout = effect.layout
        pm.modelcontext(None).add_coords(layout.coords)
        fixed = [guide.block.sd or 0.0 for guide in own]
        sizes = [guide.information.size for guide in own]
        sd: Any = np.repeat(fixed, sizes)
        if effect.learnt:
            scale = self._scale(effect)
            if effect.scale_by_copy:
                copies = [
                    np.zeros(size, dtype=int)
                    if guide.block.copies is None
                    else np.repeat(guide.block.copies, size // guide.block.shape[0])
                    for guide, size in zip(own, sizes, strict=True)
                ]
                scale = scale[np.concatenate(copies)] if len(layout.copies) > 1 else scale[0]
            sd = sd + (sd == 0) * scale

        information = np.concatenate([guide.information.ravel() for guide in own])
        stretch = (1 + sd**2 * information) ** 0.5
        raw = pm.Normal(variable(layout.name, RAW), 0, stretch, shape=len(information))
        first_sd = np.repeat([starting_sd(effect, guide.block) for guide in own], sizes)
        start = np.concatenate([guide.start.ravel() for guide in own])
        self.initial_values[raw.name] = start * np.sqrt(first_sd**-2.0 + information)

        flat = effect.mean.ravel() + _expand(own, raw * (sd / stretch), effect.mean.size)
        flat = flat / layout.spread
        pm.Deterministic(layout.name, flat.reshape(layout.shape), dims=tuple(layout.coords))
        return flat

    def _scale(self, effect: Effect) -> Any:
        prior, name = priors.scale_prior(effect.layout), variable(effect.layout.name, "sd")
        dims = tuple(scale_coords(effect)) or None
        if prior.log_normal:
            return pm.LogNormal(name, np.log(prior.scale), priors.PEOPLE_SCALE_LOG_SD, dims=dims)
        return pm.HalfStudentT(name, nu=priors.HALF_T_DEGREES, sigma=prior.scale, dims=dims)

    def rates(self, name: str) -> Any:
        """The rates that a data entry asked for, one for each slot."""
        cells = self.design.cells[name]
        net = self.design.is_net(cells.flow)
        located = {
            effect.layout.name: effect.layout.locate(cells.frame, cells.flow)
            for effect in self.design.active(name)
        }
        # Cells that use the same effects are computed once.
        columns = [net, *(array for pair in located.values() for array in pair)]
        distinct = group_codes(pd.DataFrame(dict(enumerate(columns))))
        first = first_rows(distinct)
        parts, order = [], []
        for linear in np.unique(net):
            rows = first[net[first] == linear]
            total = pt.zeros(len(rows))
            for term, (index, factor) in located.items():
                if factor[rows].any():
                    total = total + self._flat[term][index[rows]] * factor[rows]
            parts.append(total if linear else pt.exp(total))
            order.append(distinct[rows])
        pieces = pt.concatenate(parts)[np.argsort(np.concatenate(order))[distinct]]
        if len(cells.slot) == len(cells.crude) and (cells.weight == 1).all():
            return pieces
        return pt.zeros(len(cells.crude))[cells.slot].inc(pieces * cells.weight)


# Below this many entries, one dense matrix compiles and runs faster than a product of bases.
DENSE_ENTRIES = 100_000


def _expand(own: list[Preconditioner], coefficients: Any, size: int) -> Any:
    blocks = [guide.block for guide in own]
    if len(blocks) == 1 and all(basis is None for basis in blocks[0].bases):
        return coefficients
    counts = [guide.information.size for guide in own]
    reflects = any(isinstance(block.bases[1], Reflection) for block in blocks)
    if size * sum(counts) <= DENSE_ENTRIES and not reflects:
        units = [np.eye(n).reshape(n, *b.shape) for b, n in zip(blocks, counts, strict=True)]
        rows = [b.expand(unit).reshape(-1, size) for b, unit in zip(blocks, units, strict=True)]
        return (np.ascontiguousarray(np.vstack(rows).T) * coefficients).sum(axis=1)
    total, start = 0, 0
    for block, count in zip(blocks, counts, strict=True):
        values = coefficients[start : start + count]
        # Each turn transforms the leading axis and sends it to the back.
        for length, basis in zip(block.shape, block.bases, strict=True):
            values = values.reshape((length, -1)).T
            if isinstance(basis, Reflection):
                values = basis.apply(values, xp=pt)
            elif basis is not None:
                values = pt.dot(values, basis.T.copy())
        total, start = total + values.ravel(), start + count
    return total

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
from bayesdemog.rates.identify import Effect
from bayesdemog.rates.preconditioning import Preconditioner, precondition, starting_sd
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
        found = precondition(design)
        self._flat = {
            name: self._term(effect, found[name])
            if effect.subspaces
            else pt.constant(np.nan_to_num(effect.mean.ravel()))
            for name, effect in design.effects.items()
        }

    def _term(self, effect: Effect, preconditioners: list[Preconditioner]) -> Any:
        layout = effect.layout
        pm.modelcontext(None).add_coords(layout.coords)
        fixed = [conditioner.subspace.sd or 0.0 for conditioner in preconditioners]
        sizes = [conditioner.information.size for conditioner in preconditioners]
        sd: Any = np.repeat(fixed, sizes)
        if effect.learnt:
            scale = self._scale(effect)
            if effect.scale_by_copy:
                copies = [
                    np.zeros(size, dtype=int)
                    if conditioner.subspace.copies is None
                    else np.repeat(
                        conditioner.subspace.copies, size // conditioner.subspace.shape[0]
                    )
                    for conditioner, size in zip(preconditioners, sizes, strict=True)
                ]
                scale = scale[np.concatenate(copies)] if len(layout.copies) > 1 else scale[0]
            sd = sd + (sd == 0) * scale

        information = np.concatenate(
            [conditioner.information.ravel() for conditioner in preconditioners]
        )
        stretch = (1 + sd**2 * information) ** 0.5
        raw = pm.Normal(variable(layout.name, RAW), 0, stretch, shape=len(information))
        first_sd = np.repeat(
            [starting_sd(effect, conditioner.subspace) for conditioner in preconditioners], sizes
        )
        start = np.concatenate([conditioner.start.ravel() for conditioner in preconditioners])
        self.initial_values[raw.name] = start * np.sqrt(first_sd**-2.0 + information)

        flat = effect.mean.ravel() + _expand(
            preconditioners, raw * (sd / stretch), effect.mean.size
        )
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


def _expand(preconditioners: list[Preconditioner], coefficients: Any, size: int) -> Any:
    subspaces = [conditioner.subspace for conditioner in preconditioners]
    if len(subspaces) == 1 and all(basis is None for basis in subspaces[0].bases):
        return coefficients
    counts = [conditioner.information.size for conditioner in preconditioners]
    reflects = any(isinstance(subspace.bases[1], Reflection) for subspace in subspaces)
    if size * sum(counts) <= DENSE_ENTRIES and not reflects:
        units = [np.eye(n).reshape(n, *b.shape) for b, n in zip(subspaces, counts, strict=True)]
        rows = [b.expand(unit).reshape(-1, size) for b, unit in zip(subspaces, units, strict=True)]
        return (np.ascontiguousarray(np.vstack(rows).T) * coefficients).sum(axis=1)
    total, start = 0, 0
    for subspace, count in zip(subspaces, counts, strict=True):
        values = coefficients[start : start + count]
        # Each turn transforms the leading axis and sends it to the back.
        for length, basis in zip(subspace.shape, subspace.bases, strict=True):
            values = values.reshape((length, -1)).T
            if isinstance(basis, Reflection):
                values = basis.apply(values, xp=pt)
            elif basis is not None:
                values = pt.dot(values, basis.T.copy())
        total, start = total + values.ravel(), start + count
    return total

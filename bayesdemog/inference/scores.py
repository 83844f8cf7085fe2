"""Each data entry's score in each draw: the gradient of its log-likelihood in the terms' effects.

It shows how hard the entry pulls on a term, from which the verdict finds what each entry
contributes, and where entries conflict. An entry's likelihood reads the rates rₛ = Σ w·exp(η) of
its slots, each a weighted sum over cells with η = X·β. So the chain rule gives the score as
Xᵀ·(w·exp(η)·∂ℓ/∂rₛ). For a net flow the rate is η itself, and 1 takes the place of exp(η).
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr

from bayesdemog._kernels.graphs import INTERPRETED, Conditional, untransformed, varying_sum
from bayesdemog._kernels.op import never_changes
from bayesdemog._utils.draws import in_batches
from bayesdemog._utils.spec import variable
from bayesdemog.binding.bound_model import BoundModel

MOST_DRAWS = 2000


def scores(model: BoundModel, posterior: xr.Dataset, declared: bool = False) -> xr.Dataset:
    """A variable for each entry and term, over (chain, draw, the term's dimensions).

    ``posterior`` still has the free variables of the sampler's form of the model, or of the one
    that is ``declared`` for a user. It is thinned to about ``MOST_DRAWS``.
    """
    step = -(-posterior.sizes["chain"] * posterior.sizes["draw"] // MOST_DRAWS)
    draws, design = posterior.isel(draw=slice(None, None, step)), model.design
    by_term = xr.Dataset(coords=draws[["chain", "draw"]].coords)
    lead = draws.sizes["chain"], draws.sizes["draw"]
    for name, entry in model.entries.items():
        cells, matrix = design.cells[name], design.entry_matrix(name)
        add = partial(entry._declare, parameters={}) if declared else entry.build
        gradient = _gradient(name, add, len(cells.crude), draws)
        found, done = np.empty((*lead, len(matrix.place)), np.float32), 0
        for batch in in_batches(draws, len(cells.slot)):
            by_rate = gradient(design.entry_rates(batch, name), batch)
            pieces = matrix.rates(batch).reshape(len(by_rate), -1)
            pulls = by_rate[:, cells.slot] * np.where(matrix.is_net, 1, pieces) * cells.weight
            start, done = done, done + batch.sizes["draw"]
            found[:, start:done] = (pulls @ matrix.sparse).reshape(lead[0], done - start, -1)
        for k, layout in enumerate(effect.layout for effect in matrix.effects):
            if matrix.effects[k].subspaces:
                values, used = np.zeros((*lead, layout.size), np.float32), matrix.term == k
                values[..., matrix.place[used]] = found[..., used]
                by_term[variable(name, layout.name)] = xr.DataArray(
                    values.reshape(*lead, *layout.shape),
                    layout.coords,
                    ("chain", "draw", *layout.coords),
                )
    return by_term


def _gradient(
    name: str, add: Callable[..., object], slots: int, draws: xr.Dataset
) -> Callable[[np.ndarray, xr.Dataset], np.ndarray]:
    """The gradient in the entry's rates, over (draw, slot), given those and its own variables."""
    with pm.Model(model=None) as built:
        add(name, pm.Flat(variable(name, "given", "rates"), shape=slots))
    for length in built.dim_lengths.values():
        never_changes(length)
    values, terms = untransformed(built)
    first, *others = values.values()
    total = varying_sum(list(terms.values()), [first])
    real = [value for value in others if value.dtype == first.dtype]
    point = {first.name: np.zeros(slots)} | {
        value.name: draws[value.name][0, 0].values for value in others
    }
    function = Conditional([first, *real], point, [total], True, INTERPRETED)

    def gradient(rates: np.ndarray, batch: xr.Dataset) -> np.ndarray:
        gradients, arrays = [], {value.name: batch[value.name].values for value in others}
        for k in np.ndindex(rates.shape[:2]):
            function.hold({key: array[k] for key, array in arrays.items()})
            vector = np.concatenate([rates[k], *(arrays[value.name][k].ravel() for value in real)])
            gradients.append(function(vector)[1][:slots])
        return np.array(gradients)

    return gradient

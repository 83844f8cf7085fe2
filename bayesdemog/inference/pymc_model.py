"""From a bound model to a ``pm.Model``: the terms' priors, and each data entry's likelihood."""

from typing import TYPE_CHECKING

import numpy as np

from bayesdemog._utils import compat, precision
from bayesdemog.binding.bound_model import BoundModel

if TYPE_CHECKING:
    import pymc as pm


def build(model: BoundModel) -> "tuple[pm.Model, dict[str, np.ndarray]]":
    """The ``pm.Model``, and starting values for some of its variables, by name."""
    pymc = compat.import_library("pymc")
    from bayesdemog._kernels.op import never_changes
    from bayesdemog.rates.build import Effects

    precision.float64_from_now_on()
    with pymc.Model(model=None) as built:
        effects = Effects(model.design)
        start = dict(effects.initial_values)
        for name, entry in model.entries.items():
            start |= entry.build(name, effects.rates(name))
    for length in built.dim_lengths.values():
        never_changes(length)
    return built, start

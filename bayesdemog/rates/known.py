"""The rates that a specification's offsets give, for the classical methods that start from them."""

import numpy as np

from bayesdemog.rates.design import Design
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import Offset
from bayesdemog.states import flows_of


def offsets_of(spec: Rates, exits_only: bool = False) -> Rates:
    """The specification with only the offsets of the shared rates, or only those on exits."""
    flows = flows_of(spec.states)
    offsets = {
        name: term
        for name, term in spec.terms.items()
        if isinstance(term, Offset) and not term.source
        if not exits_only or any(flows[k].role == "exit" for k in term._select(flows))
    }
    return spec._with_terms(offsets)


def known_rates(spec: Rates, design: Design) -> np.ndarray:
    """Under :func:`offsets_of`, the rate in each slot of the design's one entry, or else NaN."""
    ((name, cells),) = design.cells.items()
    rates = design.entry_rates(design.draw_prior(np.random.default_rng(0), 1, 1), name)[0, 0]
    offsets = [term for term in spec.terms.values() if isinstance(term, Offset)]
    covered = [k for term in offsets for k in term._select(design.flows)]
    rates[cells.slot[~np.isin(cells.flow, covered)]] = np.nan
    return rates

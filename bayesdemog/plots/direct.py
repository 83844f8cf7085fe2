"""A fit's direct estimates: rates from its data alone, which owe nothing to its terms."""

import re
import warnings

from bayesdemog.demography.scenario import RateSource
from bayesdemog.errors import DataWarning, InputError, warn
from bayesdemog.estimation.estimate import Estimate
from bayesdemog.fit import Fit
from bayesdemog.model import classical
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import Fixed

MOST_FREE = 200  # rates in one search for the maximum likelihood


def direct_estimate(source: RateSource) -> tuple[Estimate | None, list[str]]:
    """The estimate, if the data have one, and what to say of it under the plot."""
    entries = source.model.data.values() if isinstance(source, Fit) else ()
    estimable = [entry for entry in entries if entry.estimators()]
    if not isinstance(source, Fit) or len(estimable) != 1:
        raise InputError(
            "direct=True needs a fit with one data entry that has a classical method. Give "
            "an estimate or a table instead."
        )
    rates, method, notes = source.model.rates, next(iter(estimable[0].estimators())), []
    if cause := estimable[0]._no_direct_estimate:
        return _none(cause)
    if method == "mle":
        if (size := len(source.rates())) > MOST_FREE:
            return _none(
                f"these data do not count the moves, and {size:,} rates are too many to find one "
                "by one. Give `direct=` a classical estimate with wider groups."
            )
        rates = _saturated(source)
        notes = ["The direct estimates are by maximum likelihood, with each cell's rate free."]
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        estimate = classical(rates, estimable[0])
    for warning in caught:
        # The advice to fit a model is no use to somebody who has.
        message = re.sub(r" [^.]*`fit`[^.]*\.", "", str(warning.message))
        warn(f"For the direct estimates: {message}")
    return estimate, notes


def _none(cause: str) -> tuple[None, list[str]]:
    warn(message := f"There are no direct estimates: {cause}")
    return None, [message]


def _saturated(fit: Fit) -> Rates:
    """The saturated model: a free rate for each cell of the grid, with no curve or offset."""
    rates, grid = fit.model.rates, fit._sample.model.design.grid
    by = [*grid.labelled, *grid.breaks]
    ages, times = (grid.breaks.get(axis) for axis in ("age", "time"))
    terms = {"cell": Fixed(by=by)} if by else {}
    return Rates(rates.states, terms, ages=ages, times=times, unit=rates.unit)  # type: ignore[arg-type]

"""The parameters of each source's data model: its coverage, and any dispersion."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from bayesdemog._utils.deferred import deferred
from bayesdemog._utils.spec import variable
from bayesdemog.errors import about
from bayesdemog.kinds.account.density.auxiliary import AuxiliaryPredictor
from bayesdemog.kinds.account.density.initial_estimate import InitialEstimate
from bayesdemog.kinds.account.structure.measure import Measurement


def source_parameters(
    coverages: Mapping[str, AuxiliaryPredictor],
    measurement: Measurement,
    predict: Callable[[AuxiliaryPredictor], Any],
    cv2_of: Callable[[str], Any],
) -> tuple[Any, Any]:
    """A source's coverage and cv², the (a, b) of its factors.

    ``predict`` gives a predictor's values, and ``cv2_of`` the square of a named dispersion.
    """
    source, thinning = measurement.source, measurement.thinning
    coverage, cv2 = source.coverage or 1.0, 0.0
    if source._learnt:
        # A binomial's terms are for the odds.
        ratio = predict(coverages[measurement.name])
        coverage = ratio / (1 + ratio) if source.model == "binomial" else ratio
        if thinning:
            coverage = 1 / _weighted(thinning.among, 1 / coverage)
    if source.model == "negative-binomial":
        cv2 = measurement.cv**2 if source.cv else cv2_of(variable(measurement.name, "source"))
        if thinning and not source.cv:
            cv2 = cv2 * thinning.dispersion[:, 0] + cv2**2 * thinning.dispersion[:, 1]
    return measurement.row_coverage(coverage), cv2


def _weighted(weights: sparse.csr_array, values: Any) -> Any:
    """Weighted sums over the last axis of draws, or of a PyTensor vector."""
    if isinstance(values, np.ndarray):
        return (values.reshape(-1, values.shape[-1]) @ weights.T).reshape(*values.shape[:-1], -1)
    from bayesdemog._kernels.variables import sparse_product

    return sparse_product(weights, values)


def coverage_predictors(
    estimate: InitialEstimate, measurements: list[Measurement]
) -> dict[str, AuxiliaryPredictor]:
    """By source, for those whose coverage is learnt."""
    learnt = [each.cells for each in measurements if each.source._learnt]
    return {each.name: _predictor(estimate, each) for each in learnt}


def _predictor(estimate: InitialEstimate, measurement: Measurement) -> AuxiliaryPredictor:
    """The coverage of each of a source's rows, or for a binomial source its odds."""
    source, table = measurement.source, measurement.table
    time = measurement.labels["time"].to_numpy(dtype=float)
    # A count at a date stands until the source's next date.
    dates = np.unique(time)
    until = np.append(dates[1:], dates[-1] + np.diff(dates, prepend=dates[0] - 1)[-1])
    ends = time + measurement.span if measurement.span else until[np.searchsorted(dates, time)]
    spans = {"time": (time, ends)} | ({"age": table.ages()} if "age" in measurement.labels else {})
    frame = measurement.labels.copy()
    for term in source._terms.values():
        for name in (*term._labelled, term.x):
            if name in table.extra_columns and name not in frame:
                frame[name] = table.numbers(name) if name == term.x else table.labels(name)
    counts = np.abs(measurement.counts) + 0.5
    information = 1 / (1 / counts + measurement.cv**2 + (measurement.sd / counts) ** 2)

    def missed() -> np.ndarray:
        """For a binomial source, the share that it does not count. For any other, one."""
        return 1 - np.full(
            len(time), estimate.coverage[measurement.name] * (source.model == "binomial")
        )

    approximation = (
        deferred(len(time), lambda: np.log(estimate.coverage[measurement.name] / missed())),
        deferred(len(time), lambda: information * missed()),
    )
    path = measurement.name, "coverage"
    with about(f'source "{measurement.name}"'):
        return AuxiliaryPredictor(path, source._terms, frame, spans, 0.0, approximation)

"""Drawing the true flows, with or without their reports, and new reports of them."""

import numpy as np

from bayesdemog.errors import InputError
from bayesdemog.kinds.reports import kernel
from bayesdemog.kinds.reports.likelihood import Means, ReportsLikelihood

MOST_COUNT = 1e15


def _scattered(values: np.ndarray, variance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each value times a gamma factor with a mean of one."""
    shape = np.broadcast_to(1 / (variance + kernel.LEAST), values.shape)
    return values * rng.standard_gamma(shape) / shape


def _rounded(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """To a whole number on either side, so that the mean is kept."""
    return np.floor(values + rng.random(len(values)))


def new_flows(means: Means, rng: np.random.Generator) -> np.ndarray:
    """Each cell's, from the terms and the scatter alone."""
    if not max(means.flows.max(), means.reports.max()) < MOST_COUNT:
        raise InputError("these rates give too many moves to simulate. Give lower ones.")
    return rng.poisson(_scattered(means.flows, means.variances[0], rng))


def true_flows(likelihood: ReportsLikelihood, means: Means, rng: np.random.Generator) -> np.ndarray:
    """The same, given the reports that there are."""
    flows, reported = new_flows(means, rng).astype(float), likelihood.readings.reported
    normals = rng.standard_normal(len(reported))
    flows[reported] = kernel.true_flows(
        *likelihood.arguments(means), likelihood.data, normals
    ).round()
    return flows


def new_reports(
    likelihood: ReportsLikelihood, means: Means, flows: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """What each reading might count of these true flows."""
    coverage = means.reports / means.flows[likelihood.cell]
    noticed = rng.binomial(flows[likelihood.cell].astype(np.int64), coverage.clip(max=1))
    return _rounded(
        _scattered(noticed * coverage.clip(1), means.variances[likelihood.reporter], rng), rng
    )

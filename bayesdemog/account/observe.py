"""Drawing what a source would have counted in a known account."""

from typing import Any

import numpy as np

from bayesdemog.account.measure import Measurement
from bayesdemog.account.plan import DISPERSION, Plan
from bayesdemog.account.simulate import Simulator
from bayesdemog.account.source import DEFAULT_DF
from bayesdemog.spec import arguments


def simulate_sources(plan: Plan, rates: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    """Each source's arguments, with its rows counted anew in an account drawn from ``rates``.

    The opening population, learnt coverage and net flows' spreads are those of the rough account.
    """
    system, network = plan.system, plan.network
    spreads = np.zeros(system.slot_count)
    for net in (own for own in system.components if own.series.role == "net"):
        spreads[net.slots] = plan.rough.spread(net.series.name)[net.edges - net.series.first]
    opening = plan.first_account[(network.tail == 0) & (network.home == 0)]
    counts = Simulator(system).run(opening[None], rates[None], spreads[None], rng)[0]
    sources = {}
    for own in (seen.measurement for seen in system.observed):
        cv2 = own.cv**2 if own.source.cv else DISPERSION**2
        seen = observe(own, own.matrix @ counts, plan.rough.coverage[own.name], cv2, rng)
        frame = own.table.frame.assign(count=seen if own.signed else seen.clip(0))
        sources[own.name] = arguments(own.source) | {"table": frame}
    return sources


def observe(
    own: Measurement,
    true: np.ndarray,
    coverage: np.ndarray | float,
    cv2: np.ndarray | float,
    rng: np.random.Generator,
) -> np.ndarray:
    model, mean = own.source.model, true * coverage
    if model in ("normal", "student-t"):
        size, df = true.shape, own.source.df or DEFAULT_DF
        noise = rng.standard_normal(size) if model == "normal" else rng.standard_t(df, size)
        return mean + noise * (own.sd + own.cv * np.maximum(mean, 1))
    if model == "negative-binomial":
        return rng.poisson(mean * rng.gamma(1 / cv2, cv2, true.shape))
    if model == "poisson":
        return rng.poisson(mean)
    if model in ("binomial", "poisson-binomial"):
        wrongly = rng.poisson(true - mean) if model == "poisson-binomial" else 0
        return rng.binomial(true.astype(np.int64), coverage) + wrongly
    return 3 * np.floor(true / 3 + rng.random(true.shape)) if model == "rounded" else true

"""From each model's log score of each unit to ranks, standard errors and weights."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize


class Scores(NamedTuple):
    """One entry's units. Those that share one of the ``periods``, if given, share its shocks."""

    values: np.ndarray  # of one copy, over (model, unit)
    copies: np.ndarray
    periods: np.ndarray | None = None

    def only(self, units: np.ndarray) -> "Scores":
        periods = None if self.periods is None else self.periods[units]
        return Scores(self.values[:, units], self.copies[units], periods)


def ranking(labels: list[str], entries: list[Scores]) -> pd.DataFrame:
    """The table of ranks. Entries are separate samples, each of a fixed size."""
    values = np.hstack([entry.values for entry in entries])
    copies = np.hstack([entry.copies for entry in entries])
    total = values @ copies
    best = total.argmax()
    gaps = [entry._replace(values=entry.values - entry.values[best]) for entry in entries]
    return pd.DataFrame(
        {
            "model": labels,
            "rank": np.argsort(np.argsort(-total, kind="stable")) + 1,
            "elpd": total,
            "se": np.sqrt(sum(map(_variance, entries))),
            "difference": total[best] - total,
            "difference_se": np.sqrt(sum(map(_variance, gaps))),
            "weight": stacking_weights(values, copies),
        }
    )


def _variance(entry: Scores) -> np.ndarray:
    """That of each model's sum: over independent units (Vehtari, Gelman and Gabry 2017), or
    clustered by period if that is larger. Two or three periods can agree closely by chance.
    """
    values, copies, periods = entry
    centred = values - (values @ copies / copies.sum())[:, None]
    independent = centred**2 @ copies
    if periods is None:
        return independent
    distinct, cluster = np.unique(periods, return_inverse=True)
    sums = np.array([np.bincount(cluster, row * copies) for row in centred])
    clustered = (sums**2).sum(axis=1) * len(distinct) / (len(distinct) - 1 or np.nan)
    return np.maximum(clustered, independent)


def stacking_weights(values: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """The mixture of the models that predicts best (Yao et al. 2018). A unit may have copies."""
    densities, size = np.exp(values - values.max(axis=0)), len(values)
    # The loss is flat when each unit says little, so it is scaled to have a curvature near one.
    share = copies / max(densities.var(axis=0) @ copies, 1e-12)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        mixed = (weights @ densities).clip(1e-300)
        return -np.log(mixed) @ share, share.sum() - densities @ (share / mixed)

    optimum = minimize(
        loss,
        np.full(size, 1 / size),
        jac=True,
        method="SLSQP",
        bounds=[(1e-12, 1)] * size,
        constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    return (optimum.x / optimum.x.sum()).round(9)

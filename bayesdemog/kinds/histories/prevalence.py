"""The share of the living who are in each state, as the visits show it, with its uncertainty.

This is a multinomial logit on age, its square and the columns that the terms read, fitted to the
visits with their weights. Its covariance is the sandwich by person, or by the survey's design.
Where a true state is in doubt, the regression is repeated on some draws of the paths (Rubin 1987).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import log_softmax, softmax

from bayesdemog._utils.draws import some_draws
from bayesdemog.errors import warn
from bayesdemog.estimation.optimiser import maximize
from bayesdemog.kind import RatesOf
from bayesdemog.kinds.histories.covariates import Covariate, covariate
from bayesdemog.kinds.histories.filtering import HiddenPanel
from bayesdemog.kinds.histories.gap_lengths import keeps_only_ends
from bayesdemog.kinds.histories.likelihood import PanelLikelihood
from bayesdemog.kinds.histories.steps import ages_at
from bayesdemog.kinds.histories.survey import independent

IMPUTATIONS = 20
# The prior sds of the level, of a slope or contrast, and of the curvature in age.
LEVEL_SD, SLOPE_SD, CURVE_SD = 5.0, 2.0, 0.5


class FittedPrevalence:
    """A ``kind.Prevalence``. Its draws are independent of the rates' own."""

    def __init__(
        self,
        likelihood: PanelLikelihood,
        name: str,
        draws: xr.Dataset,
        rates: RatesOf,
        rng: np.random.Generator | None,
    ) -> None:
        self._likelihood, visits, grid = likelihood, likelihood.visits, likelihood.grid
        living = len(likelihood.states.names)
        fair = ~visits.entry & ~visits.complete & likelihood.records.covered[:, :living].any(axis=1)
        if keeps_only_ends(visits):
            warn(f"{visits.table.name} lacks some later visits, so prevalence is from the first.")
            fair &= visits.first
        self._visits = chosen = np.flatnonzero(fair | visits.first)
        # A person's last row need have no covariates, and has those of the row before.
        source = chosen - visits.last[chosen]
        self._weight = likelihood.checked.weight[source]
        names = [k for k in (*grid.labelled, *grid.numeric, *grid.breaks) if k != "age"]
        self._covariates: list[Covariate] = [
            covariate(visits, k, chosen if k == "time" else source, k not in grid.labelled)
            for k in names
        ]
        aged = "age" in (*grid.breaks, *grid.numeric)
        ages = ages_at(visits, chosen) if aged else np.zeros(len(chosen))
        self._ages = ages.mean(), ages.std() or 1.0, ages.min(), ages.max()
        columns = [
            k.at_visits(visits, chosen if k.column == "time" else source) for k in self._covariates
        ]
        self._aged, self._matrix = aged, np.hstack([self._by_age(ages), *columns])

        lead, known = (draws.sizes["chain"], draws.sizes["draw"]), likelihood.records.known[chosen]
        responses = np.eye(len(likelihood.states.order))[None, known]
        if (known < 0).any():
            responses = likelihood.each_draw(
                name, some_draws(draws, IMPUTATIONS), rates, lambda *draw: self._imputed(rng, *draw)
            )[0]
        fits = [self._regression(each[:, :living]) for each in responses]
        self._coefficients = np.empty((*lead, self._matrix.shape[1], living))
        for number, place in enumerate(np.ndindex(lead)):
            estimate, root = fits[number % len(fits)]
            drawn = estimate + (0 if rng is None else rng.standard_normal(len(root)) @ root)
            self._coefficients[place] = self._with_reference(drawn)

    def _imputed(
        self, rng: np.random.Generator | None, rates: np.ndarray, extras: np.ndarray
    ) -> np.ndarray:
        panel = HiddenPanel(self._likelihood, rates, extras)
        if rng is None:
            return panel.smoothed()[self._visits]
        states = panel.drawn(panel.gap_matrices(), panel.emitted, rng)[self._visits]
        return np.eye(panel.seen.shape[1])[states]

    def _by_age(self, ages: np.ndarray) -> np.ndarray:
        """Beyond the ages that were seen, the log odds go on in a straight line, with no curve."""
        centre, spread, youngest, oldest = self._ages
        x, within = ((each - centre) / spread for each in (ages, ages.clip(youngest, oldest)))
        return np.column_stack([np.ones(len(x)), x * (oldest > youngest), within**2])

    def _with_reference(self, coefficients: np.ndarray) -> np.ndarray:
        return np.pad(coefficients.reshape(self._matrix.shape[1], -1), ((0, 0), (1, 0)))

    def _regression(self, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and R such that RᵀR is their covariance."""
        matrix, visits, survey = self._matrix, self._likelihood.visits, self._likelihood.survey
        counts, others = response * self._weight[:, None], response.shape[1] - 1
        sd = np.repeat([LEVEL_SD, SLOPE_SD, CURVE_SD, *[SLOPE_SD] * (matrix.shape[1] - 3)], others)
        unit = 1 / np.sqrt(counts.sum() / 20 + sd**-2)

        def residuals(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
            logs = log_softmax(matrix @ self._with_reference(coefficients), axis=1)
            expected = np.exp(logs) * counts.sum(axis=1, keepdims=True)
            return float((counts * logs).sum()), (counts - expected)[:, 1:]

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            (value, errors), pull = residuals(x * unit), x * unit / sd**2
            return value - pull @ (x * unit) / 2, ((matrix.T @ errors).ravel() - pull) * unit

        optimum = maximize(objective, np.zeros(len(sd)))
        estimate, root = optimum.point * unit, optimum.root() * unit[:, None]
        by_visit = (matrix[..., None] * residuals(estimate)[1][:, None]).reshape(len(matrix), -1)
        scores = np.add.reduceat(by_visit, np.flatnonzero(visits.first[self._visits]))
        survey = survey or independent(self._likelihood.checked.counts)
        middle = np.vstack([survey.root(scores) * survey.widening(), np.diag(1 / sd)])
        return estimate, middle @ root @ root.T

    def __call__(self, group: Mapping[str, Any], ages: np.ndarray) -> np.ndarray:
        own = np.concatenate([[], *(each.in_group(group) for each in self._covariates)])
        matrix = np.hstack([self._by_age(ages * self._aged), np.tile(own, (len(ages), 1))])
        return softmax(matrix @ self._coefficients, axis=-1)

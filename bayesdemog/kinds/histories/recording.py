"""How visits record the true state: the unknowns of that, their priors, and their tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog._kernels.arrays import conform
from bayesdemog.kinds.histories.covariates import Covariate
from bayesdemog.kinds.histories.emissions import OUTCOME, Emissions, predictors
from bayesdemog.kinds.histories.shares import Shares, Shown
from bayesdemog.kinds.observation import Parameter

SLOPE_SD = 1.0  # of log odds, or of an outcome's spread, for a label or for one sd of a number
# In units of an outcome's spread: the prior sd of a mean, and the log-normal prior of an sd.
MEAN_SD, USUAL_SD, LOG_SD_SD = 2.0, 0.6, 1.0


class Outcome(NamedTuple):
    """A measurement that is normal in each living state."""

    column: str
    states: tuple[str, ...]
    centre: float
    spread: float
    start: np.ndarray  # a rough mean for each state, in units of the spread


@dataclass(frozen=True, eq=False)
class Recording:
    """The unknowns of ``emissions.py``, in its order.

    ``shares`` has a row for each true state, over the state that is recorded, and then a row for
    the true state at the first visit.
    """

    shares: Shares
    outcome: Outcome | None
    # For "misclassification", "initial" and "outcome". Their regressors lie side by side.
    covariates: dict[str, list[Covariate]]

    def _slopes(self) -> pd.DataFrame:
        """A row for each slope, with what it is ``of``, its ``logit`` and its ``regressor``."""
        first_state = self.shares.free[:, 0] == self.shares.base.shape[1]
        logits = {
            "misclassification": np.flatnonzero(~first_state),
            "initial": np.flatnonzero(first_state),
            "outcome": np.array([OUTCOME]),
        }
        regressors = [
            (part, name, each.spread)
            for part, covariates in self.covariates.items()
            for each in covariates
            for name in each.names
        ]
        names = [*self.shares.names, self.outcome.column if self.outcome else ""]
        scale = self.outcome.spread if self.outcome else 1.0
        rows = [
            (names[logit], name, logit, regressor, (scale if logit == OUTCOME else 1) / spread)
            for regressor, (part, name, spread) in enumerate(regressors)
            for logit in logits[part]
        ]
        return pd.DataFrame(rows, columns=["of", "covariate", "logit", "regressor", "unit"])

    @property
    def parameters(self) -> dict[str, Parameter]:
        found, slopes = self.shares.parameters, self._slopes()
        if len(slopes):
            names = (slopes["of"] + ": " + slopes["covariate"]).tolist()
            prior = np.zeros(len(names)), np.full(len(names), SLOPE_SD)
            found["slope"] = Parameter("Normal", prior, {"regressor": names})
        if self.outcome:
            states = self.outcome.states
            names = [f"{what} in {state}" for what in ("mean", "log sd") for state in states]
            prior = tuple(np.repeat([[0, np.log(USUAL_SD)], [MEAN_SD, LOG_SD_SD]], len(states), 1))
            found["outcome"] = Parameter("Normal", prior, {"moment": names})
        return found

    @property
    def start(self) -> np.ndarray:
        parts = [self.shares.start, np.zeros(len(self._slopes()))]
        if self.outcome:
            parts += [self.outcome.start, np.full(len(self.outcome.states), np.log(USUAL_SD))]
        return np.concatenate(parts)

    def restated(
        self, values: Mapping[str, np.ndarray], other: "Recording"
    ) -> dict[str, np.ndarray]:
        """The same unknowns in another table's terms, whose commonest first state may differ."""

        def logits(shift: np.ndarray | float = 0) -> np.ndarray:
            return other.shares.logits_of(self.shares.probabilities(values["logit"] + shift))

        if "logit" not in values:
            return dict(values)
        ours, slopes = self._slopes(), []
        for name, logit in other._slopes()[["covariate", "logit"]].to_numpy():
            own, shift = ours[ours["covariate"] == name], np.zeros(len(values["logit"]) + 1)
            shift[own["logit"]] = values["slope"][own.index]
            slopes.append(np.append(logits(shift[:OUTCOME]) - logits(), shift[OUTCOME])[logit])
        return {**values, "logit": logits(), "slope": np.array(slopes)}

    def emissions(self, *records: np.ndarray) -> Emissions:
        """For the first six fields of the result."""
        slopes = self._slopes()[["logit", "regressor"]].to_numpy(np.int64)
        outcome = self.outcome or Outcome("", (), 0.0, 1.0, np.empty(0))
        moments = len(outcome.states), outcome.centre, outcome.spread
        return conform(
            Emissions._make([*records, self.shares.base, self.shares.free, slopes, *moments])
        )

    def tables(self, emissions: Emissions) -> dict[str, Shown]:
        """Each is by its covariates' labels, with any number at its centre."""
        tables = {}
        for name, (frame, places) in self.shares.shown.items():
            groups, rows = self._groups(name)
            values = partial(np.apply_along_axis, partial(_shares, emissions, rows, places), -1)
            tables[name] = Shown(groups.merge(frame, how="cross"), values, "logit")
        if self.outcome:
            (groups, rows), states = self._groups("outcome"), self.outcome.states
            frame = pd.DataFrame({"parameter": np.repeat(["mean", "sd"], len(states))})
            frame = groups.merge(frame.assign(state=states * 2), how="cross")
            link = np.where(frame["parameter"] == "sd", "log", "identity")
            values = partial(np.apply_along_axis, partial(_moments, emissions, rows), -1)
            tables["outcome"] = Shown(frame, values, link)
        if len(slopes := self._slopes()):
            places = len(self.shares.free) + np.arange(len(slopes))
            values = partial(_in_units, places, slopes["unit"].to_numpy())
            tables["slopes"] = Shown(slopes[["of", "covariate"]], values, "identity")
        return tables

    def _groups(self, part: str) -> tuple[pd.DataFrame, np.ndarray]:
        """The labels at which a part is shown, and all the regressors there."""
        frames = [pd.DataFrame(index=[0]), *(each.shown for each in self.covariates[part])]
        groups = reduce(partial(pd.merge, how="cross"), frames)
        columns = [
            each.regressors(groups[each.column].to_numpy())
            if name == part
            else np.zeros((len(groups), len(each.names)))
            for name, covariates in self.covariates.items()
            for each in covariates
        ]
        return groups, np.hstack([np.empty((len(groups), 0)), *columns])


def _shares(
    emissions: Emissions, rows: np.ndarray, places: np.ndarray, extras: np.ndarray
) -> np.ndarray:
    return predictors(emissions, rows, np.array(extras))[0][:, places[:, 0], places[:, 1]].ravel()


def _moments(emissions: Emissions, rows: np.ndarray, extras: np.ndarray) -> np.ndarray:
    _, means, sds = predictors(emissions, rows, np.array(extras))
    return np.hstack(np.broadcast_arrays(means, sds)).ravel()


def _in_units(places: np.ndarray, units: np.ndarray, extras: np.ndarray) -> np.ndarray:
    return extras[..., places] * units

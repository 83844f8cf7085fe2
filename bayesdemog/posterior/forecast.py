"""The future of a fitted account."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayesdemog._utils.progress import step
from bayesdemog._utils.spec import text
from bayesdemog.kind import Outlook
from bayesdemog.posterior.frames import account_frame, own_rate_frame

if TYPE_CHECKING:
    from bayesdemog.rates.design import Design


class Forecast:
    """One simulated future for each draw, as :meth:`Fit.forecast` returns it.

    Attributes
    ----------
    to, seed
        The last date, and the seed that repeats these futures.
    """

    def __init__(
        self,
        design: "Design",
        outlooks: Mapping[str, Outlook],
        to: float,
        seed: int,
        progress: bool = True,
    ) -> None:
        self._progress = progress
        self._design, self._outlooks, self.to, self.seed = design, dict(outlooks), to, seed

    def account(
        self,
        by: str | Sequence[str] | None = None,
        *,
        where: Mapping[str, Any] | None = None,
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """As :meth:`Fit.account`. The first population is the fit's last."""
        totals = {name: outlook.account for name, outlook in self._outlooks.items()}
        return account_frame(totals, by, where, interval)

    def rates(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Each future cell's own rate, as in :meth:`Fit.rates`."""
        series = {name: outlook.rates() for name, outlook in self._outlooks.items()}
        with step("Working out the future rates", shown=self._progress):
            return own_rate_frame(self._design, series, interval).drop(columns="flow")

    def __repr__(self) -> str:
        return f"Forecast to {text(self.to)}, seed {self.seed}"

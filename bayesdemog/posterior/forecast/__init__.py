"""Forecasts of rates and of accounts.

``periods`` lays the reported cells out over later periods, and has ``rates.extend`` carry the
terms on to them. ``result`` holds the ``Forecast``, for which an account simulates its own future.
``width`` finds where the prior sets its intervals, and ``limits`` where they pass what can happen.
Both take the term that would mend it from ``advice``.
"""

from bayesdemog.posterior.forecast.result import Forecast

__all__ = ["Forecast"]

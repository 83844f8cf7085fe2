"""Forecasts of rates and of accounts.

``periods`` lays the reported cells out over later periods, and has ``rates.extend`` carry the
terms on to them. ``result`` holds the ``Forecast``, for which an account simulates its own future.
"""

from bayesdemog.posterior.forecast.result import Forecast

__all__ = ["Forecast"]

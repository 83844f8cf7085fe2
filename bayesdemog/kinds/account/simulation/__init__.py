"""Drawing new accounts forward in time: simulated sources, replicates and forecasts.

`simulate` draws the counts from rates, with `pool` for pooled moves. `observe` then draws what the
sources would report of them, and `forecast` runs the same simulator past the account's last date.
"""

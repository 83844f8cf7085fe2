"""Drawing new accounts forward in time: simulated sources, replicates and forecasts."""

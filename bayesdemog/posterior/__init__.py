"""What is read from a model's draws: summaries, the verdict, replicates and forecasts."""

"""How `Rates(auto=True)` does on real data. `python -m benchmarks.auto` says how to run it."""

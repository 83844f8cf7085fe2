"""Rates: the terms whose sum is the log rate, and the grid on which they vary."""

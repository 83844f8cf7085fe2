"""Stocks alone: the number in each state at two or more times."""

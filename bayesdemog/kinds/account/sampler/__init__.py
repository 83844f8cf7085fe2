"""Metropolis–Hastings among the integer accounts that keep every identity."""

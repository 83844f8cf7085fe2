"""Quantities that follow from the rates, each worked out on every draw."""

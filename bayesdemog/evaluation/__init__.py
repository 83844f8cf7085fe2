"""Judging models: comparison, cross-validation, calibration and fits by group."""

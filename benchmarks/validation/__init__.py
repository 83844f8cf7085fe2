"""Simulation-based calibration of every kind of data. See docs/evidence/calibration.md."""

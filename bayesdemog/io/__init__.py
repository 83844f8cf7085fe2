"""Fits and results as files."""

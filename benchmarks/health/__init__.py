"""Checks on health expectancies: memory against simulated lives, surveys, and speed."""

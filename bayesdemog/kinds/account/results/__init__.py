"""Labelled draws of an account, and of how each source compares with it."""

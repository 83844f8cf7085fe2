"""Checks on an account's sources before sampling, and on its fit afterwards."""

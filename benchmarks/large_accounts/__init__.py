"""Accounts of many areas: their size, their speed, and how right their approximation is."""

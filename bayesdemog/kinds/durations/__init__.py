"""Stays whose start and end are each known only to lie in an interval."""

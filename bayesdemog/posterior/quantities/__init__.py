"""Labelled draws of anything that is derived from a fit: an account's counts, or a life table.

A ``quantity.Quantity`` takes sums and contrasts within each draw, and summarises them. Its
``values.Values`` put off the work for a large one until some rows are read, and ``dimensions``
lays it out for ArviZ.
"""

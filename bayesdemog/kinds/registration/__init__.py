"""Registered stocks and flows, and events with known person-years.

``data`` has the class that users see. ``arrange`` turns its tables into a ``register``, with the
help of ``keys``, ``ages``, ``completions`` and ``consistency``. ``births`` finds the mothers'
person-years, and ``stacking`` puts births below a table's other flows. ``cells`` and ``drift`` lay
the register over the rate grid, and ``counting`` allows for a memory and a minimum stay.

With known person-years the likelihood is in ``exposure``, whose kernel is ``negative_binomial``.
With stocks, ``likelihood`` is expanded around the exact estimate of ``classical``, and falls back
on ``saddlepoint``; ``censored`` extends it to counts that are not known exactly.
"""

"""Moves as the states at their two ends report them, each with its own coverage and noise.

``data`` has the class that users see, and ``arrange`` turns its tables into ``Readings``.
``likelihood`` lays those over the rate grid, and ``kernel`` has their density. A reporter's
coverage is a bias like any other, whose terms are in ``coverage``. ``noise`` has the priors of the
variances. ``flows`` draws the true flows and new reports, and ``checks`` gives the verdict.
"""

"""Stocks alone: the number in each state at two or more times.

``data`` has the class that users see. ``arrange`` turns its table into ``cohorts``, which defines
the words *node* and *leg*, and ``feasible`` refuses stocks that cannot have arisen. ``likelihood``
lays the cohorts over the rate grid for ``kernel``, which calls ``saddlepoint`` for exact counts and
``kalman`` for counts with error.
"""

"""The likelihood of panel data, in which people's states are recorded only at intervals.

Read ``arrays`` for the data, ``forward_backward`` for the formula, and ``recursion`` for the
algorithm, whose steps end in ``records``. The other modules give the same numbers faster.
"""

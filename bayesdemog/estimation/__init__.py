"""Point estimates, in the order in which they are made.

1. ``maximum_likelihood`` writes a data entry's log-likelihood as a function of the terms' free
   coefficients, and gives standard errors.
2. ``optimiser`` maximises such a function, or any other that has a gradient.
3. ``estimate`` has the ``Estimate`` that a user gets, and the labels of every table of rates.
"""

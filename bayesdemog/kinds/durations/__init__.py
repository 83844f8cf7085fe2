"""Stays in one state, whose start and end are each known only to lie in an interval.

These are doubly interval-censored durations (De Gruttola and Lagakos 1989; Courgeau and Najim
1996). The hazard of leaving may change as a stay goes on, so the model is not Markov. Each stay's
likelihood is a sum over the times at which it may have begun.

- ``data.py`` has ``Durations``. ``spells.py`` reads its table, or cuts one from visits.
- With a model for the hazard, ``profiles.py`` finds the covariates that need a rate, ``hazard.py``
  lays out the sum over starts, and ``kernel.py`` gives its value and gradient.
- Without one, ``support.py`` finds where the mass can lie, and ``nonparametric.py`` estimates it.
- ``classical.py`` makes the tables of each classical method.
- ``checks.py`` gives the verdict. ``simulate.py`` draws new stays.
"""

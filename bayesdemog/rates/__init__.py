"""Rates: the terms whose sum is the log rate, and the grid on which they vary.

A specification becomes the rates of a data entry in this order:

1. ``terms`` and ``rates``: what the user specifies, with the ``families`` of ``prior=``.
2. ``grid``: the breaks of age and time, and the ``Cells`` of it that each entry asks for.
   ``lifelines`` follows cohorts across it. ``view`` refines the cells of an entry that is coarser
   than the rates, with ``composition``.
3. ``layout``: each term's array of effects, and which of them each cell uses.
4. ``identify``: each term's constrained prior, from its ``parts`` and ``copies``, with ``bases``,
   ``priors`` and ``offset``. It is a few ``subspaces``, each a ``kronecker`` product, whose
   ``coefficients`` have known or learnt ``variances``, as those of an ``autoregression`` are.
   ``schedules`` and ``neighbours`` give the bases of age patterns and of maps, and a ``bilinear``
   term is a product of such priors. ``innovations`` and ``long_tails`` are for other families.
5. ``design``: all of that in one ``Design``, which turns draws into rates through a sparse
   ``predictor``. ``reported`` chooses the cells that results show, and ``prior_quantiles`` says how
   widely the prior spreads them. ``derived`` has the variables that no sampler draws.
6. ``preconditioning`` and ``build``: the same terms as PyMC variables. ``distribution`` and
   ``labelled`` give the form that a user takes to PyMC, with ``cell_labels`` for the rates. Only
   those two, ``build`` and its ``variables`` import PyMC.

Specifications, layouts, effects and designs never change once they are made. ``extend`` makes a
new design for a forecast, by the ``continuation`` of each curve and its ``drift``, and ``known``
makes one of the offsets alone.

A *flow* is one move, exit, birth or arrival. A *copy* of a term is the set of its effects that
some flows share. A *slot* is one rate that an entry asks for, and a *piece* is the part of a slot
that lies in one cell of the grid.
"""

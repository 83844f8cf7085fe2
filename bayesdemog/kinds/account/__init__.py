"""The demographic account: integer counts that obey the accounting identities.

An account holds a population at several dates, and the births, exits, arrivals and moves between
them, in whole people. Its counts are unknowns, which imperfect sources measure, and the shared
rates give their prior. The model is that of Bryant and Zhang (2017), "Updating a movements
account", which these modules call "the paper".

Each layer imports only those below it:

    data          `Account`, the data kind
    sampler       Metropolis–Hastings for the counts. Its docstring follows one whole update.
    checks        refusals and warnings before sampling; verdicts and cross-validation after it
    simulation    accounts drawn forward in time, for simulated sources and forecasts
    results       labelled draws of the counts, and of each source against them
    density       the log density, its PyMC graph, and a first account that it allows
    structure     the account as a flow network, and the counts that each source's rows sum

`sampler`, `checks` and `simulation` do not import each other.
"""

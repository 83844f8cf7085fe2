"""Drawing from a bound model's posterior.

``sampling`` is the entry point. It takes the ``settings``, has ``pymc_model`` build the graph, and
gives that to one of three samplers, which evaluate it through one of the ``backends``:

- ``nutpie_chains`` runs NUTS on the ``density``, if every variable is continuous.
- ``laplace`` approximates that density, and gives NUTS its coordinates.
- ``gibbs_chain`` alternates ``gibbs_nuts``, whose paths are in ``hamiltonian``, with the entries'
  own steps. ``gibbs_setup`` first runs a ``pilot``, and finds the terms' ``marginal`` precision.
  From those ``gibbs_laplace`` makes an account's approximation. ``gibbs_runner`` spreads either
  kind of chain over processes and keeps a ``checkpoint``, unless the ``cost`` is too high.

``derived`` then adds what follows from the draws, such as the ``scores``, and ``pointwise`` stands
in for a log-likelihood that is too large to keep. ``adoption`` takes the place of a sampler for
draws that a user made. ``cluster`` sends any of this work to Dask.
"""

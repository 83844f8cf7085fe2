"""What is read from a model's draws.

``sample`` holds them with their model, and summarises the rates and effects as ``frames``.
``reported_rates`` goes through the terms' rates a chunk of cells at a time.
``own_rates`` draws the rates that a dispersion gives the ``own_cells``, with ``gamma_factors``.
``diagnosis`` gathers the verdict from ``convergence``, ``identification``, ``agreement`` and each
entry's own findings. ``replicates`` and ``forecast`` are the results of the methods of those names.
``children`` says how birth rates add up over the child's sex.
``schema`` presents the draws to ArviZ, and ``predictive`` adds the groups that are simulated.
"""

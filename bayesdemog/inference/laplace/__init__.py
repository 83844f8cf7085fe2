"""The Laplace approximation for a latent Gaussian field, at a cost that follows its structure.

Given the learnt scales, the terms' coefficients have the curvature H = AᵀW·A + Q, where A takes
them to the log rates, W is the data's information about those, and Q is the prior precision (Rue,
Martino and Chopin, 2009). In the order of their use:

1. ``latent`` sorts the parameters. ``parts`` has the field's Kronecker products, and
   ``field_priors`` its prior variances. ``tails`` has normal priors that stand in for others.
2. ``information`` gives each data entry's A and W, by ``colouring``. An account's are ``stated``.
3. ``elimination`` plans the factorisation, ``arrow`` makes it, and ``gaussian`` joins it to the
   parameters that have no structure.
4. ``search`` finds the mode, with the marginals of the ``hyperparameters``.
5. ``coordinates`` is the result, a map from standard normals, with a ``skew_correction``. The same
   code runs in NumPy for draws, and in PyTensor for NUTS, through ``products``.
6. ``approximation`` draws from it, and checks it by ``importance`` sampling or by ``drift``.

A Gibbs sampler uses the coordinates through a ``chart``, and ``lanczos`` to integrate out counts.
"""

"""The likelihood of panel data, in which people's states are recorded only at intervals.

Read ``arrays`` for the data, ``forward_backward`` for the formula, and ``recursion`` for the
algorithm, whose steps end in ``records``. The other modules give the same numbers faster.

The notation is that of ``ctmc.uniformization``. Λ is a generator's largest exit rate, and
R = I + Q/Λ. The *adjoint* ``x_bar`` is the gradient in x of the weighted log-likelihood, with Λ
held constant, and ``bar`` holds those of the parameters.
"""

"""Point estimates: the optimiser, maximum likelihood, and the ``Estimate`` that reports one."""

"""What the compiled kernels share.

``jit`` compiles and caches one, and ``arrays`` has the types of its arguments. ``op`` makes it a
PyTensor Op, which compiled code reaches by ``calling``. ``graphs`` turns a model's graphs into
functions for a step method, and ``widening`` keeps them in double precision. ``variables`` makes
PyMC's random variables from our own densities and simulators.
"""

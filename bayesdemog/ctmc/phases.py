"""Weibull and gamma stays as phases that are passed through in turn (Titman and Sharples 2010).

In a Coxian distribution a stay begins in the first phase. From phase p a person *advances* to the
next at the rate aₚ, or *leaves* the state at the rate bₚ. Free rates are poorly identified, so here
they follow from the one shape. With x = log(shape) / log(``WIDEST``), which lies between −1 and 1,

    log aₚ = a polynomial in x,        log bₚ = x × a polynomial in x,

and both are then scaled so that the mean stay is one. At a shape of one every bₚ is one, and the
stay is exactly exponential. ``benchmarks/phases.py`` fits the polynomials to the distribution
functions. They are smooth in the shape, which matching moments is not where it changes its formula.
"""

import math

import numpy as np

from bayesdemog._kernels.jit import jit

PHASES = 5
# Each family's largest shape, whose reciprocal is its least. No five phases vary less than these.
WIDEST = {"weibull": 2.3, "gamma": 4.0}
ADVANCE, LEAVE, EQUILIBRIUM = range(3)
# Over (family, advance or leave, phase, power of x).
COEFFICIENTS = np.array(
    [
        [
            [
                [2.057, -1.232, 0.502, 0.52],
                [2.16, -0.773, -0.246, 0.599],
                [0.941, -0.315, 0.778, 0.449],
                [-0.386, 1.646, 0.339, 0.295],
                [0.0, 0.0, 0.0, 0.0],
            ],
            [
                [-3.647, -0.666, -1.017, -0.56],
                [0.628, -2.374, 1.469, -0.79],
                [-0.654, 1.255, -0.985, -1.094],
                [0.206, -0.099, -1.224, -0.876],
                [1.641, 0.511, -0.106, -0.176],
            ],
        ],
        [
            [
                [2.202, -1.18, 1.411, 0.451],
                [2.411, 0.231, -0.013, -0.586],
                [0.846, -1.175, 1.678, 1.47],
                [-0.873, 0.902, -0.42, 2.115],
                [0.0, 0.0, 0.0, 0.0],
            ],
            [
                [-4.808, -2.146, -3.688, -1.797],
                [2.302, -5.649, 2.692, -6.78],
                [-0.746, 2.414, -1.027, -1.687],
                [0.809, 1.786, -1.196, -1.197],
                [1.168, 0.938, -0.232, 0.148],
            ],
        ],
    ]
)


@jit(error_model="numpy")
def coxian(coefficients: np.ndarray, x: float) -> np.ndarray:
    """Over (``ADVANCE``, ``LEAVE`` or ``EQUILIBRIUM``, phase), for one family's coefficients.

    The last row has the mean time in each phase. That is also the share who are in it, among people
    who are found in the state at a time that has nothing to do with their stay.
    """
    rates, reached, mean = np.empty((3, PHASES)), 1.0, 0.0
    for p in range(PHASES):
        advance = leave = 0.0
        for power in range(coefficients.shape[2] - 1, -1, -1):
            advance = advance * x + coefficients[ADVANCE, p, power]
            leave = leave * x + coefficients[LEAVE, p, power]
        rates[ADVANCE, p] = math.exp(advance) if p + 1 < PHASES else 0.0
        rates[LEAVE, p] = math.exp(leave * x)
        time = reached / (rates[ADVANCE, p] + rates[LEAVE, p])
        rates[EQUILIBRIUM, p], reached, mean = time, time * rates[ADVANCE, p], mean + time
    for p in range(PHASES):
        rates[ADVANCE, p] *= mean
        rates[LEAVE, p] *= mean
        rates[EQUILIBRIUM, p] /= mean
    return rates

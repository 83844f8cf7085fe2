"""The expected time to exit from one living state, whose rate changes from piece to piece."""

import numpy as np

# Every state leaks at this rate, so that a stay which never ends is a huge number, and zero times
# it is still zero.
LEAK = 1e-100


def life_expectancies(rates: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """e(x) for one living state, over (draw, piece), with no other column of the table.

    With m the rate and q = 1 − exp(−m·n), it is q/m + (1 − q)·e(x + n). Each piece is finished
    while its draws are in the processor's cache.
    """
    years = np.zeros((len(widths) + 1, len(rates)))
    for k in range(len(widths) - 1, -1, -1):
        rate = np.maximum(rates[:, k, 0] if rates.shape[2] == 1 else rates[:, k].sum(axis=1), LEAK)
        power = rate * -widths[k]
        years[k] = np.exp(power) * years[k + 1] - np.expm1(power) / rate
    return years[:-1].T

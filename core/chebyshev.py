"""Between the powers of a cosine and its harmonics."""

import numpy as np
from numpy.polynomial import chebyshev

from .arrays import Real


def harmonics_to_powers(orders: int, amplitude: float) -> Real:
    """The matrix that turns the harmonic gains C1, C2, ... for A cos(wt) into the gains G1, G2, ... of x, x^2, ...

    cos(m wt) = Tm(x / A), so A Cm cos(m wt) adds A^(1 - n) Cm times the coefficient of x^n in Tm to Gn.
    """
    matrix = np.zeros((orders, orders))
    for m in range(1, orders + 1):
        matrix[:m, m - 1] = chebyshev.cheb2poly(np.eye(m + 1)[m])[1:]
    scaled: Real = matrix / amplitude ** np.arange(orders)[:, None]
    return scaled

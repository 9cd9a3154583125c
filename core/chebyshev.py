"""Converting between the harmonics of a cosine and the powers of a polynomial, by Chebyshev's identity.

The n-th harmonic is not the term in x^n: x^3, for one, also feeds the fundamental. A sweep measures harmonics and
a Hammerstein model is written in powers, so both the simulator and the analysis need the conversion.
"""

import numpy as np
from numpy.polynomial import chebyshev

from .arrays import Real


def harmonics_to_powers(orders: int, amplitude: float) -> Real:
    """Return the matrix that turns harmonic gains C1, C2, ... into the gains G1, G2, ... of x, x^2, ...

    For the input x = A cos(wt), where A is `amplitude`, harmonic m of the output is A Cm cos(m wt). Since
    cos(m wt) = Tm(x / A), with Tm the Chebyshev polynomial, that harmonic adds A^(1 - n) Cm times the coefficient of
    x^n in Tm to Gn. The matrix has `orders` rows and columns, and the constant term is left out.
    """
    matrix = np.zeros((orders, orders))
    for m in range(1, orders + 1):
        matrix[:m, m - 1] = chebyshev.cheb2poly(np.eye(m + 1)[m])[1:]
    return np.asarray(matrix / amplitude ** np.arange(orders)[:, None])

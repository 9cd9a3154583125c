"""Correlation with a maximum-length sequence, by the fast Hadamard transform.

Every bit of the sequence is a sum, modulo 2, of bits of the generator's state at any other time. So with the samples
ordered by that state, and the lags by that sum, the matrix of the correlation is Hadamard's.
"""

import numpy as np

from ..core.arrays import Real

_FACTOR_BITS = 6  # a matrix product of this size is faster than as many butterflies


class Correlator:
    """The circular correlation with one period of an MLS, scaled so that it undoes the MLS, apart from DC."""

    def __init__(self, sequence: Real) -> None:
        length, bits = len(sequence), (sequence < 0).astype(np.int32)
        self._order, self._scale = length.bit_length(), 1 / (float(np.abs(sequence).mean()) * (length + 1))
        if bits.sum() < length / 2:  # an inverted one: the generator's ones outnumber its zeros
            bits, self._scale = 1 - bits, -self._scale
        twice = np.tile(bits, 2)
        self._states = np.zeros(length, dtype=np.int32)
        for place in range(self._order):
            self._states |= twice[place : place + length] << place
        times = np.empty(length + 1, dtype=np.int32)
        times[self._states] = np.arange(length)
        self._lags = np.zeros(length, dtype=np.int32)
        for place in range(self._order):
            self._lags |= twice[times[1 << place] + length : times[1 << place] : -1] << place

    def __call__(self, period: Real) -> Real:
        from scipy import linalg

        values = np.zeros((len(period), 1 << self._order))
        values[:, self._states] = period
        for done in range(0, self._order, _FACTOR_BITS):
            size = 1 << min(_FACTOR_BITS, self._order - done)
            values = linalg.hadamard(size, dtype=np.float64) @ values.reshape(len(period), -1, size).transpose(0, 2, 1)
        response: Real = values.reshape(len(period), -1)[:, self._lags] * self._scale
        return response

"""One exact response divided by another."""

import numpy as np
from scipy import fft

from ..core import InputError, Signal
from ..core.arrays import excerpt
from ..core.fourier import fast_length


def quotient(response: Signal, reference: Signal) -> Signal:
    """The response that the reference's would have to pass through, wherever that carries anything.

    The transform's bins lie half a step off the usual ones, since a card passes nothing at DC.
    """
    size = fast_length(2 * (response.length + reference.length))
    turn = np.exp(-1j * np.pi * np.arange(size) / size)
    top, bottom = (fft.fft(excerpt(signal.samples, 0, size) * turn) for signal in (response, reference))
    power = np.abs(bottom) ** 2
    if not power.any():
        raise InputError("nothing reaches the reference channel")
    floor = power.max() * (1e-20 + 1e-9 * np.sin(np.pi * np.arange(size) / size) ** 8)
    lags = (fft.ifft(top * bottom.conj() / (power + floor)) / turn).real
    early = size // 2 - response.length // 2  # the transform repeats with its sign inverted
    start_s = response.start_s - reference.start_s - early / response.rate
    return Signal(np.hstack([-lags[:, -early:], lags[:, :-early]]), response.rate, start_s)

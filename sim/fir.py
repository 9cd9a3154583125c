"""Kernels that are designed in frequency."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import fft

from ..core.arrays import Complex, Real
from ..core.fourier import fast_length
from ..core.interpolation import REACH, passband_gains
from ..core.limits import check_size
from .kernel import Kernel

_STOPBAND_DB = 100.0


def analogue_kernel(response: Callable[[Real], Real | Complex], ring: int) -> Kernel:
    """A system that rings for `ring` samples, from its response in cycles per sample. It holds to 0.49 of the rate."""
    check_size("its response", ring)
    size = fast_length(ring + 2 * REACH + 2)
    taps = fft.irfft(response(fft.rfftfreq(size)) * passband_gains(size), size)
    return Kernel(np.roll(taps, REACH + 1), -REACH - 1).trimmed()


@lru_cache(maxsize=16)
def lowpass(passband: float, stopband: float) -> Kernel:
    """A Kaiser-windowed sinc with no delay, whose edges are in cycles per sample. Its ripple is -100 dB."""
    from scipy import signal

    length, beta = signal.kaiserord(_STOPBAND_DB, 2 * (stopband - passband))
    taps = signal.firwin(length | 1, passband + stopband, window=("kaiser", beta))
    return Kernel(np.asarray(taps, dtype=np.float64), -(length // 2))

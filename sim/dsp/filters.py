"""Recursive filters as kernels.

Kernels that are designed in frequency.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import fft

from ...core import InputError
from ...core.arrays import Complex, Real
from ...core.fourier import fast_length
from ...core.interpolation import REACH, passband_gains
from ...core.limits import check_size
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


_LONGEST_S = 120.0
_DECAY_NEPERS = 30  # 260 dB, which leaves room for repeated poles


def stable_radius(denominators: list[Real], key: str) -> float:
    """The largest radius of a pole. An unstable filter is refused, in the name of `key`."""
    radius = max((float(np.abs(np.roots(a)).max(initial=0)) for a in denominators), default=0)
    if radius >= 1 - 1e-12:
        raise InputError(f"{key} gives an unstable filter: a pole has the radius {radius:.6g}, and must lie below 1")
    return radius


def ring_length(denominators: list[Real], rate: int, key: str) -> int:
    """How many samples a filter takes to die away."""
    radius = stable_radius(denominators, key)
    length = _DECAY_NEPERS / -math.log(max(radius, 1e-3)) + 8 * sum(len(a) for a in denominators)
    if length > _LONGEST_S * rate:
        raise InputError(
            f"{key} gives a filter that rings for {length / rate:.3g} s, and the limit is {_LONGEST_S:g} s"
        )
    return math.ceil(length)


def sections_kernel(sections: Real, rate: int, key: str) -> Kernel:
    """The impulse response of second-order sections, each as b0 b1 b2 a0 a1 a2."""
    from scipy import signal

    impulse = signal.unit_impulse(ring_length(list(sections[:, 3:]), rate, key))
    return Kernel(np.asarray(signal.sosfilt(sections / sections[:, 3:4], impulse), dtype=np.float64)).trimmed()


def ratio_kernel(b: Real, a: Real, rate: int, key: str) -> Kernel:
    """The impulse response of the filter b(z) / a(z)."""
    from scipy import signal

    if len(a) == 1:
        return Kernel(b / a[0])
    impulse = signal.unit_impulse(ring_length([a], rate, key) + len(b))
    return Kernel(np.asarray(signal.lfilter(b, a, impulse), dtype=np.float64)).trimmed()


def butterworth(kind: str, order: int, frequency_hz: float | tuple[float, ...], rate: int, key: str) -> Kernel:
    """A Butterworth filter by the bilinear transform, 3 dB down at each frequency."""
    from scipy import signal

    sections = signal.butter(order, frequency_hz, kind, fs=rate, output="sos")  # type: ignore[call-overload]
    return sections_kernel(sections, rate, key)

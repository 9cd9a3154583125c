"""Filter designs for the simulated stages, each returned as a `Kernel`.

A recursive filter becomes its impulse response, followed until it has died away, so that every linear stage is
simulated by convolution. An analogue system is sampled in frequency instead, which avoids the bilinear transform's
warping. Where a function takes `key`, that is the user's setting to name in an error message.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy  # which loads scipy.signal, a slow import, only on first use

from ...core import InputError
from ...core.arrays import Complex, Real
from ...core.fourier import fast_length
from ...core.interpolation import SINC_HALF_LENGTH, passband_gains
from ...core.limits import check_size
from .kernel import Kernel

STOPBAND_DB = 100.0  # the attenuation of a good converter's filter
MAX_POLE_RADIUS = 1 - 1e-12  # nearer to the unit circle, rounding cannot tell a pole from one on it
DECAY_NEPERS = 30  # 260 dB: the 180 dB that a kernel keeps, and a margin for repeated poles, which decay more slowly
MAX_RINGING_S = 120.0  # bounds the memory that one filter takes


def analogue_kernel(response: Callable[[Real], Real | Complex], ringing_samples: int) -> Kernel:
    """Return the band-limited impulse response of an analogue system, valid up to 0.49 of the sample rate.

    `response` gives the complex gain at frequencies in cycles per sample. The system must die away within
    `ringing_samples`, or its tail wraps round. Band-limiting makes the kernel begin before time zero.
    """
    check_size("its response", ringing_samples)
    size = fast_length(ringing_samples + 2 * SINC_HALF_LENGTH + 2)
    taps = scipy.fft.irfft(response(scipy.fft.rfftfreq(size)) * passband_gains(size), size)
    return Kernel(np.roll(taps, SINC_HALF_LENGTH + 1), -SINC_HALF_LENGTH - 1).trimmed()


@lru_cache(maxsize=16)
def lowpass(passband: float, stopband: float) -> Kernel:
    """Return a zero-phase, Kaiser-windowed sinc with a ripple of -100 dB. The edges are in cycles per sample."""
    length, beta = scipy.signal.kaiserord(STOPBAND_DB, 2 * (stopband - passband))
    taps = scipy.signal.firwin(length | 1, passband + stopband, window=("kaiser", beta))
    return Kernel(np.asarray(taps, dtype=np.float64), -(length // 2))


def butterworth(kind: str, order: int, frequency_hz: float | tuple[float, ...], rate: int, key: str) -> Kernel:
    """Return a Butterworth filter by the bilinear transform, 3 dB down at each frequency. `kind` is SciPy's btype."""
    sections = scipy.signal.butter(order, frequency_hz, kind, fs=rate, output="sos")  # type: ignore[call-overload]
    return sos_kernel(sections, rate, key)


def sos_kernel(sections: Real, rate: int, key: str) -> Kernel:
    """Return the impulse response of a cascade of second-order sections, each a row b0 b1 b2 a0 a1 a2."""
    impulse = scipy.signal.unit_impulse(_ringing_samples(list(sections[:, 3:]), rate, key))
    return Kernel(np.asarray(scipy.signal.sosfilt(sections / sections[:, 3:4], impulse), dtype=np.float64)).trimmed()


def transfer_function_kernel(b: Real, a: Real, rate: int, key: str) -> Kernel:
    """Return the impulse response of b(z) / a(z), whose coefficients are in rising powers of 1 / z."""
    if len(a) == 1:
        return Kernel(b / a[0])
    impulse = scipy.signal.unit_impulse(_ringing_samples([a], rate, key) + len(b))
    return Kernel(np.asarray(scipy.signal.lfilter(b, a, impulse), dtype=np.float64)).trimmed()


def stable_pole_radius(denominators: list[Real], key: str) -> float:
    """Return the largest radius among the poles of these denominators, and raise InputError if it is not below 1."""
    radius = max((float(np.abs(np.roots(a)).max(initial=0)) for a in denominators), default=0)
    if radius >= MAX_POLE_RADIUS:
        raise InputError(f"{key} gives an unstable filter: a pole has the radius {radius:.6g}, and must lie below 1")
    return radius


def _ringing_samples(denominators: list[Real], rate: int, key: str) -> int:
    """Return how long a recursive filter takes to die away.

    A pole of radius r decays by -ln(r) nepers a sample. A few samples for each coefficient are added, since poles
    near the origin decay at once but still delay the response.
    """
    radius = stable_pole_radius(denominators, key)
    length = DECAY_NEPERS / -math.log(max(radius, 1e-3)) + 8 * sum(len(a) for a in denominators)
    if length > MAX_RINGING_S * rate:
        raise InputError(
            f"{key} gives a filter that rings for {length / rate:.3g} s, and the limit is {MAX_RINGING_S:g} s"
        )
    return math.ceil(length)

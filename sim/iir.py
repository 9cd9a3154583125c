"""Recursive filters as kernels."""

import math

import numpy as np

from ..core.arrays import Real
from ..core.errors import InputError
from .kernel import Kernel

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

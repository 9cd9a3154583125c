"""What a measurement's gate and corrections should make of the true response.

A gated or corrected measurement is scored against a truth that is treated alike. If the code under test did that, its
faults would cancel. So the same rules are coded here separately.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from ..core import Signal
from ..core.arrays import Complex, Real, ramp
from ..core.fourier import fast_length

TransferFunction = Callable[[Real], Complex]  # from frequencies in Hz to gains of the shape (channels, frequencies)

_ARRIVAL_RATIO = 0.1  # an arrival comes within 20 dB of the largest sample
_ARRIVAL_PERIODS = 3  # of the highest frequency, for which a band-limited pulse may ring before its top
_FADE_OUT = 0.2  # the last part of a gate, in which it closes


def gated_response(response: Signal, gate_s: float, before_s: float | None, top_hz: float) -> Signal:
    """Window each channel from `before_s` ahead of its first arrival, by default `gate_s`, to `gate_s` after it.

    The window opens over the first half of `before_s` and closes over the last fifth of `gate_s`, in raised cosines.
    `top_hz` is the highest frequency that was measured.
    """
    before_s = gate_s if before_s is None else before_s
    rows = []
    for samples in response.samples:
        magnitude = np.abs(samples)
        crossing = int(np.argmax(magnitude >= _ARRIVAL_RATIO * magnitude.max()))
        rise = magnitude[crossing : crossing + math.ceil(_ARRIVAL_PERIODS * response.rate / top_hz) + 1]
        times_s = (np.arange(len(samples)) - crossing - rise.argmax()) / response.rate
        opening = ramp((times_s + before_s) / (before_s / 2)) if before_s else times_s >= 0
        rows.append(samples * opening * ramp((gate_s - times_s) / (_FADE_OUT * gate_s)))
    return Signal(np.array(rows), response.rate, response.start_s)


def response_without(transfer: TransferFunction, response: Signal) -> Signal:
    """Return an impulse response without a filter that follows the device, such as a microphone, at its own length."""
    size = fast_length(2 * response.length)
    spectra = fft.rfft(response.samples, size) / transfer(fft.rfftfreq(size, 1 / response.rate))
    return Signal(fft.irfft(spectra, size)[:, : response.length], response.rate, response.start_s)


def harmonics_without(transfer: TransferFunction, harmonics: Complex, frequencies_hz: Real) -> Complex:
    """Return harmonics (channels, orders, frequencies) without such a filter, which order n meets at n f."""
    gains = [transfer(order * frequencies_hz) for order in range(1, harmonics.shape[1] + 1)]
    return np.asarray(harmonics / np.stack(gains, axis=1))

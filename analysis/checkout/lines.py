"""Tones in a steady recording, and the noise beside them."""

import numpy as np

from ...core.arrays import Complex, Real
from ...core.fourier import Spectrum
from .bench import Bench
from .pulse import BETA, LOBE

_BESIDE = np.outer([-1, 1], LOBE + 1 + np.arange(8)).ravel()  # in bins


def lines(bench: Bench, samples: Real, frequencies_hz: Real) -> tuple[Complex, Real]:
    """The amplitudes of tones that were played at these frequencies, and the noise power in each: (inputs, tones)."""
    window = np.kaiser(samples.shape[-1], BETA)
    window *= 2 / window.sum()
    spectrum, frequencies = Spectrum(samples * window, 0), frequencies_hz / bench.rate / bench.clock
    beside = np.abs(spectrum(frequencies[:, None] + _BESIDE / len(window))) ** 2
    white = bench.noise[:, None] * np.sum(window**2)
    floor = np.maximum(np.median(beside, axis=-1) / np.log(2), white)
    values = spectrum(frequencies)
    return values, np.maximum(floor, 1e-16 * np.max(np.abs(values)) ** 2)  # -160 dB: rounding is no tone

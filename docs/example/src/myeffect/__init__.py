"""A small effect: a presence peak, and then soft saturation. It does not import sweeprig."""

import numpy as np
from scipy import signal

FREQUENCY_HZ = 3000
Q = 0.8
GAIN_DB = 4
CUBIC = -0.3  # the saturation is x + CUBIC x^3
OVERSAMPLING = 2  # enough for a cubic: what then aliases lies above the band that is kept


def process(samples, rate):
    """Process an array of (channels, length)."""
    return saturate(presence(samples, rate))


def presence(samples, rate):
    """The peaking biquad of the Audio EQ Cookbook."""
    w = 2 * np.pi * FREQUENCY_HZ / rate
    alpha = np.sin(w) / (2 * Q)
    gain = 10 ** (GAIN_DB / 40)
    b = [1 + alpha * gain, -2 * np.cos(w), 1 - alpha * gain]
    a = [1 + alpha / gain, -2 * np.cos(w), 1 - alpha / gain]
    return signal.lfilter(b, a, samples)


def saturate(samples):
    """The cubic, at a higher sample rate, so that its third harmonic does not fold back."""
    if OVERSAMPLING == 1:
        return samples + CUBIC * samples**3
    lowpass = signal.firwin(96 * OVERSAMPLING + 1, 0.92 / OVERSAMPLING, window=("kaiser", 11))
    fast = signal.resample_poly(samples, OVERSAMPLING, 1, axis=-1, window=lowpass)
    return signal.resample_poly(fast + CUBIC * fast**3, 1, OVERSAMPLING, axis=-1, window=lowpass)

"""Closed-form signals, and plain ways to read what a rig made of them."""

import numpy as np
from scipy import signal as scipy_signal
from scipy import special

from sweeprig import sim
from sweeprig.core import Signal

RATE = 48000
EDGES = 1000 * 2.0 ** np.arange(-4.5, 5)


def device(*stages, rate=RATE, spl=None, **options):
    return sim.VirtualDevice(sim.Rig(stages, full_scale_spl_db=spl), rate=rate, **options)


def play(samples, *stages, rate=RATE, **options):
    """The recording's samples: one row, or several."""
    out = device(*stages, rate=rate, **options).play_record(Signal(samples, rate)).recording.samples
    return out[0] if len(out) == 1 else out


def times(seconds, rate=RATE):
    return np.arange(round(seconds * rate)) / rate


def gate(t, seconds, fade=0.1):
    """A smooth window from 0 to `seconds`, whose spectrum dies as a Gaussian."""
    return (special.erf(10 * (t / fade - 0.5)) + special.erf(10 * ((seconds - t) / fade - 0.5))) / 2


def tone(t, hz, level=1.0, seconds=1.0):
    return level * np.sin(2 * np.pi * hz * t) * gate(t, seconds)


def lines(samples, start=0.5, seconds=0.25, rate=RATE):
    """A function from Hz to the complex amplitude A exp(j phase) of A sin(wt + phase), in a steady stretch."""
    first, count = round(start * rate), round(seconds * rate)
    spectrum = np.fft.rfft(samples[..., first : first + count]) * 2j / count
    return lambda hz: (
        spectrum[..., np.rint(np.multiply(hz, seconds)).astype(int)] * np.exp(-2j * np.pi * np.multiply(hz, start))
    )


def spectrum_at(response, hz):
    """The slow, obvious Fourier sum: (channels, frequencies)."""
    return response.samples @ np.exp(-2j * np.pi * np.outer(response.times_s, hz))


def db(ratio):
    return 20 * np.log10(np.maximum(np.abs(ratio), 1e-30))


def error_db(got, expected):
    return db(np.linalg.norm(np.subtract(got, expected)) / np.linalg.norm(expected))


def band_power(samples, edges=EDGES):
    hz, power = scipy_signal.periodogram(samples, RATE, "boxcar", detrend=False, scaling="spectrum")
    return np.histogram(hz, edges, weights=power)[0]

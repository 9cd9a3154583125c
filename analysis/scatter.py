"""Noise and distortion, from how the periods of multisines differ.

Noise differs from period to period. Distortion repeats with the period, and differs between realisations.
"""

import numpy as np
from scipy import fft

from ..core import Capture
from .bands import third_octave_power, thirds_within
from .estimate import Estimate
from .periodic import Cycles
from .tables import Curves, level_db

_CLEAR = 4.0  # standard errors by which distortion must exceed the noise's share of the scatter


def separate(capture: Capture, cycles: Cycles, estimate: Estimate) -> Curves | None:
    """The power in each third octave of one period, as it was recorded. None if nothing was repeated whole."""
    recording, period, rate = capture.recording, cycles.period, capture.recording.rate
    count, repeats = len(cycles.realisations), cycles.repeats
    start = round((estimate.response.start_s + capture.played.start_s - recording.start_s) * rate)
    stop = start + count * (repeats + 1) * period
    if estimate.band_hz is None or count * repeats < 2 or start + period < 0 or stop > recording.length:
        return None
    centres_hz = thirds_within((max(estimate.band_hz[0], 8 * rate / period), estimate.band_hz[1]))
    if not len(centres_hz):
        return None
    played = fft.rfft(cycles.realisations)
    turns = np.exp(-1j * np.angle(played))  # every realisation has the same magnitudes
    means, noise = [], np.zeros((recording.channels, played.shape[-1]))
    for index, turn in enumerate(turns):
        first = start + (index * (repeats + 1) + 1) * period
        spectra = fft.rfft(recording.samples[:, first : first + repeats * period].reshape(-1, repeats, period))
        means.append(spectra.mean(axis=1) * turn)
        noise += spectra.var(axis=1) * repeats / max(repeats - 1, 1) / count
    between = np.var(means, axis=0) * count / max(count - 1, 1)
    signal, within, between = (
        third_octave_power(power / period, period, rate, centres_hz)
        for power in (np.abs(np.mean(means, axis=0)) ** 2, noise, between)
    )
    columns = {"signal_db": level_db(signal)}
    if count > 1:
        columns["distortion_noise_db"] = level_db(between + within * (1 - 1 / repeats))
    if repeats > 1:
        columns["noise_db"] = level_db(within)
    if count > 1 and repeats > 1:
        bins = centres_hz * 0.23 * period / rate
        error = np.sqrt((1 / (count - 1) + 1 / (count * (repeats - 1))) / bins)
        distortion = between - within / repeats
        unclear = (between < within / repeats * np.exp(_CLEAR * error)) | (distortion < 1e-13 * signal.max())
        columns["distortion_db"] = level_db(distortion, unclear)
    return Curves(centres_hz, columns)

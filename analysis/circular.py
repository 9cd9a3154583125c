"""Circular deconvolution of a sweep, as an analyser with one fixed transform does it."""

from dataclasses import replace

import numpy as np
from scipy import fft

from ..core import Capture, Signal
from ..core.arrays import excerpt
from .estimate import Estimate
from .transient import Burst, dc_offset


def circularly(linear: Estimate, capture: Capture, burst: Burst) -> Estimate:
    """One period of the sweep with its gap, from just before the onset. What lay before that has wrapped to the end."""
    if linear.onset_s is None:
        return linear
    recording, period = capture.recording, burst.period
    zero_s, rate = recording.start_s - capture.played.start_s, recording.rate
    start = round((linear.onset_s - zero_s) * rate) - min(round(burst.octave / 4), period // 16)
    samples = recording.samples - dc_offset(recording.samples) * burst.remove_dc
    # The answer to the last sweep's end belongs at the start, where a repeated sweep would have put it.
    periods = excerpt(samples, start, start + (burst.repeats + 1) * period).reshape(len(samples), -1, period)
    size = period * (
        1 + period % 2
    )  # the inverse filters take even sizes, and every other bin of twice the period serves
    inverse = burst.inverse(size)[:: size // period]
    response = fft.irfft(fft.rfft(np.sum(periods, axis=1) / burst.repeats) * inverse, period)
    start_s = zero_s + start / rate
    note = "The deconvolution was circular, so any distortion lies in the response's tail, and no harmonics were read."
    tail_s = start_s + period / 2 / rate, start_s + period * 15 / 16 / rate
    return replace(linear, response=Signal(response, rate, start_s), tail_s=tail_s, notes=(*linear.notes, note))

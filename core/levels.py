"""How loud a signal is."""

from dataclasses import dataclass

import numpy as np

from .arrays import power_db
from .interpolation import REACH, blocks, upsample, vertex
from .signal import Signal

_OVERSAMPLING = 8


@dataclass(frozen=True)
class Levels:
    """Levels in dB re 1.0. The RMS leaves out digital silence, such as the gap after a sweep."""

    peak_db: float
    true_peak_db: float
    rms_db: float


def levels(signal: Signal) -> Levels:
    """The sample peak, the peak of the continuous signal, and the RMS."""
    samples = signal.samples
    peak = true_peak = float(np.abs(samples).max())
    for channel in samples:
        for _, block in blocks(channel, REACH):
            fine = np.abs(upsample(block, _OVERSAMPLING))
            margin = REACH * _OVERSAMPLING
            top = margin + int(fine[margin:-margin].argmax())
            true_peak = max(true_peak, vertex(*fine[top - 1 : top + 2])[1])
    power = float(np.sum(samples**2)) / max(int(np.count_nonzero(samples)), 1)
    return Levels(power_db(peak**2), power_db(true_peak**2), power_db(power))

"""`deconvolve` uses a short transform, which must never move a response in time."""

import numpy as np
import pytest

from helpers import RATE, delayed, error_db
from sweeprig.analysis import ExponentialSweep, deconvolve
from sweeprig.core import Signal

SWEEP = ExponentialSweep(rate=RATE, f1_hz=50, duration_s=1, gap_s=0).stimulus()
X = SWEEP.samples[0]


@pytest.mark.parametrize(
    ("late", "length"),
    [(0, RATE), (100, RATE), (30000, RATE), (30000, 80000), (300_000, 400_001), (-300, RATE), (-20000, 30000)],
)
def test_the_peak_lies_at_the_delay_however_the_recording_was_cut(late, length):
    heard = np.pad(X, (max(late, 0), length))[max(-late, 0) :][:length]
    response = deconvolve(Signal(heard, RATE), SWEEP)
    assert round(response.times_s[np.abs(response.samples[0]).argmax()] * RATE) == late


def test_one_stimulus_after_another_and_many_channels():
    gains = np.linspace(0.1, 1, 200)
    for stimulus in (SWEEP, Signal(np.pad(-0.5 * X, (70, 9000)), RATE), Signal(X, RATE, start_s=0.5)):
        recording = Signal(np.outer(gains, np.pad(stimulus.samples[0], (25, 9000))), RATE, stimulus.start_s)
        response = deconvolve(recording, stimulus)
        for channel in (0, 199):
            # The band's edges ring round the whole transform.
            assert error_db(response, delayed(25, gains[channel]), (200, 16000), channel) < -80

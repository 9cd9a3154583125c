"""The stretch of a long recording that is analysed, against where the stimulus was put."""

import numpy as np
import pytest
from scipy import signal as scipy_signal

from helpers import codes
from sweeprig import analysis
from sweeprig.analysis.deconvolution.long_recording import shorten
from sweeprig.core import Capture, Signal

RATE = 4000
METHOD = analysis.ExponentialSweep(rate=RATE, duration_s=2, level_db=-6)
SWEEP = METHOD.stimulus().samples[0]


def recording(*sounds, noise=1e-4, seconds=200):
    """Hiss, with each sound added from its time on."""
    samples = noise * np.random.default_rng(0).standard_normal(seconds * RATE)
    for time_s, sound in sounds:
        part = samples[round(time_s * RATE) :][: len(sound)]
        part += sound[: len(part)]
    return samples


def stretch(samples, played=SWEEP):
    capture, _ = shorten(Capture(Signal(samples, RATE), Signal(played, RATE)))
    return capture.recording.start_s, capture.recording.start_s + capture.recording.duration_s, codes(capture)


def slams():
    burst = np.random.default_rng(1).standard_normal(RATE // 10) * 0.3
    return [(time_s, burst) for time_s in (7, 60, 121, 190)]


BASS = scipy_signal.sosfilt(scipy_signal.butter(8, 60, fs=RATE, output="sos"), SWEEP)


@pytest.mark.parametrize(
    ("sounds", "noise", "time_s", "found"),
    [
        ([(0, SWEEP)], 0, 0, []),
        ([(198.5, SWEEP)], 1e-4, 198.5, []),
        ([(90, 0.01 * SWEEP), *slams()], 1e-4, 90, []),
        ([(90, 0.01 * SWEEP)], 0.01, 90, []),  # 9 dB under the noise
        ([(90, 0.03 * BASS)], 0.01, 90, []),
        ([(30, SWEEP), (170, 0.06 * SWEEP)], 1e-4, 30, ["multiple_responses"]),
        ([(30, SWEEP), (170, 0.01 * SWEEP)], 1e-4, 30, []),  # past the 30 dB within which a response counts
        ([(30, 0.1 * SWEEP), (170, SWEEP)], 1e-4, 170, ["multiple_responses"]),  # a quiet trial comes first
        ([(30, SWEEP[: RATE * 18 // 10]), (170, SWEEP)], 1e-4, 170, ["multiple_responses"]),  # so does a false start
        ([(20 + 3 * n, SWEEP) for n in range(50)], 1e-4, 20, ["multiple_responses"]),
    ],
)
def test_the_stretch_holds_the_pass_that_counts(sounds, noise, time_s, found):
    start_s, stop_s, findings = stretch(recording(*sounds, noise=noise))
    assert start_s <= max(time_s - 2, 0) < min(time_s + 5, 200) <= stop_s < start_s + 12
    assert findings == found


def test_a_long_decay_is_kept():
    times_s = np.arange(12 * RATE) / RATE
    cathedral = 1e-3 * np.random.default_rng(2).standard_normal(len(times_s)) * 10 ** (-3 * times_s / 10)
    _, stop_s, _ = stretch(recording((90, scipy_signal.fftconvolve(SWEEP, cathedral)), noise=1e-7))
    assert 90 + 2 + 12 < stop_s < 130


def test_a_channel_with_its_response_elsewhere_keeps_it():
    start_s, stop_s, findings = stretch([recording((50, SWEEP)), recording((80, 0.1 * SWEEP)), recording()])
    assert (start_s < 50, 83 < stop_s < 95, findings) == (True, True, [])


def test_a_looped_noise_is_kept_whole():
    period = 0.1 * np.random.default_rng(3).standard_normal(2 * RATE)
    start_s, stop_s, findings = stretch(recording((50, np.tile(period, 20))), period)
    assert (40 < start_s < 50, 90 < stop_s < 100, findings) == (True, True, [])


def test_times_stay_those_of_the_whole_recording():
    """Undoing a drift of 200 ppm from the recording's start would move the response by 30 ms."""
    method = METHOD.model_copy(update={"repeats": 2})
    played = method.stimulus()
    drifted = scipy_signal.resample(np.pad(played.samples[0], (0, 40_000 - played.length)), 40_008)
    estimate = analysis.examine(Capture(Signal(recording((150, drifted)), RATE), played), method)
    assert estimate.drift_ppm == pytest.approx(200, abs=1)
    assert estimate.delay_s == pytest.approx(150, abs=0.002)  # the drift over the margin before the stimulus
    assert any("200 s" in note for note in estimate.notes)


def test_a_recording_without_the_stimulus_says_so():
    estimate = analysis.examine(Capture(Signal(recording(), RATE), METHOD.stimulus()), METHOD)
    assert (codes(estimate), "nowhere" in estimate.notes[0]) == (["no_signal"], True)

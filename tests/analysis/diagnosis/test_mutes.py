"""Outputs that are mute for a while, and devices and recorders that only look so."""

import numpy as np
import pytest
from scipy import signal

from helpers import codes, recorded, reverberation
from sweeprig.analysis.diagnosis import examine
from sweeprig.core import Signal
from sweeprig.core.arrays import ramp

from .rigs import error_db, repair_codes, short_method, worst_valid_error

RATE = 16000
ROOM = 0.3 * reverberation(0.2, RATE)


def capture_of(method, response=ROOM, mute_s=(0, 0), fade_s=1e-9, noise=1e-4):
    """Return a capture through a response, of an output that fades out at one time and back in at another."""
    stimulus = method.stimulus()
    times_s = np.arange(stimulus.length) / RATE
    gain = 1 - ramp((times_s - mute_s[0]) / fade_s + 1) + ramp((times_s - mute_s[1]) / fade_s) if mute_s[1] else 1
    output = signal.fftconvolve(stimulus.samples[0] * gain, response)
    return recorded(stimulus, output + noise * np.random.default_rng(0).standard_normal(len(output)))


@pytest.mark.parametrize(
    ("mute_s", "fade_s", "words"),
    [((0, 0.8), 1e-9, "the first"), ((0, 0.8), 0.02, "the first"), ((1.5, 9), 1e-9, "stops"), ((1, 1.3), 1e-9, "from")],
)
def test_one_sweep_loses_only_the_band_that_was_mute(mute_s, fade_s, words):
    method = short_method(rate=RATE, duration_s=2)
    estimate = examine(capture_of(method, mute_s=mute_s, fade_s=fade_s), method)
    assert codes(estimate) == ["dropout"]
    assert words in estimate.findings[0].message
    ((low_hz, high_hz),) = estimate.spoiled_hz
    first_hz, last_hz = 30 * (7680 / 30) ** (np.minimum(mute_s, 2) / 2)
    assert low_hz > first_hz / 2  # the ripple and the decay reach under an octave
    assert high_hz < last_hz * 2
    assert worst_valid_error(estimate, Signal(ROOM, RATE)) < 0.15  # the least harm of 0.06, at a peak of the room


@pytest.mark.parametrize(
    ("kind", "repeats", "mute_s"),
    [
        ("ess", 2, (0, 0.7)),
        ("ess", 3, (1.5, 2.2)),
        ("mls", 3, (0.7, 1)),
        ("noise", 1, (0, 0.6)),
        ("noise", 1, (1.4, 9)),
    ],
)
def test_what_was_mute_is_filled_in(kind, repeats, mute_s):
    method = short_method(kind, rate=RATE, repeats=repeats)
    estimate = examine(capture_of(method, mute_s=mute_s, fade_s=0.05), method)
    assert "dropout" in repair_codes(estimate)
    assert estimate.spoiled_hz == ()
    truth = Signal(ROOM, RATE)
    # Up to half of the sound is lost, which raises the noise by 3 dB, and unevenly.
    assert error_db(estimate, truth) < error_db(method.estimate(capture_of(method)), truth) + 6


def test_a_whole_repeat_that_was_mute_leaves_the_delay_in_doubt():
    method = short_method(rate=RATE, repeats=3)
    estimate = examine(capture_of(method, np.pad(ROOM, (0, 2 * RATE)), mute_s=(0, 1.2)), method)
    assert any("too long by whole repeats" in finding.message for finding in estimate.findings)
    whole = method.estimate(capture_of(method)).response.samples
    assert np.sum(estimate.response.samples**2) == pytest.approx(np.sum(whole**2), rel=0.01)  # the noise is 50 dB down


def filtered(*design):
    return signal.sosfilt(signal.butter(*design, fs=RATE, output="sos"), np.pad(ROOM, (0, 4000)))


@pytest.mark.parametrize(
    "response",
    [
        filtered(8, 1500, "highpass"),
        np.pad(3 * filtered(4, 90), (4000, 0)) + np.pad(filtered(4, 90, "highpass"), (0, 4000)),
        filtered(8, [900, 1300], "bandstop"),
        np.convolve(ROOM, signal.firwin(1025, 3400, window=("kaiser", 10), fs=RATE)),
    ],
    ids=["tweeter", "late subwoofer", "notch", "codec"],
)
def test_a_band_that_the_device_lacks_is_not_mute(response):
    method = short_method(rate=RATE, duration_s=2)
    assert "dropout" not in codes(examine(capture_of(method, response), method))


def gated(samples):
    """Set all to zero where the mean magnitude over 5 ms lies 26 dB below the peak."""
    return samples * (np.convolve(np.abs(samples), np.ones(80) / 80, "same") > 0.01 * np.abs(samples).max())


def with_dead_zone(samples):
    """Return a faint recording in 16 bits, whose recorder rounds up to three steps of its rumble to zero."""
    rumble = signal.lfilter([1], [1, -0.97], np.random.default_rng(1).standard_normal(len(samples)))
    steps = np.round(8 * samples / np.abs(samples).max() + 2 * rumble)
    return steps * (np.abs(steps) > 3) / 2**15


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("ess", lambda samples: np.round(samples / np.abs(samples).max() * 12) / 2**15),
        ("noise", lambda samples: np.round(samples / samples.std() * 1.2) / 2**15),
        ("ess", lambda samples: np.pad(samples, 3000)),
        ("ess", lambda samples: np.sign(samples) * (np.abs(samples) - 0.002).clip(0)),
        ("ess", gated),
        ("ess", with_dead_zone),
    ],
    ids=["coarse sweep", "coarse noise", "padding", "crossover distortion", "gate", "dead zone"],
)
def test_zeros_that_are_no_dropout(kind, change):
    method = short_method(kind, rate=RATE)
    capture = capture_of(method, noise=1e-5)
    estimate = examine(recorded(capture.played, change(capture.recording.samples[0])), method)
    assert not {"dropout", "clipping"} & set(codes(estimate))


def test_another_sound_is_not_repaired_into_the_response_of_a_dead_loudspeaker():
    rng = np.random.default_rng(1)
    played = Signal(0.1 * rng.standard_normal(16000), 8000)
    for start in (8000, 12000, 16000):
        samples = 1e-4 * rng.standard_normal(32000)
        samples[start : start + 4800] *= 100
        assert codes(examine(recorded(played, samples))) == ["no_signal"]


@pytest.mark.parametrize(("periods", "is_dropout"), [([2], True), ([0, 1, 2, 3], False)])
def test_a_few_zeros_at_one_place_in_every_period_are_the_devices_own(periods, is_dropout):
    method = short_method("mls", rate=RATE, repeats=3)
    played = method.stimulus()
    samples = played.samples[0] + 1e-5 * np.random.default_rng(0).standard_normal(played.length)
    for period in periods:
        samples[period * 8191 + 4000 :][:8] = 0
    assert ("dropout" in codes(examine(recorded(played, samples), method))) == is_dropout

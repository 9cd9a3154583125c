"""What every Device promises, on a virtual rig, on real PortAudio and on a function. All are four delayed loopbacks."""

import numpy as np
import pytest

from jack_rig import PERIOD, RATE, WIRE_GAINS
from sweeprig.core import Device, InputError, Signal
from sweeprig.hw import Function, Soundcard
from sweeprig.sim import Delay, Gain, Rig, VirtualDevice

FLOAT32 = 1e-8  # half a step of a float32 below 0.125 is 3.7e-9
LENGTH = 3000


@pytest.fixture(params=["sim", "hw", "py"])
def opened(request):
    if request.param == "py":

        def wires(samples):
            return np.pad(samples, ((0, 0), (PERIOD, 0))) * np.c_[list(WIRE_GAINS[: len(samples)])]

        return lambda **options: Function(wires, **{"rate": RATE, "tail_s": 0.1, **options})
    if request.param == "hw":
        request.getfixturevalue("jack")
        return lambda **options: Soundcard("loop-wire", **{"rate": RATE, "tail_s": 0.1, **options})
    gains = [
        Gain(name=f"gain {number}", gain_db=20 * np.log10(abs(gain)), invert=gain < 0, channels=[number])
        for number, gain in enumerate(WIRE_GAINS, 1)
    ]

    def virtual(**options):
        width = max(options.get("outputs") or [1])  # a rig has as many channels as it is fed
        rig = Rig([Delay(delay_samples=PERIOD), *gains[:width]])
        return VirtualDevice(rig, **{"rate": RATE, "tail_s": 0.1, **options})

    return virtual


def noise(channels=1, start_s=0.0, seed=0):
    return Signal(np.random.default_rng(seed).uniform(-0.1, 0.1, (channels, LENGTH)), RATE, start_s)


def assert_holds(recording, samples):
    expected = np.pad(np.atleast_2d(samples), ((0, 0), (PERIOD, recording.length - PERIOD - LENGTH)))
    assert recording.samples.shape == expected.shape
    assert np.abs(recording.samples - expected).max() < FLOAT32


def test_the_recording_starts_with_the_signal_and_holds_nothing_else(opened):
    signal = noise(start_s=-1.5)
    with opened() as device:
        assert isinstance(device, Device)
        capture = device.play_record(signal)
    assert capture.played is signal
    assert capture.reference is None
    assert (device.rate, capture.recording.rate, capture.recording.start_s) == (RATE, RATE, -1.5)
    assert_holds(capture.recording, signal.samples)


def test_the_tail_is_recorded(opened):
    short, long = (opened(tail_s=tail_s).play_record(noise()).recording.length for tail_s in (0.05, 0.3))
    assert short >= LENGTH + 0.05 * RATE
    assert long - short == 0.25 * RATE


def test_one_capture_leaves_nothing_in_the_next(opened):
    with opened() as device:
        first = device.play_record(noise())
        second = device.play_record(noise(seed=1))
    assert_holds(first.recording, noise().samples)
    assert_holds(second.recording, noise(seed=1).samples)


def test_channels_feed_the_outputs_in_order(opened):
    assert_holds(opened(inputs=[2, 1]).play_record(noise(2)).recording, noise(2).samples[::-1])


def test_one_channel_feeds_all_outputs_and_the_others_are_silent(opened):
    capture = opened(outputs=[2, 4], inputs=[1, 2, 3, 4]).play_record(noise())
    assert_holds(capture.recording, np.outer([0, 1, 0, WIRE_GAINS[3]], noise().samples))


def test_the_maps_keep_their_order(opened):
    first, second = noise(2).samples
    capture = opened(outputs=[4, 3], inputs=[3, 4]).play_record(noise(2))
    assert_holds(capture.recording, [WIRE_GAINS[2] * second, WIRE_GAINS[3] * first])


@pytest.mark.parametrize("reference", [1, 2])
def test_the_reference_is_kept_apart(opened, reference):
    capture = opened(reference=reference).play_record(noise(2, start_s=2))
    assert_holds(capture.reference, noise(2).samples[reference - 1])
    assert_holds(capture.recording, noise(2).samples[2 - reference])
    assert capture.reference.start_s == 2


@pytest.mark.parametrize(
    ("options", "signal", "message"),
    [
        ({}, Signal(np.zeros(10), 44100), "44100 Hz and the device at 48000"),
        ({"outputs": [1, 2, 3]}, noise(2), "2 channels, and outputs names 3"),
        ({"inputs": [5]}, noise(), "5"),
        ({"reference": 7}, noise(), "7"),
        ({"outputs": [0]}, noise(), "outputs #1 is 0"),
        ({"inputs": []}, noise(), "inputs"),
        ({"tail_s": -1}, noise(), "tail_s is -1"),
        ({"rate": 0}, noise(), "rate is 0"),
    ],
)
def test_bad_input(opened, options, signal, message):
    with pytest.raises(InputError, match=message):
        opened(**options).play_record(signal)

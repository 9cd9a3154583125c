"""On a linear rig nothing is reported as distortion."""

import numpy as np
import pytest
from scipy import signal as scipy_signal

from helpers import recorded, reverberation
from sweeprig.analysis import ExponentialSweep, SilenceSweep, SteppedSine, SynchronizedSweep, estimate_response
from sweeprig.core import Capture, Signal
from sweeprig.sim import Hum, Noise, Quantiser, Rig, VirtualDevice

RATE = 16000
METHODS = {
    "ess": ExponentialSweep(rate=RATE),
    "ess with no fades": ExponentialSweep(rate=RATE, f2_hz=2000, fade_in_s=0, fade_out_s=0),
    "sss": SynchronizedSweep(rate=RATE, f1_hz=20, f2_hz=3000, duration_s=1, repeats=2),
    "stepped": SteppedSine(rate=RATE, f1_hz=30, steps_per_octave=1, duration_s=1, spacing_hz=170),
    "silence-sweep": SilenceSweep(rate=RATE, duration_s=2, carrier_periods=3),
    "external": None,
}
NOISES = {
    "none": [],
    "white": [Noise(level_db=-60)],
    "pink": [Noise(level_db=-50, spectrum="pink")],
    "hum": [Hum(level_db=-50), Noise(level_db=-100)],
    "16 bits": [Quantiser(bits=16)],
}
PATHS = (
    scipy_signal.lfilter(*scipy_signal.butter(4, 60, "highpass", fs=RATE), np.pad([1.0], (77, RATE // 2))),
    reverberation(0.6, RATE),
)


def external_sweep():
    sweep = scipy_signal.chirp(np.arange(2 * RATE) / RATE, 20, 2, 7000, "logarithmic")
    return Signal(np.pad(np.rint(sweep * scipy_signal.windows.tukey(2 * RATE, 0.05) * 2**13) / 2**15, RATE), RATE)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("name", METHODS)
def test_noise_and_rooms_are_not_distortion(name, noise):
    method = METHODS[name]
    stimulus = method.stimulus() if method else external_sweep()
    for seed, taps in enumerate(PATHS * 2 if NOISES[noise] else PATHS):
        linear = Signal(scipy_signal.fftconvolve(stimulus.samples[0], taps), RATE)
        recording = VirtualDevice(Rig(NOISES[noise]), rate=RATE, seed=seed).play_record(linear).recording
        estimate = (method.estimate if method else estimate_response)(Capture(recording, stimulus))
        table = estimate.harmonics
        assert table.values[0, 1:].count() == table.thd.count() == 0
        assert min(table.values[0, 0].count(), table.floor[0, 1].count()) > 0  # it did look
        if name == "stepped":
            assert estimate.curves.columns["imd2_db"].count() == estimate.curves.columns["imd3_db"].count() == 0


@pytest.mark.parametrize("part", [slice(RATE // 2 + 3, None), slice(RATE * 3 // 2 + 1)], ids=["late", "early"])
def test_the_click_at_the_cut_of_a_recording_is_not_distortion(part):
    method = METHODS["ess"]
    stimulus = method.stimulus()
    table = method.estimate(recorded(stimulus, np.convolve(stimulus.samples[0], [0.5, 0.5])[part])).harmonics
    assert table.values[0, 1:].count() == 0 < table.floor[0, 1].count()

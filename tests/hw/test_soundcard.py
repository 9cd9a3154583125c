"""Every method through real PortAudio, against the closed forms of what the JACK clients do."""

import numpy as np
import pytest

from helpers import db, spectrum_at
from jack_rig import CUBIC, RATE, loop_response
from sweeprig.analysis.methods import METHODS
from sweeprig.hw import Soundcard

TONES_HZ = [40, 160, 1000, 4000, 16000]
SHORT = {
    "linear": {"duration_s": 1, "f1_hz": 1},
    "noise": {"duration_s": 5},
    "sss": {"duration_s": 2},
    "stepped": {"frequencies_hz": TONES_HZ, "settle_s": 0.1, "step_s": 0.05},
    "silence-sweep": {"carrier_periods": 3, "order": 13},
}


def measure(card, kind, **values):
    method = METHODS[kind](**{"rate": RATE, "duration_s": 0.7, "gap_s": 0.2, **values})
    return method.estimate(Soundcard(card, rate=RATE, tail_s=0).play_record(method.stimulus()))


@pytest.mark.parametrize("kind", METHODS)
def test_every_method_recovers_the_filter(jack, kind):
    estimate = measure("loop-filter", kind, **SHORT.get(kind, {}))
    frequencies_hz = TONES_HZ if kind == "stepped" else np.geomspace(40, 16000, 100)
    ratio = spectrum_at(estimate.response, frequencies_hz) / loop_response(frequencies_hz)
    assert np.abs(db(ratio)).max() < 0.05  # the requirement
    assert np.abs(np.angle(ratio)).max() < 0.006  # the same error, in phase


@pytest.mark.parametrize("kind", ["ess", "sss", "stepped"])
def test_sines_recover_the_harmonics_of_a_cubic(jack, kind):
    values = {"frequencies_hz": [100, 333, 1000, 5000], "step_s": 0.05} if kind == "stepped" else {"duration_s": 3}
    harmonics = measure("loop-cubic", kind, f1_hz=10, f2_hz=7500, level_db=-8, **values).harmonics
    a = 10 ** (-8 / 20)
    # sin^2 = (1 - cos 2x) / 2, and sin^3 = (3 sin x - sin 3x) / 4
    gains = (CUBIC[0] + 3 / 4 * CUBIC[2] * a**2, CUBIC[1] * a / 2, CUBIC[2] * a**2 / 4)
    inside = (harmonics.frequencies_hz >= 40) & (harmonics.frequencies_hz <= 6000)
    assert inside.sum() >= 4
    for order, gain in enumerate(gains, 1):
        measured = harmonics.values[0, order - 1, inside]
        exact = gain * loop_response(order * harmonics.frequencies_hz[inside])
        assert not np.ma.is_masked(measured)
        assert np.abs(db(measured / exact)).max() < 0.1  # the requirement

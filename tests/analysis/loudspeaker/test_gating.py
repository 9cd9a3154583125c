import numpy as np
import pytest
from scipy import signal as scipy_signal

from helpers import RATE, TIMES, db, play, pulses, spectrum_at
from sweeprig import analysis, sim
from sweeprig.core import InputError, Signal

WOOFER = scipy_signal.butter(2, 60, "highpass", fs=RATE, output="sos")
SPEAKER = np.vstack([WOOFER, scipy_signal.butter(2, 15000, fs=RATE, output="sos")])


def test_the_papers_reflection_free_time_and_its_lowest_frequency():
    time_s = analysis.reflection_free_s(2.44, 0.5)
    assert (round(time_s * 1e3, 2), round(analysis.gate(pulses({900: 1}), time_s).lowest_hz)) == (5.80, 172)


def test_a_gate_keeps_each_channels_direct_sound_on_its_time_axis():
    rows = [pulses({900: 0.5, 1200: 0.4}).samples[0], 0 * TIMES, pulses({2000: -1, 2300: 0.9}).samples[0]]
    gated, f = analysis.gate(Signal(rows, RATE, -0.01), 0.005), np.array([200, 1000, 9000])
    assert gated.onsets_s == (pytest.approx(420 / RATE), None, pytest.approx(1520 / RATE))
    for channel, gain, late in ((0, 0.5, 420), (2, -1, 1520)):
        assert spectrum_at(gated.response, f, channel) == pytest.approx(gain * np.exp(-2j * np.pi * f * late / RATE))


@pytest.mark.parametrize(("height_m", "distance_m"), [(2.44, 0.5), (2.44, 1), (3.5, 2)])
def test_the_first_reflection_is_found_where_geometry_puts_it(height_m, distance_m):
    places = {"sources_m": [4, 4, height_m / 2], "microphones_m": [4 + distance_m, 4, height_m / 2]}
    room, method = sim.Room(size_m=[10, 9, height_m], absorption=0.4, **places), analysis.ExponentialSweep(rate=RATE)
    speaker = sim.Filter(type="highpass", frequency_hz=60), sim.Filter(name="top", type="lowpass", frequency_hz=15000)
    estimate = method.estimate(play(method, *speaker, room, sim.Noise(level_db=-70)))
    gated = analysis.gate(estimate.response, band_hz=estimate.band_hz)
    expected_s = (np.hypot(height_m, distance_m) - distance_m) / 343
    assert expected_s - 3e-4 < gated.gate_s < expected_s  # before the reflection's own rise
    f = np.geomspace(2 * gated.lowest_hz, 16000, 30)
    anechoic = scipy_signal.sosfreqz(SPEAKER, f, fs=RATE)[1] / distance_m
    assert np.abs(db(spectrum_at(gated.response, f) / anechoic)).max() < 0.5  # the woofer still rings at the gate's end


def test_the_first_of_several_close_reflections_ends_the_gate():
    response = pulses({900: 1, 938: 0.3, 972: 0.3, 1000: 0.3, 1300: 0.3}, SPEAKER)
    assert analysis.gate(response).gate_s == pytest.approx(38 / RATE - 1e-4, abs=1e-4)  # before its own rise


def test_a_ringing_driver_is_no_reflection():
    ringing = 0.02 * np.sin(2 * np.pi * 5000 * TIMES) * np.exp(-TIMES / 0.002)
    direct = pulses({900: 1}, SPEAKER).samples[0] + np.roll(ringing, 900)
    with pytest.raises(InputError, match="no reflection stands out"):
        analysis.gate(Signal(direct, RATE))
    assert analysis.gate(Signal(direct + 0.1 * np.roll(direct, 480), RATE)).gate_s == pytest.approx(0.0099, abs=1e-4)


def test_a_splice_restores_the_bass_that_the_gate_lost():
    gated = analysis.gate(pulses({900: 0.5, 1200: 0.3, 1500: -0.2}, SPEAKER), 0.006)
    spliced = analysis.splice(gated, pulses({5000: 40}, WOOFER, start_s=3.0))
    f = np.geomspace(20, 16000, 40)
    exact = 0.5 * scipy_signal.sosfreqz(SPEAKER, f, fs=RATE)[1] * np.exp(-2j * np.pi * f * 900 / RATE)
    assert np.abs(spectrum_at(gated.response, f) / exact - 1).max() > 1
    # The gated response is itself 3 % off where the two are matched.
    assert np.abs(spectrum_at(spliced, f) / exact - 1).max() < 0.05

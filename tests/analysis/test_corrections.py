"""The corrections for a soundcard's skew and polarity, and for a microphone's response."""

import numpy as np
import pytest

from helpers import RATE, delayed, error_db, play, spectrum_at
from sweeprig import sim
from sweeprig.analysis import Estimate, Mls, Multisine, SynchronizedSweep, correct
from sweeprig.core import Curve, InputError, Signal

SWEEP = SynchronizedSweep(rate=RATE, level_db=-6, duration_s=3)
CUBIC = sim.Polynomial(coefficients=[1, 0.1, 0.1])
TILT = Curve(np.array([1.0, 1e5]), np.array([-18.0, 12.0]))  # 6 dB a decade, through 0 dB at 1 kHz


def test_a_microphone_curve_corrects_order_n_at_n_times_the_frequency():
    raw = SWEEP.estimate(play(SWEEP, CUBIC))
    corrected = correct(raw, microphone=TILT)
    f = np.geomspace(50, 16000, 9)
    change = spectrum_at(corrected.response, f) / spectrum_at(raw.response, f)
    assert np.abs(change * (f / 1000) ** 0.3 - 1).max() < 1e-3  # the filter is cut to the response's length
    f = raw.harmonics.frequencies_hz
    for n in (1, 2, 3):
        change = corrected.harmonics.values[0, n - 1] / raw.harmonics.values[0, n - 1]
        assert change.count() > 100
        assert np.abs(change * (n * f / 1000) ** 0.3 - 1).max() < 1e-9


def test_a_microphone_curve_corrects_the_noise_too():
    method = Multisine(rate=RATE, duration_s=0.5, repeats=3)
    raw = method.estimate(play(method, sim.Noise(level_db=-60)))
    change = correct(raw, microphone=TILT).curves.columns["noise_db"] - raw.curves.columns["noise_db"]
    assert change[0].tolist() == pytest.approx(-6 * np.log10(raw.curves.frequencies_hz / 1000))


def test_skew_and_polarity_are_undone_in_each_channel():
    method = Mls(rate=RATE, order=14)
    stages = sim.Route(matrix=[[1], [1]]), sim.Delay(delay_samples=9), sim.Adc(skew_samples=0.5, invert=True)
    estimate = correct(method.estimate(play(method, *stages)), skew_samples=[0, 0.5], invert=True)
    for channel in (0, 1):
        assert error_db(estimate.response, delayed(9), (40, 16000), channel) < -100
    assert estimate.delay_s * RATE == pytest.approx(9, abs=0.01)


def test_a_list_of_the_wrong_length_is_refused():
    with pytest.raises(InputError, match="microphone has 2 entries"):
        correct(SWEEP.estimate(play(SWEEP)), microphone=[TILT, TILT])


def test_a_band_from_0_hz_gets_the_note_on_what_the_curve_covers():
    estimate = Estimate(Signal(np.eye(1, 4096, 2048), RATE), band_hz=(0.0, 20000.0))
    assert any("covers 1 to 100000 Hz" in note for note in correct(estimate, microphone=TILT).notes)

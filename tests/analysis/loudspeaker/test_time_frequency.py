import numpy as np
import pytest

from helpers import RATE, TIMES, db, pulses
from sweeprig import analysis
from sweeprig.core import Signal


def test_the_energy_time_curve_is_the_envelope():
    curve = analysis.energy_time_curve(pulses({1000: -0.5, 3000: 0.1}))
    assert curve.samples[0, [1000, 3000]] == pytest.approx([0.5, 0.1], rel=2e-3)  # each one's skirt under the other
    burst = np.exp(-(((TIMES - 0.1) / 0.005) ** 2))
    level = analysis.energy_time_curve(Signal(burst * np.sin(2 * np.pi * 3000 * TIMES), RATE)).samples[0]
    assert level / level.max() == pytest.approx(burst, abs=1e-6)


def test_a_resonance_falls_in_the_spectral_decay_at_its_own_rate():
    tau_s = 0.003
    decay = analysis.spectral_decay(Signal(np.cos(2 * np.pi * 2000 * TIMES) * np.exp(-TIMES / tau_s), RATE), 0, 0.05)
    ridge = decay.levels_db[0, :20, np.abs(decay.frequencies_hz - 2000).argmin()]
    assert ridge[0] == pytest.approx(db(tau_s * RATE / 2), abs=0.1)  # the mirror image adds a little
    assert np.polyfit(decay.times_s[1:20], ridge[1:], 1)[0] == pytest.approx(-db(np.e) / tau_s, rel=0.01)
    assert np.array_equal(decay.levels_db.mask[0], np.outer(0.05 - decay.times_s, decay.frequencies_hz) < 0.9999)


def test_a_spectrogram_shows_each_tone_at_its_time_and_level():
    samples = np.where(TIMES < 0.25, 0.5 * np.sin(2 * np.pi * 500 * TIMES), 0.01 * np.sin(2 * np.pi * 8000 * TIMES))
    view = analysis.spectrogram(Signal(samples, RATE, start_s=1), 0.02)
    for time_s, hz, peak in ((1.1, 500, 0.5), (1.4, 8000, 0.01)):
        row = view.levels_db[0, np.abs(view.times_s - time_s).argmin()]
        assert view.frequencies_hz[row.argmax()] == pytest.approx(hz, rel=0.03)  # one step
        assert row.max() == pytest.approx(db(peak), abs=0.1)  # between bins of a transform four times as long

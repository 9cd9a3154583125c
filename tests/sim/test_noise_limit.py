import numpy as np
import pytest
from scipy import special

from sweeprig import sim
from sweeprig.core import Signal
from sweeprig.sim.noise_limit import least_error_spectrum

RATE = 8000
BAND_HZ = (200, 3600)
TAU = 400  # samples, in which the response's power falls by a factor of e
ENVELOPE = np.exp(-np.arange(RATE) / TAU) / TAU  # of the power
RESPONSE = np.random.default_rng(0).standard_normal(RATE) * ENVELOPE**0.5
PULSE = Signal([1.0], RATE)  # its energy is 1 at every frequency, so the recording is the response in the rig's noise


def limit_db(*stages, stimulus=PULSE):
    noise_power = sim.VirtualDevice(sim.Rig(stages), rate=RATE).truth().noise_power
    _, error, power = least_error_spectrum(Signal(RESPONSE, RATE), stimulus, noise_power, BAND_HZ)
    return 10 * np.log10(error.sum() / power.sum())


@pytest.mark.parametrize("level_db", [-40, -60, -90])
def test_reverberation_in_white_noise_has_its_closed_form(level_db):
    # A frame's energy has Rayleigh's scatter u. The mean of v tau ln(1 + u s / v) over it is v tau e^x E1(x).
    variance = 10 ** (level_db / 10)
    x = variance / ENVELOPE[0]
    expected_db = 10 * np.log10(variance * TAU * np.exp(x) * special.exp1(x) / np.sum(RESPONSE**2))
    assert limit_db(sim.Noise(level_db=level_db)) == pytest.approx(expected_db, abs=0.3)  # one room's own scatter


def test_no_window_beats_it_and_the_best_comes_close():
    variance = 1e-6
    measured = RESPONSE + variance**0.5 * np.random.default_rng(1).standard_normal(RATE)
    windows = [ENVELOPE / (ENVELOPE + variance), *(np.arange(RATE) < stop for stop in range(400, RATE, 400))]
    errors_db = [10 * np.log10(np.sum((window * measured - RESPONSE) ** 2) / np.sum(RESPONSE**2)) for window in windows]
    assert 0 < min(errors_db) - limit_db(sim.Noise(level_db=-60)) < 0.6  # Euler's constant against ln(s / v): 0.3 dB


def test_the_stimulus_counts_by_its_energy_and_hum_hardly_counts():
    hiss = sim.Noise(level_db=-60)
    assert limit_db(sim.Noise(level_db=-40), stimulus=Signal([10.0], RATE)) == pytest.approx(limit_db(hiss))
    assert limit_db(hiss, sim.Hum(level_db=-20)) == pytest.approx(limit_db(hiss), abs=0.1)  # a few bins of 3400

"""Vanderkooy and Mann's chain, and the corrections for a soundcard and a microphone."""

import numpy as np
import pytest

from helpers import RATE, db, delayed, error_db, play, spectrum_at
from sweeprig import sim
from sweeprig.analysis import Calibration, Mls, Multisine, SynchronizedSweep, correct
from sweeprig.core import Curve, InputError

PAPER = {"amplifier_gain": 30, "microphone_v_per_pa": 0.012, "preamp_gain": 100}
SWEEP = SynchronizedSweep(rate=RATE, level_db=-6, duration_s=3)
CUBIC = sim.Polynomial(coefficients=[1, 0.1, 0.1])
TILT = Curve(np.array([1.0, 1e5]), np.array([-18.0, 12.0]))  # 6 dB a decade, through 0 dB at 1 kHz


def test_the_papers_worked_values():
    factor = Calibration(**PAPER).sensitivity_factor(referenced=True)
    assert (round(factor, 1), round(db(factor), 2)) == (1388.9, 62.85)


@pytest.mark.parametrize(("dac", "adc"), [(1.05, 1.49), (-1.22, -1.44), (1.59, -1.16)])
def test_a_loudspeaker_of_known_sensitivity_reads_right_through_any_card(dac, adc):
    pa_per_v, rms_db = 0.2, -23
    volts_ratio = 30 * pa_per_v * 0.012 * 100  # equation 8
    calibration = Calibration(dac_volts=dac, **PAPER).with_loopback(dac / adc)
    assert calibration.adc_volts == pytest.approx(adc)
    for referenced, gain in ((True, volts_ratio), (False, volts_ratio * dac / adc)):
        assert gain * calibration.sensitivity_factor(referenced=referenced, volts=2.83) == pytest.approx(
            2.83 * pa_per_v / 20e-6
        )
        pressure = 10 ** (rms_db / 20) * abs(dac) * 30 * pa_per_v
        assert gain * calibration.level_factor(rms_db, referenced=referenced) == pytest.approx(pressure / 20e-6)


@pytest.mark.parametrize("spl_db", [94, 114])
@pytest.mark.parametrize("known", [{}, {"adc_volts": -1.44, "preamp_gain": 10}])
def test_a_calibrators_own_tone_reads_its_level(spl_db, known):
    calibration = Calibration(**known).with_calibrator(0.05, spl_db)
    assert db(calibration.level_factor(db(0.05), referenced=False)) == pytest.approx(spl_db)
    if known:  # 94 dB is 1.0024 Pa
        assert calibration.microphone_v_per_pa == pytest.approx(
            0.05 * 1.44 / 10 / 10 ** ((spl_db - 94) / 20), rel=0.003
        )


def test_a_calibration_file_comes_back_whole(tmp_path):
    calibration = Calibration(dac_volts=-1.22, adc_volts=1 / 3, **PAPER)
    calibration.save(tmp_path / "c.toml")
    assert Calibration.load(tmp_path / "c.toml") == calibration


def test_what_a_calibration_lacks_is_named():
    with pytest.raises(InputError, match="lacks dac_volts"):
        Calibration(full_scale_spl_db=120).sensitivity_factor(referenced=False)
    with pytest.raises(InputError, match="adc_volts: 0 is no usable factor"):
        Calibration(adc_volts=0)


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

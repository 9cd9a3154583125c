"""Absolute calibration, against Vanderkooy and Mann's measuring chain."""

import pytest

from helpers import db
from sweeprig.analysis import Calibration
from sweeprig.core import InputError

PAPER = {"amplifier_gain": 30, "microphone_v_per_pa": 0.012, "preamp_gain": 100}


def test_the_papers_worked_values():
    factor = Calibration(**PAPER).sensitivity_factor(referenced=True)
    assert (round(factor, 1), round(db(factor), 2)) == (1388.9, 62.85)


@pytest.mark.parametrize(("dac", "adc"), [(1.05, 1.49), (-1.22, -1.44), (1.59, -1.16)])
def test_a_loudspeaker_of_known_sensitivity_reads_right_through_any_card(dac, adc):
    pa_per_v = 0.2
    rms_db = -23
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

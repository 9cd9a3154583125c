"""Corrections, calibration, gating and splicing, from the command line."""

from pathlib import Path

import numpy as np
import pytest
import soundfile

from helpers import ECHO, RATE, db, read_frd, within, write_rig

QUIET = "--rate 48000 --no-report --json"
DAC = 'kind = "dac", passband = 0.45, highpass_hz = 5, latency_s = 0.03, latency_spread_s = 0.02'
ADC = 'kind = "adc", loopback = true, passband = 0.45, gain_db = -3, skew_samples = 0.5'


def test_a_stored_loopback_or_the_skew_cancels_the_card(sweeprig):
    write_rig("loop.toml", DAC, ADC)
    write_rig("r.toml", DAC, 'kind = "gain", gain_db = -6', 'kind = "delay", delay_s = 0.001', ADC)
    sweeprig(f"measure ess --device sim:loop.toml --seed 1 --out loop {QUIET}")
    for out, correction in (("a", "--loopback loop"), ("b", "--skew-samples 0.5")):
        result = sweeprig(f"measure ess --device sim:r.toml {correction} --out {out} {QUIET}").json
        hz, level_db, degrees = read_frd(f"{out}/response.frd")
        assert np.abs(level_db[within(hz)] + 6).max() < 0.01
        assert np.abs(degrees + 360 * hz * (0.001 - result["delay_s"]))[within(hz)].max() < 0.1
        assert (result["referenced"], result["scores"]["values"]["phase_error_deg"] < 0.1) == (True, True)
    again = sweeprig(
        "analyze a/capture.wav --stimulus a/stimulus.wav --reference 2 --loopback loop --out c --no-report"
    )
    assert (again.status, Path("c/response.frd").read_text()) == (0, Path("a/response.frd").read_text())


def test_a_microphone_curve_is_subtracted(sweeprig):
    Path("mic, left.txt").write_text("10 -4\n1000 0\n100000 4")
    result = sweeprig(f"measure ess --device sim:wire --invert --out m {QUIET} --mic-cal", "mic, left.txt").json
    hz, level_db, degrees = read_frd("m/response.frd")[:, 200:-7000]
    assert level_db == pytest.approx(-2 * np.log10(hz / 1000), abs=0.01)
    assert np.abs(degrees) == pytest.approx(180, abs=0.1)
    assert result["scores"]["values"]["magnitude_error_db"] < 0.01  # the truth is corrected alike


@pytest.mark.parametrize("stated_in", ["the calibration", "the curve"])
def test_calibrated_curves_follow_vanderkooys_equations(sweeprig, stated_in):
    sensitivity = "microphone_v_per_pa = 0.012" * (stated_in == "the calibration")
    Path("c.toml").write_text(
        f"format = 1\ndac_volts = -1.2\nadc_volts = 2.4\namplifier_gain = 30\npreamp_gain = 100\n{sensitivity}"
    )
    Path("mic.txt").write_text(f"*1000Hz\t{db(0.012)}\n20\t1.5\n20000\t1.5")
    sweeprig(
        f"measure ess --level -10 --device sim:wire --calibration c.toml --mic-cal mic.txt --volts 2.83 --out m {QUIET}"
    )
    for name, level in (("sensitivity", 62.85 + db(2 * 2.83)), ("level", -13.01 + db(2.4 / 20e-6 / 0.012 / 100))):
        hz, level_db, degrees = read_frd(f"m/{name}.frd")
        assert level_db[within(hz)] == pytest.approx(level, abs=0.01)  # the digits given
        assert np.abs(degrees[within(hz)]) == pytest.approx(180, abs=0.1)


@pytest.mark.parametrize("gate", ["0.004", "auto"])
def test_a_gate_removes_an_echo_and_a_near_field_response_fills_in_below(sweeprig, gate):
    write_rig("r.toml", ECHO)
    soundfile.write("near.wav", np.eye(1, 4000, 100)[0], RATE, "FLOAT")
    result = sweeprig(f"measure mls --device sim:r.toml --gate {gate} --near-field near.wav --out m {QUIET}").json
    assert 0.004 <= result["gate"]["gate_s"] < 0.005
    for name, lowest_hz in (("gated", result["gate"]["lowest_hz"]), ("spliced", 10)):
        hz, level_db, _ = read_frd(f"m/{name}.frd")
        assert (hz[0], level_db) == (pytest.approx(lowest_hz), pytest.approx(db(0.5), abs=0.01))
    assert np.ptp(read_frd("m/response.frd")[1]) == pytest.approx(db(3), abs=0.01)


def test_a_gate_that_finds_no_reflection_loses_nothing_else(sweeprig):
    result = sweeprig(f"measure mls --device sim:wire --gate auto --out m {QUIET}").json
    assert (result["gate"], "no reflection" in result["notes"][0], "response.frd" in result["files"]) == (
        None,
        True,
        True,
    )

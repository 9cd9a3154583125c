"""The command `calibrate`, with and without prompts."""

import io
import tomllib
from pathlib import Path

import pytest

from helpers import db, write_rig

CARD = 'kind = "dac", latency_s = 0.01, highpass_hz = 5', 'kind = "adc", gain_db = -6, invert = true, noise_db = -90'
CALIBRATOR = 'kind = "hum", frequency_hz = 1000, harmonics_db = [], level_db = -26', 'kind = "noise", level_db = -60'
DAC_VOLTS = 0.1 * 2**0.5 / 0.1  # 0.1 V RMS at -20 dBFS


def stored():
    return tomllib.loads(Path("c.toml").read_text())


@pytest.fixture
def calibrate(sweeprig):
    write_rig("card.toml", *CARD)
    write_rig("calibrator.toml", *CALIBRATOR)
    return lambda words: sweeprig(f"calibrate -o c.toml --rate 48000 {words}")


def test_the_three_steps_without_prompts(calibrate):
    assert calibrate("--device sim:card.toml --tone 0.1 --voltmeter 0.1 --loopback --preamp-gain 10").status == 0
    adc_volts = -DAC_VOLTS / 10 ** (-6 / 20)
    assert (stored()["dac_volts"], stored()["adc_volts"]) == pytest.approx((DAC_VOLTS, adc_volts), rel=1e-4)  # noise
    assert calibrate("--device sim:calibrator.toml --calibrator 114").status == 2  # the file exists
    values = calibrate("--device sim:calibrator.toml --calibrator 114 --update --json").json["calibration"]
    assert db(values["microphone_v_per_pa"] / (adc_volts / 10 / 10.024)) == pytest.approx(-26, abs=0.01)
    assert stored() == {"format": 1, **values}


def test_it_walks_through_the_steps_and_goes_on_after_a_failed_one(calibrate, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("y\n0.1\ny\ny\n94\nn\n"))
    answer = calibrate("--device sim:card.toml")
    assert (answer.status, "That failed: no tone" in answer.err) == (0, True)
    assert (stored()["dac_volts"], "microphone_v_per_pa" in stored()) == (pytest.approx(DAC_VOLTS), False)
    assert stored()["adc_volts"] < 0


@pytest.mark.parametrize("answers", ["y\n", "y\n0\n"], ids=["no reading", "a refused reading"])
def test_the_earlier_calibration_is_kept_until_a_step_gives_a_value(calibrate, monkeypatch, answers):
    calibrate("--dac-volts 2 --adc-volts 3")
    earlier = stored()
    monkeypatch.setattr("sys.stdin", io.StringIO(answers))
    assert calibrate("--device sim:card.toml --overwrite").status == 2
    assert stored() == earlier


def test_a_calibrator_alone_gives_the_level_at_full_scale(calibrate):
    calibrate("--device sim:calibrator.toml --calibrator 94")
    assert stored()["full_scale_spl_db"] == pytest.approx(120, abs=0.01)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--device sim:card.toml", "no answer came"),
        ("--device sim:card.toml --loopback", "needs the output's voltage"),
        ("--device sim:card.toml --calibrator 94", "no tone"),
        ("--device sim:woofer --dac-volts 1 --loopback", "straight to the input"),
        ("--dac-volts 1 --loopback", "--device"),
        ("--voltmeter 0", "no usable factor"),
    ],
)
def test_a_step_that_cannot_be_trusted_writes_nothing(calibrate, monkeypatch, words, message):
    monkeypatch.setattr("sys.stdin", io.StringIO(""))
    answer = calibrate(words)
    assert (answer.status, message in answer.err, Path("c.toml").exists()) == (2, True, False)

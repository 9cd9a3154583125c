"""Option values with units, decimal commas and ~."""

import json
from pathlib import Path

import pytest

from helpers import write_rig


@pytest.mark.parametrize(
    ("method", "words", "key", "value"),
    [
        ("mls", ["--rate", "11.025k"], "rate", 11025),
        ("mls", ["--rate=22,05 KHz"], "rate", 22050),
        ("mls", ["--level", "\u22126,5 dBFS"], "level_db", -6.5),
        ("mls", ["--level", "-6", "dB"], "level_db", -6),
        ("ess", ["--f2", "3.3kHz"], "f2_hz", 3300),
        ("ess", ["--duration", "0,250"], "duration_s", 0.25),
        ("ess", ["--duration", "300ms"], "duration_s", 0.3),
        ("ess", ["--duration", "1.200"], "duration_s", 1.2),
        ("stepped", ["--frequencies", "100,200"], "frequencies_hz", [100, 200]),
        ("stepped", ["--frequencies", "500Hz, 1.5k,2k"], "frequencies_hz", [500, 1500, 2000]),
    ],
)
def test_a_value_means_what_was_typed(sweeprig, method, words, key, value):
    assert sweeprig(f"generate {method} --rate 8000 -o s.wav", *words).status == 0
    assert json.loads(Path("s.wav.json").read_text())["method"][key] == value


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("generate ess --rate 48,000", "48000 or 48"),
        ("generate ess --f1 1,200", "1200 or 1.2"),
        ("generate ess --f2 1,200kHz", "may mean"),
        ("generate ess --rate 44.1001k", "not a whole number"),
        ("generate ess --repeats 2,0", "not a whole number"),
        ("generate ess --duration 2k", "has the unit k"),
        ("generate ess --duration 2Hz", "has the unit Hz"),
        ("generate ess --level -6dBu", "has the unit dBu"),
        ("generate ess --f2 2MHz", "has the unit MHz"),
        ("generate stepped --frequencies 1,200", "within numbers"),
        ("generate stepped --frequencies 20,050", "within numbers"),
        ("generate stepped --frequencies 31,5,63", "within numbers"),
        ("calibrate --preamp-gain 20dB", "has the unit dB"),
        ("calibrate --calibrator 94dBFS", "has the unit dBFS"),
        ("simulate wire s.wav --tail 1,500", "may mean"),
    ],
)
def test_a_wrong_unit_or_an_ambiguous_comma_is_refused(sweeprig, words, message):
    answer = sweeprig(f"{words} -o s.wav")
    assert (answer.status, message in answer.err) == (2, True)


def test_a_commands_own_options_take_units_and_its_paths_a_tilde(sweeprig, monkeypatch, tmp_path):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    Path("home").mkdir()
    write_rig("home/rig.toml", 'kind = "gain", gain_db = -6')
    Path("home/mic.txt").write_text("10 0\n4000 0\n")
    words = "--device sim:~/rig.toml --mic-cal ~/mic.txt --band 0,1k 2kHz --out=~/m --no-report --json"
    assert sweeprig(f"measure mls --rate 8k --order 9 {words}").json["scores"]["band_hz"] == [100, 2000]
    assert sweeprig("convert ~/m -o ~odd.frd").status == 0
    assert {path.name for path in Path().iterdir()} == {"home", "~odd.frd"}
    assert sweeprig("calibrate --dac-volts 775mV -o c.toml --json").json["calibration"]["dac_volts"] == 0.775

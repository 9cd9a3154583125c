"""The commands `generate`, `simulate`, `analyze` and `measure`, from options to files, and the help of all."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile

from helpers import RATE, delayed, error_db
from sweeprig.analysis.methods import METHODS
from sweeprig.core import Signal
from sweeprig.harness.cli import _COMMANDS

RIG = """format = 1
stage = [{ kind = "delay", delay_samples = 480.25 }, { kind = "gain", gain_db = -20 }]
"""
SHORT = "--rate 48000 --duration 0.7"
MAX_ERROR_DB = -46  # the 0.5 % that the valid band promises


def stored_response(folder):
    start_s = json.loads(Path(folder, "result.json").read_text())["ir_start_s"]
    return Signal(*soundfile.read(Path(folder, "ir.wav")), start_s)


@pytest.mark.parametrize("method", METHODS)
def test_generate_simulate_and_analyze_give_the_rig(sweeprig, method):
    Path("rig.toml").write_text(RIG)
    assert sweeprig(f"generate {method} {SHORT} --level -6 --encoding pcm16 -o s.wav").status == 0
    assert sweeprig("simulate rig.toml s.wav -o r.wav").status == 0
    for out, how in (("file", "--stimulus s.wav"), ("options", f"--method {method} --duration 0.7 --level -6")):
        result = sweeprig(f"analyze r.wav {how} --out {out} --no-report --json").json
        assert (result["format"], result["method"]["kind"], result["findings"]) == (1, method, [])
        assert result["delay_s"] * RATE == pytest.approx(480.25, abs=0.01)  # a degree at 16 kHz
        assert error_db(stored_response(out), delayed(480.25, 0.1), (100, 16000)) < MAX_ERROR_DB


def test_a_measurement_writes_its_folder(sweeprig):
    Path("rig.toml").write_text(RIG)
    result = sweeprig(f"measure ess {SHORT} --device sim:rig.toml --out m --no-report --json").json
    assert result == json.loads(Path("m/result.json").read_text())
    assert {path.name for path in Path("m").iterdir()} == {"result.json", *result["files"]}
    assert {"ir.wav", "response.frd", "capture.wav", "stimulus.wav"} <= set(result["files"])
    assert soundfile.info("m/ir.wav").subtype == "FLOAT"
    assert result["drift_ppm"] is None
    assert result["scores"]["values"]["complex_error_db"] < MAX_ERROR_DB
    hz, level_db, degrees = np.loadtxt("m/response.frd", comments="*", delimiter="\t").T
    assert np.all(np.diff(hz) > 0)
    assert np.abs(level_db + 20).max() < 0.05  # 0.5 %
    assert np.abs(degrees).max() < 0.5  # the same, and the delay's own error
    again = sweeprig("analyze m/capture.wav --stimulus m/stimulus.wav --out again --no-report --json").json
    assert again["delay_s"] == result["delay_s"]


def test_each_active_channel_has_a_curve(sweeprig):
    Path("rig.toml").write_text('format = 1\nstage = [{ kind = "route", matrix = [[1], [0], [0.1]] }]')
    answer = sweeprig(f"measure mls {SHORT} --device sim:rig.toml --out m --no-report")
    assert (answer.status, "no_signal: channel 2" in answer.out) == (0, True)
    assert sorted(path.name for path in Path("m").glob("*.frd")) == ["response-3.frd", "response.frd"]
    assert np.loadtxt("m/response-3.frd", comments="*")[:, 1] == pytest.approx(-20, abs=1e-4)  # the digits written


def test_parameters_that_describe_another_file_are_ignored(sweeprig):
    sweeprig(f"generate ess {SHORT} -o a.wav")
    sweeprig(f"generate ess {SHORT} --f1 30 -o b.wav")
    Path("b.wav").replace("a.wav")
    result = sweeprig("analyze a.wav --stimulus a.wav --out m --no-report --json").json
    assert result["method"] is None
    assert "describes another signal" in result["notes"][0]
    assert error_db(stored_response("m"), delayed(0), (100, 16000)) < MAX_ERROR_DB


def test_a_stimulus_that_was_turned_down_keeps_its_method_and_the_true_gain(sweeprig):
    sweeprig(f"generate sss {SHORT} -o a.wav")
    soundfile.write("a.wav", soundfile.read("a.wav")[0] / 2, RATE, "FLOAT")
    assert sweeprig("analyze a.wav --stimulus a.wav --out m --no-report --json").json["method"]["kind"] == "sss"
    assert error_db(stored_response("m"), delayed(0), (100, 16000)) < MAX_ERROR_DB


def test_what_limits_a_result_is_noted(sweeprig):
    def notes(words):
        return " ".join(sweeprig(f"{words} --out m --overwrite --no-report --json").json["notes"])

    assert notes(f"measure ess {SHORT} --device sim:wire") == ""
    assert "outside the valid band" in notes(f"measure ess {SHORT} --f2 1000 --band 100 5000 --device sim:wire")
    sweeprig(f"generate ess {SHORT} -o s.wav")
    assert "--level was not given" in notes("analyze s.wav --method ess --duration 0.7")
    soundfile.write("sample.wav", [0.5], RATE)
    assert "valid in no band" in notes("analyze s.wav --stimulus sample.wav")


def test_the_seed_decides_the_noise(sweeprig):
    Path("rig.toml").write_text('format = 1\nstage = [{ kind = "noise", level_db = -40 }]')
    soundfile.write("s.wav", np.zeros(1000), RATE)
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        sweeprig(f"simulate rig.toml s.wav -o {name}.wav --seed {seed}")
    a, b, c = (soundfile.read(f"{name}.wav")[0].tolist() for name in "abc")
    assert a == b != c


@pytest.mark.parametrize("command", ["", *_COMMANDS])
def test_every_command_has_help(sweeprig, command):
    answer = sweeprig(f"{command} --help")
    assert (answer.status, "Usage" in answer.out) == (0, True)

"""What the commands say where a first try would mislead."""

import json
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import soundfile

from helpers import write_rig

SHORT = "--rate 16000 --f1 50 --duration 0.5 --gap 0.2"
MEASURE = f"measure ess {SHORT} --device sim:rig.toml --out m --overwrite --no-report --json"
MAX_ERROR_DB = -46  # the 0.5 % that the valid band promises


def error_and_notes(answer):
    return answer.json["scores"]["values"]["complex_error_db"], " ".join(answer.json["notes"])


@pytest.mark.parametrize("skew", [0.5, -0.25])
def test_a_rigs_skew_is_named_and_the_advice_works(sweeprig, skew):
    write_rig("rig.toml", 'kind = "dac"', f'kind = "adc", loopback = true, skew_samples = {skew}')
    error_db, notes = error_and_notes(sweeprig(MEASURE))
    assert (error_db > -15, f"--skew-samples {skew} takes it out" in notes) == (True, True)
    Path("m").rename("first")
    start_s = json.loads(Path("first/result.json").read_text())["ir_start_s"]
    assert "skew" in sweeprig(f"score first/ir.wav --rig rig.toml --referenced --ir-start {start_s}").out
    for remedy in (f"--skew-samples {skew}", "--against stimulus", "--loopback first"):
        error_db, notes = error_and_notes(sweeprig(f"{MEASURE} {remedy}"))
        assert (error_db < MAX_ERROR_DB, "skew" in notes) == (True, False), remedy


def test_a_rigs_undetected_drift_is_named_and_the_advice_works(sweeprig):
    write_rig("rig.toml", 'kind = "clock_drift", ppm = -40', 'kind = "noise", level_db = -100')
    error_db, notes = error_and_notes(sweeprig(MEASURE))
    assert (error_db > -15, "40 ppm slow" in notes, "--markers" in notes) == (True, True, True)
    error_db, notes = error_and_notes(sweeprig(f"{MEASURE} --markers"))
    assert (error_db < MAX_ERROR_DB, notes) == (True, "")


def test_swapped_files_are_suspected(sweeprig):
    write_rig("rig.toml", 'kind = "delay", delay_s = 0.005')
    sweeprig(f"generate ess {SHORT} -o s.wav")
    sweeprig("simulate rig.toml s.wav -o r.wav")
    assert sweeprig("analyze r.wav --stimulus s.wav --out right --no-report --json").json["notes"] == []
    assert "5 ms before the stimulus" in sweeprig("analyze s.wav --stimulus r.wav --out wrong --no-report").out


def test_room_takes_a_result_folder(sweeprig):
    sweeprig(f"measure ess {SHORT} --device sim:wire --out m --no-report")
    by_folder, by_file = (sweeprig(f"room {x} --out r --overwrite --no-report --json").json for x in ("m", "m/ir.wav"))
    assert by_folder["reasons"] == by_file["reasons"]
    assert "valid only from" in by_folder["reasons"][0][0]


def test_a_curve_says_which_channel_it_is(sweeprig):
    samples = np.zeros((800, 2))
    samples[100] = 1, 0.5
    soundfile.write("two.wav", samples, 8000, "FLOAT")
    soundfile.write("one.wav", samples[:, 0], 8000, "FLOAT")
    assert "has 2 channels, and this is channel 1" in sweeprig("convert two.wav -o two.frd").out
    assert sweeprig("compare one.wav two.wav --out c --no-report").out.count("this is channel 1") == 1
    assert sweeprig("compare one.wav two.wav --out d --no-report --json").json["rms_db"] == pytest.approx(0, abs=1e-6)
    assert sweeprig("convert two.wav --channel 2 -o second.wav").status == 2
    assert sweeprig("compare two.wav two.wav --channel 2 --out e --no-report --json").json["channel"] == 2


def test_room_sends_a_recording_to_analyze(sweeprig):
    sweeprig("measure ess --rate 16000 --duration 1 --device sim:wire --out m --no-report")
    answer = sweeprig("room m/capture.wav --out r")
    assert (answer.status, "sweeprig analyze" in answer.err, Path("r").exists()) == (2, True, False)


@pytest.mark.parametrize(("inputs", "named"), [("2", "channel 1 (input 2) holds"), ("1,2", "channel 2 holds")])
def test_a_finding_names_the_input_that_its_channel_is(sweeprig, inputs, named):
    sweeprig(f"generate ess {SHORT} -o s.wav")
    soundfile.write("r.wav", np.outer(soundfile.read("s.wav")[0], [1, 0]), 16000, "FLOAT")
    (finding,) = sweeprig(f"analyze r.wav --stimulus s.wav --inputs {inputs} --out m --no-report --json").json[
        "findings"
    ]
    assert named in finding["message"]


@pytest.mark.parametrize("file", ["mine.py", "./mine.py", "lib/mine.py"])
@pytest.mark.parametrize("words", ["measure {} --rate 16000 --device sim:wire --out m", "list {}"])
def test_a_plugin_named_by_its_file_is_told_what_to_type(sweeprig, words, file):
    Path("lib").mkdir()
    Path(file).write_text("class Click: pass")
    answer = sweeprig(words.format(f"{file}:Click"))
    assert (answer.status, "no .py: mine:Click" in answer.err) == (2, True)
    assert ("the folder lib" in answer.err) == file.startswith("lib")


def test_version(sweeprig):
    answer = sweeprig("--version")
    assert (answer.status, answer.out) == (0, f"sweeprig {version('sweeprig')}\n")

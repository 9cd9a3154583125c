"""Software as the device: in `measure`, in scenarios, in parallel, under a baseline, and in the example project."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from helpers import error_db, write_rig
from sweeprig import harness, hw

EXAMPLE = Path(__file__).parents[3] / "docs" / "example"
MEASURE = "measure ess --rate 8000 --duration 0.5 --gap 0.1 --tail 0.1 --band 200 3000 --out m --no-report --json"
PEAK = 'kind = "filter", type = "peak", frequency_hz = 1000, q = 1, gain_db = 6'
EFFECT = """
import numpy as np

def half(samples, rate):
    return 0.5 * samples

def stereo(samples, rate):
    return np.vstack([0.5 * samples, 0.55 * samples])
"""
SCENARIO = """format = 1
rate = 8000
band_hz = [200, 3000]
metrics = ["complex_error_db"]
method = [{ kind = "ess", duration_s = 0.5, gap_s = 0.1 }]
channels = { tail_s = 0.1 }
plots = 0
"""
COPY = "cmd:{python} -ISc 'import shutil, sys; shutil.copy(*sys.argv[1:])' {stimulus} {recording}"
HALF = "truth = { stage = [{ kind = 'gain', gain_db = -6.020599913 }] }\n"
FLOOR_DB = -60  # far above the error of so short a sweep, and far below that of any fault that is planted here


def peaking(f, f0=1000, q=1, gain_db=6, rate=48000):
    """The Audio EQ Cookbook's peaking filter."""
    w = 2 * np.pi * f0 / rate
    alpha = np.sin(w) / (2 * q)
    a = 10 ** (gain_db / 40)
    z = np.exp(2j * np.pi * f / rate)
    return np.polyval([1 + alpha * a, -2 * np.cos(w), 1 - alpha * a], z) / np.polyval(
        [1 + alpha / a, -2 * np.cos(w), 1 - alpha / a], z
    )


@pytest.mark.parametrize(
    "command",
    [
        "sox {stimulus} {recording} equalizer 1000 1q 6",
        "ffmpeg -i {stimulus} -af equalizer=f=1000:t=q:w=1:g=6 -c:a pcm_f32le {recording}",
    ],
    ids=["sox", "ffmpeg"],
)
def test_an_equaliser_matches_the_closed_form(sweeprig, require_program, command):
    require_program(command.split()[0])
    write_rig("peak.toml", PEAK)
    words = "measure ess --rate 48000 --duration 1.5 --gap 0.2 --tail 0.3 --band 100 16000 --truth peak.toml"
    result = sweeprig(f"{words} --out m --no-report --json --device", f"cmd:{command}").json
    assert error_db(harness.Result("m").response, peaking, (100, 16000)) < -90  # the requirement
    assert result["scores"]["values"]["complex_error_db"] < -90
    assert (result["findings"], result["retakes"]) == ([], 0)


@pytest.fixture
def effect(sweeprig):
    Path("effect.py").write_text(EFFECT)


def test_a_truth_of_one_channel_holds_for_each(sweeprig, effect):
    write_rig("half.toml", 'kind = "gain", gain_db = -6.020599913')
    words = f"{MEASURE} --overwrite --device py:effect:stereo"
    assert sweeprig(words).json["scores"] is None
    both = sweeprig(words, "--truth", "half.toml").json["scores"]["values"]
    assert both["complex_error_db"] == pytest.approx(-20, abs=0.01)  # the second channel is a tenth too loud
    assert (
        sweeprig(words, "--truth", "half.toml", "--inputs", 1).json["scores"]["values"]["complex_error_db"] < FLOOR_DB
    )
    write_rig("three.toml", 'kind = "route", sources = [1, 1, 1]')
    assert "has 3 channel(s), and the device gives 2" in sweeprig(words, "--truth", "three.toml").err


def test_a_failure_exits_with_3_and_leaves_no_result(sweeprig):
    Path("s.toml").write_text(SCENARIO)
    for words in (MEASURE, "run s.toml --out m"):
        answer = sweeprig(words, "--device", COPY.replace("copy", "no_such_name"))
        assert (answer.status, "no attribute 'no_such_name'" in answer.err, Path("m").exists()) == (3, True, False)


def test_software_gives_the_same_metrics_in_parallel_and_keeps_a_baseline(sweeprig, effect):
    rigs = f'rig = [{{ name = "copy", device = "{COPY}", truth = "wire" }}]\n'
    Path("s.toml").write_text(SCENARIO + "device = 'py:effect:half'\n" + HALF + rigs)
    serial = sweeprig("run s.toml --no-report --json --write-baseline b.toml").json
    assert [trial["values"]["complex_error_db"] < FLOOR_DB for trial in serial["metrics"]] == [True, True]
    parallel = sweeprig("run s.toml --no-report --json --baseline b.toml --jobs 2")
    assert (parallel.status, parallel.json["metrics"]) == (0, serial["metrics"])
    assert "one at a time" not in parallel.err
    Path("effect.py").write_text(EFFECT.replace("return 0.5 *", "return 0.505 *"))
    answer = sweeprig("run s.toml --no-report --baseline b.toml --case 1")
    assert (answer.status, "-40.0 dB" in answer.out) == (1, True)  # an error of 1 %


def test_the_command_line_replaces_the_device_and_the_truth(sweeprig):
    Path("s.toml").write_text(SCENARIO + "rigs = 'wire'\n" + HALF)
    words = ("run s.toml --no-report --json --device", COPY)
    assert sweeprig(*words).json["metrics"][0]["values"]["complex_error_db"] == pytest.approx(0, abs=0.01)
    assert sweeprig(*words, "--truth", "wire").json["metrics"][0]["values"]["complex_error_db"] < FLOOR_DB
    for words in ("run s.toml --truth wire", f"{MEASURE} --device sim:wire --truth wire"):
        answer = sweeprig(words)
        assert (answer.status, "own truth" in answer.err) == (2, True)


def test_a_lambda_runs_here_whatever_the_jobs(sweeprig, capsys):
    Path("s.toml").write_text(SCENARIO + HALF)
    (trial,) = harness.run("s.toml", device=hw.Function(lambda x: x / 2, rate=8000), jobs=2).data["metrics"]
    assert (trial["case"]["rig"], trial["values"]["complex_error_db"] < FLOOR_DB) == ("<lambda>", True)
    assert "one at a time" in capsys.readouterr().err


@pytest.mark.parametrize("keys", ["device = 'hw:7'", "rigs = ['HW:7']", "rig = [{ device = 'hw:7' }]"])
def test_a_scenario_cannot_reach_a_soundcard(sweeprig, fake_sd, keys):
    Path("s.toml").write_text(SCENARIO + keys)
    answer = sweeprig("run s.toml")
    assert (answer.status, "only the command line" in answer.err, fake_sd.streams) == (2, True, [])


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ("device = ['py:loud:f', 'cmd:rm {stimulus} {recording}']", "s.toml runs code: py:loud:f; cmd:rm {stimulus}"),
        ("rigs = 'r.toml'", "r.toml runs code: loud:Stage"),
        ("rig = [{ stage = [{ kind = 'loud:Stage' }] }]", "s.toml runs code: loud:Stage"),
        ("rigs = 'wire'\ncheck = [{ metric = 'loud:f', max = 1 }]", "s.toml runs code: loud:f"),
        ("rigs = 'wire'\nstimulus = { command = ['rm', \"\\u001b[2J\"] }", r"s.toml runs code: 'rm \x1b[2J'"),
    ],
)
def test_a_file_says_what_code_it_names_before_that_runs(sweeprig, keys, named):
    Path("loud.py").write_text("raise SystemExit('it has run')")
    write_rig("r.toml", 'kind = "loud:Stage"')
    Path("s.toml").write_text(SCENARIO + keys)
    first, second = sweeprig("run s.toml").err.splitlines()
    assert (named in first, second.startswith("sweeprig: error")) == (True, True)


def test_a_file_of_plain_data_says_nothing(sweeprig):
    write_rig("r.toml", 'kind = "gain", gain_db = 0, name = "left:right"')
    assert "runs code" not in sweeprig(f"{MEASURE} --device sim:r.toml").err


@pytest.mark.parametrize(
    ("right", "wrong", "aliases"), [("Q = 0.8", "Q = 0.81", False), ("OVERSAMPLING = 2", "OVERSAMPLING = 1", True)]
)
def test_the_examples_effect_fails_by_name(sweeprig, right, wrong, aliases):
    """That it passes as it is, is shown by tests/test_plugin_manual.py, which installs it."""
    Path("myeffect.py").write_text((EXAMPLE / "src/myeffect/__init__.py").read_text().replace(right, wrong))
    Path("s.toml").write_text((EXAMPLE / "tests/effect.sweeprig.toml").read_text())
    result = harness.run("s.toml", device=runpy.run_path("myeffect.py")["process"], seeds=1).data  # in this process
    failed = [check["metric"] for check in result["checks"] if check["status"] == "failed"]
    assert (result["status"], "aliasing_db" in failed, "complex_error_db" in failed) == ("failed", aliases, True)

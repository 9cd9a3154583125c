"""Work that cannot fit is refused before it starts, and a long recording costs what its sweep costs."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile

from helpers import heard
from sweeprig import analysis, core, harness
from sweeprig.analysis.methods.memory import analysis_bytes
from sweeprig.core import memory
from sweeprig.harness.running import capacity
from sweeprig.harness.scenario import progress

SCENARIO = 'format = 1\nrate = 8000\nrigs = ["wire"]\nplots = 0\nmethod = [{{ kind = {} }}]'


def traced(function, *arguments):
    """Return what a function returns, and the most bytes that it held."""
    tracemalloc.start()
    try:
        return function(*arguments), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def small_machine(sweeprig, monkeypatch):
    """500 MB are free, and long.wav is 70 minutes of silence that take no space."""
    for module in (memory, capacity):
        monkeypatch.setattr(module, "shared_free_bytes", lambda: 500e6)
    with soundfile.SoundFile("long.wav", "w", 8000, 1, "PCM_16") as file:
        file.truncate(2**25)
        file.seek(2**25 - 1)
        file.write([0.0])
    Path("long.toml").write_text(SCENARIO.format('"ess", duration_s = 4000'))
    Path("short.toml").write_text(SCENARIO.format('"mls", order = 8'))


@pytest.mark.usefixtures("small_machine")
@pytest.mark.parametrize(
    "words",
    [
        "analyze long.wav --stimulus long.wav --out o",
        "analyze long.wav --method ess --duration 4000 --out o",
        "measure ess --rate 8000 --duration 2000 --device sim:wire --out o",
        "generate ess --rate 8000 --duration 4000 -o o.wav",
        "simulate wire long.wav -o o.wav",
        "room long.wav --out o",
        "run long.toml --jobs 2 --out o",
    ],
)
def test_what_cannot_fit_is_refused_before_it_is_read_or_made(sweeprig, words):
    answer, peak = traced(sweeprig, words)
    assert (answer.status, len(answer.err.splitlines())) == (2, 1)
    assert "of memory, and 500 MB is free" in answer.err
    assert peak < 2**25  # a byte a sample, which leaves room for imports
    assert not list(Path().glob("o*"))


@pytest.mark.usefixtures("small_machine")
def test_jobs_that_cannot_fit_together_are_fewer(sweeprig, monkeypatch):
    monkeypatch.setattr(capacity, "shared_free_bytes", lambda: 100e6)
    answer = sweeprig("run short.toml --seeds 2 --jobs 2 --no-report --out o")
    assert ("--jobs is 1" in answer.err, Path("o/result.json").exists()) == (True, True)


def test_running_out_of_memory_all_the_same_is_one_line_with_advice(sweeprig, monkeypatch):
    monkeypatch.setattr("sweeprig.analysis.Method.stimulus", lambda _: np.empty(2**59))
    answer = sweeprig("generate ess --rate 8000 -o o.wav")
    assert (answer.status, len(answer.err.splitlines())) == (2, 1)
    assert "ran out of memory" in answer.err
    assert "lower rate" in answer.err


def test_a_large_study_says_how_far_it_is_before_it_has_built_its_cases(sweeprig, monkeypatch):
    def stop(**_):
        raise KeyboardInterrupt

    monkeypatch.setattr("sweeprig.harness.scenario.load.RunnableCase", stop)
    varied = f'"mls", order = 8, vary = {{ repeats = {list(range(1, 98))} }}'
    Path("s.toml").write_text(f"level_db = {[-n / 100 for n in range(10_000)]}\n{SCENARIO.format(varied)}")
    assert "0 of 970,000" in sweeprig("run s.toml --seeds 1 --out o").err


def test_progress_goes_on_at_growing_intervals(monkeypatch):
    lines, clock = [], iter(range(1, 10**6))
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    assert list(progress.counted(range(10_000), 10_000, "Trials", lines.append)) == list(range(10_000))
    assert lines[:3] == [f"Trials: {done} of 10,000" for done in (0, 2, 5)]
    assert 10_000 / 600 < len(lines) < 40


def test_a_long_recording_is_never_held_and_its_capture_gives_the_same_again(sweeprig):
    sweeprig("generate ess --rate 4000 --duration 2 --level -6 -o x.wav")
    sweep = soundfile.read("x.wav")[0]
    samples = np.random.default_rng(0).integers(-2, 3, (4000 * 600, 2), dtype=np.int16)
    for time_s in (400, 550):
        samples[4000 * time_s :][: len(sweep), 1] += np.rint(2**14 * sweep).astype(np.int16)
    soundfile.write("y.wav", samples, 4000)
    first = sweeprig("analyze y.wav --stimulus x.wav --inputs 2 --out a --no-report --json").json
    again, peak = traced(sweeprig, "analyze a/capture.wav --stimulus a/stimulus.wav --out b --no-report --json")

    assert peak < 6 * len(samples)  # less than one channel as float64
    assert first["delay_s"] == pytest.approx(400, abs=1e-6)
    assert np.abs(np.fft.rfft(harness.Result("a").response.samples[0], 16000))[400:6000] == pytest.approx(
        0.5, rel=0.005
    )
    assert [(each["code"], "550.00" in each["message"]) for each in first["findings"]] == [("multiple_responses", True)]
    assert [again.json[key] for key in ("delay_s", "findings")] == [first["delay_s"], first["findings"]]
    assert np.array_equal(*(soundfile.read(f"{folder}/ir.wav")[0] for folder in "ab"))
    assert np.array_equal(soundfile.read("a/capture.wav", dtype="float32")[0] * 2**15, samples[:, 1])
    assert json.loads(Path("a/result.json").read_text())["analysed_s"] == pytest.approx([396, 407], abs=0.1)


@pytest.mark.parametrize(
    "method", [analysis.LinearSweep(rate=8000, duration_s=8), analysis.Mls(rate=8000, order=13, repeats=7)]
)
def test_an_analysis_takes_at_least_its_estimate(method):
    """Or else work that fits would be refused. benchmarks/memory.py has the other methods, at larger sizes."""
    capture = heard(method.stimulus(), [0.5], noise=1e-4)
    _, peak = traced(analysis.examine, capture, method)
    peak += capture.recording.samples.nbytes + capture.played.samples.nbytes
    assert peak / 3 < analysis_bytes(capture.recording.length, 1, capture.played.length, method, diagnose=True) < peak


def test_a_capture_beyond_the_size_of_a_wav_file_is_rf64(monkeypatch, tmp_path):
    monkeypatch.setattr("sweeprig.core.audio._MAX_WAV_BYTES", 400)
    core.write_audio(tmp_path / "a.wav", core.Signal(np.arange(100) / 128, 8000))
    assert (tmp_path / "a.wav").read_bytes()[:4] == b"RF64"
    assert core.read_audio(tmp_path / "a.wav").samples.tolist() == [(np.arange(100) / 128).tolist()]

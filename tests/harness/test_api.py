"""The commands as Python functions."""

import gc
import sys
import tempfile
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest

from helpers import db, read_frd, write_rig
from sweeprig import analysis, core, harness, sim

SWEEP = analysis.ExponentialSweep(rate=8000, duration_s=0.2, gap_s=0.1)
MLS = analysis.Mls(rate=8000, order=9)
HISS = sim.Rig([sim.Gain(gain_db=-6), sim.Noise(level_db=-60)], name="hiss")
SCENARIO = """format = 1
rate = 8000
level_db = [-30, -12]
seeds = 2
plots = 0
rigs = "hiss.toml"
vary.noise.level_db = [-60, -50]
method = [{ kind = "ess", duration_s = 0.2, gap_s = 0.1 }, { kind = "mls", order = 9 }]
"""


@pytest.fixture(autouse=True)
def _files(sweeprig):
    write_rig("hiss.toml", 'kind = "gain", gain_db = -6', 'kind = "noise", level_db = -60')


def test_a_study_of_objects_gives_the_numbers_of_its_toml(sweeprig):
    Path("study.toml").write_text(SCENARIO)
    stored = sweeprig("run study.toml --out o --no-report --json").json
    keys = {"level_db": np.array([-30, -12]), "vary": {"noise.level_db": range(-60, -49, 10)}, "plots": 0}
    result = harness.run(rigs=HISS, methods=[SWEEP, MLS], seeds=2, **keys)
    assert result.data["metrics"] == stored["metrics"]
    trials = result.to_dataframe()
    assert list(trials)[:7] == ["scenario", "rig", "method", "level_db", "noise.level_db", "seed", "complex_error_db"]
    assert list(trials.complex_error_db) == [trial["values"]["complex_error_db"] for trial in stored["metrics"]]
    errors_db = trials.pivot_table("complex_error_db", ["method", "noise.level_db"], "level_db")
    assert list(errors_db[-30] - errors_db[-12]) == pytest.approx([18] * 4, abs=1)  # noise alone; the windows differ


def test_a_methods_level_becomes_the_true_peak_with_a_warning():
    with pytest.warns(UserWarning, match="sample peak") as caught:
        result = harness.run(rigs="wire", methods=analysis.Mls(rate=8000, order=9, level_db=-20), plots=0)
    assert caught[0].filename == __file__
    assert result.data["metrics"][0]["stimulus"]["true_peak_db"] == pytest.approx(-20)
    assert harness.measure(MLS, "wire", level_db=-20).data["stimulus"]["peak_db"] == pytest.approx(-20)


def test_functions_and_unnamed_rigs_stand_side_by_side_and_an_absent_value_has_its_reason():
    def halve(samples, rate):
        return samples / 2

    calls = []
    rigs = [sim.Rig(), halve, sim.Rig()]
    trials = harness.run(rigs=rigs, methods={"mine": MLS}, plots=0, progress=lambda *a: calls.append(a)).to_dataframe()
    assert (list(trials.rig[::2]), set(trials.method), calls[-1][:2]) == (["rig", "rig-2"], {"mine"}, (3, 3))
    assert list(trials.complex_error_db.isna()) == [False, True, False]
    assert "truth" in trials.absent[1]


def test_keywords_replace_a_files_keys_and_a_regression_says_how_to_rerun():
    Path("s.toml").write_text(SCENARIO)
    keys = {"methods": MLS, "level_db": -12, "vary": {}, "seeds": 1}
    assert harness.run("s.toml", write_baseline="b.toml", **keys).status == "passed"
    Path("b.toml").write_text(Path("b.toml").read_text().replace("mean = -", "mean = -1"))
    result = harness.run(Path("s.toml"), baseline="b.toml", junit="j.xml", **keys)
    assert (result.status, len(result.to_dataframe())) == ("failed", 1)
    assert "cases=[1], seed=0" in Path("j.xml").read_text()


def test_measure_takes_objects_names_and_files_alike(sweeprig):
    stored = sweeprig(
        "measure mls --rate 8000 --order 9 --device sim:hiss.toml --seed 3 --out o --no-report --json"
    ).json
    for method, device, keys in (
        (MLS, HISS, {}),
        ("mls", "hiss.toml", {"rate": 8000, "order": 9}),
        (analysis.Mls, sim.VirtualDevice(HISS, rate=8000, seed=3), {"order": 9}),
    ):
        assert harness.measure(method, device, seed=3, **keys).scores.values == stored["scores"]["values"]


def test_any_signal_can_be_played_and_a_result_serves_as_a_path():
    card = harness.measure(SWEEP.stimulus(), lambda samples, rate: samples / 2)
    corrected = harness.measure(SWEEP, lambda samples, rate: samples / 4, loopback=card)
    gain = analysis.smoothed_response(corrected.response, np.array([1000.0]), 3)
    assert db(gain[0, 0]) == pytest.approx(db(0.5), abs=0.01)  # a flat response, but for the band's edges


def test_corrections_may_be_objects():
    microphone = core.Curve(np.array([10.0, 4000]), np.array([3.0, 3]), header=("*1000Hz\t-40",))
    volts = analysis.Calibration(dac_volts=1, adc_volts=1)
    result = harness.measure(MLS, "wire", mic_cal=microphone, calibration=volts)
    assert read_frd(result.folder / "response.frd")[1] == pytest.approx(-3, abs=0.01)  # a flat curve is subtracted
    assert "sensitivity.frd" in result.data["files"]
    assert harness.run(rigs="wire", methods=MLS, mic_cal=[microphone], plots=0).status == "passed"


def test_a_class_that_workers_cannot_import_runs_here(capsys):
    class Local(analysis.Mls):
        pass

    result = harness.run(rigs=HISS, methods=Local(rate=8000, order=9), seeds=range(5, 7), jobs=2, plots=0)
    assert (list(result.to_dataframe().seed), "one at a time" in capsys.readouterr().err) == ([5, 6], True)


def test_workers_that_cannot_start_are_one_error_and_no_failed_trials(monkeypatch):
    Path("script.py").write_text("import os; os._exit(1)")  # an unguarded script ends each worker that imports it
    script = ModuleType("__main__")
    script.__file__ = str(Path("script.py").absolute())
    monkeypatch.setitem(sys.modules, "__main__", script)
    with pytest.raises(core.SweeprigError, match="__main__"):
        harness.run(rigs=HISS, methods=MLS, jobs=2)


def test_nothing_is_written_unless_asked(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    results = [harness.measure(MLS, HISS), harness.run(rigs=HISS, methods=MLS), harness.calibrate(dac_volts=1)]
    with pytest.raises(core.InputError):
        harness.measure(MLS, HISS, inputs=[7])
    del results
    gc.collect()
    assert [path.name for path in tmp_path.iterdir()] == ["hiss.toml"]


@pytest.mark.parametrize(("axis", "has_note"), [(0, True), (-1, False)])
def test_a_filter_that_runs_along_the_channels_gets_a_note(axis, has_note):
    result = harness.measure(MLS, lambda samples, rate: samples + np.roll(samples, 1, axis) / 2)
    assert any("axis=-1" in note for note in result.data["notes"]) == has_note


def test_a_function_keeps_its_inputs_as_a_command_does():
    earlier = harness.measure(MLS, HISS, out="o")
    rig = sim.Rig([sim.ImpulseResponse(file=Path("o/ir.wav"))])
    with pytest.raises(core.InputError, match="would be lost"):
        harness.measure(MLS, rig, out=earlier, overwrite=True)


def test_a_calibration_is_built_step_by_step():
    card = sim.VirtualDevice(sim.Rig([sim.Gain(gain_db=-6)]), rate=8000)
    output = harness.calibrate(voltmeter=0.1)  # on a tone that peaks at 0.1
    both = harness.calibrate(card, start=output, loopback=True, out="c.toml")
    assert (both.dac_volts, both.adc_volts) == pytest.approx((2**0.5, 2**0.5 * 10 ** (6 / 20)), rel=1e-4)  # ripple
    assert analysis.Calibration.load("c.toml") == both


def test_an_open_card_is_qualified():
    dead = sim.VirtualDevice(sim.Rig([sim.Gain(gain_db=-200), sim.Noise(level_db=-90)]), rate=32000)
    assert harness.qualify(dead).faults


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: harness.measure("ess", "wire"), "rate is missing"),
        (lambda: harness.measure(MLS, "wire", level=-6), "Did you mean 'level_db'"),
        (lambda: harness.measure(HISS, MLS), "Give a Method"),
        (lambda: harness.measure(MLS, sim.VirtualDevice(HISS, rate=8000), inputs=[1]), "open already"),
        (lambda: harness.run(rigs=HISS, methods=MLS, seeds=0), "seeds is 0"),
        (lambda: harness.run(rigs=HISS, methods=MLS, rate=16000), "rates differ"),
        (lambda: harness.run(rigs=HISS, methods=MLS, levels=[-6]), "Did you mean 'level_db'"),
        (lambda: harness.analyze(core.Capture(MLS.stimulus(), MLS.stimulus()), "mls"), "Give a Method"),
        (lambda: harness.run(rigs=HISS), "no methods"),
        (lambda: harness.run(rigs=HISS, methods=MLS, progress=True), "Give a function"),
        (lambda: harness.run(rigs=HISS, methods=MLS, seeds=[3, 7]), "a range"),
        (lambda: harness.run(rigs=HISS, methods="ess", rate=8000, duration_s=1), "stimulus="),
        (lambda: harness.measure(MLS, HISS, out=True), "folder's name"),
        (lambda: harness.measure(MLS, HISS, mic_cal=MLS.stimulus().samples), "core.Curve"),
        (lambda: harness.run(HISS), "by keyword"),
        (lambda: harness.run(methods=[analysis.Mls(rate=8000, level_db=level) for level in (-6, -9)]), "sample peak"),
    ],
)
def test_a_wrong_call_says_what_to_do(call, message):
    with pytest.raises(core.InputError, match=message):
        call()

"""A fault in an estimator must move its score. It would not, if the truth came from the same code."""

from dataclasses import replace

import numpy as np
import pytest

from helpers import reverberation
from sweeprig import analysis, harness, sim
from sweeprig.analysis import corrections
from sweeprig.analysis.loudspeaker import gating
from sweeprig.analysis.methods import METHODS
from sweeprig.analysis.room import filterbank, measures, parameters
from sweeprig.core import Signal, write_audio
from sweeprig.harness.measurement import pipeline

RATE = 8000
SWEEP = {"kind": "sss", "f1_hz": 60, "duration_s": 0.5, "gap_s": 0.2, "orders": 3}
CUBIC = [sim.Polynomial(coefficients=[1, 0.1, 0.1]), sim.Delay(delay_samples=20)]
SHORT = {
    **dict.fromkeys(["ess", "sss", "linear", "noise", "rpms"], (("duration_s", 0.3),)),
    **dict.fromkeys(["mls", "irs"], (("order", 10),)),
}


def scores(stages, method, metrics, **keys):
    scenario = {"rate": RATE, "band_hz": [180, 2900], "metrics": metrics, "method": [method], "plots": 0}
    keys["analysis"] = {"diagnose": "drift_error_ppm" in metrics} | keys.get("analysis", {})
    result = harness.run(scenario | keys, rigs=[sim.Rig(stages)])
    return result.to_dataframe()[metrics].iloc[0].to_dict()


def plant(monkeypatch, owner, name, spoil):
    """Pass whatever a function returns through `spoil`."""
    sound = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments, **keywords: spoil(sound(*arguments, **keywords)))


def scaled(signal, factor):
    return Signal(signal.samples * factor, signal.rate, signal.start_s)


@pytest.mark.parametrize("kind", METHODS)
def test_each_methods_response(kind, monkeypatch):
    plant(monkeypatch, METHODS[kind], "_estimate", lambda found: replace(found, response=scaled(found.response, 1.1)))
    metrics = ["complex_error_db", "octave_error_db", "small_signal_error_db", "small_signal_octave_error_db"]
    found = scores(CUBIC[1:], {"kind": kind, **dict(SHORT.get(kind, ()))}, metrics)
    assert list(found.values()) == pytest.approx([-20] * 4, abs=0.1)  # a method's own error is under -60 dB


@pytest.mark.parametrize("method", [SWEEP, {"kind": "stepped", "frequencies_hz": [300, 1000], "orders": 3}])
def test_the_harmonics(method, monkeypatch):
    factors = np.array([1, 1.1, 1.1])[:, None]
    plant(monkeypatch, analysis.Harmonics, "above", lambda found: replace(found, values=found.values * factors))
    found = scores(CUBIC, method, ["h2_error_db", "h3_error_db"], band_hz=[250, 1000])
    assert list(found.values()) == pytest.approx([-20, -20], abs=0.5)  # the sound estimates are within 0.5 %


def test_the_sum_of_the_harmonics(monkeypatch):
    sound = analysis.Harmonics.thd
    monkeypatch.setattr(analysis.Harmonics, "thd", property(lambda harmonics: 2 * sound.fget(harmonics)))
    found = scores(CUBIC, SWEEP, ["thd_error_db", "harmonics_error.thd_db(at=500)"], band_hz=[250, 1000])
    assert list(found.values()) == pytest.approx([6.02, 6.02], abs=0.1)  # as above


def test_the_drift(monkeypatch):
    rig = [*CUBIC[1:], sim.ClockDrift(ppm=100)]
    method = SWEEP | {"repeats": 2, "orders": 1}
    assert scores(rig, method, ["drift_error_ppm"])["drift_error_ppm"] < 1
    plant(monkeypatch, pipeline, "examine_and_repair", lambda both: (replace(both[0], drift_ppm=150.0), both[1]))
    assert scores(rig, method, ["drift_error_ppm"])["drift_error_ppm"] == pytest.approx(50)


@pytest.fixture
def room_scores(tmp_path):
    write_audio(tmp_path / "room.wav", Signal(reverberation(0.4, RATE) * 0.1, RATE))
    rig = [sim.ImpulseResponse(file=tmp_path / "room.wav")]
    return lambda *metrics: scores(rig, SWEEP | {"gap_s": 0.7, "orders": 1}, list(metrics))


def test_the_decay_times_and_the_clarities(room_scores, monkeypatch):
    metrics = ("edt_error_percent", "t20_error_percent", "t30_error_percent", "c50_error_db", "c80_error_db")
    readings = ("coverage.room", "room_truth.t30_s(at=1000)")
    sound = room_scores(*metrics, *readings)
    assert max(sound[name] for name in metrics) < 0.5
    plant(monkeypatch, measures.BandResponse, "_interpolated_slope", lambda slope: slope / 1.5)
    plant(monkeypatch, measures.BandResponse, "clarity_db", lambda level_db: level_db + 2)
    faulty = room_scores(*metrics, *readings)
    for name, planted in zip(metrics, [50, 50, 50, 2, 2], strict=True):
        assert faulty[name] == pytest.approx(planted, abs=1.51 * sound[name])  # its own error comes on top
    assert faulty["coverage.room"] < sound["coverage.room"] / 2  # five of the seven parameters are wrong
    assert faulty[readings[1]] == sound[readings[1]]


def test_the_onset_of_a_room(room_scores, monkeypatch):
    plant(monkeypatch, parameters, "find_onset", lambda onset: onset - RATE // 100)
    assert room_scores("c50_error_db")["c50_error_db"] > 1  # in 10 ms a decay of 0.4 s falls by 1.5 dB


def test_the_band_filters(room_scores, monkeypatch):
    sound_db = room_scores("c50_error_db")["c50_error_db"]
    monkeypatch.setattr(filterbank.BandFilter, "order", 1)
    assert room_scores("c50_error_db")["c50_error_db"] > sound_db + 0.1  # five times what a baseline lets pass


def test_the_gate(monkeypatch):
    echo = [sim.Filter(b=[1, *[0] * 71, 0.1], a=[1])]  # at 9 ms, where a gate of 10 ms is half closed
    assert scores(echo, SWEEP, ["gated_error_db"], analysis={"gate_s": 0.01})["gated_error_db"] < -50
    monkeypatch.setattr(gating, "FADE_OUT", 0.05)
    found = scores(echo, SWEEP, ["gated_error_db"], analysis={"gate_s": 0.01})
    assert found["gated_error_db"] == pytest.approx(20 * np.log10(0.05), abs=0.3)  # as above, and the echo's ringing


@pytest.mark.parametrize("correction", [{"invert": True}, {"mic_cal": "mic.txt"}])
def test_the_corrections(correction, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mic.txt").write_text("20 -6.0206\n1000 -6.0206\n4000 -6.0206\n")
    keys = {"band_hz": [250, 1000], "analysis": correction}
    metrics = ["complex_error_db", "h2_error_db"]
    assert max(scores(CUBIC, SWEEP, metrics, **keys).values()) < -40
    monkeypatch.setattr(corrections, "_remove_filter", lambda estimate, *_: estimate)
    expected_db = 6.02 if "invert" in correction else -6.02  # |1 - -1| / 1, or |1 - 2| / 2
    assert list(scores(CUBIC, SWEEP, metrics, **keys).values()) == pytest.approx([expected_db] * 2, abs=0.1)  # as above

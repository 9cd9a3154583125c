"""Clicks, dropouts, time variance and clipping. The limit of 3 dB is the required one."""

from dataclasses import replace

import numpy as np
import pytest

from helpers import codes, db, reverberation
from sweeprig import sim
from sweeprig.analysis.diagnosis import examine
from sweeprig.core import Signal, write_audio

from .rigs import HISS, RATE, SPEAKER, error, faultless, repaired, run, short


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    path = tmp_path_factory.mktemp("room") / "room.wav"
    write_audio(path, Signal(reverberation(0.2, RATE), RATE))
    return sim.ImpulseResponse(name="room", file=path)


@pytest.mark.parametrize(
    ("kind", "repeats", "times_s", "values"),
    [
        ("ess", 3, [0.9, 2.1, 3.7], {}),
        ("ess", 3, [0.95, 2.05, 3.7], {"sound": "clap", "room": "room"}),
        ("ess", 2, [0.9, 2.4], {"sound": "clap"}),
        ("mls", 3, [0.5, 0.75, 1.25], {"peak_db": 6}),
        ("irs", 1, [0.5], {"sound": "clap"}),
    ],
)
def test_repeats_replace_each_others_clicks(room, kind, repeats, times_s, values):
    method = short(kind, repeats=repeats)
    capture, truth = run(method, *SPEAKER, room, sim.Clicks(**{"times_s": times_s, "peak_db": -6, **values}), HISS)
    estimate, limit = examine(capture, method), faultless(method, *SPEAKER, room, HISS) + 3
    assert codes(estimate) == repaired(estimate) == ["impulsive_noise"]
    assert error(estimate, truth) < limit < error(method.estimate(capture), truth)
    assert estimate.spoiled_hz == ()


def test_clicks_at_one_place_in_every_repeat_are_interpolated():
    method = short(repeats=3)
    capture, truth = run(method, *SPEAKER, sim.Clicks(times_s=[0.9, 2.2, 3.5], peak_db=-6), HISS)
    assert error(examine(capture, method), truth) < error(method.estimate(capture), truth) - 10  # most of its energy


@pytest.mark.parametrize(("kind", "time_s"), [("ess", 0.85), ("ess", 1.1), ("mls", 0.5), ("noise", 1.0)])
def test_a_short_click_with_no_repeat_is_located_and_interpolated(kind, time_s):
    method = short(kind)
    capture, truth = run(method, *SPEAKER, sim.Clicks(times_s=[time_s], peak_db=-6), HISS)
    estimate = examine(capture, method)
    assert codes(estimate) == repaired(estimate) == ["impulsive_noise"]
    assert f"at {time_s:.3f} s" in estimate.findings[0].message
    assert error(estimate, truth) < error(method.estimate(capture), truth) - 10  # most of its energy


def test_a_click_through_the_room_is_marked_and_not_repaired(room):
    method = short(f2_hz=10000, duration_s=2, gap_s=0.3)
    capture, _ = run(method, *SPEAKER, room, sim.Clicks(times_s=[1.2], peak_db=-6, room="room"), HISS)
    estimate = examine(capture, method)
    assert (codes(estimate), estimate.repairs) == (["impulsive_noise"], ())
    ((low, high),) = estimate.spoiled_hz
    assert 100 < low < 30 * (10000 / 30) ** 0.6 < high < 4000  # around what was playing


@pytest.mark.parametrize(
    ("repeats", "sound", "repair"),
    [(1, "click", ["clicks"]), (1, "clap", ["clicks"]), (1, "click", []), (2, "clap", ["clicks"])],
)
def test_a_click_is_no_harmonic(repeats, sound, repair):
    method = short(repeats=repeats)
    capture, _ = run(method, *SPEAKER, sim.Clicks(times_s=[0.5], peak_db=-10, sound=sound), HISS)
    assert method.estimate(capture).harmonics.values[0, 1:].count() > 0
    assert examine(capture, method, repair=repair).harmonics.values[0, 1:].count() == 0


@pytest.mark.parametrize(
    ("kind", "repeats", "type", "samples", "times_s"),
    [
        ("ess", 2, "lost", 256, [0.7]),
        ("ess", 2, "lost", 1, [2.1]),
        ("ess", 2, "lost", 512, [1.2]),
        ("ess", 2, "muted", 100, [2.1]),
        ("ess", 3, "inserted", 64, [0.6, 2.1, 3.1]),
        ("mls", 3, "lost", 128, [0.8]),
        ("rpms", 1, "inserted", 32, [0.7]),
    ],
)
def test_dropouts_are_located_and_made_up_for(kind, repeats, type, samples, times_s):
    method = short(kind, repeats=repeats)
    capture, truth = run(method, *SPEAKER, HISS, sim.Dropouts(type=type, samples=samples, times_s=times_s))
    estimate = examine(capture, method)
    assert codes(estimate) == repaired(estimate) == ["dropout"]
    assert f"{samples} sample" in estimate.findings[0].message
    assert error(estimate, truth) < faultless(method, *SPEAKER, HISS) + 3


@pytest.mark.parametrize(("kind", "type"), [("ess", "lost"), ("ess", "inserted"), ("noise", "lost")])
def test_a_dropout_with_no_repeat_is_reported(kind, type):
    method = short(kind)
    estimate = examine(run(method, *SPEAKER, HISS, sim.Dropouts(type=type, samples=100, times_s=[0.6]))[0], method)
    assert ("dropout" in codes(estimate), "dropout" in repaired(estimate)) == (True, False)
    assert estimate.spoiled_hz[-1][1] == pytest.approx(estimate.band_hz[1], rel=0.05)  # the pitch is read in frames


@pytest.mark.parametrize("off", [None, "drift", "clicks", "dropouts"])
def test_three_faults_at_once_and_each_repair_turned_off(off):
    method, names = short(repeats=3), {"drift": "clock_drift", "dropouts": "dropout", "clicks": "impulsive_noise"}
    faults = sim.Clicks(times_s=[0.9], peak_db=-6), sim.ClockDrift(ppm=45), sim.Dropouts(times_s=[3.3])
    capture, truth = run(method, *SPEAKER, HISS, *faults)
    estimate = examine(capture, method, repair=[name for name in names if name != off])
    assert set(names.values()) <= set(codes(estimate))
    assert repaired(estimate) == [code for name, code in names.items() if name != off]
    assert (error(estimate, truth) < faultless(method, *SPEAKER, HISS) + 3) == (off is None)


def test_one_finding_serves_all_channels_and_the_reference():
    method = short(repeats=2)
    faults = sim.Clicks(times_s=[0.9], peak_db=-6), sim.Dropouts(times_s=[2.0])
    estimate = examine(run(method, sim.Route(sources=[1, 1, 1]), *SPEAKER, HISS, *faults, reference=3)[0], method)
    assert codes(estimate) == ["dropout", "impulsive_noise"]
    assert all("channels 1, 2 and the reference" in finding.message for finding in estimate.findings)


@pytest.mark.parametrize("kind", ["ess", "mls"])
def test_a_creeping_gain_is_measured(kind):
    method = short(kind, repeats=2)
    estimate = examine(run(method, *SPEAKER, sim.GainDrift(db_per_s=0.1), HISS)[0], method)
    step = 10 ** (0.1 * {"ess": 1.3, "mls": 8191 / RATE}[kind] / 20) - 1
    assert codes(estimate) == ["time_variance"]
    assert estimate.variance_db == pytest.approx(db(step / np.sqrt(2)), abs=0.5)  # the variance of two values


def test_repeats_are_aligned_before_they_are_averaged():
    method, peak_s = short("mls", repeats=6), 2e-5
    capture, _ = run(method, sim.Delay(delay_samples=300), sim.Fan(frequency_hz=1.3, delay_s=peak_s), HISS)

    def gain_db(estimate):
        return db(np.sqrt(np.mean(np.abs(np.fft.rfft(estimate.response.samples[0], RATE)[7900:8100]) ** 2)))

    warned, aligned = (examine(capture, method, repair=repair) for repair in ((), ["variance"]))
    assert codes(warned) == codes(aligned) == repaired(aligned) == ["time_variance"]
    assert "Averaging loses" in warned.findings[0].message
    assert gain_db(warned) < -1.5  # J0(2 pi 8000 peak) is -2.3 dB
    assert gain_db(aligned) == pytest.approx(0, abs=0.2)  # a tenth of that


@pytest.mark.parametrize("kind", ["ess", "linear", "mls", "rpms", "noise"])
def test_clipping_before_a_room(room, kind):
    method = short(kind)
    estimate = examine(run(method, sim.Clip(level_db=-17, oversampling=8), *SPEAKER, room, HISS)[0], method)
    assert "clipping" in codes(estimate)
    assert "impulsive_noise" not in codes(estimate)


@pytest.mark.parametrize("kind", ["ess", "rpms"])
def test_clipping_after_a_room_and_before_a_gain(room, kind):
    method = short(kind)
    capture, _ = run(method, *SPEAKER, room, HISS)
    limit = 0.5 * np.abs(capture.recording.samples).max()
    estimate = examine(
        replace(capture, recording=Signal(0.3 * capture.recording.samples.clip(-limit, limit), RATE)), method
    )
    assert "clipping" in codes(estimate)

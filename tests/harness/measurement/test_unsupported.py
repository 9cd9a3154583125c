"""Numbers that a faulty or partial recording cannot support are absent from the result's files."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy import signal as scipy_signal

from helpers import db, read_columns, read_frd, reverberation, write_rig

RATE, QUIET = 16000, "--no-report --json"
CUBIC = 'kind = "polynomial", coefficients = [1, 0.1, 0.2]'


def analysed(sweeprig, corrupt, options=""):
    """A sweep through a room with a decay time of 0.5 s."""
    sweeprig(f"generate ess --rate {RATE} --f1 20 --duration 6 -o s.wav")
    samples = scipy_signal.fftconvolve(soundfile.read("s.wav")[0], reverberation(0.5, RATE))
    samples += 1e-5 * np.random.default_rng(0).standard_normal(len(samples))
    soundfile.write("r.wav", corrupt(samples), RATE, subtype="FLOAT")
    return sweeprig(f"analyze r.wav --stimulus s.wav {options} --out m {QUIET}").json


def clap(samples):  # as the sweep passes 1 kHz
    burst = 0.2 * np.random.default_rng(1).standard_normal(800) * np.exp(-np.arange(800) / 200)
    return samples + np.pad(burst, (4 * RATE, len(samples) - 4 * RATE - 800))


def test_a_band_that_a_clap_hit_has_no_room_parameters(sweeprig):
    result = analysed(sweeprig, clap, "--export room")
    assert sweeprig(f"room m/ir.wav --out again {QUIET}").status == 0
    for folder in ("m", "again"):
        room = read_columns(f"{folder}/room.csv")
        hit, intact = (room["band_hz"].tolist().index(hz) for hz in (500, 4000))
        assert np.isnan([room[name][hit] for name in ("edt_s", "t20_s", "c50_db", "d50")]).all()
        assert "corrupted" in room["reasons"][hit]
        assert room["t20_s"][intact] == pytest.approx(0.5, rel=0.1)  # one realisation of a random decay
    assert f"Corrupted by a fault: {result['spoiled_hz'][0][0]:.0f} to" in Path("m/response.frd").read_text()
    refused = sweeprig("analyze r.wav --stimulus s.wav --loopback m --out other")
    assert (refused.status, "corrupted" in refused.err) == (2, True)


def test_curves_end_before_a_dropout(sweeprig):
    result = analysed(sweeprig, lambda samples: np.delete(samples, np.arange(61) + 5 * RATE))
    ((low_hz, _),) = result["spoiled_hz"]
    hz, levels, phases = read_frd("m/response.frd")
    exact = scipy_signal.freqz(reverberation(0.5, RATE), 1, hz, fs=RATE)[1] * np.exp(
        2j * np.pi * hz * result["delay_s"]
    )
    assert hz[-1] == pytest.approx(low_hz, abs=1)
    error = 10 ** (levels / 20) * np.exp(1j * np.radians(phases)) - exact
    assert db(np.linalg.norm(error) / np.linalg.norm(exact)) < -40  # the valid band is good for 0.5 %
    table = read_columns("m/harmonics.csv")
    assert (np.isnan(table["h1_db"]) == (table["frequency_hz"] >= low_hz)).all()


def test_a_silent_channel_leaves_the_scores_of_the_others(sweeprig):
    scores = []
    for name, matrix in (("one", "[[1]]"), ("two", "[[1], [0]]")):
        write_rig(f"{name}.toml", f'kind = "route", matrix = {matrix}', 'kind = "noise", level_db = -70')
        result = sweeprig(f"measure ess --rate {RATE} --device sim:{name}.toml --out {name} {QUIET}").json
        scores.append(result["scores"]["values"])
    for name in ("tail_rms_db", "complex_error_db"):
        assert scores[1][name] == pytest.approx(scores[0][name], abs=1)  # another draw of the noise


def test_kernels_come_from_the_repaired_recording_and_stay_in_its_band(sweeprig):
    write_rig("r.toml", CUBIC, 'kind = "clock_drift", ppm = 50')
    options = f"--rate {RATE} --level -6 --repeats 2 --export kernels"
    result = sweeprig(f"measure sss {options} --device sim:r.toml --out m {QUIET}").json
    assert result["band_hz"][0] <= result["kernels"]["band_hz"][0] < result["kernels"]["band_hz"][1]
    assert result["kernels"]["band_hz"][1] <= result["band_hz"][1]
    for n, gain in enumerate((1, 0.1, 0.2), 1):
        samples, start_s = soundfile.read(f"m/kernel-{n}.wav")[0], result["responses"][f"kernel-{n}"]["start_s"]
        turns = np.exp(-2j * np.pi * 1000 * (start_s + np.arange(len(samples)) / RATE))
        assert samples @ turns == pytest.approx(gain, rel=0.01)  # the drift would turn it by 30 degrees


def test_a_late_channel_keeps_its_harmonics_out_of_its_response(sweeprig):
    sweeprig(f"generate ess --rate {RATE} --f2 3000 --level 0 -o s.wav")
    x = soundfile.read("s.wav")[0]
    both = np.c_[np.pad(x, (0, RATE // 4)), np.pad(0.5 * x + 0.1 * x**2, (RATE // 4, 0))]
    soundfile.write("r.wav", both + 1e-5 * np.random.default_rng(0).standard_normal(both.shape), RATE, subtype="FLOAT")
    sweeprig(f"analyze r.wav --stimulus s.wav --out m {QUIET}")
    hz, levels, _ = read_frd("m/response-2.frd")
    assert levels[(hz > 100) & (hz < 2500)] == pytest.approx(db(0.5), abs=0.1)  # the harmonic would ripple it by 0.9 dB


def test_a_curve_says_where_it_is_noise(sweeprig):
    highpass = scipy_signal.butter(8, 1000, "highpass", fs=RATE, output="sos")
    hiss = np.random.default_rng(1).standard_normal
    result = analysed(sweeprig, lambda samples: scipy_signal.sosfilt(highpass, samples) + 1e-4 * hiss(len(samples)))
    (note,) = (note for note in result["notes"] if "mostly noise" in note)
    low_hz, high_hz = (float(word) for word in note.split("from")[1].split() if word.isdigit())
    assert low_hz == round(result["band_hz"][0])
    assert 250 < high_hz < 600  # the filter is 96 and 35 dB down there, and the noise about 65
    assert f"Mostly noise: {low_hz:.0f} to {high_hz:.0f} Hz" in Path("m/response.frd").read_text()

"""Recordings by Jaakko Pasanen (Impulcifer) and Jeff Davis (chirplab). The references come from plain division."""

from pathlib import Path

import numpy as np
import pytest
import soundfile

from helpers import read_columns, read_frd

CENTRES_HZ = (125, 500, 1000, 4000, 10000)
IMPULCIFER = {
    "binaural": (120531, [-31.56, -25.62, -24.88, -15.34, -25.03], []),
    "room": (120495, [-45.19, -41.24, -40.94, -39.69, -41.21], []),
    "two-speakers": (120303, [-44.99, -41.12, -40.59, -39.04, -41.21], ["multiple_responses"]),
}


def third_octaves_db(samples, rate):
    power, f = np.abs(np.fft.rfft(samples, 2**18)) ** 2, np.fft.rfftfreq(2**18, 1 / rate)
    return [10 * np.log10(power[(f >= c * 2 ** (-1 / 6)) & (f < c * 2 ** (1 / 6))].mean()) for c in CENTRES_HZ]


@pytest.mark.parametrize("name", IMPULCIFER)
def test_loudspeakers_in_a_room(sweeprig, data, name):
    peak, levels_db, codes = IMPULCIFER[name]
    recording, stimulus = (data / "sweeps" / f"impulcifer-{part}.wav" for part in (name, "stimulus"))
    result = sweeprig("analyze --out o --no-report --json", recording, "--stimulus", stimulus).json
    samples, rate = soundfile.read("o/ir.wav", always_2d=True)
    # The tolerances are the required ones. The reference cuts the response shorter, and has whole samples.
    assert result["delay_s"] * rate == pytest.approx(peak, abs=2)
    assert result["ir_start_s"] * rate + np.abs(samples[:, 0]).argmax() == pytest.approx(peak, abs=2)
    assert third_octaves_db(samples[:, 0], rate) == pytest.approx(levels_db, abs=0.3)
    assert [finding["code"] for finding in result["findings"]] == codes


@pytest.mark.parametrize("fades", ["", "--fade-in 0 --fade-out 0"])
def test_a_distorting_device_from_the_sweeps_parameters_alone(sweeprig, data, fades):
    words = f"analyze --method ess --f1 100 --f2 20000 --duration 1 {fades} --out o --no-report --json"
    result = sweeprig(words, data / "sweeps" / "chirplab-distorting.wav").json
    assert result["delay_s"] * result["rate"] == pytest.approx(56611, abs=2)  # as required
    assert result["findings"] == []
    table = read_columns("o/harmonics.csv")
    # Its author's plot, to the 2 dB that are required.
    assert np.interp([500, 1000], table["frequency_hz"], table["thd_db"]) == pytest.approx([-20, -25.5], abs=2)


def test_a_real_microphone_curve_is_subtracted(sweeprig, data):
    recording, stimulus = (data / "sweeps" / f"impulcifer-{part}.wav" for part in ("room", "stimulus"))
    curve = data / "calibration" / "umik1_7047870_90deg.txt"
    sweeprig("analyze --out raw --no-report", recording, "--stimulus", stimulus)
    sweeprig("analyze --out corrected --no-report", recording, "--stimulus", stimulus, "--mic-cal", curve)
    (hz, raw_db, _), (_, corrected_db, _) = (read_frd(f"{out}/response.frd") for out in ("raw", "corrected"))
    miss_db = raw_db - corrected_db - np.interp(hz, *np.loadtxt(curve, skiprows=2).T)
    # The filter is cut to the response's length, which shows in the room's deepest dips.
    assert np.percentile(np.abs(miss_db[(hz > 40) & (hz < 16000)]), 99) < 0.01


def test_room_refuses_every_recording_and_no_response(sweeprig, data):
    recordings, responses = [*data.glob("sweeps/*.wav")], [*data.glob("rooms/*.wav"), *data.glob("curves/*-impulse.*")]
    assert min(len(recordings), len(responses)) >= 5
    for path in recordings:
        answer = sweeprig("room", path, "--out", "o", "--no-report")
        assert (answer.status, "sweeprig analyze" in answer.err, Path("o").exists()) == (2, True, False), path
    for path in responses:
        assert sweeprig("room", path, "--out", "o", "--no-report", "--overwrite").status == 0, path

"""Stationary noise: its level, its spectrum, and the truth about both."""

import numpy as np
import pytest
import soundfile
from scipy import signal

from signals import EDGES, RATE, band_power, db, device, lines, play
from sweeprig import sim
from sweeprig.core import InputError, Signal

SILENCE = np.zeros(20 * RATE)
CENTRES = 1000 * 2.0 ** np.arange(-4, 5)
A_WEIGHTS_DB = {63: -26.2, 125: -16.1, 1000: 0, 4000: 1.0, 8000: -1.1}  # at the exact base-10 centres


def rms_db(samples):
    return 10 * np.log10(np.mean(samples**2))


@pytest.mark.parametrize(("spectrum", "slope_db"), [("white", 0), ("pink", -3.01), ("brown", -6.02)])
def test_level_and_slope(spectrum, slope_db):
    noise = play(SILENCE, sim.Noise(spectrum=spectrum, level_db=-40))
    assert rms_db(noise) == pytest.approx(-40, abs=0.1)
    assert np.polyfit(np.log2(CENTRES), 10 * np.log10(band_power(noise) / CENTRES), 1)[0] == pytest.approx(
        slope_db, abs=0.2
    )


def test_speech_noise_peaks_in_the_low_hundreds_of_hertz_and_falls_above():
    density_db = 10 * np.log10(band_power(play(SILENCE, sim.Noise(spectrum="speech", level_db=-40))) / CENTRES)
    assert CENTRES[density_db.argmax()] == 250
    assert np.all((np.diff(density_db[3:]) < -3) & (np.diff(density_db[3:]) > -13))


@pytest.mark.parametrize("spectrum", ["white", "pink", "brown", "speech"])
def test_the_truth_gives_the_spectrum_of_the_noise_as_recorded(spectrum):
    stages = (
        sim.Route(sources=[1, 1]),
        sim.Noise(spectrum=spectrum, level_db=-40),
        sim.Hum(level_db=-45, frequency_hz=60),
        sim.Filter(type="lowpass", frequency_hz=2000, channels=[2]),
        sim.Route(name="mix", matrix=[[1, 1], [1, -1]]),
        sim.Noise(name="own", level_db=-70, channels=[1]),
    )
    measured = np.array([band_power(row) for row in play(SILENCE, *stages, tail_s=0)])
    # The lowest octave has 880 independent values, which scatter by 0.15 dB.
    assert db(measured / device(*stages).truth().noise_power(EDGES)) / 2 == pytest.approx(0, abs=0.5)
    assert not device(*stages, without=["noise"]).truth().noise_power(EDGES).any()


@pytest.mark.parametrize("nominal_hz", A_WEIGHTS_DB)
def test_levels_in_db_spl_and_dba(nominal_hz):
    hz = 10 ** (round(10 * np.log10(nominal_hz)) / 10)
    pure = {"frequency_hz": hz, "harmonics_db": []}
    assert rms_db(play(SILENCE[:RATE], sim.Hum(level_spl_db=60, **pure), spl=110)) == pytest.approx(-50, abs=0.02)
    weighted = rms_db(play(SILENCE[:RATE], sim.Hum(level_dba=60, **pure), spl=110))
    assert weighted == pytest.approx(-50 - A_WEIGHTS_DB[nominal_hz], abs=0.1)  # the table has one decimal


def test_a_weighted_pink_noise():
    noise = play(SILENCE, sim.Noise(spectrum="pink", level_dba=50), spl=100)
    hz, power = signal.periodogram(noise, RATE, scaling="spectrum")
    poles = -2 * np.pi * np.array([20.6, 20.6, 107.7, 737.9, 12194, 12194])
    gains = abs(signal.freqs_zpk([0] * 4, poles, 1, 2 * np.pi * np.append(hz, 1000))[1])
    assert 10 * np.log10(power @ (gains[:-1] / gains[-1]) ** 2) == pytest.approx(-50, abs=0.1)


def test_a_sound_level_needs_the_sensitivity():
    with pytest.raises(InputError, match="stage 'noise': level_dba needs the rig's sensitivity"):
        device(sim.Noise(level_dba=30))


def test_hum_has_its_harmonics_and_runs_on_from_capture_to_capture():
    stage = sim.Hum(frequency_hz=60, harmonics_db=[-20, -6], level_db=-30)
    whole = play(SILENCE[:RATE], stage)
    amplitudes = db(lines(whole)([60, 120, 180]))
    assert amplitudes - amplitudes[0] == pytest.approx([0, -20, -6])
    assert rms_db(whole) == pytest.approx(-30)
    opened = device(stage)
    parts = [opened.play_record(Signal(SILENCE[:n], RATE)).recording.samples[0] for n in (1234, RATE - 1234)]
    assert np.concatenate(parts) == pytest.approx(whole, abs=1e-12)  # rounding


def test_noise_from_a_file_is_looped_resampled_and_set_to_its_level(tmp_path):
    recorded = signal.lfilter(*signal.butter(4, 2000, fs=44100), np.random.default_rng(0).standard_normal(3 * 44100))
    soundfile.write(tmp_path / "street.wav", recorded / 4, 44100, subtype="FLOAT")
    stage = sim.NoiseFile(file=tmp_path / "street.wav", level_db=-35, start_s=1)
    noise = play(SILENCE, stage)
    assert rms_db(noise) == pytest.approx(-35, abs=0.1)
    assert np.corrcoef(noise[:RATE], signal.resample_poly(recorded, 160, 147)[RATE : 2 * RATE])[0, 1] > 0.9999
    ratio = band_power(noise)[:7] / device(stage).truth().noise_power(EDGES)[0, :7]
    assert db(ratio) / 2 == pytest.approx(0, abs=0.2)  # 20 s is not a whole number of loops
    assert abs(np.diff(noise, 4)).max() < 7 * np.diff(noise, 4).std()  # a step at the seam would stand far out


def test_noise_is_there_from_the_first_sample_whatever_follows_it():
    noise = play(SILENCE[:RATE], sim.Noise(level_db=-20), sim.Delay(delay_s=0.5))
    assert rms_db(noise[: RATE // 2]) == pytest.approx(-20, abs=0.2)  # 24,000 values

"""Linear stages against their closed-form responses."""

import numpy as np
import pytest
import soundfile
from scipy import signal

from signals import RATE, db, device, error_db, play, spectrum_at, times, tone
from sweeprig import sim
from sweeprig.core import InputError

HZ = np.geomspace(20, 20000, 25)
NOISE = np.random.default_rng(1).standard_normal(4000)


def response(*stages, rate=RATE, hz=HZ):
    return spectrum_at(device(*stages, rate=rate).truth().small_signal_response(), hz)


def test_a_rig_with_no_stage_is_an_ideal_loopback():
    assert np.array_equal(play(NOISE), NOISE)


def test_gain_and_polarity():
    assert play(NOISE, sim.Gain(gain_db=-20, invert=True)) == pytest.approx(-0.1 * NOISE)


@pytest.mark.parametrize("samples", [7, 0.5, 123.456])
def test_a_delay_gives_the_tone_at_the_earlier_times(samples):
    out = play(tone(times(1), 23000), sim.Delay(delay_samples=samples))
    expected = tone((np.arange(len(out)) - samples) / RATE, 23000)
    assert error_db(out, expected) < -140  # the interpolation filter's ripple is -145 dB


def test_a_filter_by_its_coefficients_matches_scipy():
    b, a = signal.cheby1(3, 1, 0.2)
    for stage in (sim.Filter(b=b, a=a), sim.Filter(sos=signal.tf2sos(b, a).tolist())):
        assert error_db(play(NOISE, stage)[: len(NOISE)], signal.lfilter(b, a, NOISE)) < -170  # cut at -180 dB


def test_a_butterworth_filter_has_its_magnitude():
    warped = np.tan(np.pi * HZ / RATE) / np.tan(np.pi * 100 / RATE)
    got = abs(response(sim.Filter(type="highpass", frequency_hz=100, order=6))[0])
    assert got == pytest.approx((1 + warped**-12) ** -0.5, abs=1e-7)  # the response is cut at -180 dB


@pytest.mark.parametrize(
    ("kind", "gains_db"), [("peak", [0, 9, 0]), ("lowshelf", [9, 4.5, 0]), ("highshelf", [0, 4.5, 9])]
)
def test_equaliser_sections_at_dc_their_centre_and_nyquist(kind, gains_db):
    got = response(sim.Filter(type=kind, frequency_hz=900, gain_db=9, q=2), hz=[0, 900, RATE / 2])
    assert db(got[0]) == pytest.approx(gains_db, abs=1e-5)  # as above


@pytest.mark.parametrize(
    ("stage", "message"),
    [
        (sim.Filter(name="eq", b=[1], a=[1, -0.9999999]), "stage 'eq': a gives a filter that rings"),
        (sim.Filter(type="lowpass", frequency_hz=30000), "frequency_hz is 30000 Hz, which is not below the Nyquist"),
        (sim.Filter(b=[1, 1], rate=44100), "coefficients are for 44100 Hz"),
        (sim.Wiener(before={"b": [1], "rate": 8000}, coefficients=[1]), "stage 'wiener': before #1: rate"),
        (
            sim.WienerHammerstein(before={"b": [1]}, coefficients=[1], after=[{"b": [1]}, {"b": [1], "rate": 8000}]),
            "stage 'wiener_hammerstein': after #2: rate",
        ),
    ],
)
def test_a_bad_filter_is_refused_when_the_device_opens(stage, message):
    with pytest.raises(InputError, match=message):
        device(stage)


def test_a_route_lets_a_loopback_bypass_a_stage():
    out = play(NOISE, sim.Route(sources=[1, 1]), sim.Gain(gain_db=20, channels=[1]))
    assert out == pytest.approx(np.stack([10 * NOISE, NOISE]))
    assert play([NOISE, -NOISE], sim.Route(matrix=[[3, 1]])) == pytest.approx(2 * NOISE)


def test_a_measured_response_is_convolved_with_every_microphone(tmp_path):
    taps = np.random.default_rng(2).standard_normal((2, 300))
    soundfile.write(tmp_path / "room.wav", taps.T, RATE, subtype="DOUBLE")
    out = play(NOISE, sim.ImpulseResponse(file=tmp_path / "room.wav"))
    assert out == pytest.approx(np.stack([np.convolve(NOISE, row) for row in taps]), abs=1e-10)  # rounding


@pytest.mark.parametrize("rate", [32000, 48000, 96000])
def test_a_measured_response_keeps_its_gain_and_time_at_another_rate(tmp_path, rate):
    taps = np.array([1, 0.5, -0.25])  # it starts at once, so the resampler rings before it
    soundfile.write(tmp_path / "room.wav", taps, 44100, subtype="DOUBLE")
    hz = np.linspace(10, 0.44 * min(rate, 44100), 40)
    expected = signal.freqz(taps, worN=hz, fs=44100)[1] * np.exp(2j * np.pi * hz * 0.00123)
    got = response(sim.ImpulseResponse(file=tmp_path / "room.wav", start_s=-0.00123), rate=rate, hz=hz)
    assert error_db(got[0], expected) < -59  # soxr's passband droops by up to 0.01 dB


def test_a_changed_file_is_read_again(tmp_path):
    stage = sim.ImpulseResponse(file=tmp_path / "room.wav")
    for taps in ([0.5], [0.25, 0.125]):
        soundfile.write(stage.file, taps, RATE)
        assert play([1.0], stage) == pytest.approx(taps)
    stage.file.unlink()
    with pytest.raises(InputError, match=r"stage 'impulse_response': file: .*room\.wav: no such file"):
        device(stage)

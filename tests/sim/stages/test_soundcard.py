"""A soundcard's faults, one at a time."""

import numpy as np
import pytest
from scipy import signal

from signals import RATE, db, device, error_db, lines, play, spectrum_at, times, tone
from sweeprig import sim
from sweeprig.core import InputError, Signal

T = times(1)
HZ = np.array([20, 100, 1000, 10000, 20000])


def response(*stages, hz=HZ, **options):
    return spectrum_at(device(*stages, **options).truth().small_signal_response(), hz)


def test_a_card_with_no_keys_is_an_ideal_loopback_that_clips():
    x = 1.5 * np.sin(np.arange(100.0))
    assert np.array_equal(play(x, sim.Dac()), x.clip(-1, 1))
    assert np.array_equal(play(x, sim.Adc()), x.clip(-1, 1))
    assert play(x, sim.Adc(bits=16)).max() == 32767 / 32768


@pytest.mark.parametrize("half", [sim.Dac, sim.Adc])
def test_filter_coupling_gain_polarity_and_latency(half):
    stage = half(passband=0.42, highpass_hz=10, gain_db=-3, invert=True, latency_s=0.01234)
    s = 1j * np.tan(np.pi * HZ / RATE) / np.tan(np.pi * 10 / RATE)
    expected = -(10**-0.15) * s / (1 + s) * np.exp(-2j * np.pi * HZ * 0.01234)
    assert db(response(stage)[0] / expected - 1).max() < -95  # the filter's ripple is -100 dB
    assert db(response(stage, hz=[0.47 * RATE, 0.48 * RATE])).max() < -98
    assert db(lines(play(tone(T, 1000, 0.5), stage))(1000) / 0.5 / expected[2] - 1) < -95


def test_a_hold_has_a_sinc_droop():
    hz = np.linspace(0, 0.49 * RATE, 20)
    assert error_db(response(sim.Dac(hold=True), hz=hz)[0], np.sinc(hz / RATE)) < -120  # the band limit's ripple


@pytest.mark.parametrize(("dither", "share"), [(True, 1 / 4), (False, 1 / 12)])
def test_quantisation_noise(dither, share):
    x = np.random.default_rng(0).uniform(-0.5, 0.5, RATE)
    stage = sim.Quantiser(bits=12, dither=dither)
    out = play(x, stage)
    assert np.array_equal(out * 2048, np.rint(out * 2048))
    assert np.mean((out - x) ** 2) == pytest.approx(share / 2048**2, rel=0.023)  # 0.1 dB
    assert device(stage).truth().noise_power([0, RATE / 2]).item() == pytest.approx(share / 2048**2)


def test_dither_keeps_a_tone_that_is_smaller_than_a_step():
    x = tone(T, 1000, 0.4 / 128)
    assert not play(x, sim.Quantiser(bits=8, dither=False)).any()
    assert lines(play(x, sim.Quantiser(bits=8)))(1000) == pytest.approx(0.4 / 128, rel=0.07)  # 3 sigma of the dither


def test_a_loud_mls_overloads_where_a_sine_of_the_same_peak_does_not():
    mls = 1.0 - 2 * signal.max_len_seq(14)[0]

    def overload_error_db(x):
        keys = {"passband": 0.45, "latency_s": 0.01}
        return error_db(play(x, sim.Dac(**keys, headroom_db=1.5), tail_s=0), play(x, sim.Dac(**keys), tail_s=0))

    assert overload_error_db(tone(T, 997)) < -200
    assert overload_error_db(0.45 * mls) < -200  # Vanderkooy and Mann find it safe below 0.5
    assert overload_error_db(mls) > -25


def test_the_latency_differs_on_every_capture_and_the_truth_follows_it():
    opened = device(sim.Dac(latency_s=0.02, latency_spread_s=0.01))
    x = Signal(tone(T, 20, 0.5), RATE)
    latencies = []
    for _ in range(6):
        gain = lines(opened.play_record(x).recording.samples[0])(20) / 0.5
        assert spectrum_at(opened.truth().small_signal_response(), [20]).item() == pytest.approx(gain)
        latencies.append(np.angle(1 / gain) % (2 * np.pi) / (2 * np.pi * 20))
    assert 0.02 < min(latencies) < max(latencies) < 0.03
    assert len({round(latency * RATE % 1, 3) for latency in latencies}) == 6


def test_half_a_sample_of_skew_is_90_degrees_at_nyquist():
    first, second = response(sim.Adc(skew_samples=0.5), outputs=[1, 2])
    assert np.angle(second / first, deg=True) == pytest.approx(-90 * HZ / (RATE / 2), abs=1e-4)  # filter ripple


def test_crosstalk_between_inputs():
    assert response(sim.Route(matrix=[[1], [0]]), sim.Adc(crosstalk_db=-60)) == pytest.approx(
        np.outer([1, 1e-3], HZ**0)
    )


def test_outputs_in_antiphase_do_not_leak_into_the_inputs():
    stages = sim.Dac(), sim.Gain(gain_db=-300), sim.Adc(output_crosstalk_db=-36)
    x = tone(T, 20, 0.5)
    leak = lines(play([x, x], *stages))(20) / 0.5
    assert leak == pytest.approx(np.full(2, 2 * 10**-1.8 / (1 + 0.2j)), rel=1e-4)  # the bilinear transform's warping
    assert abs(play([x, -x], *stages)).max() < 1e-12


def test_the_loopback_bypasses_the_device_but_not_the_card_or_its_clock():
    card = sim.Dac(gain_db=-6, latency_s=0.01), sim.ClockDrift(ppm=100), sim.Adc(loopback=True, invert=True)
    between = sim.Polynomial(coefficients=[0.5, 0.1]), sim.Route(sources=[1, 1, 1]), sim.Noise(level_db=-60)
    capture = device(card[0], *between, *card[1:], sim.Gain(gain_db=20)).play_record(Signal(tone(T, 1000), RATE))
    assert (capture.recording.channels, capture.reference.channels) == (3, 1)
    expected = -(10**-0.3) * tone(capture.reference.times_s / 1.0001 - 0.01, 1000)
    assert error_db(capture.reference.samples[0], expected) < -120  # the interpolation


def test_direct_monitoring_echoes_round_the_loop():
    expected = T * 0
    for turn in range(30):  # the last is at -174 dB
        expected = expected + 10 ** (-0.3 * turn) * tone(T - 0.00123 * turn, 1000, 0.2)
    out = play(tone(T, 1000, 0.2), sim.Adc(monitor_db=-6, monitor_delay_s=0.00123), tail_s=0)
    assert error_db(out, expected) < -120  # the band limit's ripple


def test_a_loopback_needs_a_dac():
    with pytest.raises(InputError, match="stage 'adc': loopback: it needs a dac stage before"):
        device(sim.Adc(loopback=True))


def test_noise_and_offset():
    out = play(np.zeros(RATE), sim.Adc(noise_db=-80, dc_offset=0.01, highpass_hz=20))
    assert (out.mean(), db(out.std())) == (pytest.approx(0.01, abs=2e-6), pytest.approx(-80, abs=0.1))


def test_hidden_resampling_takes_the_top_of_the_band():
    gains = db(response(sim.Resampler(rate=44100), hz=[1000, 17000, 0.45 * 44100, 22100])[0])
    assert gains[:3] == pytest.approx([0, 0, -6.02], abs=0.01)  # a windowed sinc has half its gain at its cutoff
    assert gains[3] < -95
    assert response(sim.Resampler(rate=RATE)) == pytest.approx(1)


def test_the_referenced_truth_is_the_device_between_the_converters():
    keys = {"passband": 0.45, "highpass_hz": 5, "latency_s": 0.02, "latency_spread_s": 0.01}
    b, a = signal.butter(2, 3000, fs=RATE)
    between = sim.Polynomial(coefficients=[1, 0.2]), sim.Filter(b=b, a=a)
    card = sim.Dac(gain_db=-6, **keys), sim.Adc(loopback=True, skew_samples=0.5, crosstalk_db=-40, invert=True, **keys)
    truth = device(card[0], *between, card[1]).truth(referenced=True)
    expected = signal.freqz(b, a, HZ, fs=RATE)[1]
    for got in (truth.small_signal_response(), truth.tone_response(-6)):
        assert error_db(spectrum_at(got, HZ)[0], expected) < -100
    second = abs(truth.harmonics(500, -6, orders=2)[0, 1, 0])
    assert second == pytest.approx(0.1 * 10**-0.6 * abs(expected[2]), rel=1e-3)  # the AC coupling takes 1e-4

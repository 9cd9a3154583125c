"""Recordings that hold more than the response, or less: loops, cuts, early and late arrivals, and ringing filters.

Each is made by convolution with known taps, whose Fourier sum is the expected response.
"""

import numpy as np
import pytest
from scipy import signal as scipy_signal

from helpers import codes, db, error_db, recorded
from sweeprig.analysis import ExponentialSweep, InverseRepeatedSequence, Mls, NoiseAnalyser, estimate_response
from sweeprig.core import Signal

RATE = 8000
BAND_HZ = (100, 3000)
VALID_DB = db(0.005)  # what Estimate.band_hz promises
SWEEP = ExponentialSweep(rate=RATE, f1_hz=20, duration_s=2, level_db=-6)
OCTAVE = 2 * np.log(2) / np.log(0.48 * RATE / 20) * RATE  # L ln 2, in samples
BARE = Signal(SWEEP.stimulus().samples[0, : 2 * RATE], RATE)
MLS = Mls(rate=RATE, order=12).stimulus().samples[0, :4095]
NOISE = Signal(0.1 * np.random.default_rng(0).standard_normal(2 * RATE), RATE)


def room(rt60_s=0.15):
    times = np.arange(round(1.5 * rt60_s * RATE)) / RATE
    taps = 0.02 * np.random.default_rng(1).standard_normal(len(times)) * 10 ** (-3 * times / rt60_s)
    return np.r_[np.zeros(40), 0.3, taps]


def through(played, taps, before=0, noise=1e-6):
    samples = np.pad(scipy_signal.fftconvolve(played, taps), (before, RATE))
    return samples + noise * np.random.default_rng(2).standard_normal(len(samples))


def miss_db(estimate, taps, delay=0, band_hz=BAND_HZ, channel=0):
    def exact(f):
        size = round(RATE / (f[1] - f[0]))
        return np.fft.rfft(taps, size)[np.rint(f / RATE * size).astype(int)] * np.exp(-2j * np.pi * f * delay / RATE)

    return error_db(estimate.response, exact, band_hz, channel)


@pytest.mark.parametrize("gap", [0, 3000])
def test_the_whole_pass_of_a_looped_sweep_is_analysed(gap):
    period = 2 * RATE + gap
    samples = through(np.tile(np.pad(BARE.samples[0], (0, gap)), 3), room())[9000 : 2 * period + 9000]
    estimate = estimate_response(recorded(BARE, samples))
    assert codes(estimate) == ["multiple_responses"]
    assert f"at {(period - 9000 + 40) / RATE:.3f} s" in estimate.findings[0].message
    assert miss_db(estimate, room(), period - 9000) < VALID_DB


@pytest.mark.parametrize("gap", [0, 3000])
def test_two_partial_passes_of_a_looped_sweep_are_joined(gap):
    period = 2 * RATE + gap
    samples = through(np.tile(np.pad(BARE.samples[0], (0, gap)), 2), room())[9000 : period + 11000]
    estimate = estimate_response(recorded(BARE, samples))
    assert codes(estimate) == ["multiple_responses"]
    assert miss_db(estimate, room(), period - 9000) < VALID_DB


@pytest.mark.parametrize("first", ["weak", "stopped early", "woke late"])
def test_a_false_start_is_passed_over(first):
    x = SWEEP.stimulus().samples[0]
    times = np.arange(len(x)) / RATE
    gain = {"weak": 0.1, "stopped early": np.clip(18 - 10 * times, 0, 1), "woke late": np.clip(10 * times - 8, 0, 1)}
    estimate = SWEEP.estimate(recorded(SWEEP.stimulus(), through(np.r_[gain[first] * x, x], room())))
    assert miss_db(estimate, room(), len(x)) < VALID_DB


def test_a_short_chirp_on_a_loop_gives_one_pass():
    chirp = scipy_signal.chirp(np.arange(800) / RATE, 500, 0.1, 3500) * scipy_signal.windows.tukey(800, 0.1)
    gains = np.linspace(0.6, 1, 8)
    played = np.outer(gains, np.pad(chirp, (0, 800))).ravel()
    estimate = estimate_response(recorded(Signal(chirp, RATE), through(played, [1.0], 100)))
    assert "8 separate responses" in estimate.findings[0].message
    assert miss_db(estimate, [0.6], 100, (1000, 3000)) < VALID_DB


def test_the_times_are_those_of_the_first_channel_with_a_response():
    heard = through(SWEEP.stimulus().samples[0], [0.001], 123)
    hiss = 0.1 * np.random.default_rng(3).standard_normal(len(heard))  # deconvolves to more than the other's peak
    estimate = SWEEP.estimate(recorded(SWEEP.stimulus(), [hiss, heard]))
    assert estimate.silent_channels == (1,)
    assert estimate.delay_s * RATE == pytest.approx(123, abs=0.01)  # the peak's interpolation


@pytest.mark.parametrize(("start", "stop"), [(0, 2 * RATE), (0, RATE), (5000, 14000), (9000, None)])
def test_any_stretch_of_recorded_noise_gives_the_whole_band(start, stop):
    estimate = estimate_response(recorded(NOISE, through(NOISE.samples[0], room(), 200)[start:stop]))
    assert estimate.band_hz[0] < 20
    assert miss_db(estimate, room(), 200 - start) < VALID_DB


@pytest.mark.parametrize(("start", "periods"), [(4095, 1), (5000, 1.3), (1234, 3.6), (0, 9)])
def test_a_file_of_one_period_may_have_been_looped(start, periods):
    samples = through(np.tile(MLS, 5), room())[start : start + round(periods * 4095)]
    estimate = estimate_response(recorded(Signal(MLS, RATE), samples))
    assert "multiple_responses" not in codes(estimate)
    assert miss_db(estimate, room(), -start % 4095) < VALID_DB


@pytest.mark.parametrize("kind", [Mls, InverseRepeatedSequence])
@pytest.mark.parametrize("start", [3000, 6000, 9000])
def test_the_silence_after_a_late_recording_of_a_sequence_is_not_averaged(kind, start):
    method = kind(rate=RATE, order=12, repeats=3)
    estimate = method.estimate(recorded(method.stimulus(), through(method.stimulus().samples[0], room())[start:]))
    assert miss_db(estimate, room(), -start) < VALID_DB


def test_the_silence_after_a_player_was_stopped_is_not_averaged():
    method = Mls(rate=RATE, order=12, repeats=4)
    estimate = method.estimate(recorded(method.stimulus(), through(method.stimulus().samples[0, :14000], room(), 900)))
    assert codes(estimate) == ["truncated"]
    assert miss_db(estimate, room(), 900) < VALID_DB


def test_the_band_of_a_cut_sweep_ends_where_its_decay_was_still_recorded():
    taps = room(1.2)
    estimate = SWEEP.estimate(recorded(SWEEP.stimulus(), through(BARE.samples[0], taps)[: 2 * RATE]))
    top_hz = estimate.band_hz[1]
    size = 4 * RATE
    top = slice(round(top_hz / 1.26 / RATE * size), round(top_hz / RATE * size))
    measured, exact = (np.linalg.norm(np.fft.rfft(each, size)[top]) for each in (estimate.response.samples[0], taps))
    assert top_hz > 1500
    assert db(measured / exact) == pytest.approx(0, abs=0.5)  # a tenth of the energy may be missing


@pytest.mark.parametrize("cycles_per_sample", [0.03, 0.1, 0.3])
def test_a_beep_in_a_quiet_room_is_no_response(cycles_per_sample):
    beep = 0.1 * np.sin(2 * np.pi * cycles_per_sample * np.arange(3000)) * np.hanning(3000)
    assert codes(estimate_response(recorded(BARE, through(beep, [1.0], RATE, 1e-4)))) == ["no_signal"]


def test_the_noise_under_an_impulse_as_the_stimulus_is_not_read_before_the_recording():
    impulse = Signal(np.pad([0.5], RATE // 10), RATE)
    assert codes(estimate_response(recorded(impulse, 1e-3 * NOISE.samples[0, :RATE]))) == ["no_signal"]


def test_a_channel_that_holds_only_an_offset_is_silent_under_an_mls():
    method = Mls(rate=RATE, order=10)
    live = through(method.stimulus().samples[0], [0.5], 400)
    estimate = method.estimate(recorded(method.stimulus(), np.array([np.full(len(live), 0.01), live])))
    assert estimate.silent_channels == (1,)


def test_late_rumble_does_not_lengthen_the_window():
    samples = np.pad(through(BARE.samples[0], room(), noise=0), (0, 6 * RATE))
    samples += 1e-5 * np.random.default_rng(3).standard_normal(len(samples))
    samples[7 * RATE : 8 * RATE] += 0.02 * np.hanning(RATE) * np.sin(2 * np.pi * 60 * np.arange(RATE) / RATE)
    assert estimate_response(recorded(BARE, samples)).response.duration_s < 1.5  # 1 s, and a margin at each end


def test_a_door_after_the_sweep_is_no_other_pass_and_stays_out_of_the_window():
    samples = np.pad(through(BARE.samples[0], room()), (0, 4 * RATE))
    times = np.arange(RATE // 4) / RATE
    samples[5 * RATE :][: len(times)] += np.sin(2 * np.pi * 150 * times) * np.exp(-times / 0.03)
    estimate = estimate_response(recorded(BARE, samples))
    assert codes(estimate) == []
    assert miss_db(estimate, room()) < VALID_DB


def test_a_subwoofer_after_the_main_loudspeaker_is_another_pass():
    subwoofer = scipy_signal.sosfilt(scipy_signal.butter(4, 100, fs=RATE, output="sos"), np.eye(1, RATE)[0])
    taps = np.r_[room(), np.zeros(3 * RATE), 3 * subwoofer]
    assert codes(estimate_response(recorded(BARE, through(BARE.samples[0], taps)))) == ["multiple_responses"]


def pink_noise(length):
    spectrum = np.fft.rfft(np.random.default_rng(4).standard_normal(length))
    samples = np.fft.irfft(spectrum / np.sqrt(np.arange(len(spectrum)).clip(2)))
    return 0.1 * samples / samples.std()


def test_the_chance_nulls_of_a_looped_noise_leave_its_band_whole():
    looped = np.tile(pink_noise(2**15), 3)
    estimate = estimate_response(recorded(Signal(looped, RATE), through(looped, room(), noise=1e-9)))
    assert estimate.band_hz[1] > BAND_HZ[1]
    assert miss_db(estimate, room()) < VALID_DB


def test_the_nulls_of_a_sweep_that_plays_its_top_twice_are_outside_the_valid_band():
    sweep = 0.5 * scipy_signal.chirp(np.arange(2 * RATE) / RATE, 0, 2, 3500)
    played = np.r_[sweep[-RATE // 2 :], sweep]  # from 2,625 Hz up, the two parts cancel every 0.5 Hz
    estimate = estimate_response(recorded(Signal(played, RATE), through(played, room(), noise=1e-2)))
    assert 2625 / np.sqrt(2) < estimate.band_hz[1] < 2625  # the nulls are sought in half octaves


def test_noise_between_louder_chirps_keeps_their_band_and_its_own():
    chirp = 0.5 * scipy_signal.chirp(np.arange(2 * RATE) / RATE, 200, 2, 1000)
    played = np.r_[chirp, NOISE.samples[0, :RATE], chirp[::-1]]
    estimate = estimate_response(recorded(Signal(played, RATE), through(played, room(), noise=1e-2)))
    assert estimate.band_hz[0] < 200  # below the chirps, the noise is too faint to count as played
    assert estimate.band_hz[1] > BAND_HZ[1]


def test_the_dry_sound_long_before_a_louder_echo_is_reported():
    taps = np.r_[0.4, np.zeros(round(5 * OCTAVE)), 0.5]  # where the 32nd harmonic would be
    estimate = estimate_response(recorded(BARE, through(BARE.samples[0], taps)))
    assert codes(estimate) == ["multiple_responses"]
    assert f"{(len(taps) - 1) / RATE:.3f} s before" in estimate.findings[0].message


def test_a_late_echo_is_kept_and_reported():
    taps = np.zeros(12001)
    taps[[0, 12000]] = 0.5, 0.2
    estimate = estimate_response(recorded(BARE, through(BARE.samples[0], taps)))
    assert codes(estimate) == ["multiple_responses"]
    assert miss_db(estimate, taps) < VALID_DB


def test_noise_that_swells_after_the_sweep_is_no_cut_decay():
    samples = through(BARE.samples[0], [0.1], noise=0)[: round(2.6 * RATE)]
    swell = np.interp(np.arange(len(samples)) / RATE, [2.1, 2.5], [1e-4, 5e-3])
    samples += swell * np.random.default_rng(3).standard_normal(len(samples))
    assert codes(SWEEP.estimate(recorded(SWEEP.stimulus(), samples))) == []


@pytest.mark.parametrize(("noise", "expected"), [(3e-3, []), (3e-2, ["low_snr"])])
def test_a_subwoofer_is_judged_in_its_own_band(noise, expected):
    sos = scipy_signal.butter(4, [30, 70], "bandpass", fs=RATE, output="sos")
    taps = 0.2 * scipy_signal.sosfilt(sos, np.eye(1, RATE // 2)[0])
    estimate = SWEEP.estimate(recorded(SWEEP.stimulus(), through(SWEEP.stimulus().samples[0], taps, RATE, noise)))
    assert codes(estimate) == expected
    assert miss_db(estimate, taps, RATE, (40, 60)) < db(4 * noise)  # the sweep's 20 Hz wide band gives about 2 * noise


def test_the_ringing_of_a_subwoofer_behind_a_short_sweep_is_no_noise():
    sweep = SWEEP.model_copy(update={"f1_hz": 20, "duration_s": 0.8, "gap_s": 0.6})
    taps = 0.2 * scipy_signal.sosfilt(scipy_signal.butter(4, 110, fs=RATE, output="sos"), np.eye(1, RATE // 2)[0])
    estimate = sweep.estimate(recorded(sweep.stimulus(), through(sweep.stimulus().samples[0], taps, RATE, 1e-5)))
    assert codes(estimate) == []


@pytest.mark.parametrize(("centre_hz", "square"), [(80, 0), (80, 0.02), (700, 0)])
def test_what_a_linear_phase_filter_rings_before_its_peak_is_kept_and_is_no_harmonic(centre_hz, square):
    f = np.fft.rfftfreq(RATE, 1 / RATE)
    taps = np.roll(np.fft.irfft(1 - 0.8 / (1 + ((f - centre_hz) / 2) ** 2)), RATE // 2)
    x = SWEEP.stimulus().samples[0]
    estimate = SWEEP.estimate(recorded(SWEEP.stimulus(), through(x + square * x**2, taps, RATE)))
    harmonics = estimate.harmonics
    assert codes(estimate) == []
    assert miss_db(estimate, taps, RATE, (0.9 * centre_hz, 1.1 * centre_hz)) < -35  # the harmonic there is at -46 dB
    if square:
        second = harmonics.values[0, 1, harmonics.frequencies_hz == 1000]
        assert abs(second[0]) == pytest.approx(square * 10 ** (-6 / 20) / 2, rel=0.01)  # sin^2 = (1 - cos 2x) / 2
    else:
        assert harmonics.thd.filled(0).max() < 1e-4  # the ringing itself would read over 0.1


@pytest.mark.parametrize("method", [Mls(rate=RATE, order=13), NoiseAnalyser(rate=RATE, duration_s=6, response_s=1)])
def test_a_broadband_stimulus_keeps_that_ringing_too(method):
    f = np.fft.rfftfreq(6000, 1 / RATE)
    taps = np.roll(np.fft.irfft(1 - 0.8 / (1 + ((f - 200) / 2) ** 2)), 3000)
    estimate = method.estimate(recorded(method.stimulus(), through(method.stimulus().samples[0], taps, RATE)))
    assert codes(estimate) == []
    assert miss_db(estimate, taps, RATE, (190, 210)) < VALID_DB


@pytest.mark.parametrize("octaves", [0.8, 1, 1.3, np.log2(3)])
def test_an_early_leak_is_reported_and_is_no_harmonic(octaves):
    taps = np.r_[0.005, np.zeros(round(octaves * OCTAVE) - 41), room()]
    estimate = SWEEP.estimate(recorded(SWEEP.stimulus(), through(SWEEP.stimulus().samples[0], taps, 2000)))
    assert codes(estimate) == ["multiple_responses"]
    assert estimate.harmonics.thd.filled(0).max() < 1e-3  # the leak itself would read 0.017


@pytest.mark.parametrize("order", [2, 3])
def test_one_strong_harmonic_with_an_echo_is_no_second_arrival(order):
    times = np.arange(2 * RATE) / RATE
    phase = 2 * np.pi * 20 * OCTAVE / RATE / np.log(2) * np.expm1(times * RATE / OCTAVE * np.log(2))
    harmonic = 0.1 * np.sin(order * phase) * (order * 20 * 2 ** (times * RATE / OCTAVE) < RATE / 2)
    taps = np.r_[0.5, np.zeros(560), 0.25]
    estimate = SWEEP.estimate(recorded(SWEEP.stimulus(), through(BARE.samples[0] + harmonic, taps, RATE)))
    assert "multiple_responses" not in codes(estimate)
    assert estimate.harmonics.values[0, order - 1].count() > 48  # two octaves

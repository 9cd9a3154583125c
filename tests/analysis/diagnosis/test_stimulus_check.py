"""Recordings of another stimulus than the stated one, and devices whose group delay could pass for that."""

import numpy as np
import pytest
import soxr
from scipy import signal as scipy_signal

from helpers import codes, db, delayed, error_db, reverberation
from sweeprig.analysis import ExponentialSweep, LinearSweep, SynchronizedSweep, examine
from sweeprig.analysis.methods import METHODS
from sweeprig.core import Capture, Signal

RATE = 16000
LATENCY = 801  # samples
BAND_HZ = (200, 5000)
VALID_BAND_DB = db(0.005)  # what Estimate.band_hz promises


def stated(kind=ExponentialSweep, **changes):
    keys = {"rate": RATE, "f1_hz": 20, "f2_hz": 7000, "duration_s": 1.0, "gap_s": 0.3, "level_db": -6}
    return kind(**keys | changes)


def capture(method, *, played=None, stretch=1.0, taps=(1.0,), square=0.0, noise=1e-5):
    """A capture that states a `method`, of a player that was given `played` and took `stretch` times as long."""
    samples = (played or method).stimulus().samples[0]
    samples = soxr.resample(samples, RATE, RATE * stretch, "VHQ") if stretch != 1 else samples
    squared = soxr.resample(soxr.resample(samples, 1, 2) ** 2, 2, 1)  # without the aliases
    samples = scipy_signal.fftconvolve(np.pad(samples + square * squared, LATENCY), taps)
    samples += noise * np.random.default_rng(0).standard_normal(len(samples))
    return Capture(Signal(samples, RATE), method.stimulus())


def ratio_in(estimate):
    return float(estimate.findings[-1].message.split("takes ")[1].split()[0])


@pytest.mark.parametrize(
    ("played", "cause"),
    [
        (stated(f2_hz=8000), "run to 8000 Hz"),
        (stated(f1_hz=10), "begun at 10 Hz"),
        (stated(duration_s=2), "lasted 2 s"),
        (stated(SynchronizedSweep), "synchronized"),
    ],
    ids=["f2", "f1", "duration", "synchronized"],
)
def test_a_wrong_parameter_is_named_and_the_right_sweep_gives_response_and_harmonics(played, cause):
    estimate = examine(capture(stated(), played=played, square=0.1), stated())
    assert codes(estimate) == [made.code for made in estimate.repairs] == ["stimulus_mismatch"]
    assert cause in estimate.findings[0].message
    assert error_db(estimate.response, delayed(LATENCY, rate=RATE), BAND_HZ) < VALID_BAND_DB
    hz = estimate.harmonics.frequencies_hz
    second = np.abs(estimate.harmonics.values[0, 1, (hz > 300) & (hz < 3000)].filled(0))
    assert second == pytest.approx(0.1 * 10 ** (-6 / 20) / 2, rel=0.01)  # as the valid band


@pytest.mark.parametrize("method", [stated(), stated(LinearSweep), stated(repeats=2)], ids=["ess", "linear", "repeats"])
def test_a_file_at_the_wrong_sample_rate_is_stretched_to_fit(method):
    estimate = examine(capture(method, stretch=16000 / 22050))
    assert codes(estimate) == ["stimulus_mismatch"]
    assert "16000 and 22050 Hz" in estimate.findings[0].message
    assert error_db(estimate.response, delayed(LATENCY, rate=RATE), BAND_HZ) < VALID_BAND_DB


@pytest.mark.parametrize("direct", [True, False], ids=["direct sound", "reverberation alone"])
def test_an_unknown_speed_is_measured_in_a_room_and_no_cause_is_named(direct):
    taps = reverberation(0.3, RATE)
    stretch = 1.004 if direct else 1.19
    estimate = examine(capture(stated(duration_s=2, gap_s=0.6), stretch=stretch, taps=taps if direct else taps[501:]))
    assert codes(estimate) == ["stimulus_mismatch"]
    assert "as if" not in estimate.findings[0].message
    # The top three octaves take 0.7 s. A direct sound times them to 0.1 ms, and noise to its lowest band's 7 ms.
    assert ratio_in(estimate) == pytest.approx(stretch, abs=(1e-4 if direct else 7e-3) / 0.7)


@pytest.mark.parametrize(
    "change",
    [
        {"stretch": 1.3},
        {"played": stated(repeats=3, duration_s=1.3)},
        {"stretch": 1.0234},
        {"played": stated(repeats=3, duration_s=1.0234)},
        {"played": stated(repeats=3, f2_hz=6400)},
    ],
    ids=["speed", "duration", "small speed", "small duration", "range"],
)
def test_the_distance_between_repeats_tells_a_speed_from_a_duration(change):
    estimate = examine(capture(stated(repeats=3), **change), stated(repeats=3))
    assert codes(estimate) == ["stimulus_mismatch"]
    assert ("stretched" in estimate.repairs[0].message) == ("stretch" in change)


def test_without_repair_the_response_is_the_plain_one_and_the_wiring_is_not_blamed():
    wrong = capture(stated(), stretch=2.0)
    estimate = examine(wrong, stated(), repair=())
    assert (codes(estimate), estimate.repairs) == (["stimulus_mismatch"], ())
    assert np.array_equal(estimate.response.samples, stated().estimate(wrong).response.samples)


def test_an_mls_at_the_wrong_sample_rate_is_reported():
    method = METHODS["mls"](rate=RATE, order=12, repeats=6)
    estimate = examine(capture(method, stretch=16000 / 44100), method)
    assert codes(estimate) == ["stimulus_mismatch"]
    assert ratio_in(estimate) == pytest.approx(16000 / 44100, abs=1e-5)  # the digits that are printed


@pytest.mark.parametrize(
    "method", [METHODS["mls"](rate=RATE, order=12, repeats=3), stated(repeats=2)], ids=["mls", "ess"]
)
def test_repeats_at_any_speed_give_the_response_and_no_figure_for_the_clock(method):
    estimate = examine(capture(method, stretch=1.0317), method)
    assert (codes(estimate), estimate.drift_ppm) == (["stimulus_mismatch"], None)
    assert ratio_in(estimate) == pytest.approx(1.0317, abs=2e-5)  # a tenth of a sample in the shorter period
    gains = np.abs(np.fft.rfft(estimate.response.samples[0], RATE * 4))[4 * BAND_HZ[0] : 4 * BAND_HZ[1]]
    assert gains == pytest.approx(1, abs=0.01)  # twice what the valid band promises


@pytest.mark.parametrize(("offset", "click"), [(0.02, 0), (0, 0.3)])
def test_an_offset_or_a_click_on_a_dead_input_is_no_wrong_sample_rate(offset, click):
    method = METHODS["mls"](rate=RATE, order=12, repeats=2)
    samples = offset + 1e-4 * np.random.default_rng(0).standard_normal(RATE)
    samples[5000] += click
    assert codes(examine(Capture(Signal(samples, RATE), method.stimulus()), method)) == ["no_signal"]


def test_a_speed_that_the_repeats_show_is_clock_drift():
    method = stated(LinearSweep, repeats=2)
    estimate = examine(capture(method, stretch=1.002), method)
    assert codes(estimate) == ["clock_drift"]
    assert estimate.drift_ppm == pytest.approx(2000, abs=0.1)  # 0.002 samples between the repeats


def test_one_sweep_that_two_clocks_smear_gets_a_finding_but_no_figure_for_the_drift():
    method = stated(LinearSweep, duration_s=6)
    estimate = examine(capture(method, stretch=1 + 150e-6), method)
    assert (codes(estimate), estimate.drift_ppm, estimate.repairs) == (["clock_drift"], None, ())


def filtered(order, frequency_hz, kind, samples=None):
    samples = scipy_signal.unit_impulse(RATE // 4) if samples is None else samples
    return scipy_signal.sosfilt(scipy_signal.butter(order, frequency_hz, kind, fs=RATE, output="sos"), samples)


def all_pass(sections):
    samples = scipy_signal.unit_impulse(RATE // 4)
    for frequency_hz in np.geomspace(100, 4000, sections):
        a = scipy_signal.butter(2, frequency_hz, fs=RATE)[1]
        samples = scipy_signal.lfilter(a[::-1], a, samples)
    return samples


DISPERSIVE = {
    "subwoofer": lambda: filtered(8, 120, "low", filtered(4, 35, "high")),
    "late tweeter": lambda: filtered(4, 2000, "low") + np.roll(filtered(4, 2000, "high"), 40),
    "three ways in steps": lambda: sum(
        np.roll(filtered(4, band, "bandpass"), 30 * n) for n, band in enumerate([(2800, 7900), (900, 2800), (40, 900)])
    ),
    "all-pass": lambda: all_pass(8),
    "steep anti-alias filter": lambda: scipy_signal.sosfilt(
        scipy_signal.ellip(10, 0.1, 80, 6000, fs=RATE, output="sos"), scipy_signal.unit_impulse(RATE // 4)
    ),
    "reverberation alone": lambda: reverberation(0.2, RATE)[501:] * np.minimum(np.arange(4800) / 400, 1)[:4799],
}


@pytest.mark.parametrize("name", DISPERSIVE)
@pytest.mark.parametrize("kind", [ExponentialSweep, LinearSweep])
def test_a_devices_own_group_delay_is_no_mismatch(name, kind):
    estimate = examine(capture(stated(kind), taps=DISPERSIVE[name]()), stated(kind))
    assert not {"stimulus_mismatch", "clock_drift"} & set(codes(estimate))


def test_a_sweep_that_shows_in_too_few_bands_is_not_testable():
    narrow = capture(stated(), taps=filtered(8, (950, 1050), "bandpass"), noise=1e-3)
    assert "stimulus_mismatch" in [each.code for each in examine(narrow, stated()).not_testable]
    assert "stimulus_mismatch" not in [each.code for each in examine(capture(stated()), stated()).not_testable]


def test_an_assumed_fade_in_that_was_not_played_raises_no_peak_below_the_band():
    method = stated(f1_hz=200, f2_hz=2000, duration_s=3, orders=1)
    estimate = examine(capture(method, played=method.model_copy(update={"fade_in_s": 0.0})), method)
    assert codes(estimate) == []
    assert np.abs(np.fft.rfft(estimate.response.samples[0])).max() < 1.05  # the window smears the band's edge a little
    assert estimate.band_hz[0] > 200 * 2 ** (1 / 7)  # the default fade of a sixth of an octave stays outside

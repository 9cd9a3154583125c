"""Nonlinear stages against their closed-form harmonics, and their aliasing."""

import numpy as np
import pytest
from scipy import signal

from signals import RATE, db, device, error_db, gate, lines, play, spectrum_at, times, tone
from sweeprig import sim
from sweeprig.core import InputError, Signal

T = times(1)
CUBIC = [1, 0.2, -0.3]
LOWPASS = signal.butter(2, 3000, fs=RATE)
HIGHPASS = signal.butter(1, 400, "highpass", fs=RATE)
BINS = np.arange(4, 24000, 4)


def keys(ba):
    return {"b": ba[0].tolist(), "a": ba[1].tolist()}


def gain(ba, hz):
    return signal.freqz(*ba, worN=np.atleast_1d(hz).astype(float), fs=RATE)[1]


def cubic_harmonics(a):
    """sin^2 = (1 - cos 2wt) / 2 and sin^3 = (3 sin wt - sin 3wt) / 4."""
    return np.array([a * (CUBIC[0] + 0.75 * CUBIC[2] * a**2), -0.5j * CUBIC[1] * a**2, -0.25 * CUBIC[2] * a**3])


def worst_alias_db(stage, hz, level=1.0):
    read = lines(play(tone(T, hz, level), stage))
    return db(abs(read(BINS[BINS % hz > 0])).max() / abs(read(hz)))


def test_a_polynomial_gives_the_closed_form_harmonics_and_so_does_its_truth():
    stage = sim.Polynomial(coefficients=CUBIC)
    expected = cubic_harmonics(0.5)
    assert error_db(lines(play(tone(T, 1000, 0.5), stage))([1000, 2000, 3000]), expected) < -140  # filter ripple
    assert error_db(0.5 * device(stage).truth().harmonics(1000, db(0.5), orders=3).ravel(), expected) < -140


@pytest.mark.parametrize("hz", [8004, 12004, 17000, 23000, 23500, 23900])
def test_a_cubic_near_nyquist_leaves_no_alias(hz):
    assert worst_alias_db(sim.Polynomial(coefficients=[1, 1, 1]), hz) < -100


def test_hammerstein_filters_each_power_by_itself():
    stage = sim.Hammerstein(
        branch=[
            {"power": 1, "filter": keys(HIGHPASS)},
            {"power": 2, "coefficient": 0.2, "filter": [keys(LOWPASS), keys(HIGHPASS)]},
            {"power": 3, "coefficient": -0.3, "filter": keys(LOWPASS)},
        ]
    )
    x = tone(T, 1000, 0.8) + tone(T, 2700, 0.3)  # its cube lies below Nyquist, so plain powers are exact
    low, high = (lambda y, ba=ba: signal.lfilter(*ba, y) for ba in (LOWPASS, HIGHPASS))
    assert error_db(play(x, stage)[: len(x)], high(x) + 0.2 * high(low(x**2)) - 0.3 * low(x**3)) < -140  # ripple

    hz = np.geomspace(20, 22000, 20)
    expected = [gain(HIGHPASS, hz), 0.2 * gain(LOWPASS, hz) * gain(HIGHPASS, hz), -0.3 * gain(LOWPASS, hz), 0 * hz]
    for level_db in (0, -12):
        assert error_db(device(stage).truth().hammerstein_kernels(hz, level_db, orders=4)[0], expected) < -130


def test_wiener_and_wiener_hammerstein_match_their_definitions():
    x = tone(T, 1000, 0.8) + tone(T, 2700, 0.3)
    shaped = np.polyval([*CUBIC[::-1], 0], signal.lfilter(*HIGHPASS, x))
    wiener = sim.Wiener(before=keys(HIGHPASS), coefficients=CUBIC)
    both = sim.WienerHammerstein(before=keys(HIGHPASS), coefficients=CUBIC, after=keys(LOWPASS))
    assert error_db(play(x, wiener)[: len(x)], shaped) < -140  # filter ripple
    assert error_db(play(x, both)[: len(x)], signal.lfilter(*LOWPASS, shaped)) < -140


SHAPES = [
    (sim.Clip(level_db=-6), lambda x: np.clip(x, -(10**-0.3), 10**-0.3)),
    (sim.Clip(level_db=-6, negative_level_db=-20), lambda x: np.clip(x, -0.1, 10**-0.3)),
    (sim.Clip(level_db=-20, shape="soft"), lambda x: 0.1 * np.tanh(10 * x)),
    (
        sim.Clip(level_db=0, negative_level_db=-20, shape="soft"),
        lambda x: np.where(x > 0, np.tanh(x), np.tanh(10 * x) / 10),
    ),
    (sim.Crossover(level_db=-20), lambda x: np.sign(x) * np.maximum(abs(x) - 0.1, 0)),
]


@pytest.mark.parametrize(("stage", "shape"), SHAPES)
def test_a_clipper_gives_the_fourier_series_of_its_curve(stage, shape):
    w = np.linspace(0, 2 * np.pi, 2**18, endpoint=False)  # fine enough for the corners to -200 dB
    expected = np.mean(shape(0.9 * np.sin(w)) * 2j * np.exp(-1j * np.outer(np.arange(1, 8), w)), axis=-1)
    # A corner's harmonics fall as 1 / n^2, and those beyond the oversampled rate fold back: about order 3,000 here.
    assert error_db(lines(play(tone(T, 1004, 0.9), stage))(1004 * np.arange(1, 8)), expected) < -100
    assert error_db(0.9 * device(stage).truth().harmonics(1004, db(0.9), orders=7).ravel(), expected) < -100


@pytest.mark.parametrize(("stage", "_"), SHAPES)
def test_a_clipper_keeps_its_aliases_low(stage, _):
    # Order n of two corners is at most 4 / (pi n^2) of the drive, and order 305 is the first to fold into the band.
    assert worst_alias_db(stage, 10004) < db(4 / (np.pi * 305**2) / 0.125)  # the fundamental is over 0.125


def test_the_tone_response_of_a_clipper_after_a_filter_is_its_describing_function():
    slow = signal.butter(1, 30, "highpass", fs=RATE)  # long enough that the truth takes its table of magnitudes
    truth = device(sim.Filter(**keys(slow)), sim.Filter(name="b", **keys(LOWPASS)), sim.Clip(level_db=-12)).truth()
    hz = np.array([100, 1000, 4000, 5000, 9000])
    before = gain(slow, hz) * gain(LOWPASS, hz)
    r = np.minimum(10**-0.6 / abs(before), 1)
    expected = before * 2 / np.pi * (np.arcsin(r) + r * np.sqrt(1 - r**2))
    assert error_db(spectrum_at(truth.tone_response(0), hz)[0], expected) < -100  # the corners, as above


def test_the_three_linear_responses_of_a_cubic():
    truth = device(sim.Polynomial(coefficients=CUBIC)).truth()
    sigma = 0.2
    x = signal.lfilter(*LOWPASS, np.random.default_rng(3).standard_normal(10 * RATE))
    assert spectrum_at(truth.small_signal_response(), [1000]) == pytest.approx(1)
    assert spectrum_at(truth.tone_response(-6), [1000]) == pytest.approx(1 - 0.75 * 0.3 * 10**-0.6)
    best = spectrum_at(truth.best_fit_response(Signal(x * sigma / x.std(), RATE)), [1000])
    assert best == pytest.approx(1 - 3 * 0.3 * sigma**2, abs=2e-3)  # Bussgang's gain, from 10 s of noise


def test_a_dead_zone_passes_no_small_signal_and_is_an_ideal_loopback_without_its_fault():
    stage = sim.Crossover(level_db=-40, depth=0.75)
    assert spectrum_at(device(stage).truth().small_signal_response(), [1000]) == pytest.approx(0.25)
    assert np.array_equal(play(T, stage, without=["distortion"], tail_s=0), T)


def test_an_offset_moves_the_operating_point():
    truth = device(sim.DcOffset(offset=0.1), sim.Polynomial(coefficients=CUBIC)).truth()
    slope = 1 + 2 * 0.2 * 0.1 - 3 * 0.3 * 0.1**2
    assert spectrum_at(truth.small_signal_response(), [1000]) == pytest.approx(slope)
    faint = Signal(1e-4 * np.random.default_rng(0).standard_normal(RATE) * gate(T, 1), RATE)
    assert spectrum_at(truth.best_fit_response(faint), [1000]) == pytest.approx(slope, abs=1e-3)  # the fit's scatter


def test_an_overflow_names_its_stage():
    with pytest.raises(InputError, match="stage 'polynomial': its output overflows"):
        play(T, sim.Gain(gain_db=280), sim.Polynomial(coefficients=[1] * 9))

"""Harmonics against closed forms, and the model that they give."""

import math
from functools import cache

import numpy as np
import pytest
from scipy import signal as scipy_signal

from helpers import RATE, codes, db, heard, play, recorded, reverberation
from sweeprig.analysis import ExponentialSweep, SilenceSweep, SteppedSine, SynchronizedSweep, estimate_response
from sweeprig.core import Capture, InputError, Signal
from sweeprig.core.audio import read_audio
from sweeprig.sim import Delay, Hammerstein, Noise, Polynomial, Rig, VirtualDevice

LEVEL_DB = -6
DELAY = 100.3
BRANCHES = {  # the power, its coefficient and its filter
    1: (1.0, scipy_signal.butter(2, 40, "highpass", fs=RATE)),
    2: (0.1, scipy_signal.butter(2, 3000, fs=RATE)),
    3: (0.2, scipy_signal.butter(1, 300, "highpass", fs=RATE)),
    4: (0.05, scipy_signal.butter(2, 200, "highpass", fs=RATE)),
    5: (0.1, scipy_signal.butter(1, 5000, fs=RATE)),
}
RIG = (
    Hammerstein(
        branch=[{"power": p, "coefficient": c, "filter": {"b": b, "a": a}} for p, (c, (b, a)) in BRANCHES.items()]
    ),
    Delay(delay_samples=DELAY),
)
COMMON = {"rate": RATE, "level_db": LEVEL_DB}
LOW = {"f1_hz": 20, "f2_hz": 4000, **COMMON}
# Each method, and the band of excitation in which orders 2 to 5 must all be there.
METHODS = {
    "sss": (SynchronizedSweep(duration_s=5, **COMMON), (30, 4000)),
    "short sss": (SynchronizedSweep(**COMMON), (50, 4000)),
    "low sss": (SynchronizedSweep(duration_s=4, **LOW), (45, 3500)),
    "ess": (ExponentialSweep(repeats=2, **LOW), (50, 3500)),
    "ess with no fades": (ExponentialSweep(fade_in_s=0, fade_out_s=0, **LOW), (60, 2000)),
    "silence-sweep": (SilenceSweep(duration_s=2, carrier_periods=3, order=12, **LOW | {"level_db": 0}), (50, 3500)),
    "stepped": (SteppedSine(steps_per_octave=1, duration_s=1, settle_s=0.15, **LOW), (31, 4000)),
}


def closed_form(order, frequencies_hz, level_db=LEVEL_DB):
    """(A sin)^p holds order n at A^p C(p, (p - n) / 2) / 2^(p - 1), turned back by a quarter for each further order."""
    half = 10 ** (level_db / 20) / 2
    at_hz = order * frequencies_hz
    total = sum(
        c * math.comb(p, (p - order) // 2) * half ** (p - 1) * scipy_signal.freqz(b, a, at_hz, fs=RATE)[1]
        for p, (c, (b, a)) in BRANCHES.items()
        if p >= order and (p - order) % 2 == 0
    )
    return total * (-1j) ** (order - 1) * np.exp(-2j * np.pi * at_hz * DELAY / RATE)


@cache
def capture_of(name):
    return play(METHODS[name][0], *RIG)


def assert_exact(table, band_hz):
    """Every value that is given lies within the required 0.02 dB and 0.2 degrees, and none is missing in the band."""
    f = table.frequencies_hz
    assert f[0] <= band_hz[0] * 1.03 < band_hz[1] <= f[-1]
    for order in range(2, 6):
        ratio = table.values[0, order - 1] / closed_form(order, f, table.level_db)
        assert not ratio.mask[(f >= band_hz[0]) & (f <= band_hz[1])].any()
        assert np.abs(db(ratio.compressed())).max() < 0.02
        assert np.abs(np.angle(ratio.compressed(), deg=True)).max() < 0.2
    assert table.values[0, 5:].count() == 0


@pytest.mark.parametrize("name", METHODS)
def test_orders_2_to_5_match_the_closed_form(name):
    method, band_hz = METHODS[name]
    estimate = method.estimate(capture_of(name))
    assert_exact(estimate.harmonics, band_hz)
    assert codes(estimate) == []


def test_a_sweep_without_its_parameters_gives_the_same():
    capture = capture_of("ess")
    late = Capture(*(Signal(np.pad(part.samples[0], (777, 0)), RATE) for part in (capture.recording, capture.played)))
    assert_exact(estimate_response(late).harmonics, (50, 3500))


def test_the_rounding_of_a_16_bit_stimulus_does_not_hide_a_weak_harmonic():
    stimulus = Signal(np.rint(METHODS["low sss"][0].stimulus().samples * 2**15) / 2**15, RATE)
    table = estimate_response(recorded(stimulus, stimulus.samples + 4e-4 * stimulus.samples**2)).harmonics
    second = table.values[0, 1, table.frequencies_hz > 60].filled(np.nan)
    assert db(second) == pytest.approx(db(2e-4) + LEVEL_DB, abs=2)  # a value may lie only 13 dB over its floor


def test_stepped_agrees_with_the_sweep():
    tones, swept = (METHODS[name][0].estimate(capture_of(name)).harmonics for name in ("stepped", "sss"))
    ratio = swept.values[0, :5, :][:, np.isin(swept.frequencies_hz, tones.frequencies_hz)] / tones.values[0, :5]
    assert ratio.count() == 5 * 8
    assert np.abs(ratio - 1).max() < 0.0023  # 0.02 dB


def test_orders_run_to_9_and_thd_sums_their_powers():
    gains = np.array([1, *(0.01 * (-1) ** n for n in range(8))])
    powers = np.polynomial.chebyshev.cheb2poly([0, *gains])[1:]  # Tn(cos wt) = cos nwt
    method = SynchronizedSweep(rate=RATE, level_db=0, f1_hz=20, f2_hz=2000)
    table = method.estimate(play(method, Polynomial(coefficients=powers))).harmonics
    at = table.frequencies_hz == 1000
    assert table.values[0][:, at].filled(0)[:, 0] == pytest.approx(gains * (-1j) ** np.arange(9), rel=0.0023)  # 0.02 dB
    assert table.thd[0, at].item() == pytest.approx(0.01 * math.sqrt(8), rel=0.0023)


def test_the_floor_is_the_rms_error_in_noise():
    method = METHODS["short sss"][0]
    table = method.estimate(play(method, *RIG, Noise(level_db=-70, spectrum="pink"))).harmonics
    errors = [
        (table.values[0, n - 1] - closed_form(n, table.frequencies_hz)) / table.floor[0, n - 1] for n in (2, 3, 4)
    ]
    # The floor is meant to err upwards, and some 300 independent values scatter by 0.3 dB.
    assert -2 < db(np.sqrt(np.mean(np.abs(np.ma.concatenate(errors)) ** 2))) < 1


@pytest.mark.parametrize(("duration_s", "expected"), [(0.5, ["time_aliasing"]), (3, []), (12, [])])
def test_a_sweep_that_is_too_short_for_the_room_is_found(duration_s, expected):
    method = ExponentialSweep(rate=8000, f1_hz=20, duration_s=duration_s, level_db=0, f2_hz=1300)
    x = method.stimulus().samples[0]
    y = scipy_signal.fftconvolve(x + 0.1 * x**3, reverberation(0.6, 8000) + np.pad([-0.29], (500, 7199)))
    assert codes(method.estimate(Capture(Signal(y, 8000), method.stimulus()))) == expected


def test_a_linear_room_draws_no_such_warning():
    method = ExponentialSweep(rate=RATE, duration_s=1)
    assert codes(method.estimate(heard(method.stimulus(), reverberation(0.6), noise=1e-5))) == []


def test_a_descending_sweep_says_why_it_has_none():
    method = ExponentialSweep(rate=RATE, duration_s=0.5, descending=True)
    capture = play(method, Polynomial(coefficients=[1, 0.1]))
    assert method.estimate(capture).harmonics is None
    assert "descending" in method.estimate(capture).notes[0]
    with pytest.raises(InputError, match="rising sweep"):
        method.hammerstein(capture)


@pytest.mark.parametrize("external", [False, True])
def test_chirplabs_thd(data, external):
    recording = read_audio(data / "sweeps" / "chirplab-distorting.wav")
    bare = {"fade_in_s": 0, "fade_out_s": 0, "gap_s": 0}
    method = ExponentialSweep(rate=recording.rate, f1_hz=100, f2_hz=20000, duration_s=1, orders=7, **bare)
    capture = Capture(recording, method.stimulus())
    table = (estimate_response(capture, orders=7) if external else method.estimate(capture)).harmonics
    thd = table.thd[0, np.isin(table.frequencies_hz, [500, 1000])].filled(np.nan)
    assert db(thd) == pytest.approx([-20, -25.5], abs=2)  # its author's plot, to the required tolerance


NOVAK = {"rate": 8000, "f1_hz": 5, "f2_hz": 500, "duration_s": 10, "level_db": 0}  # the paper's sweep


def cubic(kind, **switches):
    """Orders 2 and 3 over their closed form, and the estimate. At this rate a cubic does not alias."""
    method = kind(**NOVAK, **switches)
    x = method.stimulus().samples[0]
    estimate = method.estimate(recorded(method.stimulus(), x + 0.2 * x**2 + 0.4 * x**3))
    return estimate.harmonics.values[0, 1:3] / np.array([[-0.1j], [-0.1]]), estimate


@pytest.mark.parametrize(("synchronize", "degrees"), [(True, (0, 0)), (False, (51.35, 102.70))])
def test_farinas_phases_are_off_as_novak_shows(synchronize, degrees):
    ratios, estimate = cubic(ExponentialSweep, synchronize_phases=synchronize)
    assert np.abs(ratios / np.exp(1j * np.radians(degrees))[:, None] - 1).max() < 0.0023  # 0.02 dB
    assert bool(estimate.notes) != synchronize


def test_a_cut_at_a_whole_sample_turns_the_phase_with_frequency():
    ratios, estimate = cubic(SynchronizedSweep, fractional_cut=False)
    orders = np.array([[2], [3]])
    advance_s = 2.2 * np.log(orders)
    late_s = np.round(advance_s * 8000) / 8000 - advance_s
    expected = np.exp(-2j * np.pi * orders * estimate.harmonics.frequencies_hz * late_s)
    assert np.abs(ratios / expected - 1).max() < 0.0023 < np.abs(ratios - 1).max() / 10  # 0.02 dB


@pytest.mark.parametrize(("inverse", "tops_hz"), [("analytic", [500, 500]), ("division", [500 / 2, 500 / 3])])
def test_division_stops_at_f2_and_the_analytic_inverse_goes_on(inverse, tops_hz):
    ratios, estimate = cubic(SynchronizedSweep, harmonic_inverse=inverse)
    tops = np.array([estimate.harmonics.frequencies_hz[~row.mask][-1] for row in ratios]) / tops_hz
    assert 0.8 < tops.min() <= tops.max() < 1  # less the fade, and what the windows smear
    assert np.abs(ratios - 1).max() < 0.0023  # 0.02 dB


@pytest.mark.parametrize("slope", [0, 0.5], ids=["white", "pink"])
@pytest.mark.parametrize("name", ["sss", "low sss", "ess"])
def test_the_model_predicts_the_output_for_noise(name, slope):
    method = METHODS[name][0]
    model = method.hammerstein(capture_of(name))
    low = 5 * method.f1_hz
    high = method.f2_hz or 22000
    assert (len(model.kernels), *model.band_hz) == (5, low, method.estimate(capture_of(name)).band_hz[1])
    f = np.fft.rfftfreq(RATE, 1 / RATE)
    x = np.fft.irfft(
        np.fft.rfft(np.random.default_rng(0).standard_normal(RATE)) * (f >= low) * (f <= high) / (f + 1) ** slope
    )
    x *= scipy_signal.windows.tukey(RATE, 0.1)
    noise = Signal(x / np.abs(x).max() * 10 ** (LEVEL_DB / 20), RATE)
    f = np.fft.rfftfreq(4 * RATE, 1 / RATE)
    actual, predicted = (
        (np.fft.rfft(out.samples[0], 4 * RATE) * np.exp(-2j * np.pi * f * out.start_s))[(f >= low) & (f <= high)]
        for out in (VirtualDevice(Rig(RIG), rate=RATE).play_record(noise).recording, model.predict(noise))
    )
    assert db(np.linalg.norm(predicted - actual) / np.linalg.norm(actual)) < -50  # as required


def test_the_kernels_are_the_branches_and_not_the_harmonics():
    f = np.array([200.0, 1000, 3500])
    model = METHODS["sss"][0].hammerstein(capture_of("sss"))
    for kernel, (c, (b, a)) in zip(model.kernels, BRANCHES.values(), strict=True):
        measured = kernel.samples[0] @ np.exp(-2j * np.pi * np.outer(kernel.times_s - DELAY / RATE, f))
        assert measured == pytest.approx(c * scipy_signal.freqz(b, a, f, fs=RATE)[1], rel=0.01)  # x^5 weighs in 20-fold


@pytest.mark.parametrize(
    ("signal", "message"),
    [
        (Signal([0.6], RATE), "holds up to -6.00"),
        (Signal([[0.1], [0.1]], RATE), "2 channels"),
        (Signal([0.1], 8000), "rates"),
    ],
)
def test_the_model_refuses_what_it_cannot_predict(signal, message):
    with pytest.raises(InputError, match=message):
        METHODS["short sss"][0].hammerstein(capture_of("short sss")).predict(signal)

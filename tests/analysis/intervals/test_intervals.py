"""The 95 % intervals, against closed forms and against known truths."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal as scipy_signal
from scipy import stats

from helpers import play, recorded, reverberation
from sweeprig import analysis, sim
from sweeprig.analysis.estimate import masked
from sweeprig.analysis.intervals import coverage
from sweeprig.analysis.intervals.response import confidence_radius, explained_interval, level_and_phase_bounds
from sweeprig.core import Capture, Curve, InputError, Signal

RATE = 8000
ESS = analysis.ExponentialSweep(rate=RATE, orders=1)
ECHO = np.r_[np.zeros(40), 0.5, 0, 0.2]


def noisy(stimulus, taps, seed, rms=1e-3, pole=0.0):
    clean = np.pad(scipy_signal.fftconvolve(stimulus.samples[0], taps), (0, RATE // 4))
    noise = scipy_signal.lfilter([rms], [1, -pole], np.random.default_rng(seed).standard_normal(len(clean)))
    return recorded(stimulus, clean + noise)


def pooled(coverages):
    covered, cases = np.sum(list(coverages), axis=0)
    assert cases > 500
    return covered / cases


@pytest.mark.parametrize("independent", [1, 4, 50])
def test_the_radius_is_the_quantile_of_the_f_distribution(independent):
    assert confidence_radius(np.array(4.0), independent) == pytest.approx(
        2 * np.sqrt(stats.f.ppf(0.95, 2, 2 * independent))
    )


def test_a_confidence_circle_gives_bounds_in_decibels_and_degrees():
    low, high, degrees = level_and_phase_bounds(np.array([2.0, 1.0]), masked(np.array([1.0, 1.5])))
    assert low.tolist() == [0, None]
    assert high.tolist() == pytest.approx(20 * np.log10([3, 2.5]))
    assert degrees.tolist() == pytest.approx([30, 180])


def test_an_mls_in_white_noise_has_the_radius_of_the_closed_form():
    """Each bin's error has the variance (noise / amplitude)^2 / repeats, of which 95 % lie within ln 20."""
    mls = analysis.Mls(rate=RATE, repeats=2)
    radii = analysis.response_interval(mls.estimate(noisy(mls.stimulus(), ECHO, 0)), np.linspace(500, 3500, 200))
    assert np.median(radii.filled()) == pytest.approx(1e-3 / 0.1 * np.sqrt(np.log(20) / 2), rel=0.03)  # 5000 values


@pytest.mark.parametrize(
    ("method", "taps", "pole"),
    [
        (ESS, ECHO, 0.99),
        (ESS, reverberation(1.2, RATE), 0),
        (analysis.LinearSweep(rate=RATE), ECHO, 0.99),
        (analysis.Mls(rate=RATE), reverberation(1.2, RATE), 0.9),
        (analysis.Multisine(rate=RATE), ECHO, 0),
        (analysis.NoiseAnalyser(rate=RATE, duration_s=4), ECHO, 0.9),
    ],
)
def test_the_response_lies_in_its_interval(method, taps, pole):
    """Some 2000 independent cases scatter by 0.5 %, and the limits are five times that away."""
    estimates = (method.estimate(noisy(method.stimulus(), taps, seed, pole=pole)) for seed in range(8))
    assert 0.92 < pooled(coverage.response_coverage(each, Signal(taps, RATE), (30, 3500)) for each in estimates) < 0.98


def test_a_reference_adds_its_noise_and_a_microphone_scales_it():
    stimulus, hz = ESS.stimulus(), np.linspace(500, 3000, 100)
    own, loop = (noisy(stimulus, np.r_[np.zeros(40), 1.0], seed) for seed in (1, 2))
    alone, both = ESS.estimate(own), ESS.estimate(Capture(own.recording, stimulus, reference=loop.recording))
    corrected = analysis.correct(alone, microphone=Curve(np.array([10.0, 4000]), np.array([20.0, 20.0])))
    plain, referenced, scaled = (analysis.response_interval(each, hz).mean() for each in (alone, both, corrected))
    assert referenced / plain == pytest.approx(np.sqrt(2), rel=0.06)  # the window of a quotient is a little shorter
    assert scaled / plain == pytest.approx(0.1, rel=0.01)


def test_hum_widens_the_interval_at_its_own_frequency_alone():
    clean = noisy(ESS.stimulus(), ECHO, 3)
    hum = 0.003 * np.sin(2 * np.pi * 150.3 * clean.recording.times_s)
    estimate, hz = ESS.estimate(recorded(clean.played, clean.recording.samples + hum)), np.array([150.3, 170, 400])
    found, without = (analysis.response_interval(each, hz)[0] for each in (estimate, ESS.estimate(clean)))
    error = np.fft.rfft(estimate.response.samples[0] - ESS.estimate(clean).response.samples[0], 10 * RATE)[1503]
    assert 0.9 * abs(error) < found[0] < 2 * abs(error)
    assert found[0] > 10 * without[0]
    assert found[1:].tolist() == pytest.approx(without[1:].tolist(), rel=0.2)


def test_what_has_no_honest_interval_is_absent_with_its_reason():
    estimate = replace(ESS.estimate(noisy(ESS.stimulus(), ECHO, 0)), spoiled_hz=((900, 1100),))
    radii, reasons = explained_interval(estimate, [1, 500, 1000])
    assert radii.mask.tolist() == [[True, False, True]]
    assert "not valid" in reasons[0, 0]
    assert "click" in reasons[0, 2]
    assert "no tail" in explained_interval(replace(estimate, tail_s=None), [500])[1][0, 0]
    mls = analysis.Mls(rate=RATE, order=12)
    radii, reasons = explained_interval(mls.estimate(noisy(mls.stimulus(), reverberation(1, RATE), 0, 1e-7)), [2000])
    assert radii.mask.all()
    assert "still decays" in reasons[0, 0]
    silent = ESS.estimate(recorded(ESS.stimulus(), np.zeros(3 * RATE)))
    assert analysis.response_interval(silent, [500]).mask.all()
    assert coverage.response_coverage(silent, Signal(ECHO, RATE)).share is None


def test_bad_arguments_are_refused():
    estimate = ESS.estimate(noisy(ESS.stimulus(), ECHO, 0))
    with pytest.raises(InputError, match="one list"):
        analysis.response_interval(estimate, [np.nan])
    with pytest.raises(InputError, match="no harmonics"):
        analysis.harmonics_interval(estimate)
    with pytest.raises(InputError, match="must be the same"):
        coverage.response_coverage(estimate, Signal([ECHO, ECHO], RATE))


@pytest.mark.parametrize(
    "method",
    [
        analysis.SynchronizedSweep(rate=RATE, f1_hz=20, level_db=-6, orders=3),
        analysis.SteppedSine(rate=RATE, f1_hz=200, level_db=-6, orders=3, steps_per_octave=24, settle_s=0.02),
    ],
)
def test_the_harmonics_lie_in_their_intervals(method):
    """For A sin(wt), x^2 gives -A/2 cos(2wt) and x^3 gives -A^2/4 sin(3wt), re A."""
    drive, coverages = 10 ** (-6 / 20), []
    for seed in range(6):
        stages = sim.Polynomial(coefficients=[1, 0.1, 0.2]), sim.Noise(level_db=-65)
        estimate = method.estimate(play(method, *stages, seed=seed))
        exact = np.array([[1], [-0.1j * drive / 2], [-0.2 * drive**2 / 4]]) * np.ones(estimate.harmonics.values.shape)
        coverages.append(coverage.harmonics_coverage(estimate, replace(estimate.harmonics, values=masked(exact))))
    assert 0.92 < pooled(coverages) < 0.98


@pytest.mark.parametrize("noise_db", [-40, -60])
def test_the_room_parameters_lie_in_their_intervals(noise_db):
    """The parameters of one band move together, which leaves some 500 independent cases and a scatter of 1 %."""
    coverages, times = [], np.arange(round(1.6 * RATE)) / RATE
    for seed in range(24):
        ears, noise = np.random.default_rng(seed).standard_normal((2, 2, len(times)))
        decay = (ears + 0.5 * ears[::-1]) * 10 ** (-3 * times / 0.8)
        decay[:, 0] = 6
        room, truth = (
            analysis.room_parameters(Signal(decay + gain * noise, RATE)) for gain in (10 ** (noise_db / 20), 0)
        )
        coverages.append(coverage.room_coverage(room, truth))
    assert 0.92 < pooled(coverages) < 0.98
    assert room.intervals.keys() == room.values.keys() - {"range_db"}
    for name, (low, high) in room.intervals.items():
        assert np.array_equal(low.mask, room.values[name].mask)
        assert ((low <= room.values[name]) & (room.values[name] <= high)).filled(True).all()


def test_a_rooms_intervals_count_the_sound_outside_the_valid_band():
    """Intervals for the noise alone would hold under half. One room's parameters move together, hence the margin."""
    sweep, coverages = analysis.ExponentialSweep(rate=RATE, f1_hz=70, f2_hz=3000, orders=1), []
    for seed in range(20):
        taps = 0.03 * np.random.default_rng(seed).standard_normal(RATE) * 10 ** (-6 * np.arange(RATE) / RATE)
        taps[0] = 1
        estimate = sweep.estimate(noisy(sweep.stimulus(), taps, seed + 100, 1e-5))
        room = analysis.room_parameters(estimate.response, band_hz=estimate.band_hz)
        coverages.append(coverage.room_coverage(room, analysis.room_parameters(Signal(taps, RATE))))
    assert 0.9 < pooled(coverages) < 0.99


def test_a_band_without_limits_widens_no_interval():
    response = Signal(reverberation(0.5, RATE), RATE)
    plain, whole = (analysis.room_parameters(response, band_hz=band) for band in (None, (0, np.inf)))
    assert np.array_equal(plain.intervals["c80_db"], whole.intervals["c80_db"])


@pytest.mark.parametrize(
    ("method", "referenced"), [(analysis.SynchronizedSweep(rate=RATE, f1_hz=20, orders=1), False), (ESS, True)]
)
def test_the_intervals_hold_at_100_db_of_snr(method, referenced):
    """There the analytic inverse's own error would show in the lowest octaves, and so would a reference's."""
    stimulus, coverages = method.stimulus(), []
    taps = scipy_signal.lfilter(*scipy_signal.butter(2, 50, "highpass", fs=RATE), np.pad(ECHO, (0, RATE // 2)))
    for seed in range(6):
        own, loop = (
            noisy(stimulus, each, seed + n, 1e-6) for n, each in ((0, taps), (9, np.pad([1], (0, len(taps) - 1))))
        )
        estimate = method.estimate(replace(own, reference=loop.recording if referenced else None))
        coverages.append(coverage.response_coverage(estimate, Signal(taps, RATE), (40, 320)))
    assert pooled(coverages) > 0.92

import numpy as np
import pytest

from helpers import RATE, db
from sweeprig.analysis import Estimate, score
from sweeprig.analysis.scoring import metric_names
from sweeprig.core import InputError, Signal

BAND_HZ = (40, 16000)
PULSE = Signal([1.0], RATE)


def scores(samples, start_s=0.0, truth=PULSE):
    return score(Estimate(Signal(samples, RATE, start_s), delay_s=start_s), truth, band_hz=BAND_HZ).values


def test_a_gain_is_an_error_that_nothing_fits_away():
    values = scores([1.01])
    assert (values["complex_error_db"], values["aligned_error_db"]) == pytest.approx((-40, -40))
    assert values["magnitude_error_db"] == pytest.approx(db(1.01))
    assert (values["phase_error_deg"], values["delay_error_s"]) == pytest.approx((0, 0), abs=1e-12)  # rounding


def test_the_wrong_polarity_is_twice_the_truth_away():
    values = scores([-1.0])
    assert (values["complex_error_db"], values["phase_error_deg"]) == pytest.approx((db(2), 180))


@pytest.mark.parametrize("samples", [0.01, -0.3, 1.2])
def test_a_delay_is_an_error_until_it_is_aligned(samples):
    delay_s = samples / RATE
    values, (low, high) = scores([1.0], delay_s), 2 * np.pi * delay_s * np.array(BAND_HZ)
    mean_square = 2 - 2 * (np.sin(high) - np.sin(low)) / (high - low)  # of |exp(-jwt) - 1|
    assert values["complex_error_db"] == pytest.approx(10 * np.log10(mean_square), abs=0.01)  # a sum for an integral
    assert values["phase_error_deg"] == pytest.approx(abs(np.degrees(high)), rel=1e-4)  # the last bin in the band
    assert values["delay_error_s"] == pytest.approx(abs(delay_s))
    assert values["aligned_error_db"] < -150  # rounding


def test_an_echo_ripples_the_magnitude_and_the_phase():
    values = scores(np.r_[1, np.zeros(99), 0.1])
    assert values["complex_error_db"] == pytest.approx(-20)
    # The bins come within 1 Hz of the ripple's extremes.
    assert values["magnitude_error_db"] == pytest.approx(-db(0.9), rel=1e-4)
    assert values["phase_error_deg"] == pytest.approx(np.degrees(np.arcsin(0.1)), rel=1e-4)


def test_an_error_outside_the_band_does_not_count():
    tone = np.hanning(4800) * np.sin(2 * np.pi * 20000 * np.arange(4800) / RATE)
    assert scores(np.r_[1, tone])["complex_error_db"] < -100  # the window's far side lobes


@pytest.mark.parametrize("low_hz", [100, 6400])
def test_an_error_in_one_octave_weighs_the_same_in_any(low_hz):
    hz = np.fft.rfftfreq(RATE, 1 / RATE)
    values = scores(np.fft.fftshift(np.fft.irfft(1 + 0.1 * ((hz >= low_hz) & (hz < 2 * low_hz)))), -0.5)
    # Sums in steps of 1 Hz stand for the integrals.
    assert values["octave_error_db"] == pytest.approx(-20 - 10 * np.log10(np.log2(16000 / 40)), abs=0.05)
    assert values["complex_error_db"] == pytest.approx(-20 + 10 * np.log10(low_hz / (16000 - 40)), abs=0.05)


def test_the_worst_channel_counts():
    values = scores([[1.001], [0.011]], truth=Signal([[1], [0.01]], RATE))
    assert values["complex_error_db"] == pytest.approx(-20)


def tail_scores(tail):
    response = Signal(np.r_[np.zeros(RATE // 2), 1, tail], RATE, -0.5)
    return score(Estimate(response, delay_s=0.0), None, band_hz=BAND_HZ, tail_s=(0.5, 1.5)).values


def test_the_tail_peak_is_an_echo_re_the_direct_sound_in_every_band():
    values = tail_scores(np.pad([0.001], RATE))
    peaks = [value for name, value in values.items() if name.startswith("tail_peak")]
    assert peaks == pytest.approx([-60] * 10, abs=0.01)  # the lowest octave still rings a little


def test_the_tail_rms_of_a_tone_lies_in_its_octave():
    values = tail_scores(1e-5 * np.sin(2 * np.pi * 1000 * np.arange(2 * RATE) / RATE))
    # A pulse through the filter peaks at the integral of its gain, over both signs of frequency.
    x = np.linspace(0, 100, 100001)
    peak = 2 * np.trapezoid((1 + x**8) ** -0.5, x) * (1000 * np.sqrt(2) - 1000 / np.sqrt(2)) / RATE
    assert values["tail_rms_1000hz_db"] == pytest.approx(db(1e-5 / np.sqrt(2) / peak), abs=0.01)  # the cut at Nyquist
    assert values["tail_peak_1000hz_db"] - values["tail_rms_1000hz_db"] == pytest.approx(3.01, abs=0.01)  # the same
    assert values["tail_rms_4000hz_db"] < values["tail_rms_1000hz_db"] - 50  # 24 dB an octave and more


@pytest.mark.parametrize("truth", [None, PULSE, Signal([0.0], RATE)])
def test_a_metric_has_a_value_or_a_reason(truth):
    result = score(Estimate(PULSE), truth, band_hz=BAND_HZ, tail_s=(1, 2))
    assert sorted([*result.values, *result.absent]) == sorted(metric_names("response"))
    assert ("complex_error_db" in result.values) == (truth is PULSE)
    assert {"delay_error_s", "tail_rms_db"} <= set(result.absent)


@pytest.mark.parametrize(
    ("truth", "band_hz", "message"),
    [
        (PULSE, (40, 30000), "Nyquist"),
        (PULSE, (400, 40), "must rise"),
        (Signal([1], 44100), BAND_HZ, "rates differ"),
        (Signal([[1], [1]], RATE), BAND_HZ, "channel"),
    ],
)
def test_what_cannot_be_scored_is_refused(truth, band_hz, message):
    with pytest.raises(InputError, match=message):
        score(Estimate(PULSE), truth, band_hz=band_hz)

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import db, spectrum_at
from sweeprig.core import Signal
from sweeprig.core.arrays import excerpt, fades
from sweeprig.core.fourier import convolve, fast_length, frequency_response
from sweeprig.core.interpolation import SINC_HALF_LENGTH, downsample, parabolic_peak, upsample
from sweeprig.core.levels import levels
from sweeprig.core.seeds import generator


@given(st.integers(-20, 20), st.integers(0, 30))
def test_an_excerpt_has_zeros_outside_the_array(start, length):
    expected = [index + 1 if 0 <= index < 10 else 0 for index in range(start, start + length)]
    assert excerpt(np.arange(1.0, 11), start, start + length).tolist() == expected


@given(st.integers(1, 10**8))
def test_a_fast_length_is_even_and_not_much_longer(least):
    assert fast_length(least) % 2 == 0
    assert least <= fast_length(least) <= 1.2 * least + 2


@given(st.integers(1, 200), st.integers(1, 200))
def test_convolution_is_the_direct_sum(first, second):
    a, b = np.split(np.random.default_rng(0).standard_normal(first + second), [first])
    assert convolve(a, b) == pytest.approx(np.convolve(a, b), abs=1e-12)  # rounding


@given(st.integers(1, 999), st.floats(-1, 1))
def test_the_spectrum_at_any_frequency_is_the_fourier_sum(length, start_s):
    rng = np.random.default_rng(length)
    signal, f = Signal(rng.standard_normal(length), 8000, start_s), np.r_[0, 4000, rng.uniform(0, 4000, 8)]
    # Gridding gives 11 digits of a sum of up to 1,000 terms.
    assert frequency_response(signal, f)[0] == pytest.approx(spectrum_at(signal, f), abs=1e-8)


@pytest.mark.parametrize("frequency", [0.001, 0.25, 0.489])
def test_resampling_follows_a_sine_between_its_samples(frequency):
    fine = np.sin(2 * np.pi * frequency * np.arange(4 * 4096) / 4 + 1)
    # The filter is flat within -145 dB, away from the ends.
    assert db(np.abs(upsample(fine[::4], 4) - fine)[4 * SINC_HALF_LENGTH : -4 * SINC_HALF_LENGTH].max()) < -140
    assert db(np.abs(downsample(fine, 4) - fine[::4])[SINC_HALF_LENGTH:-SINC_HALF_LENGTH].max()) < -140


def test_the_vertex_of_a_parabola():
    assert parabolic_peak(*(2 - (np.array([-1, 0, 1]) - 0.3) ** 2)) == pytest.approx((0.3, 2))


def test_the_true_peak_lies_between_the_samples():
    sine = np.sin(np.pi / 2 * np.arange(40000) + np.pi / 4) * fades(40000, 2000, 2000)
    found = levels(Signal(sine, 48000))
    assert (found.peak_db, found.true_peak_db) == pytest.approx((-3.0103, 0), abs=0.001)  # parabolic interpolation


def test_the_rms_leaves_out_the_gap():
    assert levels(Signal(np.pad([0.1, -0.1] * 50, 500), 48000)).rms_db == pytest.approx(-20)


def test_a_generator_depends_on_its_seed_and_names_alone():
    keys = [(1, "a"), (2, "a"), (1, "b"), (1, "a", "b"), (1, "ab")]
    draws = [generator(*key).random() for key in keys]
    assert len(set(draws)) == len(keys)
    assert [generator(*key).random() for key in reversed(keys)] == draws[::-1]


@pytest.mark.parametrize(("samples", "taps"), [((70_001,), (2,)), ((2, 2**16), (301,)), ((1, 66_000), (3, 1025))])
def test_a_long_signal_through_a_short_filter_is_the_plain_sum(samples, taps):
    x, h = (np.random.default_rng(0).standard_normal(shape) for shape in (samples, taps))
    expected = np.vectorize(np.convolve, signature="(n),(m)->(k)")(x, h)
    np.testing.assert_allclose(convolve(x, h), expected, atol=1e-11)  # the rounding of sums of a thousand values

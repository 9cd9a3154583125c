"""Stepped sines: THD+N and intermodulation against closed forms."""

import numpy as np
import pytest

from helpers import RATE, codes, db, heard, play, reverberation
from sweeprig.analysis import SteppedSine
from sweeprig.core import InputError
from sweeprig.sim import ClockDrift, Delay, Noise, Polynomial

A2 = 0.1
A3 = 0.2
PEAK = 10 ** (-6 / 20)
CUBIC = Polynomial(coefficients=[1, A2, A3])


def stepped(**values):
    return SteppedSine(
        **{"rate": RATE, "level_db": -6, "duration_s": 0.5, "frequencies_hz": [97, 1000, 6007], **values}
    )


def columns(method, *stages):
    return {
        name: rows[0].filled(np.nan) for name, rows in method.estimate(play(method, *stages)).curves.columns.items()
    }


@pytest.mark.parametrize(("noise_db", "tolerance_db"), [(-200, 0.001), (-35, 0.3)])  # rounding; 2,500 values of noise
def test_thd_n_is_the_harmonics_and_the_noise_over_the_fundamental(noise_db, tolerance_db):
    residual = ((A2 * PEAK**2 / 2) ** 2 + (A3 * PEAK**3 / 4) ** 2) / 2 + 10 ** (noise_db / 10)
    expected = 10 * np.log10(residual / ((PEAK + 0.75 * A3 * PEAK**3) ** 2 / 2))
    measured = columns(stepped(), CUBIC, Delay(delay_samples=333.3), Noise(level_db=noise_db))["thd_n_db"]
    assert measured == pytest.approx([expected] * 3, abs=tolerance_db)


@pytest.mark.parametrize("ppm", [0, 20, -100])
def test_drift_is_not_taken_for_distortion_or_noise(ppm):
    measured = columns(stepped(), ClockDrift(ppm=ppm), Noise(level_db=-100))["thd_n_db"]
    assert measured == pytest.approx([-100 - db(PEAK / np.sqrt(2))] * 3, abs=0.4)  # 2,500 values of noise


@pytest.mark.parametrize(
    ("pair", "ratio"), [({"spacing_hz": 170}, 1), ({"second_tone_hz": 7300, "second_level_db": -12}, 10**-0.6)]
)
def test_intermodulation_matches_the_closed_form(pair, ratio):
    a = PEAK / (1 + ratio)
    b = PEAK * ratio / (1 + ratio)
    carrier = a + A3 * (0.75 * a**3 + 1.5 * a * b**2)
    measured = columns(stepped(frequencies_hz=[1000, 2500, 6007], **pair), CUBIC)
    # The sum and the difference have a2 a b each. 2 f1 +- f2 have 3/4 a3 a^2 b, and 2 f2 +- f1 the like.
    second = np.sqrt(2) * A2 * a * b
    third = np.sqrt(2) * 0.75 * A3 * a * b * np.hypot(a, b)
    assert measured["imd2_db"] == pytest.approx([db(second / carrier)] * 3, abs=0.001)  # the window's sidelobes
    assert measured["imd3_db"] == pytest.approx([db(third / carrier)] * 3, abs=0.001)


def test_a_product_that_falls_on_a_tone_is_left_out():
    assert np.isnan(columns(stepped(frequencies_hz=[1000], second_tone_hz=2000), CUBIC)["imd2_db"]).all()


@pytest.mark.parametrize(("settle_s", "expected"), [(0.02, ["time_aliasing"]), (0.6, [])])
def test_tones_that_have_not_settled_are_found(settle_s, expected):
    method = stepped(settle_s=settle_s)
    assert codes(method.estimate(heard(method.stimulus(), reverberation(0.6), noise=1e-6))) == expected


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"spacing_hz": 100, "second_tone_hz": 900}, "not both"),
        ({"frequencies_hz": [23900]}, "must lie below"),
        ({"frequencies_hz": None, "f1_hz": 1100, "f2_hz": 1900, "steps_per_octave": 1}, "no tone"),
    ],
)
def test_impossible_tones_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        stepped(**values)

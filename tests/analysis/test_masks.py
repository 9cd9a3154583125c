"""Margins to limit curves, the reduction of a curve to corners, and polarity, against values worked out by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sweeprig.analysis.masks import Trace, corners_above, correlation_peaks, fit_mask, limit_at, reference_phase
from sweeprig.core import Curve

HZ = 100 * 2 ** (np.arange(61) / 10)  # up to 6400 Hz
UPPER = ((100, 1), (6400, 1))
LOWER = ((100, -1), (6400, -1))


def trace(level_db, reach_db=0.0):
    return Trace(HZ, level_db + 0 * HZ, level_db - reach_db + 0 * HZ, level_db + reach_db + 0 * HZ)


def test_a_limit_is_straight_over_log_frequency_and_ends_at_its_corners():
    np.testing.assert_allclose(limit_at(((10, 0), (1000, 6)), np.array([5, 100, 2000])), [np.nan, 3, np.nan])


def test_the_three_margins_differ_by_the_bounds():
    fit = fit_mask(trace(-0.75 * (HZ == 800), 0.5), UPPER, LOWER)
    assert fit.measured == pytest.approx((0.25, 800, -0.75))
    assert (fit.best_db, fit.worst_db) == pytest.approx((0.75, -0.25))


@pytest.mark.parametrize("step", [((100, 9), (1000, 9), (1000, -2), (1001, 9)), ((999, 9), (1000, -2), (1000, 9))])
def test_the_stricter_side_of_a_step_counts_between_the_traces_own_frequencies(step):
    assert fit_mask(trace(0.0), step, None).measured == pytest.approx((-2, 1000, 0), abs=1e-3)


@pytest.mark.parametrize("fault_db", [-3, 3])
def test_a_floating_mask_shares_a_fault_between_its_limits_and_still_places_it(fault_db):
    fit = fit_mask(trace(40.0 + fault_db * (HZ == 800)), UPPER, LOWER, floating=True)
    assert fit.measured[:2] == pytest.approx((-0.5, 800))
    assert fit.offset_db == pytest.approx(-40 - fault_db / 2)


def test_a_curve_on_its_limit_passes():
    assert fit_mask(trace(0.1 + 0.2), ((100, 0.3), (6400, 0.3)), None).worst_db == 0


def test_what_the_trace_does_not_cover_is_unknown():
    fit = fit_mask(trace(np.where(HZ == 800, np.nan, 0)), ((50, 1), (3000, 1)), None)
    np.testing.assert_allclose(fit.unknown_hz, [(50, 100), (HZ[29], HZ[31])])


@given(st.lists(st.floats(-20, 20), min_size=len(HZ), max_size=len(HZ)), st.floats(0.01, 5))
def test_corners_never_cut_into_their_curve(values, tolerance):
    excess = limit_at(corners_above(HZ, np.array(values), tolerance), HZ) - values
    assert -1e-4 < excess.min() <= excess.max() < 2 * tolerance + 0.011  # the corners are rounded up to 0.01 dB


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("delay_s", "shift"), [(0, 1), (0.0137, 1.1), (-0.002, 0.9)])
def test_polarity_holds_behind_a_crossover_with_any_delay(sign, delay_s, shift):
    hz = np.arange(20.0, 8000)

    def two_way(crossover_hz, gain):
        """A fourth-order high-pass, and the all-pass sum of a Linkwitz-Riley crossover."""
        low, high = 1j * hz / 60, 1j * hz / crossover_hz
        gains = gain * (low**2 / (low**2 + 2**0.5 * low + 1)) ** 2 * (high**4 + 1) / (high**2 + 2**0.5 * high + 1) ** 2
        return Curve(hz, 20 * np.log10(np.abs(gains)), np.angle(gains, deg=True))

    reference = tuple(zip(*reference_phase(two_way(2000, 1), (40, 7000)), strict=True))
    highest, lowest = correlation_peaks(two_way(2000 * shift, sign * np.exp(-2j * np.pi * hz * delay_s)), reference)
    assert np.sign(highest + lowest) == sign
    assert abs(highest + lowest) > 0.4 * max(highest, -lowest)  # far clearer than the 0.15 that a verdict needs

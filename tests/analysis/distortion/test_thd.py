"""A THD is given only where the orders that make it up are known."""

import numpy as np
import pytest
from scipy import signal as scipy_signal

from helpers import db, recorded
from sweeprig.analysis import Harmonics, SynchronizedSweep
from sweeprig.analysis.scoring import score_harmonics


def table(values_db, floors_db):
    """Orders from 2 up, by frequency, under a fundamental of 0 dB."""
    values, floor = (
        10 ** (np.array([[[first] * len(rows[0]), *rows]]) / 20) for first, rows in ((0, values_db), (-99, floors_db))
    )
    return Harmonics.above(np.arange(1.0, values.shape[-1] + 1) * 1000, values + 0j, floor, level_db=0)


def test_an_order_that_its_floor_could_hide_leaves_no_thd():
    thd = table([[-61, -61], [-80, -80]], [[-75, -73], [-100, -100]]).thd[0]
    assert db(thd[0]) == pytest.approx(10 * np.log10(10**-6.1 + 10**-8))
    assert thd.mask.tolist() == [False, True]


def test_high_orders_under_the_noise_do_not_matter():
    assert db(table([[-65]] + [[-200]] * 7, [[-80]] * 8).thd[0, 0]) == pytest.approx(-65)


@pytest.mark.parametrize(("third_db", "kept"), [(-61, False), (-90, True)])
def test_an_order_that_is_no_longer_measured_is_taken_to_go_on(third_db, kept):
    thd = table([[-80, -80], [third_db] * 2], [[-120, -120], [-120, np.inf]]).thd[0]
    assert thd.mask.tolist() == [False, not kept]


def test_a_harmonic_that_is_not_there_errs_by_its_height_above_the_floor():
    scores = score_harmonics(table([[-60]], [[-80]]), np.array([[[1], [0j]]]), (500, 2000))
    assert [scores.values[name] for name in ("thd_error_db", "h2_magnitude_error_db", "h2_error_db")] == pytest.approx(
        [20] * 3
    )
    assert "under the floor" in scores.absent["h2_phase_error_deg"]


def test_rumble_that_hides_the_second_order_leaves_no_thd_of_the_third():
    method = SynchronizedSweep(rate=16000, f1_hz=20, f2_hz=2000, duration_s=4, level_db=0)
    x = method.stimulus().samples[0]
    rumble = scipy_signal.sosfilt(
        scipy_signal.butter(8, 600, fs=16000, output="sos"), np.random.default_rng(0).standard_normal(len(x))
    )
    thd = method.estimate(recorded(method.stimulus(), x + 2e-3 * x**2 + 4e-4 * x**3 + 0.02 * rumble)).harmonics.thd
    assert thd.count() > 24
    assert np.abs(db(thd.compressed()) + 60).max() < 5  # what noise can add to a value that just shows


def test_an_offset_that_is_left_in_reaches_the_harmonics():
    floors = []
    for remove_dc in (True, False):
        method = SynchronizedSweep(rate=8000, f1_hz=5, f2_hz=500, duration_s=5, remove_dc=remove_dc)
        x = method.stimulus().samples[0]
        floors.append(method.estimate(recorded(method.stimulus(), x + 0.05)).harmonics.floor[0, 1])
    assert db(floors[1] / floors[0]).max() > 20  # without the offset there is only rounding

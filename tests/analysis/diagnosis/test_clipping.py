"""Hard limits before and after filters and rooms."""

from dataclasses import replace

import numpy as np
import pytest

from helpers import codes
from sweeprig import sim
from sweeprig.analysis.diagnosis import examine
from sweeprig.core import Capture, Signal

from .rigs import HISS, RATE, SPEAKER, capture_and_truth, short_method

BOX = sim.Room(size_m=[4, 3.3, 2.5], sources_m=[1, 1.2, 1], microphones_m=[2.6, 2, 1.4], rt60_s=0.15)


@pytest.mark.parametrize("kind", ["ess", "linear", "mls", "rpms", "noise"])
def test_clipping_before_a_room(room, kind):
    method = short_method(kind)
    estimate = examine(
        capture_and_truth(method, sim.Clip(level_db=-17, oversampling=8), *SPEAKER, room, HISS)[0], method
    )
    assert "clipping" in codes(estimate)
    assert "impulsive_noise" not in codes(estimate)


@pytest.mark.parametrize("kind", ["ess", "rpms"])
def test_clipping_after_a_room_and_before_a_gain(room, kind):
    method = short_method(kind)
    capture, _ = capture_and_truth(method, *SPEAKER, room, HISS)
    limit = 0.5 * np.abs(capture.recording.samples).max()
    estimate = examine(
        replace(capture, recording=Signal(0.3 * capture.recording.samples.clip(-limit, limit), RATE)), method
    )
    assert "clipping" in codes(estimate)


@pytest.mark.parametrize("over_db", [2.5, 7])
def test_a_sweep_that_clips_only_at_the_peaks_of_a_room(over_db):
    method = short_method()
    before = (*SPEAKER, BOX, sim.Gain(gain_db=-15))
    limit_db = 20 * np.log10(np.abs(capture_and_truth(method, *before)[0].recording.samples).max()) - over_db
    capture, _ = capture_and_truth(method, *before, sim.Clip(level_db=limit_db, oversampling=8), HISS)
    (finding,) = (each for each in examine(capture, method).findings if each.code == "clipping")
    stated_db = float(finding.message.split("flat tops at ")[1].split()[0])
    assert stated_db == pytest.approx(limit_db, abs=1)  # the band's limit makes the tops ripple by a tenth


@pytest.mark.parametrize("kind", ["mls", "irs"])
@pytest.mark.parametrize("level_db", [-13, -14.5, -16])
def test_a_sequence_that_clips_between_its_samples(kind, level_db):
    method = short_method(kind, repeats=2)
    capture, _ = capture_and_truth(method, sim.Clip(level_db=level_db, oversampling=8), *SPEAKER, BOX, HISS)
    assert "clipping" in codes(examine(capture, method))


@pytest.mark.parametrize("ppm", [0, 40])
def test_noise_that_touches_full_scale_for_single_samples(ppm):
    method = short_method("noise", spectrum="white")
    drifting = capture_and_truth(method, sim.ClockDrift(ppm=ppm), HISS)[0]
    samples = drifting.recording.samples
    clipped = (samples / (3 * samples.std())).clip(-1, 1)  # 0.3 % of the samples, and hardly two in a row
    assert "clipping" in codes(examine(Capture(Signal(clipped, RATE), drifting.played), method))

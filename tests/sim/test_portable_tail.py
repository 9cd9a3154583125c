"""The tail that is the same on every platform: its physics, and that nothing which differs between them reaches it."""

import numpy as np
import pytest

from helpers import db
from sweeprig import sim
from sweeprig.sim.rooms import engine

RATE = 4000
BOX = {"size_m": (4.4, 3.6, 2.5), "sources_m": (0.9, 1.3, 1), "microphones_m": (2.3, 2.1, 1.2), "absorption": 0.3}


def model(**keys):
    return sim.Room(**BOX | keys, portable_tail=True)._room_model(RATE)


def late_energy(room, start_s):
    response = engine.simulate(room)[0, 0, engine.FILTER_DELAY_SAMPLES + round(start_s * RATE) :]
    return np.sum(np.diff(response) ** 2) / 2  # as much as white noise has, without the DC of image sources


@pytest.mark.parametrize("corners_m", [[(0, 0), (4.4, 0), (4.4, 3.6), (0, 3.6)], [(0, 4), (3, 4.5), (5, 1), (0, 0)]])
def test_a_diffuse_room_has_the_energy_of_statistical_theory(corners_m):
    """The energy that arrives after t is 4 pi c tau / V exp(-t / tau), with Kuttruff's tau for free paths that vary."""
    room = model(size_m=None, corners_m=corners_m, height_m=2.5, scattering=1.0, absorption=0.15)
    tau_s = room.eyring_rt60_s()[0] / np.log(1e6) / (1 + 0.4 / 2 * np.log(0.85))
    wanted = 4 * np.pi * 343 * tau_s / room.volume_m3 * np.exp(-0.03 / tau_s)
    assert db(late_energy(room, 0.03) / wanted) / 2 == pytest.approx(0, abs=1)  # noise of 300 samples scatters 0.4 dB


def test_mirrored_rays_carry_the_energy_of_the_image_sources_that_they_replace():
    """An image of order n at the distance r brings (1 - a)^n / r^2."""
    cells = np.mgrid[-25:26, -25:26, -25:26].reshape(3, -1).T
    size, source, microphone = (np.array(BOX[key]) for key in ("size_m", "sources_m", "microphones_m"))
    distances_m = np.linalg.norm(cells * size + np.where(cells % 2, size - source, source) - microphone, axis=-1)
    wanted = np.sum((0.85 ** np.abs(cells).sum(axis=-1) / distances_m**2)[distances_m > 343 * 0.03])
    found = late_energy(model(scattering=0.0, absorption=0.15), 0.03)
    assert db(found / wanted) / 2 == pytest.approx(0, abs=1)  # the noise scatters as above


def test_the_tail_is_pinned_and_rounding_cannot_make_another():
    response = engine.simulate(model())[0, 0]
    assert response[[300, 500, 800]] == pytest.approx(
        [0.01712381, -0.004460193, -0.0008462479], rel=1e-5
    )  # no image source arrives this late
    nudged = engine.simulate(model(absorption=0.3 + 1e-6))[0, 0]  # as tuning to rt60_s on another processor may give
    assert nudged[:2000] == pytest.approx(response[:2000], abs=1e-5)
    assert abs(np.corrcoef(engine.simulate(model(seed=1))[0, 0, 400:800], response[400:800])[0, 1]) < 0.3

import numpy as np
import pytest
from scipy import signal

from signals import db, device, error_db, spectrum_at
from sweeprig import sim
from sweeprig.core import InputError
from sweeprig.sim.dsp.kernel import Kernel
from sweeprig.sim.rooms.modes import Modes, with_modes

RATE, C, SIZE, RT60 = 2000, 343, np.array([5, 4, 3]), 0.25
SCHROEDER = 2000 * np.sqrt(RT60 / 60)
ABSORPTION = 1 - np.exp(-24 * np.log(10) * 60 / (C * 94 * RT60))  # by Eyring's formula
SOURCE, FAR, CLOSE = (1, 1, 1), (4, 2.5, 1.7), (1.03, 1, 1)
ROOM = {"size_m": (5, 4, 3), "sources_m": SOURCE, "absorption": ABSORPTION, "ray_tracing": False}


def transfer(hz, **keys):
    """The room's response without its high-pass."""
    highpass = signal.freqz(*signal.butter(2, 10, "highpass", fs=RATE), hz, fs=RATE)[1]
    return spectrum_at(device(sim.Room(**ROOM | keys), rate=RATE).truth().small_signal_response(), hz) / highpass


def test_the_bass_is_kuttruffs_sum_of_modes():
    hz, indices = np.linspace(15, SCHROEDER, 40), np.indices((36, 29, 22)).reshape(3, -1).T
    k = np.pi * indices / SIZE
    omega = C * np.linalg.norm(k, axis=1)
    weights = 2.0 ** np.count_nonzero(indices, axis=1) * np.prod(np.cos(k * SOURCE) * np.cos(k * FAR), axis=1)
    weights *= np.exp(-((omega / (2 * np.pi * 800)) ** 8))  # a sharp end to the sum would leave a ripple
    poles = omega**2 + (2j * np.pi * hz[:, None] + 3 * np.log(10) / RT60) ** 2
    expected = 4 * np.pi * C**2 / 60 * (weights / poles).sum(axis=1)
    assert error_db(transfer(hz, microphones_m=FAR, modes=True)[0], expected) < -70  # the join's ringing is cut at -80


def test_each_path_is_the_sum_of_damped_images_even_close_to_the_source():
    hz = np.array([20, 34.3, 77, 120])
    for got, microphone in zip(transfer(hz, microphones_m=[FAR, CLOSE], modes=True), (FAR, CLOSE), strict=True):
        x, y, z = (
            np.add.outer(2 * side * np.arange(-n, n + 1), [s - m, -s - m]).ravel()
            for side, n, s, m in zip(SIZE, (13, 16, 21), SOURCE, microphone, strict=True)  # as far as -90 dB
        )
        r = np.sqrt(x[:, None, None] ** 2 + y[:, None] ** 2 + z**2).ravel()
        expected = np.exp(-np.outer(2j * np.pi * hz + 3 * np.log(10) / RT60, r / C)) @ (1 / r)
        assert error_db(got, expected) < -70


def test_above_the_join_the_room_is_unchanged():
    hz = np.linspace(2 * SCHROEDER, 900, 50)
    assert error_db(transfer(hz, microphones_m=FAR, modes=True), transfer(hz, microphones_m=FAR)) < -70


def test_the_join_keeps_the_power_of_an_unrelated_tail():
    """Half way through the join a plain crossfade would lose 3 dB."""
    microphones = np.random.default_rng(1).uniform(0.3, 0.9, (24, 3)) * SIZE
    model, modes = sim.Room(**ROOM, microphones_m=microphones)._room_model(RATE), Modes((5, 4, 3), RT60)
    hz = SCHROEDER * np.linspace(1.35, 1.65, 20)

    def power(kernel):
        return np.mean(
            abs(kernel.taps @ np.exp(-2j * np.pi * np.outer(np.arange(kernel.taps.shape[-1]), hz) / RATE)) ** 2
        )

    modal = np.mean([abs(modes.response(SOURCE, m, 1, 215)[175:]) ** 2 for m in microphones])
    tail = np.random.default_rng(2).standard_normal((24, 1, 1000)) * 10 ** (-3 * np.arange(1000) / RATE / RT60)
    rays = Kernel(tail * np.sqrt(modal / power(Kernel(tail))))
    assert db(power(with_modes(rays, modes, model)) / modal) / 2 == pytest.approx(0, abs=1)  # about 100 values


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"size_m": None, "corners_m": [(0, 0), (9, 0), (0, 9)], "height_m": 3}, "only for a shoebox"),
        ({"absorption": 0.001}, "needs about"),
        ({"absorption": 0.02}, "need a sample rate"),
    ],
)
def test_modes_that_cannot_be_simulated_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        transfer([50], microphones_m=FAR, modes=True, **keys)

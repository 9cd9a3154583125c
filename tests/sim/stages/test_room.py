import numpy as np
import pyfar
import pyrato
import pytest

from signals import RATE, db, device, spectrum_at
from sweeprig import sim
from sweeprig.core import InputError
from sweeprig.sim.rooms import engine
from sweeprig.sim.stages import room as room_module

BOX = {"size_m": [6, 5, 3], "sources_m": [1.2, 1.4, 1.1], "microphones_m": [4.1, 3.3, 1.6]}
L_SHAPE = {
    "microphones_m": [3.1, 4.3, 1.6],
    "corners_m": [[0, 0], [7, 0], [7, 3], [4, 3], [4, 6], [0, 6]],
    "height_m": 3,
    "size_m": None,
}


def response(**keys):
    return device(sim.Room(**BOX | keys)).truth().small_signal_response()


@pytest.mark.parametrize("seed", range(3))
def test_no_scattered_sound_comes_before_the_first_reflection(seed):
    keys = {"size_m": [7, 6, 2.44], "sources_m": [3.2, 3, 1.22], "microphones_m": [3.7, 3, 1.22], "absorption": 0.25}
    traced, mirrored = (response(**keys, seed=seed, ray_tracing=rays) for rays in (True, False))
    # The floor's reflection, less the half of a band-limited pulse that precedes its peak.
    early = np.flatnonzero(mirrored.times_s < np.hypot(2.44, 0.5) / 343 - 41 / RATE)
    assert np.abs(traced.samples[0, early] - mirrored.samples[0, early]).max() < 1e-3 * 2  # of the direct sound


def t30_by_pyrato(ir, low, high):
    bands = pyfar.dsp.filter.fractional_octave_bands(pyfar.Signal(ir.samples[0], RATE), 1, frequency_range=(low, high))
    energy = np.cumsum(bands.time.reshape(-1, bands.n_samples)[:, ::-1] ** 2, axis=-1)[:, ::-1]
    decay = pyfar.TimeData(energy / energy[:, :1] + 1e-30, bands.times)
    return pyrato.parameters.reverberation_time_linear_regression(decay, T="T30").ravel()


@pytest.mark.parametrize(
    ("rt60_s", "keys"),
    [
        (0.3, {}),
        (1.3, {"size_m": [13, 10, 5]}),
        (4.5, {"size_m": [50, 20, 18], "air_absorption": True}),
        (0.8, L_SHAPE),
    ],
)
def test_a_room_reaches_its_reverberation_time(rt60_s, keys):
    assert t30_by_pyrato(response(rt60_s=rt60_s, **keys), 500, 1000).mean() == pytest.approx(rt60_s, rel=0.05)


@pytest.mark.parametrize("shape", [{}, {"size_m": None, "corners_m": [[0, 0], [6, 0], [6, 5], [0, 5]], "height_m": 3}])
def test_the_first_reflections_are_the_images_in_the_walls(shape):
    sources, microphones = np.array([[1.2, 1.4, 1.1], [5, 1, 2]]), np.array([[4.1, 3.3, 1.6], [2, 4, 1], [3, 3, 1]])
    keys = {"sources_m": sources.tolist(), "microphones_m": microphones.tolist(), **shape}
    room = sim.Room(**BOX | keys, absorption=0.36, ray_tracing=False, max_order=1)
    hz = np.array([700, 1500, 3100])
    for number, source in enumerate(sources, 1):
        mirrored = [source + 2 * (wall - source) * axis for axis in np.eye(3) for wall in (0, np.array([6, 5, 3]))]
        distances = np.linalg.norm(microphones[:, None] - np.array([source, *mirrored]), axis=-1)[..., None]
        expected = np.sum(
            np.array([1] + [0.8] * 6)[:, None] / distances * np.exp(-2j * np.pi * hz * distances / 343), axis=1
        )
        s = 1j * hz / 10
        got = spectrum_at(device(room, outputs=[number]).truth().small_signal_response(), hz)
        # The library interpolates its fractional delays from a table.
        assert got == pytest.approx(expected * s**2 / (s**2 + np.sqrt(2) * s + 1), abs=0.005)


def test_materials_by_band_and_the_air_shorten_the_treble():
    banded = t30_by_pyrato(response(absorption=[0.1, 0.1, 0.1, 0.2, 0.4, 0.4, 0.4]), 250, 4000)
    eyring = 0.161 * 90 / (126 * -np.log(1 - np.array([0.1, 0.4])))
    assert banded[[0, -1]] == pytest.approx(eyring, rel=0.2)  # Eyring's formula assumes a diffuse field
    still, airy = (t30_by_pyrato(response(absorption=0.05, air_absorption=air), 8000, 8001)[0] for air in (False, True))
    assert airy < 0.7 * still


def test_nothing_comes_long_before_the_direct_sound():
    ir = response(rt60_s=0.3)
    early = ir.times_s < np.linalg.norm(np.subtract(BOX["sources_m"], BOX["microphones_m"])) / 343 - 0.001
    assert db(np.linalg.norm(ir.samples[0, early]) / np.linalg.norm(ir.samples)) < -50  # a zero-phase high-pass: -32


def test_a_room_is_cached_and_a_damaged_entry_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setenv("SWEEPRIG_CACHE", str(tmp_path))
    calls, simulate = [], engine.simulate
    monkeypatch.setattr(engine, "simulate", lambda plan: calls.append(plan) or simulate(plan))

    def reload(**keys):
        room_module._responses.cache_clear()
        return response(absorption=0.5, **keys).samples

    first = reload()
    assert np.array_equal(reload(), first)
    assert len(calls) == 1
    (entry,) = tmp_path.rglob("*.npz")
    whole = entry.read_bytes()
    for count, damaged in enumerate([whole[:100], whole[:5000] + b"!" + whole[5001:], b""], 2):
        entry.write_bytes(damaged)
        assert np.array_equal(reload(), first)
        assert len(calls) == count
    monkeypatch.setattr("sweeprig.sim.rooms.cache.version", lambda _: "another")
    reload()
    reload(seed=1)
    assert len(calls) == 6


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"microphones_m": [7, 1, 1]}, r"microphones_m: \[7.0, 1.0, 1.0\] is outside the room"),
        (L_SHAPE | {"microphones_m": [5, 5, 1]}, "microphones_m: .* is outside the room"),
        ({"sources_m": [1, 1, -1]}, "sources_m: .* is outside the room"),
        ({"max_order": 500}, "max_order is 500, which needs about"),
        (L_SHAPE | {"max_order": 20}, "max_order is 20"),
        ({"absorption": "carpet"}, "unknown material 'carpet'. Did you mean 'carpet_"),
        (L_SHAPE | {"corners_m": [[0, 0], [6, 5], [6, 0], [0, 5]]}, "no walls that cross"),
    ],
)
def test_an_impossible_room_is_refused_before_it_is_built(keys, message):
    with pytest.raises(InputError, match=message):
        sim.Room(**BOX | keys, rt60_s=0.5)


def test_positions_and_absorption_may_be_arrays():
    keys = BOX | {"sources_m": [1, 2, 1], "absorption": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]}
    assert sim.Room(**{key: np.array(value) for key, value in keys.items()}) == sim.Room(**keys)
    assert sim.Room(**keys | {"sources_m": tuple(np.array([1, 2, 1]))}) == sim.Room(**keys)

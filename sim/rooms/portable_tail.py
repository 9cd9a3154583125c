"""A ray-traced reverberant tail that is the same on every platform.

pyroomacoustics scatters its rays with the random distributions of the C++ library, which differ between Linux, macOS
and Windows, and it draws the tail's noise to a length that depends on them. This tracer draws only uniform numbers from
PCG64, always as many, and finds the rays' paths by addition, multiplication, division and square roots. IEEE 754 fixes
those to the last bit. Anything else, such as the absorption, only scales energies, where rounding stays rounding.

The method is the usual one (Vorländer, Auralization, 2008, section 11.2). Rays leave the source evenly. At a surface a
ray loses the absorbed share, and is scattered by Lambert's law or else mirrored. A sphere around the microphone sums
the energy that passes, against time, and that histogram shapes a noise.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...core.arrays import Real
from ...core.seeds import generator
from .model import BANDS_HZ, SPEED_OF_SOUND, Point, RoomModel

_RAYS = 8192  # some 1000 / (the room's side in metres) of them pass the sphere in each bin
_DIRECTIONS = 2**16  # random ones, among which a scattered ray chooses
_RADIUS_SHARE = 1 / 6  # of the side of a cube of the room's volume. A larger sphere would blur the early energy.
_BIN_S = 0.004  # of the histogram
_LAST_ENERGY = 1e-11  # of the rays' first: tracing stops at -110 dB
_CORNER_M = 1e-9  # walls reach this far past their corners, so that rounding lets no ray escape
_FILTER_S = 0.1  # holds the ringing of the lowest band's filter


class _Segments(NamedTuple):
    """All rays between two reflections. Vectors have the shape (3, rays).

    `energies` has the shape (bands, rays), and is 0 for a ray whose path the image sources already give.
    """

    starts: Real
    directions: Real
    lengths_m: Real
    travelled_m: Real
    energies: Real


def portable_tails(model: RoomModel, centres_hz: Real, air_per_m: Real) -> list[list[Real]]:
    """Return the part of each response, by microphone and source, that is no mirrored path up to `max_order`.

    `air_per_m` is the air's attenuation of energy, in nepers per metre, in the octaves of `centres_hz`. Sample 0 is the
    time at which the source sounds, and the gain is that of a direct sound of 1 at 1 m.
    """
    tails: list[list[Real]] = [[] for _ in model.microphones]
    spheres = [_Sphere(model, microphone) for microphone in model.microphones]
    for source, position in enumerate(model.sources):
        passes: list[list[tuple[Real, Real]]] = [[] for _ in spheres]
        for segments in _trace(model, position, centres_hz, generator(model.seed, "rays", source)):
            for sphere, found in zip(spheres, passes, strict=True):
                found.append(sphere.passes(segments))
        for microphone, found in enumerate(passes):
            distances_m, energies = (np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))
            energies = energies * np.exp(-air_per_m[:, None] * distances_m)
            random = generator(model.seed, "tail", source, microphone)
            tails[microphone].append(_shaped_noise(model, distances_m / SPEED_OF_SOUND, energies, centres_hz, random))
    return tails


def _trace(model: RoomModel, source: Point, centres_hz: Real, random: np.random.Generator) -> Iterator[_Segments]:
    """Follow all rays from a source, and yield them after each reflection. Together they start with the energy 4 pi."""
    corners = np.array(model.corners, dtype=np.float64).T
    normals = _inward_normals(corners)
    absorption = [np.interp(centres_hz, BANDS_HZ, np.broadcast_to(row, len(BANDS_HZ))) for row in model.absorption]
    reflectance = 1 - np.array([absorption[0]] * len(model.corners) + absorption[1:]).T  # as (bands, surfaces)
    choices = _unit_vectors(random)
    starts = np.tile(np.array(source, dtype=np.float64)[:, None], _RAYS)
    directions = choices[:, :_RAYS]
    travelled_m = np.zeros(_RAYS)
    energies = np.full((len(centres_hz), _RAYS), 4 * np.pi / _RAYS)
    is_mirrored = np.ones(_RAYS, dtype=bool)  # at every reflection so far
    longest_m = SPEED_OF_SOUND * model.tracing_time_s()
    order = 0
    while travelled_m.min() < longest_m and energies.sum(axis=-1).max() > 4 * np.pi * _LAST_ENERGY:
        lengths_m, surfaces = _next_hits(corners, model.height, normals, starts, directions)
        counted = energies * ~is_mirrored if order <= model.max_order else energies
        yield _Segments(starts, directions, lengths_m, travelled_m, counted)
        starts = starts + lengths_m * directions
        travelled_m = travelled_m + lengths_m
        energies = energies * reflectance[:, surfaces]
        chance, choice = random.random((2, _RAYS))
        is_scattered = chance < model.scattering
        normal = normals[:, surfaces]
        # The normal plus an evenly distributed unit vector follows Lambert's law.
        scattered = normal + choices[:, (choice * _DIRECTIONS).astype(np.intp)]
        directions = np.where(is_scattered, scattered, directions - 2 * _dot(directions, normal) * normal)
        directions /= np.sqrt(_dot(directions, directions))
        is_mirrored &= ~is_scattered
        order += 1


def _dot(first: Real, second: Real) -> Real:
    """Return the scalar products of vectors of the shape (3, ...), summed in a fixed order."""
    return np.asarray(first[0] * second[0] + first[1] * second[1] + first[2] * second[2])


def _unit_vectors(random: np.random.Generator) -> Real:
    """Return evenly distributed directions, from those random points of a cube that lie in its sphere: 52 % of them."""
    points = 2 * random.random((3, 3 * _DIRECTIONS)) - 1
    points = points[:, _dot(points, points) < 1][:, :_DIRECTIONS]
    return np.asarray(points / np.sqrt(_dot(points, points)))


def _inward_normals(corners: Real) -> Real:
    """Return the unit normals of the walls, the floor and the ceiling, as (3, surfaces)."""
    x, y = np.roll(corners, -1, axis=1) - corners
    turn = np.sign(np.sum(corners[0] * y - corners[1] * x))  # 1 if the corners go anticlockwise
    walls = turn * np.array([-y, x, 0 * x]) / np.sqrt(x * x + y * y)
    return np.hstack([walls, [[0, 0], [0, 0], [1, -1]]])


def _next_hits(
    corners: Real, height: float, normals: Real, starts: Real, directions: Real
) -> tuple[Real, NDArray[np.intp]]:
    """Return how far each ray goes to the next surface that it meets from the inside, and that surface's index."""
    walls = corners.shape[1]
    surfaces = np.where(directions[2] < 0, walls, walls + 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        lengths_m = np.abs(np.where(directions[2] < 0, starts[2], height - starts[2]) / directions[2])
        for wall, (corner, end) in enumerate(zip(corners.T, np.roll(corners, -1, axis=1).T, strict=True)):
            x, y = starts[:2] - corner[:, None]
            across_x, across_y, _ = normals[:, wall]
            approach = directions[0] * across_x + directions[1] * across_y
            reach_m = -(x * across_x + y * across_y) / approach
            edge_x, edge_y = end - corner
            along = (x + reach_m * directions[0]) * edge_x + (y + reach_m * directions[1]) * edge_y
            is_on_wall = (along > -_CORNER_M) & (along < edge_x * edge_x + edge_y * edge_y + _CORNER_M)
            is_next = (approach < 0) & is_on_wall & (reach_m > -_CORNER_M) & (reach_m < lengths_m)
            lengths_m = np.where(is_next, reach_m, lengths_m)
            surfaces[is_next] = wall
    return lengths_m, surfaces


class _Sphere:
    """The sphere around a microphone. A ray adds its energy times its path within, over the volume within the room."""

    def __init__(self, model: RoomModel, microphone: Point) -> None:
        self._centre = np.array(microphone, dtype=np.float64)[:, None]
        self._radius_m = _RADIUS_SHARE * model.volume_m3 ** (1 / 3)
        grid = np.mgrid[-1:1:32j, -1:1:32j, -1:1:32j].reshape(3, -1)  # counts the volume within about 1 %
        inside = _is_inside(model, self._centre + self._radius_m * grid[:, _dot(grid, grid) < 1])
        self._volume_m3 = 4 / 3 * np.pi * self._radius_m**3 * max(inside.mean(), 1 / len(inside))

    def passes(self, rays: _Segments) -> tuple[Real, Real]:
        """Return the distance from the source of each ray that passes, and the energy that it brings in each band.

        The distance is taken by way of the last reflection, so that no ray comes before the first true one.
        """
        towards = self._centre - rays.starts
        nearest_m = _dot(towards, rays.directions)
        square_m2 = _dot(towards, towards)
        half_chord_m = np.sqrt(np.maximum(self._radius_m**2 - square_m2 + nearest_m**2, 0))
        within_m = np.minimum(nearest_m + half_chord_m, rays.lengths_m) - np.maximum(nearest_m - half_chord_m, 0)
        passing = np.flatnonzero(within_m > 0)
        passing = passing[rays.energies[:, passing].any(axis=0)]
        energies = rays.energies[:, passing] * within_m[passing] / self._volume_m3
        return rays.travelled_m[passing] + np.sqrt(square_m2[passing]), energies


def _is_inside(model: RoomModel, points: Real) -> NDArray[np.bool_]:
    """Tell which points lie in the room: those from which a line along x crosses an odd number of walls."""
    x, y, z = points
    inside = np.zeros(len(x), dtype=bool)
    for (x1, y1), (x2, y2) in zip(model.corners, (*model.corners[1:], model.corners[0]), strict=True):
        if y1 != y2:
            inside ^= ((y1 > y) != (y2 > y)) & (x < x1 + (y - y1) * (x2 - x1) / (y2 - y1))
    return np.asarray(inside & (z > 0) & (z < model.height))


def _shaped_noise(
    model: RoomModel, times_s: Real, energies: Real, centres_hz: Real, random: np.random.Generator
) -> Real:
    """Return white noise whose energy follows, in each band, the histogram of the arrivals from the first one on."""
    kept = times_s < model.tracing_time_s()
    if not kept.any():
        return np.zeros(1)
    first_s = times_s[kept].min()
    bins = ((times_s[kept] - first_s) / _BIN_S).astype(np.intp)
    middles_s = (np.arange(bins.max() + 1) + 0.5) * _BIN_S
    length = int(len(middles_s) * _BIN_S * model.rate)
    noise = random.random((length, 3)).sum(axis=-1) * 2 - 3  # of variance 1, and nearly Gaussian
    size = fft.next_fast_len(length + round(_FILTER_S * model.rate), real=True)
    spectrum = fft.rfft(noise, size)
    octaves = np.log2(fft.rfftfreq(size, 1 / model.rate).clip(1))
    tail = np.zeros(length)
    for band, weights in zip(energies[:, kept], np.eye(len(centres_hz)), strict=True):
        power = np.interp(np.arange(length) / model.rate, middles_s, np.bincount(bins, band)) / (_BIN_S * model.rate)
        tail += np.sqrt(power) * fft.irfft(spectrum * np.interp(octaves, np.log2(centres_hz), weights), size)[:length]
    return np.pad(tail, (int(first_s * model.rate) + 1, 0))

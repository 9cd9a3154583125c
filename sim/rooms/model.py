"""The description of a room to simulate: its geometry, its surfaces, and the simulation's settings.

The `room` stage turns its keys into a `RoomModel`, and `engine` turns that into impulse responses. The model also makes
the checks that pyroomacoustics leaves out: that library accepts a microphone outside the room, and an order of image
sources that exhausts the memory.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...core import InputError
from ...core.arrays import Real

Point = tuple[float, float, float]  # x, y and height, in metres
AbsorptionCoefficients = tuple[float, ...]  # of energy: one for all frequencies, or one for each of BANDS_HZ

SPEED_OF_SOUND = 343.0  # m/s, in air at 20 degrees Celsius
BANDS_HZ = (125.0, 250.0, 500.0, 1000.0, 2000.0, 4000.0, 8000.0)  # the octaves of absorption tables
MAX_RT60_S = 30.0  # bounds the length of the responses
MAX_IMAGES = 3_000_000  # about 1.4 GB
CLEARANCE_M = 0.01  # points nearer than this count as one


@dataclass(frozen=True)
class RoomModel:
    """A room with vertical walls and a flat floor and ceiling, with its sources and microphones.

    The repr is the key of the disk cache, so all that affects the responses must be a field.

    Attributes
    ----------
    corners, height
        The floor's corners (x, y) in order round the room, and the ceiling's height, in metres.
    shoebox
        Whether the floor is a rectangle from the origin to its third corner, which has a faster image-source method.
    sources, microphones
        Their positions.
    absorption
        The absorption coefficients of the walls, the floor and the ceiling.
    scattering
        The share of each reflection that is diffuse. Only rays are scattered.
    air_absorption
        Whether the air absorbs high frequencies.
    ray_tracing, max_order
        Image sources give the reflections up to `max_order`. With `ray_tracing`, rays give the later ones.
    portable_tail
        Whether the rays are traced by `portable_tail`, and not by pyroomacoustics.
    seed
        The seed of the ray-traced tail.
    rate
        The sample rate in Hz.
    """

    corners: tuple[tuple[float, float], ...]
    height: float
    shoebox: bool
    sources: tuple[Point, ...]
    microphones: tuple[Point, ...]
    absorption: tuple[AbsorptionCoefficients, ...]
    scattering: float
    air_absorption: bool
    ray_tracing: bool
    max_order: int
    seed: int
    rate: int
    portable_tail: bool = False

    @property
    def floor_area_m2(self) -> float:
        """The floor's area, by the shoelace formula."""
        return abs(float(_cross(*self._wall_ends()).sum())) / 2

    @property
    def volume_m3(self) -> float:
        return self.floor_area_m2 * self.height

    def eyring_rt60_s(self) -> Real:
        """Return Eyring's reverberation time in each of `BANDS_HZ`, without the air's absorption.

        T = 24 ln(10) V / (-c S ln(1 - a)), for the volume V, the surface S and the area-weighted mean absorption a.
        """
        starts, ends = self._wall_ends()
        areas = np.array([np.hypot(*(ends - starts).T).sum() * self.height, self.floor_area_m2, self.floor_area_m2])
        absorption = np.average([np.broadcast_to(row, len(BANDS_HZ)) for row in self.absorption], axis=0, weights=areas)
        exponent = -np.log1p(-np.clip(absorption, 1e-9, 1 - 1e-9))
        return np.asarray(24 * math.log(10) * self.volume_m3 / (SPEED_OF_SOUND * areas.sum() * exponent))

    def tracing_time_s(self) -> float:
        """Return for how long rays are followed: about three times Eyring's longest time.

        The simulated reverberation time can be twice Eyring's.
        """
        return min(3 * float(self.eyring_rt60_s().max()) + 0.1, 2 * MAX_RT60_S)

    def check(self) -> None:
        """Raise InputError if the room is impossible, or needs too many image sources."""
        self._check_outline()
        for key, points in (("sources_m", self.sources), ("microphones_m", self.microphones)):
            for point in points:
                if not self._contains(point):
                    raise InputError(f"{key}: {list(point)} is outside the room, or within 1 cm of a surface")
        for microphone in self.microphones:
            if min(math.dist(microphone, source) for source in self.sources) < CLEARANCE_M:
                raise InputError(f"microphones_m: {list(microphone)} is within 1 cm of a source")
        if (images := self._images_per_source() * len(self.sources)) > MAX_IMAGES:
            raise InputError(
                f"max_order is {self.max_order}, which needs about {images:.2g} image sources, and the "
                f"limit is {MAX_IMAGES:.2g}. Lower it, and let ray_tracing supply the tail"
            )

    def _images_per_source(self) -> float:
        """Estimate how many image sources must be computed.

        A shoebox's images fill an octahedron on a lattice. In any other room each image is mirrored in every other
        surface. Most of those are invisible and take no memory, but every one takes time.
        """
        if self.shoebox:
            return 4 * self.max_order**3 / 3 + 2 * self.max_order**2
        surfaces = len(self.corners) + 2
        return surfaces * (surfaces - 1.0) ** min(self.max_order - 1, 60)  # the cap prevents overflow

    def _wall_ends(self) -> tuple[Real, Real]:
        """Return the corners at which the walls start and those at which they end, each of the shape (walls, 2)."""
        starts = np.array(self.corners)
        return starts, np.roll(starts, -1, axis=0)

    def _check_outline(self) -> None:
        """Require a simple polygon. Two walls cross if the ends of each lie on opposite sides of the other."""
        starts, ends = self._wall_ends()
        walls = (ends - starts)[:, None]
        straddles = _cross(walls, starts - starts[:, None]) * _cross(walls, ends - starts[:, None]) < -1e-12
        degenerate = np.hypot(*walls.T).min() < CLEARANCE_M or self.floor_area_m2 < CLEARANCE_M**2
        if degenerate or (straddles & straddles.T).any():
            raise InputError("corners_m must go once around the floor, with no corner twice and no walls that cross")

    def _contains(self, point: Point) -> bool:
        """Return whether a point is inside, by its winding number, and at least `CLEARANCE_M` from every surface."""
        starts, ends = (corners - point[:2] for corners in self._wall_ends())
        walls = ends - starts
        winding = np.arctan2(_cross(starts, ends), np.sum(starts * ends, axis=-1)).sum() / (2 * np.pi)
        nearest_along_wall = np.clip(-np.sum(starts * walls, axis=-1) / np.sum(walls**2, axis=-1), 0, 1)
        wall_distance_m = float(np.hypot(*(starts + nearest_along_wall[:, None] * walls).T).min())
        return bool(abs(winding) > 0.5) and min(wall_distance_m, point[2], self.height - point[2]) >= CLEARANCE_M


def _cross(first: Real, second: Real) -> Real:
    """Return the cross product of vectors in the plane."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]

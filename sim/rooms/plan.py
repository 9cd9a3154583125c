"""A room in numbers, with the checks that pyroomacoustics leaves out."""

import math
from dataclasses import dataclass

import numpy as np

from ...core import InputError
from ...core.arrays import Real

Point = tuple[float, float, float]
Bands = tuple[float, ...]

SPEED_OF_SOUND = 343.0
BANDS_HZ = (125.0, 250.0, 500.0, 1000.0, 2000.0, 4000.0, 8000.0)
LONGEST_S = 30.0
MAX_IMAGES = 3_000_000  # about 1.4 GB
_CLEARANCE_M = 0.01


@dataclass(frozen=True)
class Plan:
    """A prism over `corners`. `absorption` has a row of one value, or of one a band, for walls, floor and ceiling."""

    corners: tuple[tuple[float, float], ...]
    height: float
    shoebox: bool
    sources: tuple[Point, ...]
    microphones: tuple[Point, ...]
    absorption: tuple[Bands, Bands, Bands]
    scattering: float
    air_absorption: bool
    ray_tracing: bool
    max_order: int
    seed: int
    rate: int

    @property
    def floor_area(self) -> float:
        """In square metres."""
        starts, ends = self._edges()
        return abs(float(_cross(starts, ends).sum())) / 2

    @property
    def volume(self) -> float:
        """In cubic metres."""
        return self.floor_area * self.height

    def eyring_s(self) -> Real:
        """Eyring's reverberation time in each band, without the air."""
        starts, ends = self._edges()
        areas = np.array([np.hypot(*(ends - starts).T).sum() * self.height, self.floor_area, self.floor_area])
        mean = np.average(np.broadcast_arrays(*self.absorption, BANDS_HZ)[:3], axis=0, weights=areas)
        nepers = -np.log1p(-np.clip(mean, 1e-9, 1 - 1e-9))
        times: Real = 24 * math.log(10) * self.volume / (SPEED_OF_SOUND * areas.sum() * nepers)
        return times

    def traced_s(self) -> float:
        """For how long rays are followed."""
        return min(3 * float(self.eyring_s().max()) + 0.1, 2 * LONGEST_S)

    def check(self) -> None:
        """Refuse a room that is impossible, or too large for memory."""
        self._check_outline()
        for key, points in (("sources_m", self.sources), ("microphones_m", self.microphones)):
            for point in points:
                if not self._holds(point):
                    raise InputError(f"{key}: {list(point)} is outside the room, or within 1 cm of a surface")
        for microphone in self.microphones:
            if min(math.dist(microphone, source) for source in self.sources) < _CLEARANCE_M:
                raise InputError(f"microphones_m: {list(microphone)} is within 1 cm of a source")
        order, surfaces = self.max_order, len(self.corners) + 2
        # A polygon's images take less memory, as the hidden ones are dropped, but every candidate takes time.
        count = 4 * order**3 / 3 + 2 * order**2 if self.shoebox else surfaces * (surfaces - 1.0) ** min(order - 1, 60)
        if count * len(self.sources) > MAX_IMAGES:
            raise InputError(
                f"max_order is {order}, which needs about {count * len(self.sources):.2g} image sources, and the "
                f"limit is {MAX_IMAGES:.2g}. Lower it, and let ray_tracing supply the tail"
            )

    def _edges(self) -> tuple[Real, Real]:
        starts = np.array(self.corners)
        return starts, np.roll(starts, -1, axis=0)

    def _check_outline(self) -> None:
        starts, ends = self._edges()
        sides = ends - starts
        straddles = (
            _cross(sides[:, None], starts - starts[:, None]) * _cross(sides[:, None], ends - starts[:, None]) < -1e-12
        )
        if (straddles & straddles.T).any() or np.hypot(*sides.T).min() < _CLEARANCE_M or self.floor_area < 1e-4:
            raise InputError("corners_m must go once around the floor, with no corner twice and no walls that cross")

    def _holds(self, point: Point) -> bool:
        starts, ends = self._edges()
        first, second, sides = starts - point[:2], ends - point[:2], ends - starts
        turns = np.arctan2(_cross(first, second), np.sum(first * second, axis=-1)).sum() / (2 * np.pi)
        along = np.clip(-np.sum(first * sides, axis=-1) / np.sum(sides**2, axis=-1), 0, 1)
        to_wall = float(np.hypot(*(first + along[:, None] * sides).T).min())
        return bool(abs(turns) > 0.5) and min(to_wall, point[2], self.height - point[2]) >= _CLEARANCE_M


def _cross(first: Real, second: Real) -> Real:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]

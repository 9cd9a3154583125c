"""Cutting a response out of a deconvolution, and where the cut leaves it valid."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Real, excerpt, fades
from ..core.fourier import Spectrum, log_frequencies
from .estimate import Band

WIRE_TOLERANCE = 0.005
_PER_OCTAVE = 96


@dataclass(frozen=True)
class Window:
    """The samples from `start` to `stop`, with a raised-cosine fade at each end."""

    start: int
    stop: int
    fade_in: int = 0
    fade_out: int = 0

    def cut(self, samples: Real, origin: int = 0) -> Real:
        """The window's part of `samples`, whose index `origin` is the window's time zero."""
        part = excerpt(samples, origin + self.start, origin + self.stop)
        part *= fades(self.stop - self.start, self.fade_in, self.fade_out)
        return part

    def shifted(self, by: int) -> "Window":
        """The same window, later."""
        return Window(self.start + by, self.stop + by, self.fade_in, self.fade_out)


def valid_band(wire: Real, start: int, rate: int, within: Band, tolerance: float = WIRE_TOLERANCE) -> Band | None:
    """The widest part of a band in which `wire`, a wire's measured response from sample `start`, is near 1."""
    if within[0] >= within[1]:
        return None
    frequencies_hz = log_frequencies(*within, _PER_OCTAVE)
    good = np.abs(Spectrum(wire, start)(frequencies_hz / rate) - 1) <= tolerance
    edges = np.flatnonzero(np.diff(good, prepend=False, append=False)).reshape(-1, 2)
    first, stop = max(edges, key=lambda run: run[1] - run[0], default=(0, 0))
    if stop - first < min(_PER_OCTAVE / 3, len(good) / 2 + 1):
        return None
    return float(frequencies_hz[first]), float(frequencies_hz[stop - 1])

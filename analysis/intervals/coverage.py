"""The coverage of the confidence intervals: how often they contain a known truth.

In a simulated measurement the noiseless result, the truth, is known. Over many frequencies and seeds, honest 95 %
intervals contain it in about 95 % of cases. Each function raises an InputError if the result and the truth differ in
shape.
"""

from typing import NamedTuple

import numpy as np

from ...core import InputError, Signal
from ...core.arrays import Band
from ...core.fourier import frequency_response, log_frequencies
from ..estimate import Estimate, Harmonics, Masked
from ..room import RoomParameters
from .response import harmonics_interval, response_interval

_POINTS_PER_OCTAVE = 48  # as many as response-intervals.csv has


class Coverage(NamedTuple):
    """A count of the `cases` that have both an interval and a truth, and of those whose truth was `covered`."""

    covered: int
    cases: int

    @property
    def share(self) -> float | None:
        """The share of the cases that were covered, from 0 to 1, or None if there was no case."""
        return self.covered / self.cases if self.cases else None


def response_coverage(estimate: Estimate, truth: Signal, band_hz: Band | None = None) -> Coverage:
    """Count how often the frequency response's interval contains that of the true impulse response.

    The cases are 48 frequencies an octave in every channel, within the valid band and `band_hz`.
    """
    _require_same_shape("channels", (estimate.response.channels,), (truth.channels,))
    if estimate.band_hz is None:
        return Coverage(0, 0)
    hz = log_frequencies(*(band_hz or estimate.band_hz), _POINTS_PER_OCTAVE)
    errors = np.abs(frequency_response(estimate.response, hz) - frequency_response(truth, hz))
    return _count(response_interval(estimate, hz) >= errors)


def harmonics_coverage(estimate: Estimate, truth: Harmonics) -> Coverage:
    """Count how often the interval of a harmonic of order 2 or higher contains the truth at the same frequency."""
    if estimate.harmonics is None:
        return Coverage(0, 0)
    _require_same_shape("channels, orders and frequencies", estimate.harmonics.values.shape, truth.values.shape)
    return _count((harmonics_interval(estimate) >= abs(estimate.harmonics.values - truth.values))[:, 1:])


def room_coverage(room: RoomParameters, truth: RoomParameters) -> Coverage:
    """Count how often a room parameter's interval, in any channel and band, contains that of the noiseless response."""
    _require_same_shape("channels and bands", room.values["d50"].shape, truth.values["d50"].shape)
    covered = [(low <= truth.values[key]) & (high >= truth.values[key]) for key, (low, high) in room.intervals.items()]
    return _count(np.ma.stack(covered))


def _count(covered: Masked) -> Coverage:
    return Coverage(int(np.sum(covered.filled(False))), int(covered.count()))


def _require_same_shape(what: str, result: tuple[int, ...], truth: tuple[int, ...]) -> None:
    if result != truth:
        raise InputError(f"the {what} number {result} in the result and {truth} in the truth. They must be the same")

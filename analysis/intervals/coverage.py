"""How often the intervals hold a known truth."""

from typing import NamedTuple

import numpy as np

from ...core import InputError, Signal
from ...core.arrays import Band
from ...core.fourier import frequency_response, log_frequencies
from ..estimate import Estimate, Harmonics, Masked
from ..room import RoomParameters
from .response import harmonics_interval, response_interval

_PER_OCTAVE = 48


class Coverage(NamedTuple):
    """Of so many `cases` with both an interval and a truth, so many `held`."""

    held: int
    cases: int

    @property
    def share(self) -> float | None:
        """From 0 to 1, or None if there was no case."""
        return self.held / self.cases if self.cases else None


def response_coverage(estimate: Estimate, truth: Signal, band_hz: Band | None = None) -> Coverage:
    """At 48 frequencies an octave in every channel, within the valid band and `band_hz`."""
    _require_alike("channels", (estimate.response.channels,), (truth.channels,))
    if estimate.band_hz is None:
        return Coverage(0, 0)
    hz = log_frequencies(*(band_hz or estimate.band_hz), _PER_OCTAVE)
    errors = np.abs(frequency_response(estimate.response, hz) - frequency_response(truth, hz))
    return _count(response_interval(estimate, hz) >= errors)


def harmonics_coverage(estimate: Estimate, truth: Harmonics) -> Coverage:
    """At every value of order 2 or higher that is given. `truth` has the same orders and frequencies."""
    if estimate.harmonics is None:
        return Coverage(0, 0)
    _require_alike("channels, orders and frequencies", estimate.harmonics.values.shape, truth.values.shape)
    return _count((harmonics_interval(estimate) >= abs(estimate.harmonics.values - truth.values))[:, 1:])


def room_coverage(room: RoomParameters, truth: RoomParameters) -> Coverage:
    """At every parameter, channel and band that both give. `truth` is read from the noiseless response."""
    _require_alike("channels and bands", room.values["d50"].shape, truth.values["d50"].shape)
    held = [(low <= truth.values[name]) & (high >= truth.values[name]) for name, (low, high) in room.intervals.items()]
    return _count(np.ma.stack(held))


def _count(held: Masked) -> Coverage:
    return Coverage(int(np.sum(held.filled(False))), int(np.sum(~np.ma.getmaskarray(held))))


def _require_alike(what: str, own: tuple[int, ...], true: tuple[int, ...]) -> None:
    if own != true:
        raise InputError(f"the {what} number {own} in the result and {true} in the truth. They must be the same")

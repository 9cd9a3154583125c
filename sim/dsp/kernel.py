"""A linear time-invariant system, held as its impulse response."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...core import InputError
from ...core.arrays import Complex, Real, excerpt
from ...core.fourier import Spectrum, convolve
from ...core.interpolation import REACH, pulse
from ...core.limits import check_size

_NEGLIGIBLE = 1e-18  # of the energy: -180 dB


@dataclass(frozen=True, eq=False)
class Kernel:
    """Taps whose first lies `start` samples after time zero.

    The shape (n,) filters every channel alike, (channels, n) gives each its own filter, and (outputs, inputs, n)
    mixes them. Inputs that the signal lacks are silent.
    """

    taps: Real
    start: int = 0

    @property
    def stop(self) -> int:
        """The time just after the last tap."""
        return self.start + int(self.taps.shape[-1])

    @property
    def arrival(self) -> int:
        """The time of the first tap that reaches half of the largest."""
        magnitude = np.abs(self.taps).reshape(-1, self.taps.shape[-1]).max(axis=0)
        return self.start + int(np.argmax(magnitude >= magnitude.max() / 2))

    def apply(self, samples: Real) -> Real:
        """Filter (channels, length) samples, and keep their time range."""
        length = samples.shape[-1]
        if self.taps.ndim < 3:
            return excerpt(convolve(samples, self.taps), -self.start, length - self.start)
        check_size("the output", length, len(self.taps))
        rows = self.taps[:, : self._fed(len(samples))]
        return np.stack([Kernel(row, self.start).apply(samples).sum(axis=0) for row in rows])

    def gains(self, frequencies: Real) -> Complex:
        """The response at `frequencies`, in cycles per sample, in place of the time axis of the taps."""
        if self.taps.shape[-1] == 1:
            return np.asarray(self.taps * np.exp(-2j * np.pi * frequencies * self.start), dtype=np.complex128)
        return self._spectrum(frequencies)

    def transfer(self, phasors: Complex, frequencies: Real) -> Complex:
        """Filter (channels, frequencies) complex amplitudes."""
        gains = self.gains(frequencies)
        if self.taps.ndim < 3:
            return gains * phasors
        mixed: Complex = np.einsum("oif,if->of", gains[:, : self._fed(len(phasors))], phasors)
        return mixed

    def then(self, other: "Kernel") -> "Kernel":
        """This filter followed by `other`, which does not mix channels."""
        return Kernel(convolve(self.taps, other.taps), self.start + other.start)

    def __add__(self, other: "Kernel") -> "Kernel":
        start, stop = min(self.start, other.start), max(self.stop, other.stop)
        first, second = (excerpt(part.taps, start - part.start, stop - part.start) for part in (self, other))
        return Kernel(first + second, start)

    def trimmed(self) -> "Kernel":
        """Without the end of the decay that lies below -180 dB."""
        energy = np.sum(self.taps**2, axis=tuple(range(self.taps.ndim - 1)))
        remaining = np.cumsum(energy[::-1])
        kept = max(1, int(np.count_nonzero(remaining > _NEGLIGIBLE * remaining[-1])))
        return Kernel(self.taps[..., :kept], self.start)

    @cached_property
    def _spectrum(self) -> Spectrum:
        return Spectrum(self.taps, self.start)

    def _fed(self, channels: int) -> int:
        if channels > self.taps.shape[1]:
            raise InputError(
                f"it has {self.taps.shape[1]} input(s) and receives {channels} channels. "
                "Choose its inputs with the key 'channels', or mix them with a route stage"
            )
        return channels


@dataclass(frozen=True, eq=False, kw_only=True)
class Wiring(Kernel):
    """A linear system for any number of channels. `wire` makes its output from its input and the filter `taps`."""

    wire: Callable[[Any, Callable[[Any], Any]], Any]

    @property
    def arrival(self) -> int:
        """The channels that are not filtered pass at once."""
        return 0

    def apply(self, samples: Real) -> Real:
        out: Real = self.wire(samples, super().apply)
        return out

    def transfer(self, phasors: Complex, frequencies: Real) -> Complex:
        out: Complex = self.wire(phasors, partial(super().transfer, frequencies=frequencies))
        return out


def gain(factor: float) -> Kernel:
    """A plain factor."""
    return Kernel(np.array([float(factor)]))


def delay(samples: float) -> Kernel:
    """A delay: exact if whole, and otherwise within -145 dB up to 0.49 of the sample rate."""
    whole = round(samples)
    if abs(samples - whole) < 1e-9:
        return Kernel(np.ones(1), whole)
    return Kernel(pulse(np.arange(-REACH, REACH + 1) - (samples - whole)), whole - REACH)


WIRE = gain(1)
PASSBAND_FILTER = Kernel(pulse(np.arange(-REACH, REACH + 1.0)), -REACH)  # what resampling does to a signal

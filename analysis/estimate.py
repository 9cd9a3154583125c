"""What a method makes of a capture.

Results against frequency. What the data cannot support is masked.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core import Finding, Signal
from ..core.arrays import Band, Complex, Real

Masked = np.ma.MaskedArray[Any, Any]

# Noise alone comes this far above its mean power once in 1e8 values, which leaves room for a floor that is 2 dB low.
SIGNIFICANT = 20.0


@dataclass(frozen=True)
class Harmonics:
    """The answer to sines of peak `level_db`: for A sin(wt), order n is |Hn| A sin(nwt + arg Hn).

    `values` holds H1, H2, ... on the response's time axis, with the shape (channels, orders, frequencies). An order is
    masked where it was not measured, or lies less than 13 dB above its `floor`. That is the RMS of what noise and the
    analysis itself put there, and is masked only where the order was not measured.
    """

    frequencies_hz: Real
    values: Masked
    floor: Masked
    _: KW_ONLY
    level_db: float
    from_tones: bool = False

    @classmethod
    def above(cls, frequencies_hz: Real, values: Complex, floor: Real, **facts: Any) -> "Harmonics":
        """The values that stand clear of a floor, which is infinite where nothing was measured."""
        unclear = ~(np.abs(values) ** 2 > SIGNIFICANT * floor**2)
        unclear |= unclear[:, :1]  # a harmonic is stated relative to its fundamental
        return cls(frequencies_hz, masked(values, unclear), masked(floor, np.isinf(floor)), **facts)

    @property
    def thd(self) -> Masked:
        """The root of the summed powers of the known harmonics, over the fundamental: (channels, frequencies).

        It is masked where a masked order could outweigh them all: one that its floor could hide, or one that was not
        measured there, and is that strong at the nearest frequency where it was.
        """
        power, measured = np.abs(self.values.filled(0)) ** 2, ~np.ma.getmaskarray(self.floor)
        known = ~np.ma.getmaskarray(self.values)
        shares, limits = (
            part / np.where(known[:, :1], power[:, :1], np.inf).clip(1e-300)
            for part in (power, SIGNIFICANT * self.floor.filled(0) ** 2)
        )
        hidden = np.where(measured, limits, _nearest(shares, measured & known[:, :1])) * ~known
        total = shares[:, 1:].sum(axis=1)
        return masked(np.sqrt(total), total <= hidden.max(axis=1))


@dataclass(frozen=True)
class Curves:
    """What else a method measures, by name. Each column has the shape (channels, frequencies)."""

    frequencies_hz: Real
    columns: Mapping[str, Masked]


def masked(values: Real | Complex, absent: Any = False) -> Masked:
    """`values` with no trace of the absent ones."""
    absent = np.broadcast_to(absent, values.shape)
    return np.ma.MaskedArray(np.where(absent, 0, values), absent.copy())


def _nearest(values: Real, given: NDArray[np.bool_]) -> Real:
    """Along the last axis, the larger of the nearest given values on either side, or 0."""
    count, padded = values.shape[-1], np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 1)])
    below = np.maximum.accumulate(np.where(given, np.arange(count), -1), axis=-1)
    above = np.minimum.accumulate(np.where(given, np.arange(count), count)[..., ::-1], axis=-1)[..., ::-1]
    larger: Real = np.maximum(np.take_along_axis(padded, below, -1), np.take_along_axis(padded, above, -1))
    return larger


def level_db(power: Real, absent: Any = False) -> Masked:
    """The level of each power that is present and positive."""
    return masked(10 * np.log10(power.clip(1e-300)), absent | ~(power > 0))


@dataclass(frozen=True)
class Estimate:
    """A linear impulse response at its true gain. Time zero is the start of the stimulus.

    A value that the data cannot support is None, and the findings give the reason.
    """

    response: Signal
    _: KW_ONLY
    band_hz: Band | None = None
    """Where the response is valid: the same analysis reads a wire there within 0.5 % (0.04 dB, 0.3 degrees)."""
    delay_s: float | None = None
    """The time of the first channel's interpolated peak."""
    onset_s: float | None = None
    """The time of its first arrival within 20 dB of that peak."""
    tail_s: Band | None = None
    """A late stretch of the response that no fade touches, in which to read the noise."""
    drift_ppm: float | None = None
    """How much faster the recorder's clock ran in the raw capture. It takes repeats, markers or a loopback to know."""
    variance_db: float | None = None
    """The energy by which the repeats differ from their mean beyond noise, re that mean. None if none shows."""
    spoiled_hz: tuple[Band, ...] = ()
    """Bands that a fault has hit, and that no repair has restored."""
    silent_channels: tuple[int, ...] = ()
    """The channels, counted from 1, that hold no answer to the stimulus."""
    referenced: bool = False
    """Whether it is relative to a reference channel or a stored loopback, whose arrival is then time zero."""
    harmonics: Harmonics | None = None
    """From rising exponential sweeps and stepped sines."""
    curves: Curves | None = None
    """What else the method measures, such as noise or coherence."""
    mls_response: Signal | None = None
    """The Silence Sweep's second linear response, from its carrier."""
    findings: tuple[Finding, ...] = ()
    repairs: tuple[Finding, ...] = ()
    """For each repair, the code of the finding and what was done."""
    notes: tuple[str, ...] = ()
    """Why something that is no fault was left out."""

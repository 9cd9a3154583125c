"""Measured curves against limit curves, which are also called masks, and a response's polarity against another's.

A measured curve is a `Trace`: a level with bounds, between which the device's true level lies. A margin is the distance
to the nearer limit in dB, and is negative beyond it. So a curve has three worst margins: the measured one, the best
that its bounds allow, and the worst. A limit curve is a list of corners, joined by straight lines over log frequency.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from ..core import Curve
from ..core.arrays import Band, Complex, Real
from ..core.fourier import fast_length, log_frequencies
from .dsp.bands import smoothed_power
from .dsp.stft import true_runs

Corners = tuple[tuple[float, float], ...]  # of hertz and a value, in rising order; two at one frequency make a step

_STEP_WIDTH = 1e-9  # relative: a corner is tested on both sides, so that the stricter side of a step counts
_EDGE_ROUNDING = 1e-3  # relative: a trace reaches a limit's end if only a frequency's fourth digit says otherwise
_DECIMALS = 6  # of a margin, so that a curve which lies on its limit passes despite rounding errors
_OVERSAMPLING = 4  # of a correlation, so that its samples miss a peak by under 0.3 dB
_BINS_BELOW_BAND = 16  # the step of the even frequency axis is at most this share of the band's lower edge
_MAX_BINS = 2**17  # bounds the work for a band that starts near 0 Hz
_PHASE_BANDS_PER_OCTAVE = 3  # a reference phase is that of the direct sound, without the detail of a room


class Trace(NamedTuple):
    """A level in dB against rising frequencies, with a lower and an upper bound for the true level.

    NaN stands for what is unknown. A level that lies under the noise has no `level_db`, and still has a `high_db`.
    """

    frequencies_hz: Real
    level_db: Real
    low_db: Real
    high_db: Real

    def at(self, frequencies_hz: Real) -> "Trace":
        """Interpolate over log frequency. Beyond the trace's ends all is unknown."""
        nearest_hz = frequencies_hz.clip(self.frequencies_hz[0], self.frequencies_hz[-1])
        outside = np.abs(frequencies_hz / nearest_hz - 1) > _EDGE_ROUNDING
        columns = (np.interp(np.log(nearest_hz), np.log(self.frequencies_hz), column) for column in self[1:])
        return Trace(frequencies_hz, *(np.where(outside, np.nan, column) for column in columns))

    @property
    def shown_db(self) -> Real:
        """The level, or its upper bound where it lies under the noise."""
        return np.where(np.isnan(self.level_db), self.high_db, self.level_db)


class Margin(NamedTuple):
    """The least distance in dB from a curve to its limits, where that lies, and the level there, or NaN."""

    margin_db: float
    frequency_hz: float
    level_db: float


class MaskFit(NamedTuple):
    """How a trace lies within a mask.

    Attributes
    ----------
    measured : Margin or None
        The worst margin of the measured level. If the trace lies beyond a limit surely, or else possibly, only those
        places count. None if nothing is known within the mask.
    best_db, worst_db : float
        The worst margin of the bounds that favour the device, and of those that do not. Infinite if nothing is known.
    offset_db : float
        What a floating mask adds to the trace to centre it, or else 0.
    unknown_hz : list of (float, float)
        The bands of the mask in which the trace has no bounds.
    """

    measured: Margin | None
    best_db: float
    worst_db: float
    offset_db: float
    unknown_hz: list[Band]


def limit_at(corners: Corners | None, frequencies_hz: Real) -> Real:
    """Interpolate a limit curve. It is NaN beyond its ends, where it sets no limit."""
    if not corners:
        return np.full(len(frequencies_hz), np.nan)
    corners_hz, values = np.transpose(corners)
    return np.asarray(np.interp(np.log(frequencies_hz), np.log(corners_hz), values, left=np.nan, right=np.nan))


def fit_mask(trace: Trace, upper: Corners | None, lower: Corners | None, *, floating: bool = False) -> MaskFit:
    """Find a trace's worst margins to an upper and a lower limit curve, at its own frequencies and at their corners.

    A `floating` mask, which needs both curves, lets the trace move up or down. With d the trace, some offset fits
    exactly if max(d - upper) <= min(d - lower), and the best one leaves the same margin to both curves.
    """
    corners_hz = np.array([hz for hz, _ in (*(upper or ()), *(lower or ()))])
    hz = np.unique(np.r_[trace.frequencies_hz, np.outer(corners_hz, [1 - _STEP_WIDTH, 1, 1 + _STEP_WIDTH]).ravel()])
    hz = hz[~(np.isnan(limit_at(upper, hz)) & np.isnan(limit_at(lower, hz)))]
    upper_db = limit_at(upper, hz)
    lower_db = limit_at(lower, hz)
    trace = trace.at(hz)

    def margins_db(against_upper: Real, against_lower: Real) -> tuple[Real, float]:
        """Return the margins to the two curves, infinite where there is none, after any offset; and that offset."""
        sides = np.nan_to_num([upper_db - against_upper, against_lower - lower_db], nan=np.inf, posinf=np.inf)
        above, below = sides.min(axis=1)
        offset_db = float(above - below) / 2 if floating and np.isfinite(above + below) else 0.0
        return np.round(sides + np.array([[-offset_db], [offset_db]]), _DECIMALS) + 0.0, offset_db

    best = margins_db(trace.low_db, trace.high_db)[0]
    worst = margins_db(trace.high_db, trace.low_db)[0]
    sides, offset_db = margins_db(trace.shown_db, trace.level_db)
    deciding = np.isfinite(sides) & ((best if best.min() < 0 else worst) < 0)
    if deciding.any() and not floating:
        sides[~deciding] = np.inf
    measured = None
    if np.isfinite(sides).any():
        is_centred = floating and np.isfinite(sides).any(axis=1).all()
        # A floating curve is as far from one limit as from the other. The fault lies where most of it does not.
        side = (
            np.argmax([np.median(row[np.isfinite(row)]) for row in sides]) if is_centred else sides.min(axis=1).argmin()
        )
        index = sides[side].argmin()
        measured = Margin(float(sides[side, index]), float(hz[index]), float(trace.level_db[index]))
    unknown = (np.isnan(trace.high_db) & ~np.isnan(upper_db)) | (np.isnan(trace.low_db) & ~np.isnan(lower_db))
    edges_hz = np.pad(hz, 1, mode="edge").tolist()  # a gap reaches to the known frequencies on its two sides
    gaps_hz = [(edges_hz[first], edges_hz[stop + 1]) for first, stop in true_runs(unknown)]
    return MaskFit(measured, float(best.min()), float(worst.min()), offset_db, gaps_hz)


def corners_above(frequencies_hz: Real, values: Real, tolerance: float) -> Corners:
    """Return a few corners whose curve lies nowhere below these values, and at most twice `tolerance` above them.

    The point that lies furthest from the curve becomes a corner until none is further than `tolerance` (Douglas and
    Peucker's method). Each corner then rises by what the lines on its two sides still fall short.
    """
    axis = np.log(frequencies_hz)
    kept = [0, len(axis) - 1]
    while np.abs(shortfall := values - np.interp(axis, axis[kept], values[kept])).max() > tolerance:
        kept = sorted([*kept, int(np.abs(shortfall).argmax())])
    by_line = np.maximum.reduceat(shortfall, kept[:-1])
    raised = values[kept] + np.maximum(np.r_[by_line, 0], np.r_[0, by_line])
    return tuple(
        zip(frequencies_hz[kept].tolist(), (np.ceil(np.round(raised * 100, _DECIMALS)) / 100).tolist(), strict=True)
    )


def correlation_peaks(curve: Curve, reference_deg: Corners | None) -> tuple[float, float]:
    """Return the highest and the lowest value, over all delays, of a response's cross-correlation with a reference.

    The one of larger magnitude gives the polarity. Only the phases count, with equal weight for each octave of the
    reference's band, so neither a gain, a delay nor a fault in the magnitude changes it. With no reference, the result
    is the two peaks of the impulse response itself.
    """
    low_hz, high_hz = curve.frequencies_hz[[0, -1]]
    if reference_deg:
        low_hz = max(low_hz, reference_deg[0][0])
        high_hz = min(high_hz, reference_deg[-1][0])
    if low_hz >= high_hz:
        return 0.0, 0.0
    hz, spectrum = _even_spectrum(curve, (low_hz, high_hz))
    if reference_deg:
        difference = np.angle(spectrum) - np.radians(np.nan_to_num(limit_at(reference_deg, hz)))
        spectrum = (spectrum != 0) * np.exp(1j * difference) / hz
    correlation = fft.irfft(spectrum, fast_length(2 * _OVERSAMPLING * len(hz)))
    return float(correlation.max()), float(correlation.min())


def reference_phase(curve: Curve, band_hz: Band) -> tuple[Real, Real]:
    """Return frequencies in a band, and a response's unwrapped phase there in degrees, smoothed and without delay."""
    hz, spectrum = _even_spectrum(curve, band_hz)
    size = fast_length(2 * _OVERSAMPLING * len(hz))
    delay = int(np.abs(fft.ifft(spectrum, size)).argmax())  # of the envelope's peak
    spectrum = spectrum * np.exp(2j * np.pi * np.arange(len(hz)) * delay / size)
    centres_hz = log_frequencies(*band_hz, 2 * _PHASE_BANDS_PER_OCTAVE)
    real, imaginary = smoothed_power(hz, np.array([spectrum.real, spectrum.imag]), centres_hz, _PHASE_BANDS_PER_OCTAVE)
    return centres_hz, np.degrees(np.unwrap(np.arctan2(imaginary, real)))


def _even_spectrum(curve: Curve, band_hz: Band) -> tuple[Real, Complex]:
    """Return a curve's complex gain at even steps from 0 Hz, with zero outside a band."""
    low_hz, high_hz = band_hz
    step_hz = max(min(1.0, low_hz / _BINS_BELOW_BAND), high_hz / _MAX_BINS)
    hz = np.arange(0, high_hz, step_hz).clip(step_hz * _STEP_WIDTH)
    return hz, curve.response(hz) * (hz >= low_hz)

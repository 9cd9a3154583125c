"""Whether a signal's distortion is better explained by a hard-clipping knee than by any smooth curve.

The distortion is fitted twice, by least squares, as a memoryless function of the drive x. One fit is a Chebyshev
polynomial. The other is made of hinges max(x - L, 0), on the positive and on the negative side, since hard clipping at
L is x less that hinge. Whatever the orders up to the third or a short linear filter can explain is removed first, as
it may have any other cause. A knee is found if the hinges explain more than the polynomial, and take away about all of
the gain beyond L.

The drive is the signal that may have been clipped, and the distortion is the residual: the recording less its linear
prediction. A knee's lead is how much more of that the hinges explain than the polynomial. "Empirical" marks a threshold
that was set by experiment on simulated rigs.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from ...core.arrays import Band, Complex, Real, fades
from ..dsp.stft import in_blocks
from .model import TINY

_OVERSAMPLING = 4  # an analogue limit acts on the waveform between the samples too
_MIN_BINS = 64  # fewer leave too few degrees of freedom after some twenty fitted shapes
_SINE_DEGREE = 9  # of the smooth curve under a sine (empirical)
_NOISE_DEGREE = 7  # noise seldom reaches its peak, so there degree 9 would fit a knee as well
_KNEE_LEVELS = np.cos(np.arange(1, 16) / 10)  # of the peak: the hinges, in even steps of a sine's phase
_MIN_CHI_SQUARE = 30.0  # the least energy of the distortion, or of a lead, over the noise variance: above five sigma
_MIN_DISTORTION = 1e-9  # of the drive's energy; distortion that lies 90 dB down is not examined
_MAX_HINGE_GAIN = 0.5  # a limit adds no gain, so a hinge that adds more than this fits only noise
_SHARP_GAIN_LOSS = (0.5, 1.6)  # the fraction of the gain that is lost beyond a clear knee; ideally 1 (empirical)
_SHARP_LEAD = 1.005  # a clear knee explains at least this much more energy than the curve (empirical)
_BLURRED_GAIN_LOSS = (0.75, 1.35)  # the narrower range for a knee that fits only as well as the curve (empirical)
_BLURRED_LEAD = 0.97  # under a broadband stimulus such a knee may even explain a little less (empirical)
_MIN_CLIPPED_SPAN = 1 / 16  # of the excerpt, from the first clipped sample to the last; a click can mimic one peak
_TRANSIENT_SHARE = 0.9  # of the distortion's energy, within one such span
_RIDGE = 1e-9  # keeps the fit solvable when neighbouring hinges are nearly the same
_RANK_TOLERANCE = 1e-13  # of the largest eigenvalue; smaller ones are rounding error


class _Knee(NamedTuple):
    """A fit of hinges: its `level` relative to the peak, the fraction of the gain lost beyond, the energy explained."""

    level: float
    gain_loss: float
    explained: float


def knee_level(drive: Real, distortion: Real, band: Band, path_gains: Real, *, is_sine: bool) -> float | None:
    """Return the level of a hard-clipping knee relative to the peak of `drive`, or None if there is no knee.

    Parameters
    ----------
    drive : ndarray
        The signal that may have been clipped. Its length is a multiple of 32.
    distortion : ndarray
        The residual over the same samples, on the scale of `drive`.
    band : tuple of float
        The valid band, in cycles per sample.
    path_gains : ndarray
        The gain from the place of clipping to `distortion`, on each bin of a real FFT.
    is_sine : bool
        Whether the drive is a swept or stepped sine.
    """
    length = len(drive)
    frequencies = fft.rfftfreq(length)
    bins = np.flatnonzero((frequencies > max(band[0], 4 / length)) & (frequencies < band[1]))
    oversampled = fft.irfft(fft.rfft(drive * fades(length, length // 32, length // 32)), _OVERSAMPLING * length)
    if not oversampled.any() or len(bins) < _MIN_BINS:
        return None
    fit = _DistortionFit(oversampled, distortion, bins, path_gains, _SINE_DEGREE if is_sine else _NOISE_DEGREE)
    count = len(fit.target)  # an energy over the mean square of the target is a chi-square
    total = float(fit.target @ fit.target)
    by_curve = fit.energy_of_smooth_curve()
    if by_curve * count < _MIN_CHI_SQUARE * total or by_curve < _MIN_DISTORTION * fit.drive_energy:
        return None
    if not (knee := fit.best_knee()):
        return None
    lead_chi_square = (knee.explained - by_curve) * count / (total - knee.explained + TINY)
    fits_better = lead_chi_square > _MIN_CHI_SQUARE and knee.explained > _SHARP_LEAD * by_curve
    is_sharp = fits_better and _SHARP_GAIN_LOSS[0] < knee.gain_loss < _SHARP_GAIN_LOSS[1]
    # Noise blurs a knee, and so does a converter's own waveform between the samples. The loss of all gain still shows.
    is_certain = knee.explained * count > 2 * _MIN_CHI_SQUARE * total
    fits_as_well = is_certain and knee.explained > (1 if is_sine else _BLURRED_LEAD) * by_curve
    is_blurred = fits_as_well and _BLURRED_GAIN_LOSS[0] < knee.gain_loss < _BLURRED_GAIN_LOSS[1]
    clipped = np.flatnonzero(np.abs(fit.x) > knee.level)
    is_spread = len(clipped) and np.ptp(clipped) > _MIN_CLIPPED_SPAN * len(fit.x)
    return knee.level if (is_sharp or is_blurred) and is_spread and not _is_transient(distortion) else None


def _is_transient(distortion: Real) -> bool:
    """Return whether the distortion is mostly one click or jump, to which a knee can be fitted by chance."""
    steps = np.diff(distortion, prepend=distortion[0])
    energies = np.sum(in_blocks(steps, round(_MIN_CLIPPED_SPAN * len(steps))) ** 2, axis=-1)
    return bool(energies.max() > _TRANSIENT_SHARE * energies.sum())


class _DistortionFit:
    """Least-squares fits of the distortion by functions of the drive `x`, which is oversampled and has a peak of 1.

    The fits are made on the `bins` of the windowed spectrum, with real and imaginary parts side by side. The spectrum
    is tilted up by 3 dB per octave, so that rumble does not outweigh the high orders in which a knee differs from a
    curve. `target` is the distortion in that form, less what low orders and a short linear filter explain.
    """

    def __init__(self, oversampled: Real, distortion: Real, bins: np.ndarray, path_gains: Real, degree: int) -> None:
        peak = float(np.abs(oversampled).max()) * _OVERSAMPLING
        x = (oversampled * (_OVERSAMPLING / peak)).astype(np.float32)
        frequencies = fft.rfftfreq(len(distortion))[bins]
        tilt = np.sqrt(frequencies)
        self.x = x
        self.bins = bins
        self.gains = path_gains[bins] * tilt / _OVERSAMPLING
        self.window = np.pad(fades(len(x) * 15 // 16, len(x) // 4, len(x) // 4), len(x) // 32).astype(np.float32)
        self.chebyshev = np.polynomial.chebyshev.chebvander(x, degree).T
        time = np.linspace(-1, 1, len(x), dtype=np.float32)
        # Orders 0 to 3 and a slowly changing gain may come at any phase, and a filter adds delayed copies of x.
        low_orders = self._spectra(np.array([*self.chebyshev[:4], x * time, x * time * time]))
        delays = np.exp(2j * np.pi * np.outer([-4, -3, -2, -1, 1, 2, 3, 4], frequencies))
        self.nuisance = _orthonormal_basis(np.vstack([low_orders, 1j * low_orders[1:], low_orders[1] * delays]))
        self.drive_energy = float(np.sum(np.abs(low_orders[1]) ** 2))
        self.target = self._without_nuisance(fft.rfft(distortion * self.window[::_OVERSAMPLING] / peak)[bins] * tilt)

    def _spectra(self, shapes: Real) -> Complex:
        return np.asarray(fft.rfft(shapes * self.window)[:, self.bins] * self.gains)

    def _without_nuisance(self, spectra: Complex) -> Real:
        parts = np.hstack([spectra.real, spectra.imag])
        return np.asarray(parts - parts @ self.nuisance @ self.nuisance.T)

    def energy_of_smooth_curve(self) -> float:
        """Return the energy of the target that the Chebyshev polynomials from order 4 on explain."""
        shapes = self._without_nuisance(self._spectra(self.chebyshev[4:]))
        return float(np.linalg.lstsq(shapes @ shapes.T, shapes @ self.target)[0] @ shapes @ self.target)

    def best_knee(self) -> _Knee | None:
        """Fit two neighbouring hinges on each side, which stand for any level between them, and keep the best four.

        The result describes the side that explains more. It is None if the fit would leave no linear gain.
        """
        count = len(_KNEE_LEVELS)
        levels = _KNEE_LEVELS.astype(np.float32)[:, None]
        hinges = np.vstack([np.maximum(self.x - levels, 0), np.minimum(self.x + levels, 0)])
        shapes = self._without_nuisance(self._spectra(hinges))
        choices = np.array([(a, a + 1, count + b, count + b + 1) for a in range(count - 1) for b in range(count - 1)])
        normal = (shapes @ shapes.T)[choices[:, :, None], choices[:, None]]
        projections = (shapes @ self.target)[choices]
        slopes = np.linalg.solve(normal + np.eye(4) * (_RIDGE * normal.max() + TINY), projections[..., None])[..., 0]
        energies = slopes * projections
        best = int(np.argmax(energies.sum(axis=-1) * (slopes.max(axis=-1) < _MAX_HINGE_GAIN)))
        side = max((slice(0, 2), slice(2, 4)), key=lambda pair: float(energies[best, pair].sum()))
        # The linear response holds the gain that clipping has left, so the slopes are relative to that gain.
        windowed = self.x * self.window
        gain = 1 - float(slopes[best] @ (hinges[choices[best]] @ windowed)) / float(self.x @ windowed)
        if gain <= 0:
            return None
        slope = slopes[best, side].sum()
        level = np.clip(slopes[best, side] @ _KNEE_LEVELS[choices[best, side] % count] / slope, 0.05, 0.999)
        return _Knee(float(level), -slope / gain, float(energies[best].sum()))


def _orthonormal_basis(spectra: Complex) -> Real:
    """Return orthonormal columns that span the rows of `spectra`, which for a sine are nearly dependent.

    A column holds the real parts and then the imaginary parts.
    """
    rows = np.hstack([spectra.real, spectra.imag])
    values, vectors = np.linalg.eigh(rows @ rows.T)
    kept = values > _RANK_TOLERANCE * values.max()
    return np.asarray(rows.T @ (vectors[:, kept] / np.sqrt(values[kept])))

"""The frequency response with fractional-octave smoothing, and the group delay, from an impulse response.

Smoothing is a rectangular mean on a logarithmic frequency axis, over the bins of one zero-padded FFT. It can be read at
any frequencies, since a bin at the edge of a band counts in part.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from ...core import InputError, Signal
from ...core.arguments import checks_signals
from ...core.arrays import Band, Complex, Real
from ...core.fourier import fast_length, frequency_response
from ..estimate import Masked, masked

BINS_PER_BAND = 16  # across the narrowest band, so that a sum over bins is close to the integral
PER_OCTAVE_LIMITS = (0.1, 1000)  # from the whole audio band in one mean, to no visible smoothing
SILENCE_RATIO = 1e-14  # re the response's mean power. At -140 dB the phase is that of rounding errors.


@checks_signals
def smoothed_response(
    response: Signal, frequencies_hz: ArrayLike, per_octave: float, *, delay_s: float = 0.0, band_hz: Band | None = None
) -> Complex:
    """Return the frequency response, smoothed over a fraction of an octave.

    The magnitude is the RMS over the band around each frequency, so reflections add in power. The phase is that of
    the complex mean over the band.

    Parameters
    ----------
    response : Signal
        The impulse response.
    frequencies_hz : array_like
        The bands' centres, above 0 and up to half the sample rate.
    per_octave : float
        Each band is 1 / `per_octave` octave wide. From 0.1 to 1000.
    delay_s : float
        A delay that is removed from the phase before the mean is taken.
    band_hz : (float, float), optional
        Where the response is valid. Nothing outside it enters the mean at a frequency within it, so the result does not
        droop at the edges.

    Returns
    -------
    ndarray
        Complex gains, of the shape (channels, frequencies).

    Raises
    ------
    InputError
        If a frequency or `per_octave` is out of range.
    """
    smoother = _Smoother(response, frequencies_hz, per_octave, band_hz)
    spectrum = smoother.spectrum(response, delay_s)
    return np.asarray(np.sqrt(smoother.mean(np.abs(spectrum) ** 2)) * np.exp(1j * np.angle(smoother.mean(spectrum))))


@checks_signals
def group_delay_s(response: Signal, frequencies_hz: ArrayLike, *, per_octave: float | None = None) -> Masked:
    """Return the group delay, -d(phase) / d(omega), on the response's time axis.

    It is Re(F{t h} / F{h}) for the Fourier transform F of the impulse response h, so no phase is unwrapped.

    Parameters
    ----------
    response : Signal
        The impulse response. Any delay before it counts.
    frequencies_hz : array_like
        Frequencies above 0 and up to half the sample rate.
    per_octave : float, optional
        If given, the result is the mean over bands of 1 / `per_octave` octave. The mean is weighted by power, so the
        spikes at a room's dips do not upset it.

    Returns
    -------
    masked array
        Seconds, of the shape (channels, frequencies), masked where the response is silent.

    Raises
    ------
    InputError
        If a frequency or `per_octave` is out of range.
    """
    time_weighted = Signal(response.samples * response.times_s, response.rate, response.start_s)
    if per_octave is None:
        checked_hz = _checked_frequencies(frequencies_hz, response.rate)
        spectrum, moment = (frequency_response(signal, checked_hz) for signal in (response, time_weighted))
        power = np.abs(spectrum) ** 2
        product = (moment * spectrum.conj()).real
    else:
        smoother = _Smoother(response, frequencies_hz, per_octave)
        spectrum, moment = (smoother.spectrum(signal, 0.0) for signal in (response, time_weighted))
        power = smoother.mean(np.abs(spectrum) ** 2)
        product = smoother.mean((moment * spectrum.conj()).real)
    silent = power <= SILENCE_RATIO * np.sum(response.samples**2, axis=-1, keepdims=True)
    return masked(product / np.where(silent, 1, power), silent)


def _checked_frequencies(frequencies_hz: ArrayLike, rate: int) -> Real:
    values = np.array(frequencies_hz, dtype=np.float64, ndmin=1)
    if values.ndim != 1 or not len(values) or not np.all((values > 0) & (values <= rate / 2)):
        raise InputError(f"give a list of frequencies above 0 and up to {rate / 2:g} Hz")
    return values


class _Smoother:
    """Fractional-octave bands on the bins of an FFT that resolves both the response and the narrowest band.

    The zero-padding is limited to about 16 times the response's length, beyond which it shows no more detail.
    """

    def __init__(self, response: Signal, frequencies_hz: ArrayLike, per_octave: float, band_hz: Band | None = None):
        if not PER_OCTAVE_LIMITS[0] <= per_octave <= PER_OCTAVE_LIMITS[1]:
            raise InputError(f"the smoothing is 1/{per_octave:g} octave; give from 0.1 to 1000 bands per octave")
        centres_hz = _checked_frequencies(frequencies_hz, response.rate)
        half_band = 2 ** (0.5 / per_octave)
        needed_size = BINS_PER_BAND * response.rate / (centres_hz.min() * (half_band - 1 / half_band))
        self._size = fast_length(max(2 * response.length, int(min(needed_size, 16 * response.length + 2**16))))
        self._bins_hz = fft.rfftfreq(self._size, 1 / response.rate)
        edges_hz = np.stack([centres_hz / half_band, np.minimum(centres_hz * half_band, response.rate / 2)])
        if band_hz and band_hz[0] < band_hz[1]:
            edges_hz = np.where(np.isclose(centres_hz.clip(*band_hz), centres_hz), edges_hz.clip(*band_hz), edges_hz)
        self._edge_bins = edges_hz / self._bins_hz[1]

    def spectrum(self, signal: Signal, delay_s: float) -> Complex:
        """Return a signal's spectrum on the bins, with its phase referred to the time `delay_s`."""
        shift = np.exp(-2j * np.pi * self._bins_hz * (signal.start_s - delay_s))
        return np.asarray(fft.rfft(signal.samples, self._size) * shift)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return each band's mean of values on the bins, weighted by 1 / f to be uniform on a logarithmic axis."""
        weights = 1 / np.arange(len(self._bins_hz)).clip(0.5)
        return np.asarray(self._sum(values * weights) / self._sum(weights))

    def _sum(self, terms: np.ndarray) -> np.ndarray:
        """Return each band's sum. A bin at an edge counts for the part of its width that lies in the band."""
        low, high = self._edge_bins
        first, last = np.rint(self._edge_bins).astype(int)
        limits = np.stack([first, last + 1], axis=-1).ravel()
        sums = np.add.reduceat(np.concatenate([terms, terms[..., -1:]], axis=-1), limits, axis=-1)[..., ::2]
        return np.asarray(sums - (low - first + 0.5) * terms[..., first] - (last + 0.5 - high) * terms[..., last])

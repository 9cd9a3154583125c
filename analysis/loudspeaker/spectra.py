"""The smoothed frequency response, and the group delay."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from ...core import InputError, Signal
from ...core.arrays import Complex, Real
from ...core.fourier import fast_length, frequency_response
from ..estimate import Masked, masked

_POINTS = 16  # across the narrowest band


def smoothed_response(
    response: Signal,
    frequencies_hz: ArrayLike,
    per_octave: float,
    *,
    delay_s: float = 0.0,
    band_hz: tuple[float, float] | None = None,
) -> Complex:
    """The RMS of the magnitude over 1/`per_octave` octave round each frequency: (channels, frequencies).

    The phase is that of the complex mean, with `delay_s` removed first. Nothing outside `band_hz` enters the mean
    at a frequency within it, so a response that is valid only there does not droop at its edges.
    """
    bands = _Bands(response, frequencies_hz, per_octave, band_hz)
    spectrum = bands.spectrum(response, delay_s)
    return np.asarray(np.sqrt(bands.mean(np.abs(spectrum) ** 2)) * np.exp(1j * np.angle(bands.mean(spectrum))))


def group_delay_s(response: Signal, frequencies_hz: ArrayLike, *, per_octave: float | None = None) -> Masked:
    """-d(phase)/dw = Re(F(t h) / F(h)) on the response's time axis, masked where there is no response.

    With `per_octave` it is the mean over such bands, weighted by power, which the dips of a room do not upset.
    """
    weighted = Signal(response.samples * response.times_s, response.rate, response.start_s)
    if per_octave is None:
        at_hz = _checked(frequencies_hz, response.rate)
        spectrum, moment = (frequency_response(signal, at_hz) for signal in (response, weighted))
        power, product = np.abs(spectrum) ** 2, (moment * spectrum.conj()).real
    else:
        bands = _Bands(response, frequencies_hz, per_octave)
        spectrum, moment = (bands.spectrum(signal, 0.0) for signal in (response, weighted))
        power, product = bands.mean(np.abs(spectrum) ** 2), bands.mean((moment * spectrum.conj()).real)
    nothing = power <= 1e-14 * np.sum(response.samples**2, axis=-1, keepdims=True)
    return masked(product / np.where(nothing, 1, power), nothing)


def _checked(frequencies_hz: ArrayLike, rate: int) -> Real:
    values = np.array(frequencies_hz, dtype=np.float64, ndmin=1)
    if values.ndim != 1 or not len(values) or not np.all((values > 0) & (values <= rate / 2)):
        raise InputError(f"give a list of frequencies above 0 and up to {rate / 2:g} Hz")
    return values


class _Bands:
    """Means over log frequency, from a transform that is fine enough for the response and for the narrowest band."""

    def __init__(
        self, response: Signal, frequencies_hz: ArrayLike, per_octave: float, band_hz: tuple[float, float] | None = None
    ) -> None:
        if not 0.1 <= per_octave <= 1000:
            raise InputError(f"the smoothing is 1/{per_octave:g} octave; give from 0.1 to 1000 bands per octave")
        centres_hz, half = _checked(frequencies_hz, response.rate), 2 ** (0.5 / per_octave)
        needed = _POINTS * response.rate / (centres_hz.min() * (half - 1 / half))
        self._size = fast_length(max(2 * response.length, int(min(needed, 16 * response.length + 2**16))))
        self._bins_hz = fft.rfftfreq(self._size, 1 / response.rate)
        edges_hz = np.stack([centres_hz / half, np.minimum(centres_hz * half, response.rate / 2)])
        if band_hz and band_hz[0] < band_hz[1]:
            edges_hz = np.where(np.isclose(centres_hz.clip(*band_hz), centres_hz), edges_hz.clip(*band_hz), edges_hz)
        self._edges = edges_hz / self._bins_hz[1]

    def spectrum(self, signal: Signal, delay_s: float) -> Complex:
        turn = np.exp(-2j * np.pi * self._bins_hz * (signal.start_s - delay_s))
        return np.asarray(fft.rfft(signal.samples, self._size) * turn)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Each bin counts for the part of its width that lies in the band."""
        weights = 1 / np.arange(len(self._bins_hz)).clip(0.5)
        first, last = np.rint(self._edges).astype(int)
        cuts = np.stack([first, last + 1], axis=-1).ravel()
        below, above = self._edges[0] - first + 0.5, last + 0.5 - self._edges[1]

        def total(terms: np.ndarray) -> np.ndarray:
            sums = np.add.reduceat(np.concatenate([terms, terms[..., -1:]], axis=-1), cuts, axis=-1)[..., ::2]
            return np.asarray(sums - below * terms[..., first] - above * terms[..., last])

        return np.asarray(total(values * weights) / total(weights))

"""The estimator for noise and music: the H1 and H2 estimates and the coherence, with no leakage.

H1 = Sxy / Sxx is the filter that best predicts the output y from the input x. A dual-channel FFT analyser finds it from
windowed segments (`segments`), which biases it wherever the response is not far shorter than they are. Here the same
least-squares problem is solved for an FIR filter on the whole signal at once (`broadband`). The coherence is the
share of the output's power that this filter predicts, and H2 = H1 / coherence.

Sxy is the cross-spectrum of x and y, and Sxx the power spectrum of x. Lengths and positions are in samples, and the
onset is the response's first arrival.
"""

from dataclasses import replace

import numpy as np

from ...core import Capture, InputError
from ...core.arrays import Band, Real, fades
from ..dsp.bands import octave_grid, smoothed_spectrum
from ..estimate import Curves, Estimate, level_db, masked
from .broadband import Alignment, active_part
from .findings import time_aliasing
from .inverse import excited_band
from .least_squares import LeastSquaresFilter
from .repetition import active_interval

BANDS_PER_OCTAVE = 6  # of the coherence and gain curves; a coherence needs many bins in each band
_EDGE_RATIO = 2 ** (0.5 / BANDS_PER_OCTAVE)  # of a band's upper edge to its centre
_MIN_PERIODS = 8  # the taps must span so many periods of a band's lowest frequency to resolve a sixth of an octave
_COHERENCE_SIGMAS = 4.0  # standard errors by which the coherence must exceed zero for a gain to be stated


def estimate_dual_channel(capture: Capture, length: int, within_hz: Band, period: int) -> Estimate:
    """Fit the FIR filter that best turns the stimulus into each channel of the recording.

    Parameters
    ----------
    capture : Capture
        The stimulus, which may be any broadband signal, and its recording with any latency.
    length : int
        The number of taps. A fifth of them precede the onset.
    within_hz : tuple of float
        The band to analyse, as far as the stimulus excites it.
    period : int
        The period of a stimulus that repeats, in samples, or 0.

    Returns
    -------
    Estimate
        The filter as its response. Its curves are `coherence`, `h1_gain_db` and `h2_gain_db`, in sixths of an octave.

    Raises
    ------
    InputError
        If the stimulus excites nothing within the band, or if the recording holds too little of the stimulus.
    """
    stimulus = capture.played.samples[0]
    band = analysed_band(stimulus, within_hz, capture.recording.rate)
    fitted = Alignment(capture, stimulus, band, length, period).fit(length)
    aliasing = time_aliasing(fitted.raw.samples, fitted.raw.arrivals, capture.recording.rate, "response")
    estimate = fitted.estimate(within_hz, aliasing + fitted.truncation())
    curves = _coherence_curves(fitted.filter, fitted.raw.samples, fitted.recorded, estimate)
    return replace(estimate, curves=curves)


def analysed_band(stimulus: Real, within_hz: Band, rate: int) -> Band:
    """Return the part of a band that the stimulus excites, in cycles per sample."""
    excited = excited_band(stimulus[slice(*active_interval(stimulus))])
    band = (max(excited[0], within_hz[0] / rate), min(excited[1], within_hz[1] / rate))
    if band[0] >= band[1]:
        raise InputError(f"the stimulus has no sound from {within_hz[0]:g} to {within_hz[1]:g} Hz. Change f1 and f2")
    return band


def _coherence_curves(fit: LeastSquaresFilter, taps: Real, recorded: Real, estimate: Estimate) -> Curves | None:
    """Return the coherence and the H1 and H2 gains, or None if no sixth of an octave lies in the valid band.

    In each band the coherence is 1 - (residual power) / (output power). The fit absorbs a share of the noise, its mean
    leverage, so the residual is scaled up by that, or the coherence would read high.
    """
    rate = estimate.response.rate
    centres_hz = curve_centres(estimate, fit.length)
    if not len(centres_hz):
        return None
    first, stop = active_part(fit, 1e-6)  # the silence after the stimulus would count as incoherent
    window = fades(stop - first, (stop - first) // 20, (stop - first) // 20)

    def band_power(samples: Real) -> Real:
        return smoothed_spectrum(samples[..., first:stop] * window, rate, centres_hz, BANDS_PER_OCTAVE)

    recorded = recorded - recorded.mean(axis=-1, keepdims=True)
    output_power = band_power(recorded).clip(1e-300)
    residual_power = band_power(recorded - np.array([fit.predict(row) for row in taps]))
    input_power = band_power(np.array([fit.delayed_stimulus(peak) for peak in np.abs(taps).argmax(axis=-1)]))
    absorbed = float(np.average(fit.leverage()[first:stop], weights=window**2))
    coherence = 1 - residual_power / (1 - absorbed) / output_power
    scatter = np.sqrt(absorbed / (1 - absorbed) * rate / (stop - first))
    return gain_curves(estimate, centres_hz, coherence, output_power / input_power.clip(1e-300), float(scatter))


def curve_centres(estimate: Estimate, length: int) -> Real:
    """Return the centres of those sixths of an octave in the valid band that a response of this length resolves."""
    if estimate.band_hz is None:
        return np.empty(0)
    low_hz = max(estimate.band_hz[0], _MIN_PERIODS * estimate.response.rate / length)
    return octave_grid(low_hz * _EDGE_RATIO, estimate.band_hz[1] / _EDGE_RATIO, BANDS_PER_OCTAVE)


def gain_curves(estimate: Estimate, centres_hz: Real, coherence: Real, power_gain: Real, scatter: float) -> Curves:
    """Return the coherence with the H1 and H2 gains, which are absent where the coherence may be due to chance.

    `power_gain` is the output's power over the input's. |H1|^2 is that times the coherence, and |H2|^2 is that over it.
    `scatter` is the standard error of the coherence in a band of 1 Hz, if there is no response.
    """
    coherence = coherence.clip(0)
    widths_hz = centres_hz * (_EDGE_RATIO - 1 / _EDGE_RATIO)
    silent = np.isin(np.arange(len(coherence)) + 1, estimate.silent_channels)[:, None]
    unknown = silent | (coherence < _COHERENCE_SIGMAS * scatter / np.sqrt(widths_hz))
    columns = {
        "coherence": masked(coherence, silent),
        "h1_gain_db": level_db(power_gain * coherence, unknown),
        "h2_gain_db": level_db(power_gain / coherence.clip(1e-9), unknown),
    }
    return Curves(centres_hz, columns)

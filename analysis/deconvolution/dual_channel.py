"""The estimator for noise and music: the H1 and H2 estimates and the coherence, with no leakage.

H1 = Sxy / Sxx is the filter that best predicts the output y from the input x. A dual-channel FFT analyser finds it from
windowed segments, which biases it wherever the response is not far shorter than they are. Here the same least-squares
problem is solved for an FIR filter on the whole signal at once. The coherence is the share of the output's power that
this filter predicts, and H2 = H1 / coherence.

Sxy is the cross-spectrum of x and y, and Sxx the power spectrum of x. Lengths and positions are in samples. A lag is a
position in the recording less the position in the stimulus, and the onset is the response's first arrival.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...core import Capture, Finding, InputError
from ...core.arrays import Band, Real, excerpt, fades
from ...core.fourier import fast_length
from ..dsp.bands import octave_grid, smoothed_spectrum
from ..dsp.delay import DriftReport, measure_drift
from ..dsp.peaks import find_arrival, separate_responses
from ..estimate import Curves, Estimate, level_db, masked
from .findings import extra_responses, time_aliasing
from .inverse import apply_inverse, excited_band, regularisation
from .repetition import active_interval
from .windowing import RawResponse, make_estimate, valid_band

_PRE_ONSET_DIVISOR = 5  # the first fifth of the taps precedes the onset
_MIN_SAMPLES_PER_TAP = 1.5  # with fewer, the fit would absorb over two thirds of the noise
_MAX_ITERATIONS = 80  # bounds the time spent on a stimulus, such as music, for which the fit converges slowly
_RESIDUAL_TOLERANCE = 1e-8  # of the normal equations' right-hand side, which is as small as the regularisation's bias
_MIN_DRIFT_SAMPLES = 256  # in each half of the stimulus, for its correlation to show a peak
_BANDS_PER_OCTAVE = 6  # of the coherence and gain curves; a coherence needs many bins in each band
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
    rate = capture.recording.rate
    recording = capture.recording.samples
    stimulus = capture.played.samples[0]
    band = _analysed_band(stimulus, within_hz, rate)
    found = _align(recording, stimulus, length, band, period)
    fit = LeastSquaresFilter(stimulus, found.start, length, found.fitted, band)
    taps = np.array([fit.solve(channel[found.fitted]) for channel in recording])
    raw = RawResponse(taps, found.start, length // _PRE_ONSET_DIVISOR, 1 / band[1])
    window = raw.whole_window()
    peak = raw.peak(found.strongest, raw.pre_onset)
    ideal = window.cut(fit.solve(fit.delayed_stimulus(peak)))
    band_hz = valid_band(ideal, -peak, rate, (band[0] * rate, band[1] * rate))

    findings = extra_responses(found.others, found.delay, rate) + time_aliasing(taps, raw.arrivals, rate, "response")
    findings += _truncation(capture, raw)
    drift = _drift(fit, recording[found.strongest, found.fitted])
    estimate = make_estimate(capture, raw, window, band_hz, findings, drift)
    return replace(estimate, curves=_coherence_curves(fit, taps, recording[:, found.fitted], estimate))


def _analysed_band(stimulus: Real, within_hz: Band, rate: int) -> Band:
    """Return the part of a band that the stimulus excites, in cycles per sample."""
    excited = excited_band(stimulus[slice(*active_interval(stimulus))])
    band = (max(excited[0], within_hz[0] / rate), min(excited[1], within_hz[1] / rate))
    if band[0] >= band[1]:
        raise InputError(f"the stimulus has no sound from {within_hz[0]:g} to {within_hz[1]:g} Hz. Change f1 and f2")
    return band


def _truncation(capture: Capture, raw: RawResponse) -> list[Finding]:
    """Return `truncated` if the recording misses more of the stimulus than the length of the pre-onset margin."""
    first, stop = (at + raw.start + raw.pre_onset for at in active_interval(capture.played.samples[0]))
    missed = max(-first, 0) + max(stop - capture.recording.length, 0)
    missed_s = missed / capture.recording.rate
    message = f"the recording misses {missed_s:.3g} s of the stimulus, so less was averaged. Record for longer"
    return [Finding("truncated", message)] if missed > raw.pre_onset else []


class _Alignment(NamedTuple):
    """Where the response lies in a recording.

    Attributes
    ----------
    strongest, delay : int
        The channel with the highest peak, and the lag of that peak.
    others : list of int
        The lags of separate responses in that channel.
    start : int
        The lag of the first tap.
    fitted : slice
        The samples of the recording that hold the response to the stimulus, and no other.
    """

    strongest: int
    delay: int
    others: list[int]
    start: int
    fitted: slice


def _align(recording: Real, stimulus: Real, length: int, band: Band, period: int) -> _Alignment:
    """Find where to put `length` taps, from a whitened cross-correlation. Its sidelobes lie some 45 dB down."""
    first, stop = active_interval(stimulus)
    origin = len(stimulus)
    pre_onset = length // _PRE_ONSET_DIVISOR
    spectrum = fft.rfft(stimulus, fast_length(recording.shape[-1] + origin))
    whitened = spectrum.conj() / np.add(*regularisation(np.abs(spectrum) ** 2, min(origin, 4 * length), band))
    correlations = apply_inverse(recording - recording.mean(axis=-1, keepdims=True), whitened, origin)
    strongest, peak = divmod(int(np.abs(correlations).argmax()), correlations.shape[-1])
    peaks = separate_responses(correlations[strongest], max(round(0.9 * (stop - first)), 2 * length), pre_onset)
    others = [at - origin for at in peaks if abs(at - peak) > stop - first - period / 2 - length]
    half = length // 2
    arrivals = [find_arrival(row, peak - half, peak + half, pre_onset, 1 / band[1]) for row in correlations]
    start = min((arrival.onset for arrival in arrivals if arrival.present), default=peak) - pre_onset - origin
    fitted_stop = min(start + stop + length, recording.shape[-1], *(at + first for at in others if at > start))
    fitted = slice(max(start + first, 0), fitted_stop)
    if fitted.stop - fitted.start >= _MIN_SAMPLES_PER_TAP * length:
        return _Alignment(strongest, peak - origin, others, start, fitted)
    if arrivals[strongest].present:
        raise InputError("the recording holds too little of the stimulus. Record until it has ended")
    # Noise alone puts the supposed response anywhere, so the whole recording is fitted with no delay.
    return _Alignment(strongest, peak - origin, others, -pre_onset, slice(0, recording.shape[-1]))


class LeastSquaresFilter:
    """The least-squares fit of an FIR filter, and a DC offset, that turn a stimulus into a part of a recording.

    With X the convolution matrix of the stimulus less each column's mean, the taps h solve the normal equations
    (X'X + R) h = X'y, where R regularises outside the band. They are solved by preconditioned conjugate gradients.
    X'X is the Toeplitz matrix of the stimulus's autocorrelation, less what the rows outside the fitted part and the
    mean contribute. Each iteration therefore needs only FFTs of twice the filter's length.

    Parameters
    ----------
    stimulus : ndarray
        One channel.
    start : int
        The lag of the first tap.
    length : int
        The number of taps.
    fitted : slice
        The samples of the recording that are fitted.
    band : tuple of float
        The band in which the fit is not regularised, in cycles per sample.
    """

    def __init__(self, stimulus: Real, start: int, length: int, fitted: slice, band: Band) -> None:
        self.length = length
        self._count = fitted.stop - fitted.start
        self._input = excerpt(stimulus, fitted.start - start - length + 1, fitted.stop - start)
        self._size = fast_length(len(self._input) + length)
        self._short = fast_length(2 * length)  # the size of the FFTs in each iteration
        self._spectrum = fft.rfft(self._input, self._size)
        power = np.abs(self._spectrum) ** 2
        smoothed, penalty = regularisation(power, min(len(self._input), length), band)
        self.whitening = 1 / (smoothed + penalty)
        penalty = np.interp(fft.rfftfreq(self._short), fft.rfftfreq(self._size), penalty)
        autocorrelation = fft.irfft(power, self._size)[:length]
        self._toeplitz = 2 * fft.rfft(autocorrelation, self._short).real - autocorrelation[0] + penalty
        # Division by the power spectrum, smoothed by a lag window, nearly solves the equations.
        windowed = autocorrelation * np.linspace(1, 0, length) ** 2
        self._preconditioner = 1 / ((2 * fft.rfft(windowed, self._short).real - windowed[0]).clip(0) + penalty)
        early = np.arange(self._short) < length - 1
        ends = (self._input[: length - 1], early), (self._input[1 - length :], ~early)
        self._unfitted_ends = [(fft.rfft(part, self._short), rows) for part, rows in ends if part.any()]
        self._column_sums = _moving_sums(self._input, self._count)[::-1]

    def solve(self, recorded: Real) -> Real:
        """Return the taps that best predict the fitted part of one channel, as far as the iterations converge."""
        from scipy.sparse.linalg import LinearOperator, cg  # slow to import

        matrix = LinearOperator((self.length, self.length), self._multiply, dtype=float)
        inverse = LinearOperator(matrix.shape, self._precondition, dtype=float)
        target = self.correlate(recorded - recorded.mean())
        return np.asarray(cg(matrix, target, rtol=_RESIDUAL_TOLERANCE, maxiter=_MAX_ITERATIONS, M=inverse)[0])

    def delayed_stimulus(self, tap: int) -> Real:
        """Return the fitted part of the recording as it would be if only this tap were 1."""
        return self._input[self.length - 1 - tap :][: self._count]

    def predict(self, taps: Real) -> Real:
        """Return X h: the fitted part of the recording as these taps would make it, less its mean."""
        output = fft.irfft(fft.rfft(taps, self._size) * self._spectrum, self._size)[self.length - 1 :][: self._count]
        return output - float(output.mean())

    def correlate(self, recorded: Real, weights: Real | float = 1.0) -> Real:
        """Return the correlation of a fitted part with the stimulus at the lags of the taps, weighted in frequency."""
        spectrum = fft.rfft(np.pad(recorded, (self.length - 1, 0)), self._size)
        return fft.irfft(spectrum * self._spectrum.conj() * weights, self._size)[: self.length]

    def leverage(self) -> Real:
        """Estimate the share of the noise in each fitted sample that the fit absorbs. They sum to `length`."""
        energy = _moving_sums(self._input**2, self.length)
        return energy * (self.length / float(energy.sum()))

    def _multiply(self, taps: Real) -> Real:
        """Return (X'X + R) h."""
        spectrum = fft.rfft(taps, self._short)
        total = spectrum * self._toeplitz
        for end, rows in self._unfitted_ends:
            total -= fft.rfft(fft.irfft(spectrum * end, self._short) * rows) * end.conj()
        mean_term: Real = self._column_sums * (self._column_sums @ taps / self._count)
        return fft.irfft(total, self._short)[: self.length] - mean_term

    def _precondition(self, residual: Real) -> Real:
        return fft.irfft(fft.rfft(residual, self._short) * self._preconditioner, self._short)[: self.length]


def _moving_sums(values: Real, width: int) -> Real:
    sums = np.cumsum(np.pad(values, (1, 0)))
    return np.asarray(sums[width:] - sums[:-width])


def _active_part(fit: LeastSquaresFilter, share: float) -> tuple[int, int]:
    """Return the start and stop of the fitted samples in which the stimulus arrives, but for a `share` at each end.

    The stimulus arrives at the onset's tap, which is a fifth of the way along the filter.
    """
    return active_interval(fit.delayed_stimulus((fit.length - 1) // _PRE_ONSET_DIVISOR), share)


def _drift(fit: LeastSquaresFilter, recorded: Real) -> DriftReport:
    """Measure the clock drift between the whitened correlations of the two halves of one channel's fitted part."""
    first, stop = _active_part(fit, 1e-3)
    half = (stop - first) // 2
    if half < _MIN_DRIFT_SAMPLES:
        return DriftReport()
    halves = [excerpt(np.hanning(half), -at, len(recorded) - at) for at in (first, stop - half)]
    count = fit.length // 2
    fade = fades(count, count // 8, count // 8)  # or else the two would match best at their cut ends
    early, late = (fit.correlate((recorded - recorded.mean()) * part, fit.whitening)[:count] * fade for part in halves)
    return measure_drift(early, late, stop - half - first, stop - first)


def _coherence_curves(fit: LeastSquaresFilter, taps: Real, recorded: Real, estimate: Estimate) -> Curves | None:
    """Return the coherence and the H1 and H2 gains, or None if no sixth of an octave lies in the valid band.

    In each band the coherence is 1 - (residual power) / (output power). The fit absorbs a share of the noise, its mean
    leverage, so the residual is scaled up by that, or the coherence would read high. With G the output's power over
    the input's, |H1|^2 is G times the coherence, and |H2|^2 is G over it.
    """
    if estimate.band_hz is None:
        return None
    rate = estimate.response.rate
    edge_ratio = 2 ** (0.5 / _BANDS_PER_OCTAVE)
    low_hz = max(estimate.band_hz[0], _MIN_PERIODS * rate / fit.length)
    centres_hz = octave_grid(low_hz * edge_ratio, estimate.band_hz[1] / edge_ratio, _BANDS_PER_OCTAVE)
    if not len(centres_hz):
        return None
    first, stop = _active_part(fit, 1e-6)  # the silence after the stimulus would count as incoherent
    window = fades(stop - first, (stop - first) // 20, (stop - first) // 20)

    def band_power(samples: Real) -> Real:
        return smoothed_spectrum(samples[..., first:stop] * window, rate, centres_hz, _BANDS_PER_OCTAVE)

    recorded = recorded - recorded.mean(axis=-1, keepdims=True)
    output_power = band_power(recorded).clip(1e-300)
    residual_power = band_power(recorded - np.array([fit.predict(row) for row in taps]))
    input_power = band_power(np.array([fit.delayed_stimulus(peak) for peak in np.abs(taps).argmax(axis=-1)]))
    absorbed = float(np.average(fit.leverage()[first:stop], weights=window**2))
    coherence = (1 - residual_power / (1 - absorbed) / output_power).clip(0)
    # With no response, the coherence in a band of so many bins scatters by about sqrt(absorbed / (1 - absorbed) /
    # bins).
    bins = centres_hz * (edge_ratio - 1 / edge_ratio) * (stop - first) / rate
    silent = np.isin(np.arange(len(taps)) + 1, estimate.silent_channels)[:, None]
    unknown = silent | (coherence < _COHERENCE_SIGMAS * np.sqrt(absorbed / (1 - absorbed) / bins))
    power_gain = output_power / input_power.clip(1e-300)
    columns = {
        "coherence": masked(coherence, silent),
        "h1_gain_db": level_db(power_gain * coherence, unknown),
        "h2_gain_db": level_db(power_gain / coherence.clip(1e-9), unknown),
    }
    return Curves(centres_hz, columns)

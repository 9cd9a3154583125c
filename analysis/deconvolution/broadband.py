"""The estimator for a broadband stimulus, such as noise or music, of which any part may have been recorded.

A whitened cross-correlation finds the response. A filter of a limited length is then fitted, by least squares, to
those samples of the recording that hold this response and no other. So a recording that starts late, ends with the
stimulus or is far shorter gives the right response in the whole band, only with more noise.

Lengths and positions are in samples. A lag is a position in the recording less the position in the stimulus, and the
onset is the response's first arrival.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ...core import Capture, Finding, InputError
from ...core.arrays import Band, Real, excerpt, fades
from ...core.fourier import fast_length, rfft
from ..dsp.delay import DriftReport, measure_drift
from ..dsp.peaks import find_arrival, separate_responses, strongest_channel
from ..estimate import Estimate
from .findings import extra_responses, time_aliasing
from .inverse import apply_inverse, excited_band, regularisation
from .least_squares import LeastSquaresFilter
from .repetition import active_interval
from .selection import best_pass, recorded_share
from .windowing import GAIN_TOLERANCE, TRUNCATED_TOLERANCE, RawResponse, make_estimate, valid_band

_PRE_ONSET_DIVISOR = 5  # the first fifth of the taps precedes the onset
_MIN_SAMPLES_PER_TAP = 1.5  # with fewer, the fit would absorb over two thirds of the noise
_USUAL_SAMPLES_PER_TAP = 3  # the response then holds half as much noise, re its energy, as the recording
_FEWEST_SAMPLES_PER_TAP = 1.6  # for a decay that needs the taps; a little over the limit, to allow for the onset
_MIN_TAPS = 256  # fewer leave no room for the fades
_MIN_CYCLES = 1  # in the response; a lower band edge is not resolved, and regularising there would ripple the bass
_EDGE_RANGE = 2 ** (1 / 12)  # a sharp edge is sought within two of the excited band's smoothing widths
_EDGE_RATIO = 0.1  # of the mean power there: a frequency that is 10 dB weaker lies beyond the edge
_QUIET_RATIO = 1e-4  # noise re the output, -40 dB, below which the regularisation falls with it (empirical)
_QUIET_IN_BAND = 1e-3  # the same under full regularisation, whose own error leaves up to this much (empirical)
_NEGLIGIBLE_STRENGTH = 1e-6  # of the full regularisation: it bends the band by under -120 dB
_MIN_DRIFT_SAMPLES = 256  # in each half of the stimulus, for its correlation to show a peak


def estimate_broadband(
    capture: Capture, stimulus: Real, within_hz: Band, wanted: int, period: int = 0, delay: int | None = None
) -> Estimate:
    """Fit a response that is as long as its decay needs, and as the recording allows.

    Parameters
    ----------
    capture : Capture
        The recording, with any latency.
    stimulus : ndarray
        What was played, on the time axis of the capture's stimulus.
    within_hz : tuple of float
        The band to report, as far as the response is valid there.
    wanted : int
        How much of the response to keep from its onset on, unless the decay lasts longer.
    period : int
        The period of a stimulus that repeats, which the response cannot exceed, or 0.
    delay : int, optional
        The lag of the peak, if it is known. A part of a periodic stimulus matches at every period.

    Raises
    ------
    InputError
        If the recording holds too little of the stimulus.
    """
    rate = capture.recording.rate
    length = wanted * _PRE_ONSET_DIVISOR // (_PRE_ONSET_DIVISOR - 1)
    first, stop = active_interval(stimulus)
    expected = min(length, min(stop - first, capture.recording.length) // 2, period or length)
    band = _band_to_fit(stimulus[first:stop], expected)
    alignment = Alignment(capture, stimulus, band, max(expected, _MIN_TAPS), period, delay)
    longest = max(min(alignment.most_taps(_FEWEST_SAMPLES_PER_TAP), period or capture.recording.length), _MIN_TAPS)
    length = int(np.clip(min(length, alignment.most_taps(_USUAL_SAMPLES_PER_TAP)), _MIN_TAPS, longest))
    while True:
        fitted = alignment.fit(length)
        still_decays = time_aliasing(fitted.raw.samples, fitted.raw.arrivals, rate, "response")
        if not still_decays or length == longest:
            break
        length = min(2 * length, longest)
    message = f"the decay outlasts the {length / rate:.3g} s of response that the recording gives. Record for longer"
    return fitted.estimate(within_hz, [Finding("truncated", message)] if still_decays else fitted.truncation())


def _band_to_fit(stimulus: Real, length: int) -> Band:
    """Return the band in which a fit of about `length` taps is left unregularised, in cycles per sample.

    The excited band is read from a smoothed spectrum, so it may reach past a sharp edge such as a multisine's. A fit
    would fill that empty strip with large values, so the band ends at the last frequency that is really played.
    """
    low, high = excited_band(stimulus)
    if high < 0.5:
        size = fast_length(len(stimulus))
        first = round(high * size / _EDGE_RANGE)
        power = np.abs(rfft(stimulus, size)[first : round(high * size) + 1]) ** 2
        high = (first + int(np.flatnonzero(power >= _EDGE_RATIO * power.mean())[-1])) / size
    return low if low * length > _MIN_CYCLES else 0.0, high


class Alignment:
    """Where the response lies in a recording, from a whitened cross-correlation. Its sidelobes lie some 45 dB down.

    Parameters
    ----------
    capture : Capture
        The recording.
    stimulus : ndarray
        What was played.
    band : tuple of float
        The band to fit, in cycles per sample.
    length : int
        About how many taps will be fitted.
    period : int
        The period of a stimulus that repeats, or 0.
    delay : int, optional
        The lag of the peak, if it is known.

    Attributes
    ----------
    strongest, delay : int
        The channel with the highest peak, and the lag of that peak in the pass that is analysed.
    others : list of int
        The lags of separate responses in that channel.
    active : range
        The samples of the stimulus that are not silent.
    """

    def __init__(
        self, capture: Capture, stimulus: Real, band: Band, length: int, period: int, delay: int | None = None
    ) -> None:
        recording = capture.recording.samples
        rate = capture.recording.rate
        self.capture = capture
        self.band = band
        self.active = range(*active_interval(stimulus))
        self._stimulus = stimulus
        self._period = period
        origin = len(stimulus)
        pre_onset = length // _PRE_ONSET_DIVISOR
        spectrum = fft.rfft(stimulus, fast_length(recording.shape[-1] + origin))
        whitened = spectrum.conj() / np.add(*regularisation(np.abs(spectrum) ** 2, min(origin, 4 * length), band))
        correlations = apply_inverse(recording - recording.mean(axis=-1, keepdims=True), whitened, origin)
        self.strongest = strongest_channel(correlations, pre_onset)
        correlation = correlations[self.strongest]
        highest = int(np.abs(correlation).argmax()) if delay is None else max(origin + delay, 0)
        spacing = max(round(0.9 * len(self.active)), 2 * length)
        found = separate_responses(correlation, spacing, pre_onset) if delay is None else []
        peaks = sorted([highest, *(at for at in found if abs(at - highest) > len(self.active) - period / 2 - length)])
        band_hz = (band[0] * rate, band[1] * rate)
        shares = [recorded_share(self.active, recording.shape[-1], at - origin) for at in peaks]
        peak = best_pass(correlation, peaks, shares, band_hz, rate)
        self.delay = peak - origin
        self.others = [at - origin for at in peaks if at != peak]
        half = length // 2
        arrivals = [find_arrival(row, peak - half, peak + half, pre_onset, 1 / band[1]) for row in correlations]
        self._is_present = arrivals[self.strongest].present
        self._onset = min((arrival.onset for arrival in arrivals if arrival.present), default=peak) - origin
        self._stop = min([recording.shape[-1], *(at + self.active.start for at in self.others if at > self.delay)])

    def most_taps(self, samples_per_tap: float) -> int:
        """Return the most taps that leave so many recorded samples for each, or whose whole output was recorded."""
        start = max(self._onset + self.active.start, 0)
        sounding = min(self._onset + self.active.stop, self._stop) - start
        after = self._stop - start - sounding
        is_whole = sounding == len(self.active)
        taps = max((sounding + after) / samples_per_tap, after if is_whole else 0)
        after_onset = 1 - 1 / _PRE_ONSET_DIVISOR  # the share of the taps by which the output outlasts the stimulus
        return int(min(taps, sounding / ((_FEWEST_SAMPLES_PER_TAP if is_whole else samples_per_tap) - after_onset)))

    def fit(self, length: int) -> "FittedResponse":
        """Fit `length` taps to each channel. Raise InputError if there is a response, but too few samples of it.

        If a linear-phase filter rings through the margin, more taps are put before it, as far as the recording allows.
        """
        fitted = self._fit(length, 0)
        more = min(length * 3 // _PRE_ONSET_DIVISOR, self.most_taps(_USUAL_SAMPLES_PER_TAP) - length)
        if more > 0 and not self._period and fitted.raw.rings_before(self.band):
            return self._fit(length, more)
        return fitted

    def _fit(self, length: int, more: int) -> "FittedResponse":
        """Fit `length` taps, and so many `more` before them."""
        recording = self.capture.recording
        pre_onset = length // _PRE_ONSET_DIVISOR
        start = self._onset - pre_onset - more
        length += more
        fitted = slice(max(start + self.active.start, 0), min(start + self.active.stop + length, self._stop))
        if fitted.stop - fitted.start < _MIN_SAMPLES_PER_TAP * length:
            if self._is_present:
                raise InputError("the recording holds too little of the stimulus. Record until it has ended")
            # Noise alone puts the supposed response anywhere, so the whole recording is fitted with no delay.
            start = -pre_onset
            fitted = slice(0, recording.length)
        recorded = recording.samples[:, fitted]

        def solve(strength: float) -> FittedResponse:
            fit = LeastSquaresFilter(self._stimulus, start, length, fitted, self.band, strength)
            taps = np.array([fit.solve(channel) for channel in recorded])
            return FittedResponse(self, fit, recorded, RawResponse(taps, start, pre_onset, 1 / self.band[1]))

        return solve(1) if self.band == (0, 0.5) else _regularised_for_noise(solve)


def _regularised_for_noise(solve: Callable[[float], "FittedResponse"]) -> "FittedResponse":
    """Return the fit whose regularisation is as strong as the noise needs. `solve` takes a share of the full one.

    Regularisation keeps the noise outside the band from being amplified. But its edges ring for longer than the taps
    last, which puts an error of -55 to -80 dB into the band. So in a quiet recording it is made proportional to the
    noise, as in a Wiener filter. The noise is what a fit without it leaves unexplained, distortion included.
    """
    full = solve(1)
    if full.unexplained(in_band=True) > _QUIET_IN_BAND:
        return full
    free = solve(0)
    strength = free.unexplained() / _QUIET_RATIO
    if strength < _NEGLIGIBLE_STRENGTH:
        return free
    return solve(strength) if strength < 1 else full


@dataclass(frozen=True)
class FittedResponse:
    """The `raw` taps that a `filter` has fitted to the `recorded` part of each channel."""

    alignment: Alignment
    filter: LeastSquaresFilter
    recorded: Real
    raw: RawResponse

    def estimate(self, within_hz: Band, findings: list[Finding]) -> Estimate:
        """Window the taps, and find the part of a band in which they are valid."""
        alignment = self.alignment
        rate = alignment.capture.recording.rate
        window = self.raw.whole_window()
        peak = self.raw.peak(alignment.strongest, self.raw.pre_onset)
        is_regularised = alignment.band != (0, 0.5)
        ideal = window.cut(self.filter.solve(self.filter.delayed_stimulus(peak))) if is_regularised else np.ones(1)
        within_hz = (max(within_hz[0], alignment.band[0] * rate), min(within_hz[1], alignment.band[1] * rate))
        is_cut = any(finding.code == "truncated" for finding in findings)
        tolerance = TRUNCATED_TOLERANCE if is_cut else GAIN_TOLERANCE
        band_hz = valid_band(ideal, -peak * is_regularised, rate, within_hz, tolerance)
        findings = extra_responses(alignment.others, alignment.delay, alignment.capture.recording) + findings
        drift = _drift(self.filter, self.recorded[alignment.strongest])
        return make_estimate(alignment.capture, self.raw, window, band_hz, findings, drift)

    def unexplained(self, *, in_band: bool = False) -> float:
        """Return the share of the whitened output that the fit leaves, in the noisiest channel that has a response."""
        channels = zip(self.recorded, self.raw.samples, self.raw.arrivals, strict=True)
        shares = (self.filter.unexplained(y, h, in_band=in_band) for y, h, arrival in channels if arrival.present)
        return max(shares, default=1.0)

    def truncation(self) -> list[Finding]:
        """Return `truncated` if the recording misses more of the stimulus than the length of the pre-onset margin."""
        recording = self.alignment.capture.recording
        active = self.alignment.active
        onset = self.raw.start + self.raw.first_onset(self.raw.pre_onset)
        early = max(-onset - active.start, 0)
        late = max(onset + active.stop - recording.length, 0)
        remedy = "Record for longer" if late >= early else "Record from earlier"
        message = f"the recording misses {(early + late) / recording.rate:.3g} s of the stimulus, so less was averaged"
        return [Finding("truncated", f"{message}. {remedy}")] if early + late > self.raw.pre_onset else []


def active_part(fit: LeastSquaresFilter, share: float) -> tuple[int, int]:
    """Return the start and stop of the fitted samples in which the stimulus arrives, but for a `share` at each end.

    The stimulus arrives at the onset's tap, which is a fifth of the way along the filter.
    """
    return active_interval(fit.delayed_stimulus((fit.length - 1) // _PRE_ONSET_DIVISOR), share)


def _drift(fit: LeastSquaresFilter, recorded: Real) -> DriftReport:
    """Measure the clock drift between the whitened correlations of the two halves of one channel's fitted part."""
    first, stop = active_part(fit, 1e-3)
    half = (stop - first) // 2
    if half < _MIN_DRIFT_SAMPLES:
        return DriftReport()
    halves = [excerpt(np.hanning(half), -at, len(recorded) - at) for at in (first, stop - half)]
    count = fit.length // 2
    fade = fades(count, count // 8, count // 8)  # or else the two would match best at their cut ends
    early, late = (fit.correlate((recorded - recorded.mean()) * part, fit.whitening)[:count] * fade for part in halves)
    return measure_drift(early, late, stop - half - first, stop - first)

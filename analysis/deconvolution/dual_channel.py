"""H1, H2 and coherence, with no leakage.

H1 = Sxy / Sxx is the filter that best predicts the output. Segments and windows bias it wherever the response is not
far shorter than they are, so here the same least-squares problem is solved on the whole signal, by conjugate
gradients. Coherence is the share of the output that this filter predicts, and H2 = H1 / coherence.

The filter that best predicts a recording from its stimulus, by preconditioned conjugate gradients.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from ...core import Capture, Finding, InputError
from ...core.arrays import Band, Complex, Real, excerpt, fades
from ...core.fourier import fast_length
from ..dsp.bands import octave_grid, smoothed_power
from ..dsp.delay import measure_drift
from ..dsp.peaks import separate_responses
from ..estimate import Curves, Estimate, level_db, masked
from .aperiodic import sounding
from .inverse import excited_band, linear_lags, regularisation
from .periodic import still_decaying
from .windowing import Window, assemble_whole, extra_responses, find_arrival, valid_band

_STEPS = 80
_CONVERGED = 1e-15  # of the first step's energy


class Solver:
    """The `length` taps from time `start` that best turn `x` into the part `heard` of a recording, but for its mean."""

    def __init__(self, x: Real, start: int, length: int, heard: slice, band: Band) -> None:
        self.length, self.count = length, heard.stop - heard.start
        self.source = excerpt(x, heard.start - start - length + 1, heard.stop - start)
        self._size, self._short = fast_length(len(self.source) + length), fast_length(2 * length)
        self._spectrum = fft.rfft(self.source, self._size)
        power = np.abs(self._spectrum) ** 2
        smooth, penalty = regularisation(power, min(len(self.source), length), band)
        self.weights = 1 / (smooth + penalty)
        penalty = np.interp(fft.rfftfreq(self._short), fft.rfftfreq(self._size), penalty)
        correlation = fft.irfft(power, self._size)[:length]
        self._toeplitz = 2 * fft.rfft(correlation, self._short).real - correlation[0] + penalty
        # The spectrum at the resolution of the taps is nearly the inverse of the equations.
        coarse = 2 * fft.rfft(correlation * np.linspace(1, 0, length) ** 2, self._short).real - correlation[0]
        self._shortcut = 1 / (coarse.clip(0) + penalty)
        early = np.arange(self._short) < length - 1
        ends = (self.source[: length - 1], early), (self.source[1 - length :], ~early)
        self._unheard = [(fft.rfft(part, self._short), rows) for part, rows in ends if part.any()]
        self._sums = _moving_sums(self.source, self.count)[::-1]

    def predict(self, taps: Real) -> Real:
        """The part that was heard, as these taps would make it."""
        out = fft.irfft(fft.rfft(taps, self._size) * self._spectrum, self._size)[self.length - 1 :][: self.count]
        return out - float(out.mean())

    def correlate(self, samples: Real, weights: Real | float = 1.0) -> Real:
        """The correlation of a heard part with the stimulus, at the times of the taps."""
        spectrum = fft.rfft(np.pad(samples, (self.length - 1, 0)), self._size)
        return fft.irfft(spectrum * self._spectrum.conj() * weights, self._size)[: self.length]

    def leverage(self) -> Real:
        """The share of the noise in each heard sample that the fit takes up. The shares sum to the number of taps."""
        energy = _moving_sums(self.source**2, self.length)
        return energy * (self.length / float(energy.sum()))

    def solve(self, heard: Real) -> Real:
        """The taps."""
        taps, miss = np.zeros(self.length), self.correlate(heard - heard.mean())
        direction = guess = self._guess(miss)
        energy = first = miss @ guess
        for _ in range(_STEPS):
            if energy <= _CONVERGED * first:
                break
            effect = self._equations(direction)
            step = energy / (direction @ effect)
            taps, miss = taps + step * direction, miss - step * effect
            guess, before = self._guess(miss), energy
            energy = miss @ guess
            direction = guess + energy / before * direction
        return taps

    def _equations(self, taps: Real) -> Real:
        """correlate(predict(taps)) and the penalty, in short transforms: the whole output less its unheard ends."""
        spectrum = fft.rfft(taps, self._short)
        total = spectrum * self._toeplitz
        for end, rows in self._unheard:
            total -= fft.rfft(fft.irfft(spectrum * end, self._short) * rows) * end.conj()
        effect: Real = fft.irfft(total, self._short)[: self.length] - self._sums * (self._sums @ taps / self.count)
        return effect

    def _guess(self, miss: Real) -> Real:
        return fft.irfft(fft.rfft(miss, self._short) * self._shortcut, self._short)[: self.length]


def _moving_sums(values: Real, width: int) -> Real:
    sums = np.cumsum(np.pad(values, (1, 0)))
    moving: Real = sums[width:] - sums[:-width]
    return moving


_PER_OCTAVE = 6
_CLEAR = 4.0  # standard errors by which the coherence must exceed zero for a gain to be stated


def estimate_two_channel(capture: Capture, length: int, within_hz: Band, period: int) -> Estimate:
    """A response of about `length` samples. `period` is that of a stimulus that repeats, or 0."""
    rate, x = capture.recording.rate, capture.played.samples[0]
    recording = capture.recording.samples
    first, last = sounding(x)
    excited = excited_band(x[first:last])
    band = max(excited[0], within_hz[0] / rate), min(excited[1], within_hz[1] / rate)
    if band[0] >= band[1]:
        raise InputError(f"the stimulus has no sound from {within_hz[0]:g} to {within_hz[1]:g} Hz. Change f1 and f2")
    lead, cycle = length // 5, 1 / band[1]

    # A whitened correlation shows where the response lies. Its own floor is some 45 dB down.
    size = fast_length(recording.shape[-1] + len(x))
    spectrum = fft.rfft(x, size)
    smooth, penalty = regularisation(np.abs(spectrum) ** 2, min(len(x), 4 * length), band)
    whitening = np.asarray(spectrum.conj() / (smooth + penalty), dtype=np.complex128)
    lags = linear_lags(recording - recording.mean(axis=-1, keepdims=True), whitening, len(x))
    guide = int(np.abs(lags).max(axis=-1).argmax())
    anchor = int(np.abs(lags[guide]).argmax())
    found = separate_responses(lags[guide], max(round(0.9 * (last - first)), 2 * length), lead)
    others = [at - len(x) for at in found if abs(at - anchor) > last - first - (period or 0) / 2 - length]
    rough = [find_arrival(row, anchor - length // 2, anchor + length // 2, lead, cycle) for row in lags]
    start = min((arrival.onset for arrival in rough if arrival.present), default=anchor) - lead - len(x)

    heard = slice(
        max(start + first, 0),
        min(start + last + length, recording.shape[-1], *(at + first for at in others if at > start)),
    )
    if heard.stop - heard.start < 1.5 * length and rough[guide].present:
        raise InputError("the recording holds too little of the stimulus. Record until it has ended")
    if heard.stop - heard.start < 1.5 * length:  # noise alone puts the supposed response anywhere
        start, heard = -lead, slice(0, recording.shape[-1])
    solver = Solver(x, start, length, heard, band)
    taps = np.array([solver.solve(row[heard]) for row in recording])
    arrivals = [find_arrival(row, 0, length, lead, cycle) for row in taps]
    window = Window(0, length, lead * 7 // 8, lead // 2)  # the band's edges ring from end to end
    offset = arrivals[guide].peak if arrivals[guide].present else lead
    wire = window.cut(solver.solve(excerpt(x, heard.start - start - offset, heard.stop - start - offset)))
    band_hz = valid_band(wire, -offset, rate, (band[0] * rate, band[1] * rate))

    findings = extra_responses(others, anchor - len(x), rate) + still_decaying(taps, arrivals, rate, "response")
    if (missed := max(-start - lead - first, 0) + max(start + lead + last - recording.shape[-1], 0)) > lead:
        message = f"the recording misses {missed / rate:.3g} s of the stimulus, so less was averaged. Record for longer"
        findings.append(Finding("truncated", message))
    drift_ppm, drifting = _drift(solver, recording[guide, heard], whitened=solver.weights)
    findings += drifting
    estimate = assemble_whole(
        capture, taps, window, arrivals, start=start, lead=lead, band_hz=band_hz, drift_ppm=drift_ppm, findings=findings
    )
    return replace(
        estimate, curves=_coherence(solver, taps, recording[:, heard], estimate) if estimate.band_hz else None
    )


def _drift(solver: Solver, heard: Real, whitened: Real) -> tuple[float | None, tuple[Finding, ...]]:
    """Compare the correlations of the first and the last part of the stimulus."""
    first, last = sounding(solver.source[solver.length * 4 // 5 :][: solver.count], 1e-3)
    part = (last - first) // 2
    if part < 256:
        return None, ()
    taper, centred = np.hanning(part), heard - heard.mean()
    one, other = (
        solver.correlate(centred * excerpt(taper, -at, len(heard) - at), whitened)[: solver.length // 2]
        for at in (first, last - part)
    )
    return measure_drift(one, other, last - part - first, last - first)


def _coherence(solver: Solver, taps: Real, heard: Real, estimate: Estimate) -> Curves | None:
    assert estimate.band_hz is not None
    rate, half = estimate.response.rate, 2 ** (0.5 / _PER_OCTAVE)
    centres_hz = octave_grid(
        max(estimate.band_hz[0], 8 * rate / solver.length) * half, estimate.band_hz[1] / half, _PER_OCTAVE
    )
    if not len(centres_hz):
        return None
    # Only while the stimulus sounds, or the silence after it would count as incoherent.
    first, last = sounding(solver.source[solver.length * 4 // 5 :][: solver.count])
    size, fade = fast_length(last - first), (last - first) // 20
    window = fades(last - first, fade, fade)

    def power(samples: Real) -> Real:
        spectrum: Complex = fft.rfft(samples[..., first:last] * window, size)
        return smoothed_power(fft.rfftfreq(size, 1 / rate), np.abs(spectrum) ** 2, centres_hz, _PER_OCTAVE)

    heard, predicted = heard - heard.mean(axis=-1, keepdims=True), np.array([solver.predict(row) for row in taps])
    # The fit takes up a share of the noise. That is put back, or coherence would read high.
    fitted = float(np.average(solver.leverage()[first:last], weights=window**2))
    whole = power(heard).clip(1e-300)
    coherence = (1 - power(heard - predicted) / (1 - fitted) / whole).clip(0)
    bins = centres_hz * (half - 1 / half) * (last - first) / rate
    unclear = coherence < _CLEAR * np.sqrt(fitted / (1 - fitted) / bins)
    silent = np.isin(np.arange(len(taps)) + 1, estimate.silent_channels)[:, None]
    arriving = np.array([solver.source[solver.length - 1 - peak :][: solver.count] for peak in np.abs(taps).argmax(-1)])
    ratio = whole / power(arriving).clip(1e-300)
    columns = {
        "coherence": masked(coherence, silent),
        "h1_gain_db": level_db(ratio * coherence, silent | unclear),
        "h2_gain_db": level_db(ratio / coherence.clip(1e-9), silent | unclear),
    }
    return Curves(centres_hz, columns)

"""The ends of a sweep. Every order begins and stops with a click, and a part of that lands in the others' windows.

One channel's answer to a sweep: its samples, its noise and its decay.

Cutting the harmonic responses out of an exponential sweep's deconvolution.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import fft

from ...core import Capture, Signal
from ...core.arrays import Band, Complex, Real, excerpt, ramp
from ...core.fourier import Spectrum, Transform, fast_length
from ..deconvolution.aperiodic import dc_offset
from ..deconvolution.inverse import regularised_inverse
from ..deconvolution.windowing import arrival_in
from ..dsp.bands import smoothed_power
from ..dsp.noise import noise_density, through_window, widened
from ..estimate import Estimate
from .sweep_model import Glide

HIGHEST = 0.485  # of the rate: the highest frequency at which a harmonic is read
SMEAR = 12.0  # over L, in Hz of excitation: how far the windows spread an edge
_LEAD, _FADE_IN = 0.35, 0.9  # of the way to the next higher order, and of that
_REST, _FADE_OUT = 0.8, 0.45  # of the way to the next lower order, and of that
_KAISER_BETA = 7.0
_SKIRT = 0.02  # of the highest frequency


class Separator:
    """The deconvolution that sets orders 2 to `highest` apart.

    The analytic inverse goes on beyond the sweep's end, as the harmonics do. Division by the samples of a `divisor`
    stops there.
    """

    def __init__(self, glide: Glide, highest: int, divisor: Real | None = None) -> None:
        self.glide, rate, (low, high) = glide, glide.rate, glide.steady_hz
        self._top_hz = min(rate / 2, (highest + 1) * high) if divisor is None else glide.clear_hz
        longest = max(glide.length, glide.time_s(high) * rate) + 2 * glide.octave
        self._size = fast_length(math.ceil(longest + glide.constant_s * math.log(highest + 2) * rate))
        f = np.arange(math.floor(self._top_hz / rate * self._size) + 1) * (rate / self._size)
        if divisor is None:
            inverse = glide.inverse(f)
        else:
            inverse = regularised_inverse(divisor, self._size, (low / rate, high / rate))[: len(f)]
        rising, falling = f.searchsorted([glide.f1_hz, (1 - _SKIRT) * self._top_hz])
        inverse[:rising] *= ramp(2 * f[:rising] / glide.f1_hz - 1)
        inverse[falling:] *= ramp((1 - f[falling:] / self._top_hz) / _SKIRT)
        self._transform = Transform(self._size)
        self._inverse = self._transform.arranged(np.pad(inverse, (0, self._size // 2 + 1 - len(inverse))))

    def __call__(self, samples: Real, onset: int) -> "Orders":
        """The orders in one channel, whose answer to the sweep begins at the sample `onset`."""
        octave = self.glide.octave
        answer = excerpt(samples, onset - octave, onset + self.glide.length + octave)
        lags = self._transform.filtered(answer, self._inverse)
        return Orders(np.roll(lags, -octave), self.glide)

    def top_hz(self, order: int) -> float:
        """The highest output frequency at which an order can be read."""
        flat_hz = (1 - _SKIRT) * self._top_hz - order * SMEAR / self.glide.constant_s
        return min(HIGHEST * self.glide.rate, flat_hz)


class Orders:
    """A circular deconvolution, with the linear response at its first sample."""

    def __init__(self, lags: Real, glide: Glide) -> None:
        self._lags, self._glide = lags, glide

    def spectrum(self, order: int, frequencies_hz: Real) -> Complex:
        """The order at these frequencies of the output, with time zero at the onset."""
        glide = self._glide
        advance = glide.advance(order)
        first, weights = window(glide, order, -advance % 1)
        cut = self._lags.take(np.arange(len(weights)) + first + math.floor(-advance), mode="wrap") * weights
        # The advance is no whole number of samples, so the cut begins at a fractional time.
        spectrum = Spectrum(cut, first - (-advance % 1))(frequencies_hz / glide.rate)
        return np.asarray(spectrum * np.exp(-1j * (order - 1) * glide.turn), dtype=np.complex128)


def window(glide: Glide, order: int, arrival: float = 0.0) -> tuple[int, Real]:
    """The first sample and the weights of an order's window, for an arrival at that fraction of sample 0."""
    lead = _LEAD * (glide.advance(order + 1) - glide.advance(order))
    rest = _REST * (glide.advance(order) - glide.advance(order - 1))
    times = np.arange(-math.ceil(lead), math.ceil(rest) + 1) - arrival
    return -math.ceil(lead), rise((1 + times / lead) / _FADE_IN) * rise((1 - times / rest) / _FADE_OUT)


def rise(position: Real) -> Real:
    """From 0 at position 0 to 1 at 1, by the integral of Kaiser's window. It leaks far less than a raised cosine."""
    values: Real = np.interp(position, *_rise())
    return values


@cache
def _rise() -> tuple[Real, Real]:
    slope = np.kaiser(8193, _KAISER_BETA)
    values = np.cumsum(slope - slope[0])
    return np.linspace(0, 1, len(slope)), values / values[-1]


def edge_gain(glide: Glide, order: int, frequencies_hz: Real) -> Complex:
    """What Orders reads for a harmonic of gain 1. Near the start of the sweep the short window smears it."""
    reach_hz = glide.steady_hz[0] + 40 / glide.constant_s
    # Only the start matters, so a sweep that ends two octaves later serves, at a low rate.
    slow = replace(glide, rate=math.ceil(12 * order * reach_hz), amplitude=1.0)
    end_s, fade_s = glide.time_s(4 * reach_hz), glide.time_s(glide.steady_hz[0])
    times_s = np.arange(math.ceil(end_s * slow.rate)) / slow.rate
    fade_in = ramp(times_s / fade_s) ** order if fade_s > 0 else 1.0
    ideal = np.sin(order * glide.phase(times_s)) * fade_in * ramp((end_s - times_s) / (glide.constant_s * math.log(2)))
    slow = replace(slow, length=len(ideal), steady_hz=(glide.steady_hz[0], 4 * reach_hz))
    near = frequencies_hz < order * reach_hz
    gains = np.ones(len(frequencies_hz), dtype=np.complex128)
    gains[near] = Separator(slow, order)(ideal, 0).spectrum(order, frequencies_hz[near])
    return gains


@dataclass(frozen=True)
class Run:
    """A sweep as it was played."""

    glide: Glide
    repeats: int = 1
    period: int = 0
    remove_dc: bool = True


class Answer:
    """The mean of the repeats that were recorded whole, less any offset. `samples` begin an octave ahead of it."""

    def __init__(self, capture: Capture, run: Run, estimate: Estimate, number: int) -> None:
        glide, response, recording, rate = run.glide, estimate.response, capture.recording, run.glide.rate
        self.linear = Signal(response.samples[number], rate, response.start_s)
        self.onset = arrival_in(response, number, glide.steady_hz).onset
        self.onset_s = response.start_s + self.onset / rate
        first = round((self.onset_s + capture.played.start_s - recording.start_s) * rate) + glide.start
        starts = [first + index * run.period for index in range(run.repeats)]
        whole = [at for at in starts if -4 <= at <= recording.length - glide.length + 4] or starts[:1]
        length = run.period if run.repeats > 1 else glide.length + max(rate, glide.octave)
        stop = min(length, recording.length - whole[-1])
        self.recorded = -whole[0], stop  # counted from the start of the answer
        self.samples = np.mean([excerpt(recording.samples[number], at - glide.octave, at + stop) for at in whole], 0)
        recorded = self.samples[max(glide.octave - whole[0], 0) :]
        recorded -= dc_offset(recorded[None])[0] * run.remove_dc
        # A recording that stops soon after its one sweep has few quiet frames, unless those before it count too.
        self.with_silence = self.samples[glide.octave :]
        if run.repeats == 1 and stop < length and first > 0:
            self.with_silence = recording.samples[number, max(first + stop - length, 0) : first + stop]
            self.with_silence = self.with_silence - dc_offset(self.with_silence[None])[0] * run.remove_dc


class Noise:
    """The recording's noise, as the deconvolution leaves it."""

    def __init__(self, answer: Answer, glide: Glide) -> None:
        density = noise_density(answer.with_silence, 4 * glide.octave)
        self._bins_hz, self._rate = np.linspace(0, glide.rate / 2, len(density)), glide.rate
        self._density = density * glide.inverse_gain(self._bins_hz) ** 2

    def power(self, weights: Real, frequencies_hz: Real) -> Real:
        """What it puts into the spectrum of a window."""
        return through_window(self._density, weights, np.minimum(frequencies_hz / self._rate, 0.5))

    def in_thirds(self, energy: float, frequencies_hz: Real) -> Real:
        """The same over third octaves, where only the window's energy matters."""
        return energy * smoothed_power(self._bins_hz, self._density, frequencies_hz, 3)


class Decay:
    """The linear response, which stands for how every order decays."""

    def __init__(self, answer: Answer, glide: Glide, noise: Noise, band_hz: Band) -> None:
        self._samples, self._onset, self._band_hz = answer.linear.samples[0], answer.onset, band_hz
        self._glide, self._noise = glide, noise
        self._bins_hz = fft.rfftfreq(fast_length(len(self._samples)), 1 / glide.rate)
        self._whole, self._tails = self._power(self._samples), dict[int, tuple[float, Real]]()

    def power(self, frequencies_hz: Real) -> Real:
        """Its squared gain, in third octaves."""
        return smoothed_power(self._bins_hz, self._whole, self._inside(frequencies_hz), 3)

    def lost(self, order: int, frequencies_hz: Real) -> Real:
        """The share of the energy at each frequency that comes too late for an order's window."""
        if order not in self._tails:
            first, weights = window(self._glide, order)
            self._tails[order] = self._tail(weights[-first:])
        return self._share(*self._tails[order], frequencies_hz)

    def beyond(self, weights: Real, frequency_hz: float) -> float:
        """The same for any window that begins at the onset."""
        return float(self._share(*self._tail(weights), np.array([frequency_hz]))[0])

    def _tail(self, weights: Real) -> tuple[float, Real]:
        late = 1 - excerpt(weights, 0, len(self._samples) - self._onset)
        return float(late @ late), self._power(self._samples[self._onset :] * late)

    def _share(self, energy: float, power: Real, frequencies_hz: Real) -> Real:
        inside_hz = self._inside(frequencies_hz)
        beyond = smoothed_power(self._bins_hz, power, inside_hz, 3) - 3 * self._noise.in_thirds(energy, inside_hz)
        share: Real = beyond.clip(0) / self.power(frequencies_hz).clip(1e-300)
        return share

    def _power(self, samples: Real) -> Real:
        return np.abs(fft.rfft(samples, 2 * len(self._bins_hz) - 2)) ** 2

    def _inside(self, frequencies_hz: Real) -> Real:
        """The edges of the band ring by themselves."""
        return frequencies_hz.clip(1.15 * self._band_hz[0], self._band_hz[1] / 1.15)


_DRY = 0.01  # of the energy may outlast the fade at the top, if that fade is to be used


class Ends:
    """Fades an answer in and out once more, gently, and tells how much of the clicks is left."""

    def __init__(self, glide: Glide, sweep: Real, separate: Separator, orders: int) -> None:
        self._glide, self._separate, rate, low_hz = glide, separate, glide.rate, glide.steady_hz[0]
        slow = (glide.time_s(low_hz) + min(0.4 * glide.constant_s, 8 / glide.f1_hz)) * rate
        position = np.arange(-glide.octave, math.ceil(slow)) / slow
        # What a slower fade would change shows what the quicker one leaves.
        self._opening, self._change = rise(position / 0.7), rise(position / 0.7) - rise(position)
        self._reach_hz = glide.f1_hz * math.exp(slow / rate / glide.constant_s) + 8 * SMEAR / glide.constant_s
        self._start = Separator(replace(glide, length=math.ceil(slow), steady_hz=(low_hz, self._reach_hz)), orders)
        self._closing = rise(np.linspace(1, 0, math.ceil(glide.closing_s * rate)))
        # What a wire would read: the sweep's own end, and any flaw in its samples.
        wire = np.pad(sweep, (glide.octave, 0))
        self._open_wire, self._closed_wire = self._faded(wire, close=False), self._faded(wire, close=True)

    def soften(self, answer: Answer, decay: Decay) -> tuple[Orders, Callable[[int, Real], tuple[Real, Real]]]:
        """The orders of the faded answer, and the power that leaks into one of them: from the start, and on a wire.

        A reverberant answer is not faded out, since its highest frequencies would lose their decay.
        """
        dry = decay.beyond(self._closing, self._glide.steady_hz[1] / 1.5) < _DRY
        wire = self._closed_wire if dry else self._open_wire
        start = self._start(excerpt(answer.samples, 0, len(self._change)) * self._change, self._glide.octave)

        def leakage(order: int, frequencies_hz: Real) -> tuple[Real, Real]:
            click = np.abs(start.spectrum(order, frequencies_hz)) * (frequencies_hz < order * self._reach_hz)
            own = widened(np.abs(wire.spectrum(order, frequencies_hz))) ** 2 * decay.power(frequencies_hz)
            return np.maximum.accumulate(click[::-1])[::-1] ** 2, own

        return self._faded(answer.samples, close=dry), leakage

    def _faded(self, samples: Real, *, close: bool) -> Orders:
        glide = self._glide
        stop = glide.octave + round(glide.time_s(glide.steady_hz[1]) * glide.rate)
        faded = excerpt(samples, 0, max(stop if close else len(samples), len(self._opening), len(self._closing)))
        faded[: len(self._opening)] *= self._opening
        if close:
            faded[-len(self._closing) :] *= self._closing
        return self._separate(faded, glide.octave)

"""One channel's answer to a sweep: its samples, its noise and its decay."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ...core import Capture, Signal
from ...core.arrays import Real, excerpt
from ...core.fourier import fast_length
from ..assemble import arrival_in
from ..estimate import Band, Estimate
from ..smoothing import smoothed_power
from ..transient import dc_offset
from .floor import noise_density, through_window
from .glide import Glide
from .orders import window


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

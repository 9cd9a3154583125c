"""What else lies in a harmonic's window, and so limits the harmonics that a sweep can measure.

`DeconvolvedNoise` is the background noise. `LinearDecay` tells how much of an order's reverberation outlasts its
window and spills into the next. `EdgeFades` deals with the transients at the sweep's two ends, which are broadband and
so land in every order's window. `swept.py` adds these up to the floor of each order.

An order is a harmonic number, and order n of the excitation frequency f has the output frequency n f. The sweep starts
at f1, and its frequency rises by a factor of e in each time constant L. The windows that part the orders blur any edge
in the spectrum over a smear width, `SMEAR_WIDTH` / L Hz of excitation frequency.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import fft

from ...core.arrays import Band, Real, excerpt
from ...core.fourier import fast_length
from ..dsp.bands import smoothed_power
from ..dsp.kaiser import kaiser_ramp
from ..dsp.noise import noise_density, windowed_noise_power
from .separation import SMEAR_WIDTH, HarmonicResponses, HarmonicSeparator, SweepRecording, harmonic_window
from .sweep_model import SweepModel

_NOISE_FRAME_OCTAVES = 4  # of the sweep in one frame of the noise estimate, so most frames miss any one frequency
_NOISE_MARGIN = 3  # multiple of the expected noise taken off a late decay, so that its scatter is not read as decay
_BAND_EDGE_RATIO = 1.15  # a fifth of an octave: nearer to the band's edges, their ringing would pass for decay
_FADE_IN_TIME_CONSTANTS = 0.4  # the slow fade-in ends 0.6 octave above the sweep's own (set by experiment)
_FADE_IN_CYCLES = 8  # the slow fade-in outlasts the sweep's own by at most so many cycles of f1 (set by experiment)
_QUICK_FADE = 0.7  # the quick fade-in's length re the slow one's, short enough for the two to differ measurably
_START_SMEARS = 8  # the start's leakage ends so many smear widths above the slow fade-in (set by experiment)
_MAX_LATE_ENERGY = 0.01  # the share of the response's energy that a fade-out may cut off: 0.04 dB at the top
_DECAY_PROBE_RATIO = 1.5  # that energy is read this far below the top frequency, away from the ringing of the edge


class DeconvolvedNoise:
    """The background noise of a recorded sweep, after the inverse filter."""

    def __init__(self, recording: SweepRecording, sweep: SweepModel) -> None:
        density = noise_density(recording.noise_samples, _NOISE_FRAME_OCTAVES * sweep.octave_samples)
        self._rate = sweep.rate
        self._bins_hz = np.linspace(0, sweep.rate / 2, len(density))
        self._density = density * sweep.inverse_gain(self._bins_hz) ** 2

    def power(self, window: Real, frequencies_hz: Real) -> Real:
        """Return the expected squared magnitude that the noise adds to the spectrum of a windowed response."""
        return windowed_noise_power(self._density, window, np.minimum(frequencies_hz / self._rate, 0.5))

    def third_octave_density(self, frequencies_hz: Real) -> Real:
        """Return the noise power in a spectrum per unit of window energy, averaged over third octaves."""
        return smoothed_power(self._bins_hz, self._density, frequencies_hz, 3)


class LinearDecay:
    """The decay of the linear response in third octaves, which stands for the decay of every order.

    A harmonic that a loudspeaker makes passes through the same room as a fundamental of that output frequency.
    """

    def __init__(self, recording: SweepRecording, sweep: SweepModel, noise: DeconvolvedNoise, band_hz: Band) -> None:
        self._decay = recording.linear.samples[0, recording.onset :]
        self._sweep = sweep
        self._noise = noise
        self._limits_hz = (_BAND_EDGE_RATIO * band_hz[0], band_hz[1] / _BAND_EDGE_RATIO)
        self._size = fast_length(recording.linear.length)
        self._bins_hz = fft.rfftfreq(self._size, 1 / sweep.rate)
        self._power = np.abs(fft.rfft(recording.linear.samples[0], self._size)) ** 2
        self._late_spectra: dict[int, tuple[Real, float]] = {}  # by order, since each is needed twice

    def power_gain(self, frequencies_hz: Real) -> Real:
        """Return the squared gain of the linear response, averaged over third octaves."""
        return smoothed_power(self._bins_hz, self._power, frequencies_hz.clip(*self._limits_hz), 3)

    def late_share(self, order: int, frequencies_hz: Real) -> Real:
        """Return the share of the energy at each output frequency that comes too late for an order's window."""
        if order not in self._late_spectra:
            first, window = harmonic_window(self._sweep, order)
            self._late_spectra[order] = self._late_spectrum(window[-first:])
        return self._share(*self._late_spectra[order], frequencies_hz)

    def share_beyond(self, window: Real, frequency_hz: float) -> float:
        """Return the share of the energy at one frequency that comes too late for any window from the onset."""
        return float(self._share(*self._late_spectrum(window), np.array([frequency_hz]))[0])

    def share_after(self, samples: int, frequencies_hz: Real) -> Real:
        """Return the share of the energy at each frequency that comes more than so many samples after the onset."""
        return self._share(*self._late_spectrum(kaiser_ramp(np.linspace(2, 0, samples))), frequencies_hz)

    def _late_spectrum(self, window: Real) -> tuple[Real, float]:
        """Return the power spectrum of what a window leaves out, and the energy of the complementary window."""
        complement = 1 - excerpt(window, 0, len(self._decay))
        return np.abs(fft.rfft(self._decay * complement, self._size)) ** 2, float(complement @ complement)

    def _share(self, late_power: Real, window_energy: float, frequencies_hz: Real) -> Real:
        """Return a late power spectrum, less the noise in it, over the power spectrum of the whole response."""
        inside_hz = frequencies_hz.clip(*self._limits_hz)
        noise = window_energy * self._noise.third_octave_density(inside_hz)
        late = smoothed_power(self._bins_hz, late_power, inside_hz, 3) - _NOISE_MARGIN * noise
        return np.asarray(late.clip(0) / self.power_gain(frequencies_hz).clip(1e-300))


class EdgeFades:
    """Fades a recorded sweep in and out once more, gently, and estimates what is left of its transients.

    Every order starts and stops with the sweep. Those edges are broadband, so a part of each order lands in the windows
    of the others, and a linear device would seem to distort.

    Two fade-ins are prepared. The quick one is applied. The slow one is only compared with it, to show what leakage the
    quick one leaves.
    """

    def __init__(self, sweep: SweepModel, played: Real, separator: HarmonicSeparator, orders: int) -> None:
        """Prepare for recordings of the sweep whose samples are `played`, and for harmonics up to `orders`."""
        low_hz = sweep.steady_band_hz[0]
        extra_s = min(_FADE_IN_TIME_CONSTANTS * sweep.time_constant_s, _FADE_IN_CYCLES / sweep.f1_hz)
        slow_fade_s = sweep.time_s(low_hz) + extra_s
        slow_fade = slow_fade_s * sweep.rate
        position = np.arange(-sweep.octave_samples, math.ceil(slow_fade)) / slow_fade
        self._sweep = sweep
        self._separator = separator
        self._fade_in = kaiser_ramp(position / _QUICK_FADE)
        self._fade_out = kaiser_ramp(np.linspace(1, 0, math.ceil(sweep.smooth_fade_s * sweep.rate)))
        self._fade_difference = self._fade_in - kaiser_ramp(position)
        self._start_hz = sweep.frequency_hz(slow_fade_s) + _START_SMEARS * SMEAR_WIDTH / sweep.time_constant_s
        start = replace(sweep, length=math.ceil(slow_fade), steady_band_hz=(low_hz, self._start_hz))
        self._start_separator = HarmonicSeparator(start, orders)
        loopback = np.pad(played, (sweep.octave_samples, 0))
        self._loopbacks = {fade_out: self._faded(loopback, fade_out) for fade_out in (False, True)}

    def separate(self, recording: SweepRecording, decay: LinearDecay) -> tuple[HarmonicResponses, HarmonicResponses]:
        """Return the harmonics of the faded recording, and those of an ideal loopback that is faded alike.

        The loopback shows what the sweep's own end, and any flaw in its samples, put into each window. A reverberant
        recording is not faded out, since its highest frequencies would lose their decay.
        """
        probe_hz = self._sweep.steady_band_hz[1] / _DECAY_PROBE_RATIO
        fade_out = decay.share_beyond(self._fade_out, probe_hz) < _MAX_LATE_ENERGY
        return self._faded(recording.samples, fade_out), self._loopbacks[fade_out]

    def start_leakage(self, recording: SweepRecording, frequencies_hz: dict[int, Real]) -> dict[int, Real]:
        """Return the power that the sweep's start still leaks into each order, at that order's output frequencies.

        What a slower fade-in would change shows what the applied one leaves. The result is an envelope that never
        rises with frequency, so that it has no notches.
        """
        difference = excerpt(recording.samples, 0, len(self._fade_difference)) * self._fade_difference
        responses = self._start_separator.deconvolve(difference)
        leakage = {}
        for order, output_hz in frequencies_hz.items():
            magnitude = np.abs(responses.spectrum(order, output_hz)) * (output_hz < order * self._start_hz)
            leakage[order] = np.maximum.accumulate(magnitude[::-1])[::-1] ** 2
        return leakage

    def _faded(self, samples: Real, fade_out: bool) -> HarmonicResponses:
        """Fade and deconvolve `samples`, which begin `octave_samples` before the sweep."""
        sweep = self._sweep
        steady_end = sweep.octave_samples + round(sweep.time_s(sweep.steady_band_hz[1]) * sweep.rate)
        length = max(steady_end if fade_out else len(samples), len(self._fade_in), len(self._fade_out))
        faded = excerpt(samples, 0, length)
        faded[: len(self._fade_in)] *= self._fade_in
        if fade_out:
            faded[-len(self._fade_out) :] *= self._fade_out
        return self._separator.deconvolve(faded)

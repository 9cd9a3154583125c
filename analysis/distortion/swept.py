"""The table of harmonics that an exponential sweep gives, with the floor beneath each order."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ...core import Capture, Finding, Signal
from ...core.arrays import Real, excerpt, power_db
from ...core.fourier import fast_length, frequency_response
from ..assemble import arrival_in
from ..bands import octave_grid
from ..estimate import Estimate
from ..smoothing import smoothed_power
from ..tables import SIGNIFICANT, Harmonics
from .floor import noise_density, through_window
from .glide import Glide
from .orders import Orders, answer, edge_gain, window

HIGHEST = 0.485  # of the rate: the highest frequency at which a harmonic is read
ROUNDING = 10 ** (-130 / 20)  # of the largest gain: no floor lies lower
_PER_OCTAVE = 24
_EDGE = 4.0  # over L, in Hz: how far the windows smear the ends of the sweep
_OVERLAP = 0.1  # of an order's energy may lie beyond its window, which costs 0.5 dB


@dataclass(frozen=True)
class Run:
    """A sweep as it was played."""

    glide: Glide
    repeats: int = 1
    period: int = 0


class Channel:
    """One channel's answer to a sweep, averaged over the repeats that were recorded whole."""

    def __init__(self, capture: Capture, run: Run, estimate: Estimate, number: int, highest: int) -> None:
        glide, response, rate = run.glide, estimate.response, run.glide.rate
        self.linear = Signal(response.samples[number], rate, response.start_s)
        self.before = math.ceil(glide.constant_s * math.log(2) * rate)
        self.onset = arrival_in(response, number, glide.steady_hz).onset
        self.onset_s = response.start_s + self.onset / rate
        first = round((self.onset_s + capture.played.start_s - capture.recording.start_s) * rate) + glide.start
        starts = [first + index * run.period for index in range(run.repeats)]
        whole = [at for at in starts if -4 <= at <= capture.recording.length - glide.length + 4] or starts[:1]
        length = run.period if run.repeats > 1 else glide.length + max(rate, self.before)
        self.samples = answer(capture.recording, number, whole, self.before, length)
        self.orders = Orders(self.samples, self.before, glide, highest)


def with_harmonics(estimate: Estimate, capture: Capture, run: Run, orders: int) -> Estimate:
    """The estimate with its harmonics, and a finding if the sweep is too short to keep them apart."""
    if orders < 2 or estimate.band_hz is None:
        return estimate
    glide, rate = run.glide, run.glide.rate
    low = max(glide.steady_hz[0] + _EDGE / glide.constant_s, estimate.band_hz[0])
    high = min(glide.steady_hz[1] - _EDGE / glide.constant_s, estimate.band_hz[1])
    if not len(frequencies_hz := octave_grid(low, high, _PER_OCTAVE)):
        return replace(estimate, notes=(*estimate.notes, "The sweep is too short to tell its harmonics apart."))
    # One more order is cut, for what its decay spills into the last.
    outputs_hz = np.outer(np.arange(1, orders + 2), frequencies_hz)
    played = Orders(capture.played.samples[0, : glide.start + glide.length], glide.start, glide, orders + 1)
    edges = {n: edge_gain(glide, n, outputs_hz[n - 1]) for n in range(2, orders + 1)}
    leaks = {n: _widened(np.abs(played.spectrum(n, outputs_hz[n - 1]))) for n in edges}
    values = np.zeros((estimate.response.channels, orders, len(frequencies_hz)), dtype=np.complex128)
    floor, findings = np.full(values.shape, np.inf), []
    for number in (n for n in range(len(values)) if n + 1 not in estimate.silent_channels):
        channel = Channel(capture, run, estimate, number, orders + 1)
        noise, decay = _Noise(channel, glide), _Decay(channel, estimate.band_hz)
        values[number, 0] = frequency_response(channel.linear, frequencies_hz)[0]
        rounding = ROUNDING * np.abs(values[number, 0]).max()
        floor[number, 0] = np.sqrt(noise.power(np.ones(channel.linear.length), frequencies_hz))
        overlaps = {}
        for n, edge in edges.items():
            at_hz, weights = outputs_hz[n - 1], window(glide, n)[1]
            own = channel.orders.spectrum(n, at_hz) / edge
            spill = _widened(np.abs(channel.orders.spectrum(n + 1, at_hz))) ** 2 * decay.lost(
                glide, n + 1, noise, at_hz
            )
            power = noise.power(weights, at_hz) + leaks[n] ** 2 * decay.power(at_hz) + rounding**2
            lost, heard = (
                decay.lost(glide, n, noise, at_hz),
                (at_hz < HIGHEST * rate) & (abs(own) ** 2 > SIGNIFICANT * power),
            )
            overlaps[n] = float(np.median(lost[heard])) if heard.sum() >= _PER_OCTAVE / 2 else 0.0
            values[number, n - 1] = own * np.exp(-2j * np.pi * at_hz * channel.onset_s)
            floor[number, n - 1] = np.where(
                (at_hz < HIGHEST * rate) & (lost < 3 * _OVERLAP), np.sqrt(power + spill), np.inf
            )
        findings += _too_short(overlaps, number, glide)
    harmonics = Harmonics.above(frequencies_hz, values, floor, level_db=power_db(glide.amplitude**2))
    return replace(estimate, harmonics=harmonics, findings=(*estimate.findings, *findings[:1]))


class _Noise:
    """The recording's noise, as the deconvolution leaves it."""

    def __init__(self, channel: Channel, glide: Glide) -> None:
        density = noise_density(channel.samples[channel.before :], 4 * channel.before)
        self._density = density * glide.inverse_gain(np.linspace(0, glide.rate / 2, len(density))) ** 2
        self._rate = glide.rate

    def power(self, weights: Real, frequencies_hz: Real) -> Real:
        return through_window(self._density, weights, np.minimum(frequencies_hz / self._rate, 0.5))


class _Decay:
    """The linear response, which stands for how every order decays."""

    def __init__(self, channel: Channel, band_hz: tuple[float, float]) -> None:
        self._samples, self._onset, self._band_hz = channel.linear.samples[0], channel.onset, band_hz
        self._bins_hz = fft.rfftfreq(fast_length(len(self._samples)), 1 / channel.linear.rate)
        self._whole, self._tails = self._power(self._samples), dict[int, tuple[Real, Real]]()

    def power(self, frequencies_hz: Real) -> Real:
        return smoothed_power(self._bins_hz, self._whole, self._inside(frequencies_hz), 3)

    def lost(self, glide: Glide, order: int, noise: _Noise, frequencies_hz: Real) -> Real:
        """The share of the energy at each frequency that comes too late for an order's window."""
        if order not in self._tails:
            first, weights = window(glide, order)
            late = 1 - excerpt(weights, -first, len(self._samples) - self._onset - first)
            self._tails[order] = late, self._power(self._samples[self._onset :] * late)
        (late, power), inside_hz = self._tails[order], self._inside(frequencies_hz)
        beyond = smoothed_power(self._bins_hz, power, inside_hz, 3) - 3 * noise.power(late, inside_hz)
        share: Real = beyond.clip(0) / self.power(frequencies_hz).clip(1e-300)
        return share

    def _power(self, samples: Real) -> Real:
        return np.abs(fft.rfft(samples, 2 * len(self._bins_hz) - 2)) ** 2

    def _inside(self, frequencies_hz: Real) -> Real:
        """The edges of the band ring by themselves."""
        return frequencies_hz.clip(1.15 * self._band_hz[0], self._band_hz[1] / 1.15)


def _widened(magnitudes: Real) -> Real:
    """The largest within a twelfth of an octave, since an estimate of a floor must not fall into a notch."""
    widened: Real = np.lib.stride_tricks.sliding_window_view(np.pad(magnitudes, 2, "edge"), 5).max(axis=-1)
    return widened


def _too_short(overlaps: dict[int, float], channel: int, glide: Glide) -> list[Finding]:
    order = next((order for order, share in overlaps.items() if share > _OVERLAP), None)
    if order is None:
        return []
    message = (
        f"the sweep is too short to keep the harmonics apart: in channel {channel + 1}, order {order} has "
        f"{glide.constant_s * math.log(order / (order - 1)) * 1e3:.0f} ms before order {order - 1} arrives, and "
        f"{min(overlaps[order], 1):.0%} of its energy comes too late. It reads low, or is left out. Use a longer sweep"
    )
    return [Finding("time_aliasing", message)]

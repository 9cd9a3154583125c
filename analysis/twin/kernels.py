"""The filters of a parallel Hammerstein model, with no noise in them.

Order n of a sweep of amplitude A is the answer to the Chebyshev polynomial Tn(x / A). Each order is cleaned by itself,
against its own noise, and only then are they mixed into the powers of x, whose large weights must cancel.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import fft

from ...core import Capture, Signal
from ...core.arrays import Complex, Real, excerpt, ramp
from ...core.chebyshev import harmonics_to_powers
from ...core.fourier import fast_length
from ..assemble import arrival_in
from ..distortion.answer import Answer, Noise, Run
from ..distortion.floor import ROUNDING
from ..distortion.glide import Glide
from ..distortion.orders import HIGHEST, Orders, Separator, edge_gain, window
from ..distortion.swept import with_harmonics
from ..estimate import Estimate
from ..intervals.density import taper
from ..intervals.margins import Margins
from ..intervals.response import DECAYING, explained_interval
from .denoise import denoised

HIGHEST_ORDER = 20  # its weights reach 6e6, and the next windows would be under a twentieth of an octave
_FEWEST = 6  # frequencies at which an order must stand clear of its floor: a quarter of an octave
_SETTLED = 4.0  # over L, in Hz
_NEGLIGIBLE = 1e-12  # of the energy


@dataclass(frozen=True)
class Model:
    """One channel: y = sum of kernels[n] * (x / amplitude)^n amplitude, where * is convolution."""

    kernels: dict[int, Signal]  # by power, on the response's time axis
    onset: int  # the first arrival, in samples from time zero


def models_of(estimate: Estimate, sweeps: Capture, run: Run | None) -> dict[int, Model]:
    """For the index of each channel that answered. Without the `run` of an exponential sweep they are linear."""
    assert estimate.band_hz is not None
    response, models = estimate.response, {}
    clear = _clear_orders(estimate, sweeps, run) if run else np.zeros((response.channels, 0))
    for channel in (n for n in range(response.channels) if n + 1 not in estimate.silent_channels):
        start, parts = round(response.start_s * response.rate), {1: _linear(estimate, channel)}
        onset = arrival_in(response, channel, estimate.band_hz).onset
        if run and (heard := 2 + np.flatnonzero(clear[channel, 1:])).size:
            answer = Answer(sweeps, run, estimate, channel)
            onset, lead, harmonics = answer.onset, *_harmonics(answer, run.glide, heard.tolist())
            first, stop = min(onset - lead, 0), max(onset + 2 * lead, response.length)
            parts = {n: excerpt(part, first - onset + lead, stop - onset + lead) for n, part in harmonics.items()} | {
                1: excerpt(parts[1], first, stop)
            }
            start, onset = start + first, onset - first
        weights = harmonics_to_powers(max(parts), 1.0)
        first, stop = _extent(np.sum([part**2 for part in parts.values()], axis=0))
        powers = weights[:, [n - 1 for n in parts]] @ np.array(list(parts.values()))[:, first:stop]
        start_s = (start + first) / response.rate
        kernels = {n: Signal(row, response.rate, start_s) for n, row in enumerate(powers, 1) if n == 1 or row.any()}
        models[channel] = Model(kernels, start + onset)
    return models


def lowest_hz(glide: Glide) -> float:
    """The excitation from which the harmonics are read. Below it the sweep's own start lies in their windows."""
    return min(glide.steady_hz[0] + _SETTLED / glide.constant_s, glide.steady_hz[1])


def _clear_orders(estimate: Estimate, sweeps: Capture, run: Run) -> np.ndarray:
    """By channel and order, whether it was heard.

    What is left of a click or a slip passes for any order. Unless repeats made up for it, the estimate decides.
    """
    faults = {each.code for each in estimate.findings} & {"impulsive_noise", "dropout"}
    cured = {each.code for each in estimate.repairs if run.repeats > 1 and not estimate.spoiled_hz}
    table = estimate.harmonics
    if faults <= cured:
        table = with_harmonics(replace(estimate, harmonics=None), sweeps, run, HIGHEST_ORDER).harmonics
    return table.values.count(axis=-1) >= _FEWEST if table else np.zeros((estimate.response.channels, 0))


def _linear(estimate: Estimate, channel: int) -> Real:
    """The noise is that of the interval, which tells it from a decay. Outside the band it is the tail's own."""
    response = estimate.response
    samples: Real = response.samples[channel]
    rate = response.rate
    if estimate.tail_s is None or estimate.band_hz is None:
        return samples
    margins = Margins.of(estimate, samples)
    tail = samples[max(round((estimate.tail_s[0] - response.start_s) * rate), 0) : margins.stop]
    weights = taper(len(tail))
    late = np.abs(fft.rfft(tail * weights)) ** 2 / (weights @ weights)

    def density(frequencies: Real) -> Real:
        radii, reasons = (rows[channel] for rows in explained_interval(estimate, frequencies * rate))
        own = 2 * np.interp(frequencies, fft.rfftfreq(len(tail)), late) * (reasons != DECAYING)
        powers: Real = np.where(reasons == "", radii.filled(0) ** 2 / 3 / margins.noisy, own)
        return powers

    return denoised(samples, density, max(estimate.band_hz[0] / rate, 16 / len(samples)))


def _harmonics(answer: Answer, glide: Glide, heard: list[int]) -> tuple[int, dict[int, Real]]:
    """How many samples they begin before the onset, and the answer to Tn of each order that is more than noise."""
    lead = glide.octave + math.ceil(4 * glide.rate / glide.f1_hz)
    size, noise = fast_length(3 * lead), Noise(answer, glide)
    hz, orders = fft.rfftfreq(size, 1 / glide.rate), Separator(glide, max(heard))(answer.samples, glide.octave)
    least = (ROUNDING * np.abs(answer.linear.samples).max()) ** 2 / size
    spectra, parts = {order: _spectrum(orders, glide, order, hz) for order in heard}, {}
    # The kernels reach down to DC only if the offset is about what the even orders would then give.
    rectified = glide.amplitude * sum((-1) ** (n // 2 + 1) * own[0].real for n, own in spectra.items() if n % 2 == 0)
    late = answer.samples[glide.octave + glide.length // 3 : glide.octave + glide.length]
    offset = np.average(late, weights=np.hanning(len(late) + 2)[1:-1]) if len(late) else 0.0
    lows = 1.0 if abs(offset - rectified) < abs(rectified) / 2 else ramp(2 * hz / glide.f1_hz - 1)
    for order, spectrum in spectra.items():
        weights = window(glide, order)[1]
        floor = noise.power(weights, hz.clip(order * lowest_hz(glide))) / (weights @ weights) + least
        samples = np.roll(fft.irfft(spectrum * lows, size), lead)[: 3 * lead]
        lowest = max(glide.steady_hz[0] / glide.rate, 4 / len(weights))
        parts[order] = denoised(samples, partial(_between, floor), lowest)
    return lead, {order: part for order, part in parts.items() if part.any()}


def _spectrum(orders: Orders, glide: Glide, order: int, hz: Real) -> Complex:
    """Below the lowest frequency at which an order was heard it keeps its real part there, and turns real at DC."""
    top_hz = min(order * glide.steady_hz[1], HIGHEST * glide.rate)
    at_hz, end_hz = hz.clip(order * lowest_hz(glide), top_hz), min(1.05 * top_hz, glide.rate / 2)
    # Harmonics of a sine are turned by a quarter of a cycle for each order, against those of a cosine.
    values: Complex = 1j ** (order - 1) * orders.spectrum(order, at_hz) / edge_gain(glide, order, at_hz)
    values.imag *= np.sin(np.pi / 2 * (hz / at_hz[0]).clip(max=1))
    return values * ramp((end_hz - hz) / (end_hz - top_hz))


def _between(values: Real, frequencies: Real) -> Real:
    return np.asarray(np.interp(frequencies, np.linspace(0, 0.5, len(values)), values))


def _extent(power: Real) -> tuple[int, int]:
    early, late = (int(np.searchsorted(np.cumsum(part), _NEGLIGIBLE * power.sum())) for part in (power, power[::-1]))
    return early, len(power) - late

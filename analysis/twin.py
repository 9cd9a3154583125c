"""The steady noise of a recording, as tones and a smooth spectrum.

The band in which a twin is like its device.

The filters of a parallel Hammerstein model, with no noise in them.

Order n of a sweep of amplitude A is the answer to the Chebyshev polynomial Tn(x / A). Each order is cleaned by itself,
against its own noise, and only then are they mixed into the powers of x, whose large weights must cancel.

Keeping of a response only the times and frequencies at which it is more than noise.

Finding the exponential sweep in a stimulus.

What a rig needs to stand in for a measured device: kernels with no noise in them, and the noise by itself.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..core import Capture, Signal
from ..core.arrays import Band, Complex, Real, excerpt, power_db, ramp
from ..core.chebyshev import harmonics_to_powers
from ..core.fourier import fast_length
from .deconvolution.aperiodic import sounding
from .deconvolution.inverse import one_channel
from .deconvolution.repetition import period_of
from .deconvolution.windowing import arrival_in
from .distortion.separation import HIGHEST, Answer, Noise, Orders, Run, Separator, edge_gain, window
from .distortion.sweep_model import Glide, recognise
from .distortion.swept import with_harmonics
from .dsp.bands import octave_grid, smoothed_power, unspoiled, widest
from .dsp.noise import ROUNDING, noise_density, taper
from .estimate import Estimate
from .intervals.response import DECAYING, explained_interval
from .intervals.tail_noise import Margins
from .methods.base import Method
from .methods.sweeps import Exponential


def rising_sweeps(capture: Capture, method: Method | None) -> tuple[Capture, Run | None]:
    """The capture as if its rising exponential sweeps alone had been played, and their run if it has any."""
    if isinstance(method, Exponential) and not method._descends:
        sweeps = method._sweeps_of(method._unmarked(capture))
        return sweeps, method._run(sweeps)
    if method:
        return capture, None
    played, repeats = one_channel(capture.played), 1
    first, last = sounding(played)
    if period := period_of(played[first:last]):
        own = sounding(played[first : first + period], 1e-3)[1]
        repeats, played = round((last - first - own) / period) + 1, excerpt(played, 0, first + (own + period) // 2)
    glide = recognise(played, capture.played.rate)
    alone = replace(capture, played=Signal(played, capture.played.rate, capture.played.start_s))
    return alone, Run(glide, repeats, period) if glide else None


_PER_OCTAVE = 2
_WORTH = 2.0  # times the noise: what is louder holds more of the response than of noise
_CLEAR = 12.0  # independent values of noise, by whose energy a band must exceed that. Noise alone does so once in 1e4


def denoised(samples: Real, density: Callable[[Real], Real], lowest: float) -> Real:
    """Each half octave is cut to the stretch round its peak that is worth keeping, or else left out.

    The bands sum to the whole, so what stands above the noise is unchanged. `density` gives the noise's expected
    |FFT|^2 / length. Frequencies are in cycles per sample, and all below `lowest` make one band.
    """
    length, size = len(samples), fast_length(len(samples) * 3 // 2)
    frequencies, spectrum = fft.rfftfreq(size), fft.rfft(samples, size)
    octaves = _PER_OCTAVE * np.log2(frequencies.clip(lowest) / lowest)
    noise, out, margin = density(frequencies), np.zeros(size), (size - length) // 2
    for band in range(math.ceil(octaves[-1]) + 1):
        gains = ramp(1 - np.abs(octaves - band))
        if gains.max() < 0.01:
            continue
        analytic = np.roll(fft.ifft(2 * spectrum * gains, size), margin)
        analytic -= (spectrum[0] * gains[0] + spectrum[-1] * gains[-1] * (-1.0) ** (np.arange(size) - margin)) / size
        independent = float(size * np.sum(gains**4) / np.sum(gains**2) ** 2)  # the samples that hold one value
        out += analytic.real * _gate(np.abs(analytic) ** 2, 4 * float(gains**2 @ noise) / size, independent)
    return out[margin : margin + length]


def _gate(power: Real, noise: float, independent: float) -> Real:
    peak, excess = int(power.argmax()), np.cumsum(np.append(0, power - _WORTH * noise))
    first, stop = int(excess[: peak + 1].argmin()), peak + 1 + int(excess[peak + 1 :].argmax())
    if excess[stop] - excess[first] <= _CLEAR * noise * independent:
        return np.zeros(len(power))
    times = np.arange(len(power))
    before, after = (2 * independent + reach / 4 for reach in (peak - first, stop - peak))
    return ramp(1 + (times - first) / before) * ramp(1 + (stop - times) / after)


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


def held_band(estimate: Estimate, glide: Glide | None, degree: int) -> Band | None:
    """The widest stretch of the valid band that no fault has spoiled, and in which every order was measured.

    In the sweep's fades a device that distorts is driven less hard, so its odd powers feed the fundamental less.
    """
    assert estimate.band_hz is not None
    low, high = estimate.band_hz
    if glide and degree > 1:
        low, high = max(low, degree * lowest_hz(glide)), min(high, glide.steady_hz[1])
    return widest(unspoiled((low, high), estimate.spoiled_hz))


_NOISE_PER_OCTAVE = 6
_HIGH = 1.09  # noise_density takes the larger of two estimates
_OFFSET_HZ = 3.0  # below which all is taken for an offset
_END_S, _QUIETER = 0.3, 5.0
_SURE = 200.0  # cycles, with which a third octave is known to 1 dB
_TONES, _TRIES = 16, 48
_AROUND, _TONE = 32, 40.0  # bins on each side, and how far a tone stands over their median
_PARTS, _STEADY = 6, 0.5  # of its phasor, by which a tone may change in all parts but two, where the model took it up


@dataclass(frozen=True)
class Steady:
    """Levels are RMS re 1.0."""

    tones_db: dict[float, float]  # by frequency
    level_db: float  # of the rest
    shape_db: list[tuple[float, float]]  # its frequencies, and its power per hertz at each


def steady_noise(samples: Real, rate: int, silent_from: int) -> Steady:
    """Of what a model leaves of a recording. What comes and goes, as a sweep's harmonics do, is left out.

    Where the end, from which the device is silent, is far quieter, the rest is the model's error and not noise.
    """
    lows = ramp(np.arange(len(samples)) * rate / 2 / len(samples) / _OFFSET_HZ - 1)
    rest, tones_db = _without_tones(fft.idct(fft.dct(samples) * lows), rate)
    density = noise_density(rest, rate) * 2 / rate / _HIGH
    bins_hz = np.linspace(0, rate / 2, len(density))
    hz = octave_grid(max(2 * bins_hz[1], 5), rate / 2, _NOISE_PER_OCTAVE)
    shape = smoothed_power(bins_hz, density, hz, _NOISE_PER_OCTAVE)
    if len(end := rest[silent_from:]) > _END_S * rate and end.any():
        weights = np.hanning(len(end))
        power = np.abs(fft.rfft(end * weights)) ** 2 / (weights @ weights) * 2 / rate
        quiet = smoothed_power(fft.rfftfreq(len(end), 1 / rate), np.convolve(power, np.ones(7) / 7, "same"), hz, 3)
        # A kernel takes up the noise under it, so the end also has the say where it is surely the louder.
        sure = (hz * len(end) / rate > _SURE) & (quiet > shape) & (quiet < 2 * shape)
        shape = np.where(sure | (shape > _QUIETER * quiet), quiet, shape)
    shape = shape.clip(1e-40)
    total = np.exp(np.interp(np.log(bins_hz.clip(1)), np.log(hz), np.log(shape))).mean() * rate / 2
    return Steady(tones_db, power_db(total), [(float(f), power_db(p)) for f, p in zip(hz, shape, strict=True)])


def _without_tones(samples: Real, rate: int) -> tuple[Real, dict[float, float]]:
    length, size, tones_db = len(samples), fast_length(4 * len(samples)), dict[float, float]()
    weights, times, step = np.hanning(length), np.arange(length), round(size / length)
    power = np.abs(fft.rfft(samples * weights, size)) ** 2 + 1e-300
    around = sliding_window_view(np.pad(power[::step], _AROUND, "reflect"), 2 * _AROUND + 1)[::8]
    median = np.interp(np.arange(len(power)), 8 * step * np.arange(len(around)), np.median(around, axis=-1))
    tops = sliding_window_view(np.pad(power, 4 * step, constant_values=np.inf), 8 * step + 1).max(axis=-1)
    peaks = np.flatnonzero((power == tops) & (power > _TONE * median))
    for peak in peaks[np.argsort(-power[peaks])][:_TRIES]:
        before, top, after = np.log(power[peak - 1 : peak + 2])
        frequency = (peak + (before - after) / (2 * (before - 2 * top + after) - 1e-300)) / size
        turning = np.exp(-2j * np.pi * frequency * times)
        parts = np.array([np.average(p, weights=np.hanning(len(p))) for p in np.array_split(samples * turning, _PARTS)])
        phasor = 2 * complex(np.median(parts.real), np.median(parts.imag))
        if len(tones_db) < _TONES and np.sum(np.abs(2 * parts - phasor) < _STEADY * abs(phasor)) >= _PARTS - 2:
            samples = samples - (phasor * turning.conj()).real
            tones_db[float(frequency * rate)] = power_db(abs(phasor) ** 2 / 2)
    return samples, dict(sorted(tones_db.items()))

"""The steady noise of a recording, as tones and a smooth spectrum."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ...core.arrays import Real, power_db, ramp
from ...core.fourier import fast_length
from ..bands import octave_grid
from ..distortion.floor import noise_density
from ..smoothing import smoothed_power

_PER_OCTAVE = 6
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
    hz = octave_grid(max(2 * bins_hz[1], 5), rate / 2, _PER_OCTAVE)
    shape = smoothed_power(bins_hz, density, hz, _PER_OCTAVE)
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

"""Clipping of a sweep after a room or a resonance, where only the peaks of the response reach the limit."""

import numpy as np
from scipy import fft

from ...core.arrays import Real
from ...core.fourier import fast_length
from ..estimate import Band

_STEPS = 96  # of the envelope
_LOWEST = 0.3  # of its peak
_CLEAR = 40.0  # chi-square
_FLAT = 0.13  # a third harmonic of a ninth makes the peak flat
_CYCLES = 3
_GAIN = (0.6, 1.4)  # the third harmonic re that of a hard limit


def ceiling(linear: Real, distortion: Real, band: Band) -> tuple[int, float] | None:
    """Where a limit is first reached, and its level re full scale. `band` is valid, re the rate.

    A limit gives a tone a third harmonic that flattens its peaks, and whose size follows from the envelope alone: none
    up to the limit, and a steep rise beyond. Distortion from before the room comes at any phase, and counts as noise.
    """
    size = fast_length(len(linear))
    analytic = linear + 1j * fft.irfft(-1j * fft.rfft(linear, size), size)[: len(linear)]
    envelope = np.abs(analytic)
    turn = np.angle(analytic[1:] * analytic[:-1].conj())
    valid = (turn > 2 * np.pi * band[0]) & (turn < 2 * np.pi * band[1] / 3)
    times = np.flatnonzero((envelope[1:] > _LOWEST * envelope.max()) & valid)
    if len(times) < _STEPS:
        return None
    envelope, peak = envelope[times], float(envelope[times].max())
    third = 2 * distortion[times] * (analytic[times] / envelope) ** 3 / peak
    steps = (envelope * ((_STEPS - 1) / peak)).round().astype(int)
    counts = np.bincount(steps)
    used = counts > 0
    sizes, roots = np.flatnonzero(used) / (_STEPS - 1), np.sqrt(counts[used])
    flattening, across = (np.bincount(steps, part)[used] / roots for part in (third.real, third.imag))
    scatter = float(np.mean(across**2))
    flat = (flattening < -_FLAT * sizes * roots) & (np.abs(across) < -flattening / 2)
    if np.sum(roots[flat] ** 2) > len(times) / 20 and np.sum(flattening[flat] ** 2) > _CLEAR * scatter:
        # Far beyond the limit the envelope hardly moves, and the peaks are plainly flat.
        tops = np.average(sizes[flat] + flattening[flat] / roots[flat], weights=roots[flat] ** 2)
        return int(times[np.argmax(envelope > tops * peak)]), float(tops * peak)

    def fit(*shapes: Real) -> tuple[float, float]:
        basis = np.stack(shapes, axis=-1) * roots[:, None]
        gains = np.linalg.lstsq(basis, flattening)[0]
        return float(np.sum((flattening - basis @ gains) ** 2)), float(gains[0])

    fits = [
        (*fit(level * np.interp(sizes / level, *curve), sizes**3), level)
        for curve in (_third_harmonic(-1.0), _third_harmonic(-np.inf))
        for level in np.arange(0.4, 0.975, 0.01)
    ]
    fits = [each for each in fits if _GAIN[0] < each[1] < _GAIN[1]]
    if not fits or len(sizes) < 12:
        return None
    (by_limit, _, level), (by_curve, _) = min(fits), fit(sizes**3, sizes**5)
    if by_curve - by_limit < _CLEAR * max(scatter, by_limit / len(sizes)):
        return None
    # A slow residue can pass for the harmonic of a cycle or two, and any distortion for that of an even envelope.
    beyond = envelope > level * peak
    even = np.mean(envelope[beyond] > 0.98 * peak) > 0.5
    if even or np.sum(turn[times][beyond]) < 2 * np.pi * _CYCLES:
        return None
    return int(times[beyond.argmax()]), float(level * peak)


def _third_harmonic(lower: float) -> tuple[Real, Real]:
    """The fundamental and the third harmonic of ever larger cosines that are cut at 1 and at `lower`."""
    phases = np.pi * (np.arange(128) + 0.5) / 128
    cut = np.outer(np.geomspace(1, 20, 60), np.cos(phases)).clip(lower, 1)
    return cut @ np.cos(phases) / 64, cut @ np.cos(3 * phases) / 64

"""Clipping at any level: flat tops in the waveform, or a corner in the curve from input to output.

Clipping of a sweep after a room or a resonance, where only the peaks of the response reach the limit.

Whether the distortion of a signal is better explained by a hard limit than by any smooth curve.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ...core.arrays import Band, Complex, Real, excerpt, fades
from ...core.fourier import convolve, fast_length
from ..dsp.stft import in_blocks
from .model import Scene

_OVERSAMPLING = 4
_DEGREES = (7, 9)  # of the smooth curve. Noise seldom reaches its peak, so there 9 would fit a corner as well.
_LEVELS = np.cos(np.arange(1, 16) / 10)  # of the peak, in even steps of a sine's phase
_CLEAR_CORNER = 30.0  # chi-square
_SLOPE = (0.5, 1.6)  # the share of the gain that must be lost beyond the corner
_ALL = (0.75, 1.35)
_RISE = 0.5  # a limit adds no gain, so only noise may fit that


def corner(drive: Real, distortion: Real, band: Band, passed: Real, *, tonal: bool) -> float | None:
    """The level of the corner re the peak of `drive`. `passed` is the gain on each bin from there to `distortion`."""
    length, frequencies = len(drive), fft.rfftfreq(len(drive))
    inside = (frequencies > max(band[0], 4 / length)) & (frequencies < band[1])
    fine = fft.irfft(fft.rfft(drive * fades(length, length // 32, length // 32)), _OVERSAMPLING * length)
    if not fine.any() or inside.sum() < 64:
        return None
    peak = float(np.abs(fine).max()) * _OVERSAMPLING
    x = (fine * (_OVERSAMPLING / peak)).astype(np.float32)
    window = np.pad(fades(len(x) * 15 // 16, len(x) // 4, len(x) // 4), len(x) // 32).astype(np.float32)
    heard = fft.rfft(distortion * window[::_OVERSAMPLING] / peak)[inside]
    # Rumble must not outweigh the high orders, in which a corner differs from a curve.
    tilt = np.sqrt(frequencies[inside])
    gains = passed[inside] * tilt / _OVERSAMPLING

    def spectra(shapes: list[Real]) -> Complex:
        values: Complex = fft.rfft(np.array(shapes) * window)[:, : len(inside)][:, inside] * gains
        return values

    def real(values: Complex) -> Real:
        return np.concatenate([values.real, values.imag], axis=-1)

    chebyshev = [x**0, x]
    while len(chebyshev) <= _DEGREES[tonal]:
        chebyshev.append(2 * x * chebyshev[-1] - chebyshev[-2])
    time = np.linspace(-1, 1, len(x), dtype=np.float32)
    # The lowest orders may have any other cause as well, at any phase.
    low = spectra([*chebyshev[:4], x * time, x * time * time])
    # The linear response has taken up all that a filter can explain.
    delays = np.exp(2j * np.pi * np.outer([-4, -3, -2, -1, 1, 2, 3, 4], frequencies[inside]))
    basis = _orthonormal(real(np.vstack([low, 1j * low[1:], low[1] * delays])))

    def beyond_those(values: Complex) -> Real:
        parts = real(values)
        rest: Real = parts - parts @ basis @ basis.T
        return rest

    target, smooth = beyond_those(heard * tilt), beyond_those(spectra(chebyshev[4:]))
    total = float(target @ target)
    by_curve = float(np.linalg.lstsq(smooth @ smooth.T, smooth @ target)[0] @ smooth @ target)
    if by_curve * len(target) < _CLEAR_CORNER * total or by_curve < 1e-9 * float(np.sum(np.abs(low[1]) ** 2)):
        return None

    excesses = [sign * np.maximum(sign * x - np.float32(level), 0) for sign in (1, -1) for level in _LEVELS]
    shapes, count = beyond_those(spectra(excesses)), len(_LEVELS)
    # Two neighbouring levels on each side stand for any level between them.
    choices = np.array([(a, a + 1, count + b, count + b + 1) for a in range(count - 1) for b in range(count - 1)])
    products, seen = (shapes @ shapes.T)[choices[:, :, None], choices[:, None]], (shapes @ target)[choices]
    fits = np.linalg.solve(products + np.eye(4) * (1e-9 * products.max() + 1e-300), seen[..., None])[..., 0]
    best = int(np.argmax(np.sum(fits * seen, axis=-1) * (fits.max(axis=-1) < _RISE)))
    by_corner, fit, chosen = float(fits[best] @ seen[best]), fits[best], choices[best]
    side = max((slice(0, 2), slice(2, 4)), key=lambda part: float(fit[part] @ seen[best, part]))
    # The linear response holds the gain that clipping has left, so the distortion is relative to that.
    gain = 1 - sum(c * float((excesses[n] * window) @ x) for c, n in zip(fit, chosen, strict=True)) / float(
        (x * window) @ x
    )
    if gain <= 0:
        return None
    slope, lead = -fit[side].sum() / gain, (by_corner - by_curve) * len(target) / (total - by_corner + 1e-300)
    sharp = _SLOPE[0] < slope < _SLOPE[1] and lead > _CLEAR_CORNER and by_corner > 1.005 * by_curve
    # Noise blurs a corner, and so does a converter's own way between the samples. The loss of all gain still shows.
    blurred = _ALL[0] < slope < _ALL[1] and by_corner > (1 if tonal else 0.97) * by_curve
    if not sharp and not (blurred and by_corner * len(target) > 2 * _CLEAR_CORNER * total):
        return None
    level = float(np.clip(fit[side] @ _LEVELS[chosen[side] % count] / fit[side].sum(), 0.05, 0.999))
    beyond = np.flatnonzero(np.abs(x) > level)  # a click makes one peak, and explains it too
    return level if len(beyond) and np.ptp(beyond) > len(x) // 16 else None


def _orthonormal(rows: Real) -> Real:
    """Columns that span the rows. Those of a tone are nearly dependent."""
    values, vectors = np.linalg.eigh(rows @ rows.T)
    kept = values > 1e-13 * values.max()
    columns: Real = rows.T @ (vectors[:, kept] / np.sqrt(values[kept]))
    return columns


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


_WIDTHS = (0.002, 0.006, 0.02)  # of the peak
_PILE = 4.0  # as many samples lie within a width of a sine's peak as in the next three widths
_PART = 32  # frames
_BELOW_TOP = (200, 50, 14)  # the tones at which a sweep is examined, as shares of its highest


@dataclass(frozen=True)
class Clipping:
    """From the sample `at`. `level` is that of a flat top re full scale, or else that of the corner re the peak."""

    at: int
    level: float
    flat: bool


def clipping_in(scene: Scene, channel: int) -> Clipping | None:
    """Smooth distortion has no corner, and is no fault."""
    samples = scene.samples[channel]
    if scene.tonal and (flat := _flat_tops(samples, 4 * scene.frames.size)):
        return flat
    if not scene.estimate or channel == scene.loopback or scene.estimate.band_hz is None:
        return None
    layout, length, source = scene.layout, _PART * scene.frames.size, scene.source()
    length = min(length, layout.length // 64 * 32)
    band = scene.band_hz[0] / scene.rate, scene.band_hz[1] / scene.rate
    predicted, onset = scene.predicted(channel), scene.onset(channel) + layout.period * scene.periodic
    rest = samples - predicted
    if length < 256 or not (decay := scene.decay(channel)).samples.any():
        return None

    # Before the device's filters: undo them, and compare with the stimulus.
    size = fast_length(2 * max(decay.length, 8 * scene.frames.size))
    gains = fft.rfft(decay.samples[0], size)
    power = np.abs(gains) ** 2
    weak = 0.03 * power[(fft.rfftfreq(size) < band[1] / 4)].mean()
    inverse = np.roll(fft.irfft(gains.conj() / (power + weak), size), size * 3 // 4)
    passed = np.interp(fft.rfftfreq(length), fft.rfftfreq(size), power / (power + weak))
    ahead = round((source.start_s + decay.start_s - scene.capture.recording.start_s) * scene.rate)
    places = [(layout.length - length) // 2]
    if scene.tonal:
        times = np.arange(0.0, layout.length - length + 1, scene.frames.size)
        pitch_hz = scene.pitch_hz(times + length / 2)
        places = sorted(
            {int(times[np.abs(np.log(pitch_hz * share / scene.band_hz[1])).argmin()]) for share in _BELOW_TOP}
        )
    own = scene.start if scene.estimate.referenced else layout.start
    for place in places:
        at = own + layout.period * scene.periodic + place
        around = excerpt(rest, at + ahead - size // 4, at + ahead + length + size * 3 // 4)
        undone = convolve(around, inverse)[size : size + length]
        if level := corner(excerpt(source.samples[0], at, at + length), undone, band, passed, tonal=scene.tonal):
            return Clipping(onset + place, level, flat=False)

    sounding = slice(max(onset, 0), max(onset + layout.length, 1))
    if scene.tonal and (limit := ceiling(predicted[sounding], rest[sounding], band)):
        return Clipping(sounding.start + limit[0], limit[1], flat=True)

    # After them: compare with the linear answer itself, where that is loudest.
    heard = np.abs(excerpt(predicted, onset, onset + layout.length))
    at = onset + int(np.clip(heard.argmax() - length // 2, 0, layout.length - length))
    level = corner(
        excerpt(predicted, at, at + length),
        excerpt(rest, at, at + length),
        band,
        np.ones(len(passed)),
        tonal=scene.tonal,
    )
    return Clipping(at, level, flat=False) if level else None


def _flat_tops(samples: Real, size: int) -> Clipping | None:
    """Samples in a row pile up at the extreme of a block."""
    offset = float(np.median(samples[:: len(samples) // 5000 + 1]))
    for sign in (1, -1):
        blocks = in_blocks(sign * (samples - offset), size)
        tops = blocks.max(axis=-1)
        loud = np.flatnonzero(tops > 0.5 * np.sort(tops)[-min(len(tops), 6)])
        depths = 1 - blocks[loud] / tops[loud, None].clip(1e-300)
        inner = np.maximum(np.maximum(depths[:, :-2], depths[:, 2:]), depths[:, 1:-1])
        for width in _WIDTHS:
            near = np.count_nonzero(depths < width, axis=-1)
            beyond = np.count_nonzero(depths < 4 * width, axis=-1) - near
            flat = np.count_nonzero(inner < width, axis=-1)
            piled = (flat > _PILE * beyond + 8) & (depths.max(axis=-1) > 0.2)
            # Coarse steps pile samples up by themselves.
            steps = [np.diff(np.unique(row)).min() for row in depths[piled]]
            found = loud[piled][np.array(steps) < width] if steps else loud[:0]
            if len(found) >= 3:
                return Clipping(int(found[0]) * size, abs(float(sign * np.median(tops[found]) + offset)), flat=True)
    return None

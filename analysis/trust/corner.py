"""Whether the distortion of a signal is better explained by a hard limit than by any smooth curve."""

import numpy as np
from scipy import fft

from ...core.arrays import Complex, Real, fades
from ..estimate import Band

_OVERSAMPLING = 4
_DEGREES = (7, 9)  # of the smooth curve. Noise seldom reaches its peak, so there 9 would fit a corner as well.
_LEVELS = np.cos(np.arange(1, 16) / 10)  # of the peak, in even steps of a sine's phase
_CLEAR = 30.0  # chi-square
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
    if by_curve * len(target) < _CLEAR * total or by_curve < 1e-9 * float(np.sum(np.abs(low[1]) ** 2)):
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
    sharp = _SLOPE[0] < slope < _SLOPE[1] and lead > _CLEAR and by_corner > 1.005 * by_curve
    # Noise blurs a corner, and so does a converter's own way between the samples. The loss of all gain still shows.
    blurred = _ALL[0] < slope < _ALL[1] and by_corner > (1 if tonal else 0.97) * by_curve
    if not sharp and not (blurred and by_corner * len(target) > 2 * _CLEAR * total):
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

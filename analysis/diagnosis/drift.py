"""Clock drift where nothing repeats, and the resampling that undoes it."""

import math
from dataclasses import dataclass

import numpy as np

from ...core import Capture
from ...core.arrays import Real, excerpt, fades
from ...core.fourier import Spectrum, fast_length
from ...core.interpolation import REACH, sample_at
from ..deconvolution.inverse import excited_band, linear_lags, regularised_inverse
from ..dsp.delay import shifts_between
from ..methods.base import Markers
from .model import Scene

_CLEAR = 6.0  # standard errors
_HARMFUL = 3e-4  # samples over the stimulus, which is an error of about -70 dB
_USEFUL_PPM = 1.0  # a larger standard error says nothing about a real clock
_FLAT = 0.05  # by which a loopback's gain may vary
_LOOPBACK_PPM = 0.01  # what the converters' own phase can feign


@dataclass(frozen=True)
class Drift:
    """An estimate with its standard error, and what it was read from."""

    ppm: float
    error_ppm: float
    source: str
    or_slip: int = 0  # samples that were lost or inserted between the only two repeats would look the same

    def matters(self, length: int) -> bool:
        """Whether it is real, and harms a stimulus of this length."""
        return abs(self.ppm) > max(_CLEAR * self.error_ppm, _HARMFUL / length * 1e6)

    @property
    def known(self) -> bool:
        """Whether the figure says anything."""
        return self.error_ppm < max(_USEFUL_PPM, abs(self.ppm) / _CLEAR)


def stretched(samples: Real, ppm: float, anchor: float) -> Real:
    """What a recorder without that drift would have taken. The two clocks agree at the sample `anchor`."""
    ratio, spare = 1 + ppm * 1e-6, 2 * REACH + math.ceil(abs(anchor * ppm) * 1e-6)
    length = max(round(anchor + (samples.shape[-1] - anchor) / ratio), 1)
    padded = np.pad(samples, ((0, 0), (spare, spare)), "edge")  # an offset would ring at the ends
    return sample_at(padded, spare + anchor + (np.arange(length) - anchor) * ratio)


def by_markers(scene: Scene, marked: Capture, markers: Markers) -> Drift | None:
    """From the distance between the two chirps of the `marked` capture."""
    guide, distance = scene.heard[0], marked.played.length - markers.margin
    samples = (
        marked.reference.samples[0] if marked.reference and guide == scene.loopback else marked.recording.samples[guide]
    )
    start = markers.delay(marked) + markers.pause
    span = range(
        max(start - markers.pause // 4, 0), min(start + markers.length + markers.pause // 2, len(samples) - distance)
    )
    if len(span) < markers.length or not (shifts := shifts_between(scene.frames, samples, span, distance)):
        return None
    return Drift(shifts.mean / distance * 1e6, shifts.error / distance * 1e6, "the markers")


def by_loopback(scene: Scene) -> Drift | None:
    """From one sweep through a loopback, whose phase drift bends by -e w t(w), where t is the sweep's time at w.

    A delay and the converters' filters bend it by odd powers of w, which are fitted alongside.
    """
    once, rate, half = scene.once, scene.rate, min(scene.rate // 8, scene.layout.length // 8)
    low, high = band = excited_band(once)
    low, high = max(8 * low, 30 / half), min(0.7 * high, 0.3)
    if high < 4 * low or scene.start < 0 or scene.start + len(once) > scene.samples.shape[-1] + rate // 100:
        return None
    heard = excerpt(scene.samples[-1], scene.start - half, scene.start + len(once) + half)
    inverse = regularised_inverse(once, fast_length(len(heard) + len(once)), band)
    lags = linear_lags(heard, inverse, half)[: 4 * half]
    peak = int(np.abs(lags).argmax())
    f = np.geomspace(low, high, 6000)
    gains = Spectrum(excerpt(lags, peak - half, peak + half) * fades(2 * half, half * 3 // 4, half * 3 // 4), -half)(f)
    times = (Spectrum(once * np.arange(len(once)), 0)(f) / Spectrum(once, 0)(f)).real
    phase, level = np.unwrap(np.angle(gains)), np.abs(gains)
    if np.ptp(np.quantile(level, [0.05, 0.95])) > 2 * _FLAT * np.median(level):
        return None
    smooth = np.polynomial.Chebyshev.fit(np.log(f), times, 10)(np.log(f))
    basis = np.stack(
        [-2e-6 * np.pi * f * smooth, f**0, *((f / (low if n < 0 else high)) ** n for n in (-3, -1, 1, 3, 5, 7))], -1
    )

    def fit(part: slice) -> tuple[float, float]:
        solver = np.linalg.pinv(basis[part])
        rest = phase[part] - basis[part] @ (solver @ phase[part])
        return float(solver[0] @ phase[part]), 2 * float(np.linalg.norm(solver[0]) * rest.std())

    # A phase that the model does not hold gives another answer in a narrower band.
    (ppm, error), (lower, _), (upper, _) = fit(slice(None)), fit(slice(None, 5200)), fit(slice(800, None))
    return Drift(ppm, max(error, abs(lower - ppm), abs(upper - ppm), _LOOPBACK_PPM), "the loopback")

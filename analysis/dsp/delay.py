"""Two stretches of a recording that should be the same: how much later and louder one is, frame by frame.

The clock drift between two repeats.
"""

import math
from dataclasses import dataclass
from itertools import compress, pairwise, starmap

import numpy as np
from scipy import fft

from ...core import Finding
from ...core.arrays import Real, excerpt, fades
from ...core.fourier import fast_length
from .peaks import peak_near
from .stft import Frames, in_blocks

_SIGNIFICANT_SIGMAS = 6.0  # standard errors; the margin allows for noise that is neither Gaussian nor steady
_HARMFUL_DRIFT_SAMPLES = 3e-4  # over the whole stimulus, which is an error in the response of about -70 dB
_USEFUL_PPM = 1.0  # a larger standard error says nothing about a real clock
_HARMFUL_SAMPLES = 0.01  # a shift that turns the phase at a third of the sample rate by a degree


@dataclass(frozen=True)
class Drift:
    """An estimate of the clock drift between playback and recording.

    Attributes
    ----------
    ppm : float
        The drift in parts per million. It is positive if the recording is stretched: the recorder's clock is faster.
    error_ppm : float
        The standard error of `ppm`.
    source : str
        What the drift was read from, as a phrase for messages, such as "the repeats".
    slip_samples : int
        If not 0, this many samples inserted (or, if negative, lost) between the only two repeats would look the same.
    """

    ppm: float
    error_ppm: float
    source: str
    slip_samples: int = 0

    def is_significant(self, stimulus_samples: int) -> bool:
        """Return whether the drift is both beyond chance and large enough to harm a stimulus of this length."""
        harmful_ppm = _HARMFUL_DRIFT_SAMPLES / stimulus_samples * 1e6
        return abs(self.ppm) > max(_SIGNIFICANT_SIGMAS * self.error_ppm, harmful_ppm)

    @property
    def is_informative(self) -> bool:
        """Whether the estimate is worth reporting: its standard error is small, or the drift is beyond chance."""
        return self.error_ppm < max(_USEFUL_PPM, abs(self.ppm) / _SIGNIFICANT_SIGMAS)

    matters = is_significant  # RENAMED
    known = is_informative  # RENAMED
    or_slip = property(lambda self: self.slip_samples)  # RENAMED


def measure_drift(first: Real, later: Real, distance: int, span: int) -> tuple[float | None, tuple[Finding, ...]]:
    """The drift in ppm, from two stretches that are `distance` samples apart in a stimulus of `span` samples."""
    size = fast_length(2 * len(first))
    omega = 2 * np.pi * fft.rfftfreq(size)
    early, late = fft.rfft(first, size), fft.rfft(later, size)
    cross = late * early.conj()
    correlation = np.roll(fft.irfft(cross * omega**2, size), size // 2)  # the weight keeps rumble and hum out
    shift = peak_near(correlation, int(correlation.argmax()))[0] - size // 2
    aligned = late * np.exp(1j * omega * shift)
    common = (aligned * early.conj()).real
    if np.sum(omega**2 * common) <= 0.1 * np.sum(omega**2 * np.abs(early) ** 2):
        return None, ()
    # The shift is the slope of the phase. What the two do not share gives its standard error.
    scatter = np.sum(omega**6 * np.abs(early * (aligned - early)) ** 2) * size / len(first)
    error = 2 * math.sqrt(scatter) / abs(np.sum(omega**4 * common))
    ppm = shift / distance * 1e6
    if abs(shift) > 5 * error and abs(ppm) * 1e-6 * span > _HARMFUL_SAMPLES:
        message = (
            f"the repeats drift by {ppm:+.3g} ppm, which is {abs(ppm) * 1e-6 * span:.3g} samples over the stimulus. "
            "That spoils the phase, and averaging loses high frequencies. Play and record on one clock, in still air"
        )
        return ppm, (Finding("clock_drift", message),)
    return (ppm if error / distance * 1e6 < _USEFUL_PPM else None), ()


EXACT = 1e-10  # of the signal's power: repeats that differ by less are the same
TELLING = 100.0  # information that gives a shift to a tenth of a sample
_MARGIN = 256
_PARTS = 8
_CLEAR = 7.0  # times its RMS, a correlation's peak is no chance


@dataclass(frozen=True)
class Shifts:
    """The shift in samples in parts of the stretch, each with its information: one over its variance."""

    values: Real
    information: Real
    parts: tuple[range, ...]

    def __add__(self, other: "Shifts") -> "Shifts":
        values, information = np.r_[self.values, other.values], np.r_[self.information, other.information]
        return Shifts(values, information, self.parts + other.parts)

    @property
    def main(self) -> float:
        """The shift where it shows best."""
        return float(self.values[self.information.argmax()])

    @property
    def wander(self) -> float:
        """The RMS by which the parts differ beyond their noise, as in DerSimonian and Laird's random effects."""
        weights, total = self.information, self.information.sum()
        excess = weights @ (self.values - weights @ self.values / total) ** 2 - 2 * len(weights) - 6
        return math.sqrt(max(excess, 0) / max(total - weights @ weights / total, 1e-300))

    @property
    def mean(self) -> float:
        """The shift that they share."""
        return float(np.average(self.values, weights=1 / (1 / self.information + self.wander**2)))

    @property
    def error(self) -> float:
        """Its standard error. Wander is slow, so most of it is common to the parts, and only a little shows."""
        return math.sqrt(1 / np.sum(1 / (1 / self.information + self.wander**2)) + (3 * self.wander) ** 2)


class Comparison:
    """The mean of two stretches and their difference, in frames and bands."""

    def __init__(self, frames: Frames, first: Real, second: Real) -> None:
        mean, inner = (first + second) / 2, slice(1, -2)  # the outer frames see the cut
        middle, slope, change = (frames.spectra(part)[inner] for part in (mean, derivative(mean), second - first))
        self.signal, self.slope = frames.power(middle), frames.power(slope)
        self.difference = frames.power(change) + EXACT * self.signal.mean() + 1e-300
        self.earlier, self.louder = frames.product(slope, change), frames.product(middle, change)
        self.widths = frames.widths

    def lateness(self) -> tuple[Real, Real]:
        """For each frame, the second's delay times its information, and that. A click has little weight."""
        noise = np.maximum(self.difference, np.median(self.difference, axis=0))
        weights = (self.signal > noise) * self.widths / noise
        return -np.sum(weights * self.earlier, axis=-1), np.sum(weights * self.slope, axis=-1)


def shifts_between(frames: Frames, samples: Real, span: range, distance: int, sign: int = 1) -> Shifts | None:
    """By how much more than `distance` the same sound comes again, or None if it does not."""
    first, reach = samples[span.start : span.stop], min(distance // 3, len(span))
    shift = lag(first, sign * excerpt(samples, span.start + distance - reach, span.stop + distance + reach))
    if shift is None:
        return None
    shift = round(shift) if abs(shift - round(shift)) < 0.02 else shift
    span = range(
        max(span.start, math.ceil(-distance - shift)), min(span.stop, len(samples) - distance - int(shift) - 1)
    )
    if len(span) < 4 * frames.hop:
        return None
    for _ in range(4):  # Gauss and Newton
        second = sign * shifted(samples, span.start + distance + shift, len(span))
        late, information = Comparison(frames, samples[span.start : span.stop], second).lateness()
        cuts = np.unique(np.arange(_PARTS) * len(late) // _PARTS)
        late, information = np.add.reduceat(late, cuts), np.add.reduceat(information, cuts)
        if information.sum() < 1:
            return None
        known = information > min(1e-6 * information.sum(), TELLING)
        parts = compress(starmap(range, pairwise([*(span.start + cuts * frames.hop), span.stop])), known)
        found = Shifts(shift + late[known] / information[known], information[known], tuple(parts))
        step = late.sum() / information.sum()
        shift += float(np.clip(step, -1, 1))
        if abs(step) < 3 / math.sqrt(information.sum()):
            break
    return found


def lag(first: Real, second: Real, *, limit: bool = True) -> float | None:
    """Where `first` lies in the longer `second`, counted from the middle. None if it is not clearly there."""
    reach, size = (len(second) - len(first)) // 2, fast_length(len(second))
    if limit:
        first, second = _tamed(first), _tamed(second)
    cross = fft.rfft(second, size) * fft.rfft(first, size).conj()
    level = np.repeat(in_blocks(np.abs(cross), 32).mean(axis=-1), 32)[: len(cross)]
    best, where = _CLEAR, None
    # Whitening resists hum and rumble, and a gentle tilt serves a device that passes a narrow band.
    for weights in (1 / (level + 1e-8 * level.max() + 1e-300), np.sqrt(fft.rfftfreq(size))):
        correlation = fft.irfft(cross * weights, size)
        peak = int(correlation[: 2 * reach + 1].argmax())
        if (clarity := correlation[peak] / (correlation.std() + 1e-300)) > best:
            best, where = clarity, peak_near(correlation, peak)[0] - reach
        if best > 5 * _CLEAR:
            break
    return where


def shifted(samples: Real, start: float, length: int) -> Real:
    """An excerpt from a fractional position. It is exact but for the last few per cent below Nyquist."""
    whole = round(start)
    if start == whole:
        return excerpt(samples, whole, whole + length)
    first, stop = max(whole - _MARGIN, 0), max(min(whole + length + _MARGIN, len(samples)), 1)
    part = np.pad(excerpt(samples, first, max(stop, first + 1)), _MARGIN, "reflect", reflect_type="odd")
    size, offset = fast_length(len(part)), whole - first + _MARGIN
    turn = np.exp(2j * np.pi * fft.rfftfreq(size) * (start - whole))
    moved = fft.irfft(fft.rfft(part * fades(len(part), _MARGIN, _MARGIN), size) * turn, size)
    return excerpt(moved, offset, offset + length)


def derivative(samples: Real) -> Real:
    """Per sample."""
    part = np.pad(samples, _MARGIN, "reflect", reflect_type="odd") * fades(len(samples) + 2 * _MARGIN, _MARGIN, _MARGIN)
    size = fast_length(len(part))
    return fft.irfft(fft.rfft(part, size) * (2j * np.pi * fft.rfftfreq(size)), size)[_MARGIN:][: len(samples)]


def _tamed(samples: Real) -> Real:
    """Without its offset, and limited, or two loud clicks would match each other best."""
    some = samples[:: len(samples) // 2000 + 1]
    centred = samples - np.median(some)
    limit = 3 * np.quantile(np.abs(some - np.median(some)), 0.95)
    tamed: Real = centred.clip(-limit, limit) if limit else centred
    return tamed

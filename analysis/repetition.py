"""What comes more than once in a stimulus."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..core.arrays import Real
from ..core.fourier import fast_length
from .transient import sounding

_SAME = 1e-4  # the energy by which two repeats may differ, which allows for dither
_SHORTEST_PERIOD = 255


@dataclass(frozen=True)
class Repetition:
    """`count` copies, `period` samples apart from the sample `start`, each of which sounds for `length`."""

    start: int
    period: int
    count: int
    length: int
    alternating: bool = False  # whether every other copy is inverted


def repetition_in(played: Real) -> Repetition | None:
    """The exact repeats of a stimulus that comes without its parameters."""
    first, last = sounding(played)
    if not (period := period_of(played[first:last])):
        return None
    own = sounding(played[first : first + period], 1e-3)[1]
    if period - own < period // 30:
        return Repetition(first, period, max(int((last - first) / period + 0.05), 2), period)
    count = round((last - first - own) / period) + 1
    return Repetition(first, period, count, min(max(last - first - (count - 1) * period, own), period))


def period_of(samples: Real) -> int:
    """The shortest distance at which a signal repeats itself at least once in full, or 0."""
    size = fast_length(2 * len(samples))
    shifts = np.arange(_SHORTEST_PERIOD, len(samples) * 99 // 100)
    products = fft.irfft(np.abs(fft.rfft(samples, size)) ** 2, size)[shifts]
    energy = np.cumsum(samples**2)
    head, tail = energy[-shifts - 1], energy[-1] - energy[shifts - 1]
    matches = shifts[(head + tail - 2 * products < _SAME * head) & (head > 0.49 * energy[-1])]
    return int(matches[0]) if len(matches) else 0

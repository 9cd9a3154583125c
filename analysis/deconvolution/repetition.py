"""What comes more than once in a stimulus."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Real
from ...core.fourier import Transform, matrix_length
from .aperiodic import sounding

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
    energy = np.cumsum(samples**2)
    # What is repeated holds about half of the energy or more, which limits the shift and so the transform's length.
    stop = min(len(samples) * 99 // 100, len(samples) - int(np.searchsorted(energy, 0.49 * energy[-1], "right")))
    if stop <= _SHORTEST_PERIOD:
        return 0
    transform = Transform(matrix_length(len(samples) + stop))
    spectrum, products = transform.forward(samples), np.empty(transform.size)
    spectrum *= spectrum.conj()
    transform.backward(spectrum, products)
    head, tail = energy[::-1][_SHORTEST_PERIOD:stop], energy[-1] - energy[_SHORTEST_PERIOD - 1 : stop - 1]
    matches = np.flatnonzero(head + tail - 2 * products[_SHORTEST_PERIOD:stop] < _SAME * head)
    return _SHORTEST_PERIOD + int(matches[0]) if len(matches) else 0

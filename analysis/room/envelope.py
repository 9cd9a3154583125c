"""What the steps of the room analysis share: the envelope of a decay, its line, and the way to refuse a value.

An envelope here is power averaged over consecutive blocks of equal length, as in Lundeby's method.
"""

import numpy as np

from ...core.arrays import Real, power_db


class Unsupported(Exception):
    """The response cannot support a value. The message is the reason, which is reported in place of the value."""


def block_means(power: Real, width: int) -> Real:
    """Return the mean of each block of `width` values. An incomplete last block is dropped."""
    return np.asarray(power[: len(power) // width * width].reshape(-1, width).mean(axis=1))


def block_levels_db(power: Real, width: int) -> Real:
    """Return the mean power of each block of `width` values, in dB."""
    return power_db(block_means(power, width))


def fit_line(x: Real, y: Real) -> tuple[float, float]:
    """Return the slope and the intercept of the least-squares line.

    This equals ``numpy.polyfit(x, y, 1)``, whose overhead on so many short fits would slow the analysis by a tenth.
    """
    centred = x - x.mean()
    slope = float(centred @ y / (centred @ centred))
    return slope, float(y.mean() - slope * x.mean())


def crossing_index(levels_db: Real, threshold_db: float) -> int:
    """Return the index at which a falling envelope crosses a threshold.

    It is the split with the fewest levels on the wrong side: below the threshold before it, or above from it on. Unlike
    the first or the last crossing, that is not moved by a gap or a click. It is the length if all lie above.
    """
    return int(np.argmax(np.cumsum(np.concatenate(([0], np.where(levels_db > threshold_db, 1, -1))))))

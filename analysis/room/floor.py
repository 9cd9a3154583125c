"""Whether a band's decay ends in noise, and at what level."""

import numpy as np

from ...core.arrays import Real
from .envelope import block_means, decibels, passes

_DEPTH_DB = 100.0  # below the top, from where a noiseless decay is left alone
_WINDOW_DB = 6.0
_LONG = 20  # blocks, in which a trend shows through their scatter


def find_floor(power: Real, independent: float, faded: bool) -> tuple[int, float | None]:
    """How many steps of `power` can be used, and the noise that they end in, if any.

    `independent` is the number of steps that hold one independent value: the inverse of the bandwidth.
    """
    width = max(min(max(round(8 * independent), len(power) // 200), len(power) // 24), 1)
    levels = decibels(block_means(power, width))
    top = int(levels.argmax())
    deep = top + passes(levels[top:], levels[top] - _DEPTH_DB)
    if deep < len(levels) - 1 and width > 1:
        return find_floor(power[: (deep + 1) * width], independent, False)
    noise_db = _plateau(levels[top:deep], _WINDOW_DB)
    if noise_db is None and faded:  # what is left of a long fade tilts the noise
        noise_db = _plateau(levels[top:deep], 2 * _WINDOW_DB)
    if noise_db is None:
        # Circular deconvolution leaves what precedes the onset at the end, where the level then rises.
        lowest = len(levels) // 2 + int(levels[len(levels) // 2 :].argmin())
        if levels[-1] > levels[lowest] + 2 * _WINDOW_DB and lowest > top:
            return find_floor(power[: (lowest + 1) * width], independent, False)
        return len(power), None
    # Noise can end in a step down, as where a sweep's recording ends.
    before = levels[top : passes(levels, noise_db + _WINDOW_DB / 2)]
    higher_db = _plateau(before, _WINDOW_DB)
    if higher_db is not None and np.sum(np.abs(before - higher_db) < _WINDOW_DB / 4) >= len(levels) / 5:
        noise_db = higher_db
    return width * max(passes(levels, noise_db - _WINDOW_DB / 2), top + 1), 10 ** (noise_db / 10)


def _plateau(levels: Real, window_db: float) -> float | None:
    """The highest level at which the envelope stays much longer than just above and just below.

    Lundeby starts from the last tenth, which a deconvolution can leave far below the noise.
    """
    if not len(levels):
        return None
    ordered = np.sort(levels)
    edges = np.searchsorted(ordered, ordered + window_db * np.array([[-1.5], [-0.5], [0.5], [1.5]]))
    below, within, above = np.diff(edges, axis=0)
    flat = (within >= len(levels) / 8) & (within >= 2 * np.maximum(above, below) + 3)
    # A narrow band's decay pauses by chance. If it then goes on, the pause must be long to count.
    flat &= (edges[1] <= within / 4) | (within >= np.maximum(len(levels) / 4, 3 * np.maximum(above, below) + 4))
    # A long stay with no trend is noise, whatever follows. A slope would fall by half the window between its halves.
    longest = int(within.argmax())
    stay = levels[np.abs(levels - ordered[longest]) <= window_db / 2]
    if len(stay) >= max(len(levels) / 4, 1.5 * above[longest], _LONG):
        flat[longest] |= stay[: len(stay) // 2].mean() - stay[len(stay) // 2 :].mean() < window_db / 4
    # The top of a decay has nothing above it either, with or without a direct sound.
    flat &= (len(levels) - edges[2] >= 3) | (within >= len(levels) / 2)
    if not flat.any():
        return None
    level = float(ordered[flat][-1])
    for _ in range(3):
        level = float(np.median(levels[np.abs(levels - level) <= window_db / 2]))
    return level

"""What a decay ends in: noise, a fade or a cut."""

import numpy as np

from ...core.arrays import Real

_DEPTH_DB = 100.0  # below the top, from where a noiseless decay is left alone
_WINDOW_DB = 6.0
_FADED_DB = 2.0


class Unsupported(Exception):
    """The data cannot support a value. The message is the reason."""


def decibels(power: Real) -> Real:
    levels: Real = 10 * np.log10(np.maximum(power, 1e-300))
    return levels


def block_means(power: Real, width: int) -> Real:
    means: Real = power[: len(power) // width * width].reshape(-1, width).mean(axis=1)
    return means


def fit_line(x: Real, y: Real) -> tuple[float, float]:
    """The slope and intercept of least squares."""
    centred = x - x.mean()
    slope = float(centred @ y / (centred @ centred))
    return slope, float(y.mean() - slope * x.mean())


def passes(levels: Real, level: float) -> int:
    """The index that best parts the levels above `level` from those below. A gap or a click does not move it."""
    return int(np.argmax(np.cumsum(np.concatenate(([0], np.where(levels > level, 1, -1))))))


def find_floor(power: Real, independent: float) -> tuple[int, float | None]:
    """How many steps of `power` can be used, and the noise that they end in, if any.

    `independent` is the number of steps that hold one independent value: the inverse of the bandwidth.
    """
    width = max(min(max(round(8 * independent), len(power) // 200), len(power) // 24), 1)
    levels = decibels(block_means(power, width))
    top = int(levels.argmax())
    deep = top + passes(levels[top:], levels[top] - _DEPTH_DB)
    if deep < len(levels) - 1 and width > 1:
        return find_floor(power[: (deep + 1) * width], independent)
    noise_db = _plateau(levels[top:deep])
    if noise_db is None:
        return width * (top + _unfaded(levels[top:deep])), None
    level = levels[: max(passes(levels, noise_db - _WINDOW_DB / 2), top + 1)]
    return width * len(level), 10 ** (noise_db / 10)


def _plateau(levels: Real) -> float | None:
    """The highest level at which the envelope stays much longer than just above and just below.

    Lundeby starts from the last tenth, which a fade or a deconvolution leaves far below the noise.
    """
    ordered = np.sort(levels)
    edges = np.searchsorted(ordered, ordered + _WINDOW_DB * np.array([[-1.5], [-0.5], [0.5], [1.5]]))
    below, within, above = np.diff(edges, axis=0)
    flat = (within >= max(len(levels) / 8, 4)) & (within >= 2 * above) & (within >= 2 * below)
    # The top of a decay has nothing above it either, with or without a direct sound.
    flat &= (len(levels) - edges[2] >= 3) | (within >= len(levels) / 2)
    if not flat.any():
        return None
    level = float(ordered[flat][-1])
    for _ in range(3):
        level = float(np.median(levels[np.abs(levels - level) <= _WINDOW_DB / 2]))
    return level


def _unfaded(levels: Real) -> int:
    """The number of levels before a fade. A room's decay may slow down, and never speeds up."""
    count = len(levels)
    for stop in range(count, max(count // 2, 11), -max(count // 40, 1)):
        fitted, last = np.arange(stop // 5, 3 * stop // 4), np.arange(stop - max(stop // 20, 1), stop)
        slope, start = fit_line(fitted.astype(float), levels[fitted])
        scatter = float(np.std(levels[fitted] - start - slope * fitted))
        count = stop
        if np.mean(start + slope * last - levels[last]) < _FADED_DB / 2 + scatter:
            break
    return count

"""Levels against time, and the refusal to read them."""

import numpy as np

from ...core.arrays import Real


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

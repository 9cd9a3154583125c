"""How far a metric's mean may move before chance no longer explains it."""

import math

import numpy as np

from ..core.arrays import Real
from .results import MetricFacts

FALSE_ALARMS = 1e-3  # a run, over all its metrics
EQUAL_BELOW_DB = -120.0
_LOOSE = 12  # floors, which for an error in dB is a doubling


def tolerance(facts: MetricFacts, deviation: float, *, stored: int, new: int, compared: int) -> float:
    """The larger of the floor and the prediction bound t s sqrt(1/n + 1/k) for k new seeds against n stored ones.

    t is Student's, with n - 1 degrees of freedom. Each of the `compared` metrics gets an equal share of the false
    alarms (Bonferroni), which holds however they are correlated.
    """
    if stored < 2 or not deviation:
        return facts.floor
    from scipy.special import ndtri, stdtrit

    risk = FALSE_ALARMS / compared / (1 if facts.lower_is_better else 2)
    factor = -float(stdtrit(stored - 1, risk))
    if skewed(facts):  # The largest of many errors tends to Gumbel's distribution, whose tail is longer.
        gumbel = (-math.log(-math.log1p(-risk)) - np.euler_gamma) * math.sqrt(6) / math.pi
        factor *= gumbel / -float(ndtri(risk))
    return max(facts.floor, factor * deviation * math.sqrt(1 / stored + 1 / new))


def skewed(facts: MetricFacts) -> bool:
    """Whether it is the size of an error or an extreme, with one long tail. A mean power in dB is neither."""
    return _is_size(facts) or facts.extreme


def _is_size(facts: MetricFacts) -> bool:
    return facts.lower_is_better and not facts.ratio


def too_loose(facts: MetricFacts, mean: float, allowed: float) -> bool:
    """Whether a tolerance is many floors wide, and would let an error double."""
    return allowed > max(_LOOSE * facts.floor, abs(mean) if _is_size(facts) or not facts.floor else 0)


def comparable(facts: MetricFacts, values: Real, near: float) -> Real:
    """The values with all that is too small to matter made equal, and a phase taken to the turn `near` another."""
    if facts.unit == "°" and not facts.lower_is_better:
        return values - 360 * np.round((values - near) / 360)
    return np.maximum(values, EQUAL_BELOW_DB) if facts.unit == "dB" else values


def mean_and_deviation(facts: MetricFacts, values: Real) -> tuple[float, float]:
    """As a baseline stores them, with no digits that only rounding errors would change."""
    equalled = comparable(facts, values, values[0])
    mean, deviation = float(equalled.mean()), 0.0
    if len(values) > 1:
        # Scatter that comes near -120 dB is kept whole: cut off, it would hide how far the next seed may rise.
        whole = facts.unit == "dB" and values.max() + 3 * values.std(ddof=1) > EQUAL_BELOW_DB
        deviation = float((values if whole else equalled).std(ddof=1))
    if facts.floor:
        mean = round(mean, 2 - math.floor(math.log10(facts.floor))) + 0.0
    return mean, float(f"{deviation:.3g}") if deviation > 1e-6 * facts.floor else 0.0

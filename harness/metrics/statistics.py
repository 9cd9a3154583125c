"""How far a metric's mean may move before chance no longer explains it.

One case's values over its seeds, and their statistics.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ...analysis.scoring import NO_TRUTH
from ...core.arrays import Real
from ..results.schema import Case, MetricFacts, Statistic, StimulusFacts, TrialMetrics


class Series:
    """It keeps 8 bytes for each value, so that a long study stays small. NaN is absent."""

    def __init__(self, case: Case, seeds: range, metrics: Sequence[str], trials: Iterable[TrialMetrics]) -> None:
        self.case, self.seeds, self.errors = case, seeds, 0
        self.values = {name: np.full(len(seeds), np.nan) for name in metrics}
        self.lacking: dict[str, tuple[int, str]] = {}  # the first seed without each metric, and why
        sums, count = np.zeros(len(StimulusFacts.model_fields)), 0
        for trial in trials:
            for name, column in self.values.items():
                column[seeds.index(trial.seed)] = value = trial.values.get(name, math.nan)
                if math.isnan(value) and self.reason(name) in (None, NO_TRUTH):
                    self.lacking[name] = trial.seed, trial.absent.get(name, "it is not a number")
            self.errors += trial.failed
            if trial.stimulus:
                sums, count = sums + [value for _, value in trial.stimulus], count + 1
        means = dict(zip(StimulusFacts.model_fields, (sums / max(count, 1)).tolist(), strict=True))
        self.stimulus = StimulusFacts(**means) if count else None

    def reason(self, metric: str) -> str | None:
        """Why some seed lacks the metric, if one does."""
        return self.lacking[metric][1] if metric in self.lacking else None

    def statistics(self) -> dict[str, Statistic]:
        """Of each metric that every seed has, since the mean of the rest would flatter."""
        return {name: statistic(values) for name, values in self.values.items() if name not in self.lacking}


def statistic(values: Real) -> Statistic:
    """The mean, with its 95 % confidence interval by Student's t."""
    count, mean = len(values), float(values.mean())
    extremes = {"min": float(values.min()), "max": float(values.max())}
    if count < 2:
        return Statistic(count=count, mean=mean, deviation=None, interval=None, **extremes)
    from scipy.special import stdtrit

    deviation = float(values.std(ddof=1))
    half = float(stdtrit(count - 1, 0.975)) * deviation / math.sqrt(count)
    return Statistic(count=count, mean=mean, deviation=deviation, interval=(mean - half, mean + half), **extremes)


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

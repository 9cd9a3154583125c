"""One case's values over its seeds, and their statistics."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ..analysis.scoring import NO_TRUTH
from ..core.arrays import Real
from .results import Case, Statistic, StimulusFacts, TrialMetrics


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

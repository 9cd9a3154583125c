"""Holding metrics against their limits."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...analysis.scoring import NO_TRUTH
from ..metrics.statistics import Series
from ..results.schema import CheckResult, Status
from ..scenario import Check


def judge(check: Check, series: Series) -> CheckResult:
    """Judge one case by its worst seed. Only the lack of a truth excuses a missing value."""
    facts: dict[str, Any] = {"case": series.case, "metric": check.metric, "min": check.min, "max": check.max}
    if check.metric in series.lacking:
        seed, reason = series.lacking[check.metric]
        status: Status = "not applicable" if reason == NO_TRUTH else "failed"
        return CheckResult(status=status, value=None, seed=seed, reason=reason, **facts)
    values = series.values[check.metric]
    low, high = -math.inf if check.min is None else check.min, math.inf if check.max is None else check.max
    excess = np.maximum(values - high, low - values)
    worst = int(excess.argmax())
    status = "failed" if excess[worst] > 0 else "passed"
    return CheckResult(status=status, value=float(values[worst]), seed=series.seeds[worst], reason=None, **facts)


def overall(statuses: Iterable[Status], *, declared: bool) -> Status:
    """A run fails with any check. If it `declared` checks and none could be applied, it has shown nothing."""
    found = set(statuses)
    return "failed" if "failed" in found else "passed" if "passed" in found or not declared else "not applicable"

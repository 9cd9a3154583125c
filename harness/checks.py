"""Holding metrics against their limits."""

import math
from collections.abc import Sequence

from ..analysis.scoring import NO_TRUTH
from .results import CheckResult, Status, TrialMetrics
from .scenario import Check


def judge(check: Check, trials: Sequence[TrialMetrics]) -> CheckResult:
    """Judge one case by its worst seed. Only the lack of a truth excuses a missing value."""
    metric = check.metric

    def excess(trial: TrialMetrics) -> float:
        value = trial.values.get(metric, math.nan)
        if math.isnan(value):
            return -math.inf if trial.absent.get(metric) == NO_TRUTH else math.inf
        above = -math.inf if check.max is None else value - check.max
        return max(above, -math.inf if check.min is None else check.min - value)

    worst = max(trials, key=excess)
    status: Status = "not applicable" if excess(worst) == -math.inf else "failed" if excess(worst) > 0 else "passed"
    return CheckResult(
        case=worst.case,
        metric=metric,
        min=check.min,
        max=check.max,
        status=status,
        value=worst.values.get(metric),
        seed=worst.seed,
        reason=worst.absent.get(metric),
    )


def overall(checks: Sequence[CheckResult], *, declared: bool) -> Status:
    """A run fails with any check. If it `declared` checks and none could be applied, it has shown nothing."""
    statuses = {check.status for check in checks}
    return "failed" if "failed" in statuses else "passed" if "passed" in statuses or not declared else "not applicable"

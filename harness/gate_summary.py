"""A comparison with a baseline in words, for every place that shows a run."""

import math
from collections import Counter

from .results import BaselineResult, Change, Compared, Run
from .summary import shown

HEADER = ["Outcome", "Case", "Metric", "Was", "Is", "Tolerance"]


def baseline_verdict(baseline: BaselineResult) -> str:
    """How many metrics held, and how many cases changed."""
    count = Counter(each.outcome for each in baseline.compared)
    failed, total = sum(each.failed for each in baseline.compared), count.total() - count["not applicable"]
    parts = [f"{failed} of {total} metrics regressed against the baseline."] if failed else []
    if total and not failed:
        better = f", and {count['better']} improved" * bool(count["better"])
        parts.append(f"{total} of {total} metrics held against the baseline{better}.")
    if count["not applicable"]:
        parts.append(f"{count['not applicable']} are absent, as they were.")
    if baseline.changes:
        changed = f"{len(baseline.changes)} case(s) changed since the baseline was written."
        parts.insert(len(parts) if failed else 0, f"{changed} If that is meant, write it again.")
    return " ".join(parts)


def compared_cells(run: Run, compared: Compared) -> list[str]:
    """The outcome, the case, the metric, the old and new values, and the tolerance."""
    unit = next(each for each in run.scenarios if each.name == compared.case.scenario).metrics[compared.metric].unit
    old, new = (shown(unit, value) for value in (compared.old, compared.new))
    if compared.old is not None and compared.new is not None and old == new and compared.outcome != "held":
        digits = max(0, 1 - math.floor(math.log10(abs(compared.new - compared.old))))  # enough to tell them apart
        old, new = (f"{value:z.{digits}f} {unit}".strip() for value in (compared.old, compared.new))
    new += f" ({compared.reason})" * bool(compared.reason)
    allowed = "" if compared.tolerance is None else shown(unit, compared.tolerance)
    return [compared.outcome, compared.case.title, compared.metric, old, new, allowed]


def compared_text(run: Run, compared: Compared) -> str:
    """Those as a sentence."""
    outcome, title, metric, old, new, allowed = compared_cells(run, compared)
    return f"{outcome}: {title}: {metric} was {old}, and is {new}" + f"; the tolerance is {allowed}" * bool(allowed)


def change_text(change: Change) -> str:
    """Which case changed, and how."""
    return f"changed: {change.title} in {change.scenario}: {change.what}"


def notable(baseline: BaselineResult) -> list[Compared]:
    """The failures, the furthest beyond its tolerance first, and then the improvements."""

    def excess(each: Compared) -> float:
        if each.old is None or each.new is None or not each.tolerance:
            return math.inf
        return abs(each.new - each.old) / each.tolerance

    chosen = (each for each in baseline.compared if each.failed or each.outcome == "better")
    return sorted(chosen, key=lambda each: (not each.failed, -excess(each)))

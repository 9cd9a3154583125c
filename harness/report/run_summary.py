"""A run in words and tables, for the terminal, the report and Markdown alike.

A comparison with a baseline in words, for every place that shows a run.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ...analysis.scoring import NO_TRUTH
from ..checks.ranking import coordinates, ties, varying
from ..results.formatting import band_text, shown
from ..results.schema import (
    BaselineResult,
    CaseResult,
    Change,
    CheckResult,
    Compared,
    EvidenceResult,
    FigureResult,
    MetricFacts,
    Run,
    ScenarioFacts,
    WinnerMap,
)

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


CAUSES = {
    "noise": "noise",
    "distortion": "distortion",
    "clock": "the clocks",
    "variance": "time variance",
    "clicks": "clicks",
    "dropouts": "dropouts",
    "method": "its own limits",
}
_FEW = 6  # comparisons, beyond which a scenario is shown as a study
_ROWS = 24  # of a table
_MOST = 12  # of each kind of judgement, and of a study's places

Cells = tuple[list[str], list[list[str]]]  # a header and the rows


@dataclass(frozen=True)
class Comparison:
    """The methods on one rig at one level, ranked by the scenario's first metric."""

    scenario: ScenarioFacts
    rows: list[CaseResult]

    @property
    def place(self) -> str:
        """The rig and the level."""
        return self.rows[0].case.place

    @property
    def cells(self) -> Cells:
        """Each metric's mean over the seeds."""
        metrics = self.scenario.metrics
        rows = [
            [row.case.label, *_stimulus_cells(row), *(_mean_text(row, *each) for each in metrics.items())]
            for row in self.rows[:_ROWS]
        ]
        header = ["Method", "Ran for", "True peak", "RMS", *(facts.label for facts in metrics.values())]
        return header, rows + _more(len(self.rows) - _ROWS, len(header))

    @property
    def conditions(self) -> str:
        """What was held equal, and where the scores were taken."""
        facts = self.scenario
        equal = "peak: a true peak" if facts.equal == "peak" else "power: an RMS"
        over = f"Mean of {facts.seeds} seeds from {facts.seed}" if facts.seeds > 1 else f"Seed {facts.seed}"
        over += ", ± its 95 % confidence interval" * (facts.seeds > 2)
        compared = f"Compared at equal {equal} of {self.rows[0].case.level_db:g} dBFS."
        better = " Lower is better." * self._first[1].lower_is_better
        return f"{compared} Scored from {band_text(facts.band_hz)}. {over}.{better}"

    @property
    def winners(self) -> list[CaseResult]:
        """The best row, and those that are too near to tell apart: within 1 dB, or within the scatter over seeds."""
        name, facts = self._first
        whole = [row for row in self.rows if name in row.statistics]
        if len(whole) < 2 or not facts.lower_is_better:
            return []
        best = whole[0].statistics[name].mean
        return [row for row in whole if not row.paired or ties(facts, best, row.paired.difference)]

    @property
    def outcome(self) -> str:
        """Which method won, and by how much."""
        winners, (name, facts) = self.winners, self._first
        if not winners:
            return ""
        best = f"{facts.label[0].lower()}{facts.label[1:]}, {_mean_text(winners[0], name, facts)}"
        names = _listed([row.case.label for row in winners], " and ")
        if len(winners) == len(self.rows):
            return f"No winner: all lie near the lowest {best}."
        text = (
            f"{names} wins, with the lowest {best}."
            if len(winners) == 1
            else f"{names} tie for first, near the lowest {best}."
        )
        following = next(row for row in self.rows if not any(row is winner for winner in winners))
        text += f" Next is {following.case.label}, at {_mean_text(following, name, facts)}"
        if following.paired and (lead := following.paired.difference).count > 2 and lead.interval:
            text += f": on the same noise, {' to '.join(shown(facts.unit, end) for end in lead.interval)} behind"
        return f"{text}."

    @property
    def reasons(self) -> list[str]:
        """What limits each method, from the trials with one kind of fault at a time."""
        reasons = []
        for row in self.rows[:_ROWS]:
            if len(causes := sorted(row.causes_db.items(), key=lambda item: -item[1])) > 1:
                (cause, error_db), (second, second_db) = causes[:2]
                reasons.append(
                    f"{row.case.label} is limited by {CAUSES.get(cause, cause)}, which alone would give "
                    f"{error_db:.0f} dB; {CAUSES.get(second, second)} alone would give {second_db:.0f} dB."
                )
        return reasons

    @property
    def _first(self) -> tuple[str, MetricFacts]:
        return next(iter(self.scenario.metrics.items()))


def comparisons(run: Run, scenario: ScenarioFacts) -> list[Comparison]:
    """One for each rig and level, if the scenario names metrics."""
    if not scenario.metrics:
        return []
    name = next(iter(scenario.metrics))

    def rank(row: CaseResult) -> tuple[bool, float]:
        return (False, row.statistics[name].mean) if name in row.statistics else (True, 0)

    own = (row for row in run.cases if row.case.scenario == scenario.name)
    return [
        Comparison(scenario, sorted(group, key=rank)) for _, group in itertools.groupby(own, lambda row: row.case.place)
    ]


def is_study(found: list[Comparison]) -> bool:
    """Whether there are too many comparisons to read one by one."""
    return len(found) > _FEW


def study_tables(run: Run, found: list[Comparison]) -> list[tuple[str, Cells]]:
    """Many comparisons in short, each table with its title: the maps if they are small, or else a row for each."""
    scenario = found[0].scenario
    name, facts = next(iter(scenario.metrics.items()))
    maps = [each for each in run.maps if each.scenario == scenario.name]
    if 0 < len(maps) <= _FEW and all(max(len(each.x_values), len(each.y_values)) <= _MOST for each in maps):
        return [(f"{map_title(each, facts)}. A tie is written with =.", _map_cells(each)) for each in maps]
    places, rows = [each.rows[0].case.model_copy(update={"varied": {}}) for each in found], []
    keys = list(varying(places))
    for each, place in zip(found[:_MOST], map(coordinates, places), strict=False):
        best = _listed([row.case.label for row in each.winners or each.rows[:1]], " = ")
        where = ", ".join(str(place.get(key, "-")) for key in keys)
        rows.append([where, best * (name in each.rows[0].statistics), _mean_text(each.rows[0], name, facts)])
    header = [", ".join(keys), "Method", facts.label]
    return [("The lowest in each place. A tie is written with =.", (header, rows + _more(len(found) - _MOST, 3)))]


def map_title(winners: WinnerMap, facts: MetricFacts) -> str:
    """What a map shows."""
    return f"{facts.label}: which method is lowest, over {winners.x_key} and {winners.y_key}" + (
        f" ({winners.place})" * bool(winners.place)
    )


def _map_cells(winners: WinnerMap) -> Cells:
    rows = [[value, *["-"] * len(winners.x_values)] for value in winners.y_values]
    for cell in winners.cells:
        lacking = f" ({len(cell.absent)} absent)" * bool(cell.absent)
        rows[cell.y][cell.x + 1] = _listed(cell.winners, " = ") + lacking if cell.winners else "absent"
    return [winners.y_key, *winners.x_values], rows[::-1]


def _listed(names: Sequence[str], joint: str) -> str:
    return joint.join(names if len(names) <= 9 else [*names[:3], f"{len(names) - 3} more"])


def _more(count: int, columns: int) -> list[list[str]]:
    return [[f"{count} more in cases.csv", *[""] * (columns - 1)]] * (count > 0)


def _stimulus_cells(row: CaseResult) -> list[str]:
    facts = row.stimulus
    return (
        [f"{facts.duration_s:.2f} s", f"{facts.true_peak_db:.1f} dB", f"{facts.rms_db:.1f} dB"] if facts else ["-"] * 3
    )


def _mean_text(row: CaseResult, name: str, facts: MetricFacts) -> str:
    if not (found := row.statistics.get(name)):
        return "not applicable" if row.absent.get(name) == NO_TRUTH else "absent"
    spread = f" ± {shown(facts.unit, found.interval[1] - found.mean)}" if found.count > 2 and found.interval else ""
    return shown(facts.unit, found.mean) + spread


def verdict(run: Run) -> str:
    """The run's status in a sentence or two."""
    if run.failed_trials:
        failed = f"Failed: {run.failed_trials} trial(s) could not be finished. errors.txt has their tracebacks."
        return failed + " No baseline was written." * bool(run.unwritten)
    if run.status == "not applicable":
        return "Nothing was checked: no check applies to this device."
    baseline = baseline_verdict(run.baseline) if run.baseline else ""
    said = " ".join(filter(None, (run.unwritten, baseline, _checks_verdict(run))))
    return f"{run.status.capitalize()}: {said}" if said else "Done, with no checks."


def _checks_verdict(run: Run) -> str:
    count = Counter([check.status for check in run.checks] + [claim.status for claim in run.claims])
    total, rest = count.total(), f" {count['not applicable']} did not apply." * bool(count["not applicable"])
    if count["failed"]:
        return f"{count['failed']} of {total} checks did not hold.{rest}"
    if run.claims and not run.checks:
        verdicts = ", ".join(f"{n} {word}" for word, n in Counter(claim.verdict for claim in run.claims).most_common())
        return f"each claim has the verdict that is expected of it ({verdicts})."
    return f"{count['passed']} of {total} checks held.{rest}" if total else ""


def judgements(run: Run) -> Iterator[tuple[str, str]]:
    """Lines on all that failed, changed or improved, a few of each kind. Each comes with its kind."""
    baseline = run.baseline
    moved = notable(baseline) if baseline else []
    groups = [
        ("note", [[f"Note: {note}"] for note in baseline.notes] if baseline else []),
        ("better", [[compared_text(run, each)] for each in moved if not each.failed]),
        ("changed", [[change_text(each)] for each in baseline.changes] if baseline else []),
        ("failed", [[f"failed: {f.case.title}, seed {f.seed}: {last_line(f.traceback)}"] for f in run.failures]),
        ("failed", [[check_text(run, check)] for check in run.checks if check.status == "failed"]),
        ("failed", [[f"{c.verdict}, not as expected: {c.text}"] for c in run.claims if c.status == "failed"]),
        ("failed", [[compared_text(run, c), f"  rerun: {c.rerun}"] for c in moved if c.failed]),
    ]
    for kind, entries in groups:
        yield from ((line, kind) for entry in entries[:_MOST] for line in entry)
        if len(entries) > _MOST:
            yield f"{len(entries) - _MOST} more of these are in result.json.", kind


def last_line(traceback: str) -> str:
    """Which names the error."""
    return traceback.strip().rpartition("\n")[2]


def check_text(run: Run, check: CheckResult) -> str:
    """A check's outcome as a sentence."""
    return "{}: {}: {} is {}, and must be {}".format(*check_cells(run, check))


def check_cells(run: Run, check: CheckResult) -> list[str]:
    """The status, the case, the metric, the worst value and the limits."""
    unit = next(each for each in run.scenarios if each.name == check.case.scenario).metrics[check.metric].unit
    value = f"{shown(unit, check.value)} (seed {check.seed})" if check.reason is None else f"absent ({check.reason})"
    return [check.status, check.case.title, check.metric, value, _limits_text(unit, check.min, check.max)]


def evidence_text(evidence: EvidenceResult) -> str:
    """What was found, and what it takes."""
    found = " to ".join(dict.fromkeys(shown(evidence.unit, value) for value in evidence.values or ()))
    limits = _limits_text(evidence.unit, evidence.min, evidence.max)
    found = found or f"absent, as {evidence.reason}"
    return f"{evidence.label}: {found} ({'' if evidence.held else 'but it takes '}{limits})"


def _limits_text(unit: str, low: float | None, high: float | None) -> str:
    limits = (("at least", low), ("at most", high))
    return " and ".join(f"{word} {shown(unit, limit)}" for word, limit in limits if limit is not None)


def figure_cells(figure: FigureResult) -> Cells:
    """Beside each of our values stand the published one and the difference, in the columns that have any."""
    marked, header, rows = any(row.mark for row in figure.rows), [""], [[row.label] for row in figure.rows]
    for index, title in enumerate(figure.columns):
        cells = [row.cells[index] for row in figure.rows]
        compared, units = any(cell.published is not None for cell in cells), {cell.unit for cell in cells}
        shared = f" ({cells[0].unit})" if len(units) == 1 and cells[0].unit else ""
        header += [f"{title or ('Ours' if compared else 'Value')}{shared}", *["Paper", "Diff."] * compared]
        for row, cell in zip(rows, cells, strict=True):
            ours, published, difference = (
                "" if value is None else f"{value:{sign}z.{cell.digits}f}"
                for value, sign in ((cell.value, ""), (cell.published, ""), (cell.difference, "+"))
            )
            own = (
                f"{ours} {cell.unit * (not shared)}".strip() if ours else "n/a" if cell.reason == NO_TRUTH else "absent"
            )
            row += [own, *[published, difference] * compared]
    return [*header, *[""] * marked], [
        [*cells, *[row.mark] * marked] for cells, row in zip(rows, figure.rows, strict=True)
    ]

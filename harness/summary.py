"""A result in words and tables, for the terminal and the report alike."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from ..analysis.metrics import METRICS, names_in
from ..analysis.scoring import NO_TRUTH
from .results import CheckResult, Detail, Measurement, Room, Run, ScenarioFacts, StimulusFacts, TrialMetrics

CAUSES = {
    "noise": "noise",
    "distortion": "distortion",
    "clock": "the clocks",
    "variance": "time variance",
    "clicks": "clicks",
    "dropouts": "dropouts",
    "method": "its own limits",
}
ROOM_COLUMNS = {
    "edt_s": ("EDT (s)", ".2f"),
    "t20_s": ("T20 (s)", ".2f"),
    "t30_s": ("T30 (s)", ".2f"),
    "c50_db": ("C50 (dB)", "z.1f"),
    "c80_db": ("C80 (dB)", "z.1f"),
    "d50": ("D50", ".2f"),
    "ts_s": ("Ts (s)", ".3f"),
    "iacc_early": ("IACC early", ".2f"),
    "iacc_late": ("IACC late", ".2f"),
    "iacc": ("IACC", ".2f"),
    "range_db": ("Range (dB)", ".0f"),
}
_TIE_DB = 1.0


@dataclass(frozen=True)
class Row:
    """One case, with each metric's mean over the seeds."""

    detail: Detail
    trials: Sequence[TrialMetrics]

    @property
    def label(self) -> str:
        """The method and what was varied."""
        return self.detail.case.label

    def mean(self, metric: str) -> float | None:
        """None if any seed lacks the metric, since the mean of the rest would flatter."""
        values = [trial.values[metric] for trial in self.trials if metric in trial.values]
        return fmean(values) if len(values) == len(self.trials) else None

    def cells(self, metrics: Sequence[str]) -> list[str]:
        """The texts under Comparison.header."""
        stimuli = [trial.stimulus for trial in self.trials]
        cells = [self.label, f"{stimuli[0].duration_s:.2f} s"]
        cells += [f"{fmean(s.true_peak_db for s in stimuli):.1f} dB", f"{fmean(s.rms_db for s in stimuli):.1f} dB"]
        for metric in metrics:
            no_truth = self.trials[0].absent.get(metric) == NO_TRUTH
            cells.append("not applicable" if no_truth else shown(metric, self.mean(metric)))
        return cells


@dataclass(frozen=True)
class Comparison:
    """The methods on one rig at one level, ranked by the scenario's first metric."""

    scenario: ScenarioFacts
    rig: str
    level_db: float
    rows: list[Row]

    @property
    def header(self) -> list[str]:
        """The column titles."""
        return ["Method", "Ran for", "True peak", "RMS", *(METRICS[name].label for name in self.scenario.metrics)]

    @property
    def conditions(self) -> str:
        """What was held equal, and where the scores were taken."""
        facts, seeds = self.scenario, self.scenario.seeds
        equal = "peak: a true peak" if facts.equal == "peak" else "power: an RMS"
        over = f"Mean of {len(seeds)} seeds from {seeds[0]}" if len(seeds) > 1 else f"Seed {seeds[0]}"
        return (
            f"Compared at equal {equal} of {self.level_db:g} dBFS. Scored from {band_text(facts.band_hz)}. {over}. "
            "Lower is better."
        )

    @property
    def winners(self) -> list[Row]:
        """The best row, and those that are too near to tell apart."""
        metric = self.scenario.metrics[0]
        means = [(mean, row) for row in self.rows if (mean := row.mean(metric)) is not None]
        if len(means) < 2:
            return []
        in_db = METRICS[metric].unit == "dB" and not re.search("magnitude_error|thd_error|^c\\d", metric)
        limit = means[0][0] + _TIE_DB if in_db else means[0][0] * 10 ** (_TIE_DB / 20)
        return [row for mean, row in means if mean <= limit]

    @property
    def outcome(self) -> str:
        """Which method won, and by how much."""
        winners, metric = self.winners, self.scenario.metrics[0]
        if not winners:
            return ""
        label = METRICS[metric].label
        best = f"{label[0].lower()}{label[1:]}, {shown(metric, winners[0].mean(metric))}"
        names = " and ".join(row.label for row in winners)
        if len(winners) == len(self.rows):
            return f"No winner: all lie within {_TIE_DB:g} dB of the lowest {best}."
        text = (
            f"{names} wins, with the lowest {best}."
            if len(winners) == 1
            else f"{names} tie for first, near the lowest {best}."
        )
        following = self.rows[len(winners)]
        return f"{text} Next is {following.label}, at {shown(metric, following.mean(metric))}."

    @property
    def reasons(self) -> list[str]:
        """What limits each method, from the trials with one kind of fault at a time."""
        reasons = []
        for row in self.rows:
            if len(causes := sorted(row.detail.causes_db.items(), key=lambda item: -item[1])) > 1:
                (cause, error_db), (second, second_db) = causes[:2]
                reasons.append(
                    f"{row.label} is limited by {CAUSES.get(cause, cause)}, which alone would give {error_db:.0f} dB; "
                    f"{CAUSES.get(second, second)} alone would give {second_db:.0f} dB."
                )
        return reasons


def comparisons(run: Run) -> list[Comparison]:
    """A comparison for each scenario, rig and level."""
    scenarios = {facts.name: facts for facts in run.scenarios}
    by_case = itertools.groupby(run.metrics, key=lambda trial: trial.case)
    rows = [Row(detail, list(trials)) for detail, (_, trials) in zip(run.details, by_case, strict=False)]
    found = []
    for (name, rig, level_db), group in itertools.groupby(rows, key=_group):
        metric = scenarios[name].metrics[0]
        ranked = sorted(group, key=lambda row: (row.mean(metric) is None, row.mean(metric) or 0))
        found.append(Comparison(scenarios[name], rig, level_db, ranked))
    return found


def _group(row: Row) -> tuple[str, str, float]:
    return row.detail.case.scenario, row.detail.case.rig, row.detail.case.level_db


def verdict(run: Run) -> str:
    """The run's status in one sentence."""
    count = {status: sum(check.status == status for check in run.checks) for status in ("passed", "failed")}
    skipped = len(run.checks) - sum(count.values())
    rest = f" {skipped} did not apply." if skipped else ""
    if run.status == "failed":
        return f"Failed: {count['failed']} of {len(run.checks)} checks did not hold.{rest}"
    if run.status == "not applicable":
        return "Nothing was checked: no check applies to this device."
    return (
        f"Passed: {count['passed']} of {len(run.checks)} checks held.{rest}" if run.checks else "Done, with no checks."
    )


def check_cells(check: CheckResult) -> list[str]:
    """The status, the case, the metric, the worst value and the limits."""
    limits = [
        f"{word} {shown(check.metric, limit)}"
        for word, limit in (("at least", check.min), ("at most", check.max))
        if limit is not None
    ]
    value = f"{shown(check.metric, check.value)} (seed {check.seed})" if check.reason is None else check.reason
    case = f"{check.case.label} on {check.case.rig} at {check.case.level_db:g} dBFS"
    return [check.status, case, check.metric, value, " and ".join(limits)]


def measurement_facts(result: Measurement) -> list[tuple[str, str]]:
    """The figures of a measurement, each with its name."""

    def time(seconds: float | None) -> str:
        return "unknown" if seconds is None else f"{seconds * 1e3:z.4f} ms ({seconds * result.rate:z.2f} samples)"

    facts = [
        ("Method", str(result.method["kind"]) if result.method else "regularised division by the given stimulus"),
        ("Recording", f"{result.channels} channel{'s' * (result.channels > 1)} at {result.rate} Hz"),
        ("Stimulus", stimulus_text(result.stimulus)),
        ("Delay to the peak", time(result.delay_s)),
        ("First arrival", time(result.onset_s)),
        ("Valid band", band_text(result.band_hz) if result.band_hz else "none"),
        ("Clock drift", "unknown" if result.drift_ppm is None else f"{result.drift_ppm:+z.2f} ppm"),
    ]
    if result.referenced:
        facts.append(("Relative to", "the reference channel or stored loopback"))
    if result.gate:
        facts.append(("Gate", f"{result.gate.gate_s * 1e3:.3g} ms, valid from {hz_text(result.gate.lowest_hz)}"))
    if result.kernels:
        limits = f"{band_text(result.kernels.band_hz)}, peaks up to {result.kernels.level_db:.1f} dBFS"
        facts.append(("Kernels hold from", limits))
    if result.scores:
        facts.append(("Scored against", f"{result.scores.meaning}, {band_text(result.scores.band_hz)}"))
        facts += score_facts(result.scores.values, result.scores.absent)
    return facts


def stimulus_text(facts: StimulusFacts) -> str:
    """Its length and levels."""
    levels = f"peak {facts.peak_db:z.1f}, true peak {facts.true_peak_db:z.1f}, RMS {facts.rms_db:z.1f} dBFS"
    return f"{facts.duration_s:.2f} s, {levels}"


def score_facts(values: dict[str, float], absent: dict[str, str]) -> list[tuple[str, str]]:
    """The wideband scores, each with its name."""
    always = [name for name in names_in("response") if "hz_" not in name]
    wideband = always + [name for name in values if name not in names_in("response") and not re.match(r"h\d", name)]
    return [(METRICS[n].label, shown(n, values[n]) if n in values else absent.get(n, "absent")) for n in wideband]


def room_cells(result: Room, channel: int) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of one channel's parameters. The channel is an index."""
    names = [name for name in ROOM_COLUMNS if name in result.values]
    rows = [
        [
            f"{hz:g}",
            *(
                "-" if (value := result.values[name][channel][band]) is None else format(value, ROOM_COLUMNS[name][1])
                for name in names
            ),
        ]
        for band, hz in enumerate(result.bands_hz)
    ]
    return ["Band (Hz)", *(ROOM_COLUMNS[name][0] for name in names)], rows


def room_reasons(result: Room, channel: int) -> list[str]:
    """Why values are absent, with the bands that share a reason named together."""
    bands: dict[str, list[str]] = {}
    for hz, reason in zip(result.bands_hz, result.reasons[channel], strict=True):
        bands.setdefault(reason, []).append(f"{hz:g}")
    return [f"{', '.join(them)} Hz: {reason}." for reason, them in bands.items() if reason]


def shown(metric: str, value: float | None) -> str:
    """A metric's value with its unit."""
    if value is None:
        return "absent"
    unit = METRICS[metric].unit
    if unit == "s":
        return f"{value * 1e6:.3g} µs" if abs(value) < 1e-3 else f"{value * 1e3:.3g} ms"
    number = f"{value:z.1f}" if abs(value) >= 10 else f"{value:z.3g}"
    return f"{number}°" if unit == "°" else f"{number} {unit}"


def band_text(band_hz: tuple[float, float]) -> str:
    """Such as "40 Hz to 16 kHz"."""
    return " to ".join(map(hz_text, band_hz))


def hz_text(hz: float) -> str:
    """A frequency to three digits."""
    return f"{hz / 1000:.3g} kHz" if hz >= 999.5 else f"{hz:.3g} Hz"

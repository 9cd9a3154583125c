"""The contents of result.json.

The result of a run.

The results of one measurement, one room and one comparison.

What every result has.
"""

import mmap
import platform
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal, get_args

from pydantic import Field

from ...core import Finding, InputError, Signal
from ...core.errors import blame
from ...core.files import FORMAT, parse_table, read_table, reading
from ...core.levels import levels
from ...core.model import Model, choose
from .atomic import restore

RESULT = "result.json"
Status = Literal["passed", "failed", "not applicable"]
Equal = Literal["peak", "power"]


class Provenance(Model):
    """What made a result, and when."""

    created: str = Field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))
    platform: str = Field(default_factory=lambda: f"{platform.system()} {platform.machine()}")
    versions: dict[str, str] = Field(
        default_factory=lambda: (
            {"python": platform.python_version()}
            | {name: version(name) for name in ("sweeprig", "numpy", "scipy", "pyroomacoustics")}
        )
    )


class StimulusFacts(Model):
    """How long a stimulus ran, gaps and lead-in included, and how loud it was."""

    duration_s: float
    peak_db: float
    true_peak_db: float
    rms_db: float

    @classmethod
    def of(cls, stimulus: Signal) -> "StimulusFacts":
        """The facts about a signal."""
        return cls(duration_s=stimulus.duration_s, **vars(levels(stimulus)))


class StoredResponse(Model):
    """An impulse response in the result folder, and the time of its first sample."""

    file: str
    start_s: float


class Result(Model):
    """What every result has. `files` lists all that was written beside it."""

    findings: tuple[Finding, ...]
    provenance: Provenance = Field(default_factory=Provenance)
    files: tuple[str, ...] = ()

    def to_json(self) -> dict[str, Any]:
        """The form that is stored."""
        fields = self.model_dump(mode="json")
        last = {key: fields.pop(key) for key in ("provenance", "files")}
        return {"format": FORMAT, "kind": fields.pop("kind"), **fields, **last}


class ScoredAgainst(Model):
    """The scores of a measurement on a virtual rig."""

    truth: StoredResponse
    meaning: str
    band_hz: tuple[float, float]
    values: dict[str, float]
    absent: dict[str, str]


class Origin(Model):
    """Where one channel of the response was played and recorded."""

    output: int
    input: int
    position: int


class Gate(Model):
    """How long after the first arrival the gated response ends, and the lowest frequency at which it holds."""

    gate_s: float
    lowest_hz: float
    splice_hz: float | None


class KernelLimits(Model):
    """The band and the peak level within which the Hammerstein kernels hold."""

    band_hz: tuple[float, float]
    level_db: float


class Measurement(Result):
    """The result of `measure` or `analyze`."""

    kind: Literal["measurement"] = "measurement"
    source: str
    method: dict[str, Any] | None  # None for a stimulus that came without parameters
    rig: dict[str, Any] | None = None
    seed: int | None = None
    rate: int
    channels: int
    delay_s: float | None
    onset_s: float | None
    ir_start_s: float
    drift_ppm: float | None
    band_hz: tuple[float, float] | None
    spoiled_hz: tuple[tuple[float, float], ...] = ()
    variance_db: float | None = None
    repairs: tuple[Finding, ...] = ()
    silent_channels: tuple[int, ...]
    origins: tuple[Origin, ...]
    referenced: bool
    stimulus: StimulusFacts
    retakes: int = 0
    analysis: dict[str, Any]  # the corrections and analyses that were asked for
    gate: Gate | None
    kernels: KernelLimits | None
    responses: dict[str, StoredResponse]  # those beside ir.wav
    scores: ScoredAgainst | None = None
    notes: tuple[str, ...] = ()


class Room(Result):
    """The result of `room`. `values` and `reasons` hold a row of bands for each channel."""

    kind: Literal["room"] = "room"
    source: str
    rate: int
    channels: int
    onsets_s: tuple[float | None, ...]
    bands_hz: tuple[float, ...]
    values: dict[str, list[list[float | None]]]
    intervals: dict[str, list[list[list[float | None]]]] = Field(default_factory=dict)  # the lower ends, and the upper
    reasons: list[list[str]]


class Comparison(Result):
    """The result of `compare`. Differences are the second less the first, and means are over log frequency."""

    kind: Literal["comparison"] = "comparison"
    sources: tuple[str, str]
    channel: int
    band_hz: tuple[float, float]
    smoothing: float | None
    largest_db: float
    largest_at_hz: float
    mean_db: float
    rms_db: float


class Case(Model):
    """One method with one set of parameters on one rig. A trial is a case with a seed."""

    scenario: str
    rig: str
    conditions: dict[str, Any] = Field(default_factory=dict)  # the rig's varied keys
    method: str
    level_db: float
    varied: dict[str, Any]  # the method's

    @property
    def label(self) -> str:
        """The method, with the parameters that tell it from its siblings."""
        return self.method + "".join(f", {key} = {value}" for key, value in self.varied.items())

    @property
    def place(self) -> str:
        """What the cases that are compared with each other share."""
        conditions = ", ".join(f"{key} = {value}" for key, value in self.conditions.items())
        return f"{self.rig}{f' ({conditions})' if conditions else ''} at {self.level_db:g} dBFS"

    @property
    def title(self) -> str:
        """Both."""
        return f"{self.label} on {self.place}"


class TrialMetrics(Model):
    """An entry of `metrics`. Every metric that was asked of it is in `values`, or in `absent` with the reason."""

    case: Case
    seed: int
    drawn: dict[str, Any] = Field(default_factory=dict)
    stimulus: StimulusFacts | None
    values: dict[str, float]
    absent: dict[str, str]
    failed: bool = False


class Statistic(Model):
    """A value over the seeds. `interval` holds the true mean with 95 % confidence, and needs two of them."""

    count: int
    mean: float
    deviation: float | None
    interval: tuple[float, float] | None
    min: float
    max: float


class Paired(Model):
    """By how much the first metric exceeds that of the best case in the same place, on the same noise."""

    against: str
    difference: Statistic


class CaseResult(Model):
    """One case over all its seeds. A metric that any of them lacks is in `absent`."""

    case: Case
    number: int  # within its scenario, as --case takes it
    definition: str
    parameters: dict[str, Any]
    stimulus: StimulusFacts | None
    statistics: dict[str, Statistic]
    absent: dict[str, str]
    paired: Paired | None
    folder: str | None  # the subfolder that holds its first trial as a measurement
    causes_db: dict[str, float]  # the complex error with one kind of fault at a time, and with none ("method")


class MapCell(Model):
    """`x` and `y` count the map's values from 0. Several winners are a tie. `lead` is how far the rest lie behind."""

    x: int
    y: int
    winners: tuple[str, ...]
    lead: float | None
    absent: tuple[str, ...]  # the methods that have no value here


class WinnerMap(Model):
    """Which methods have the lowest metric, over two things that vary. `place` is what stays the same."""

    scenario: str
    metric: str
    place: str
    x_key: str
    y_key: str
    x_values: tuple[str, ...]
    y_values: tuple[str, ...]
    cells: tuple[MapCell, ...]


class Failure(Model):
    """A trial that could not be finished."""

    case: Case
    seed: int
    traceback: str


class Cell(Model):
    """One value of a figure, or the reason why there is none."""

    value: float | None
    published: float | None
    unit: str
    digits: int
    reason: str | None

    @property
    def difference(self) -> float | None:
        """Ours less the published one."""
        return None if self.value is None or self.published is None else self.value - self.published


class FigureRow(Model):
    """`mark` says how its values came about, such as fitted or predicted."""

    label: str
    mark: str
    cells: tuple[Cell, ...]


class FigureResult(Model):
    """A scenario's table of values."""

    scenario: str
    title: str
    note: str
    columns: tuple[str, ...]
    rows: tuple[FigureRow, ...]


class EvidenceResult(Model):
    """`values` are the lowest and the highest that the expression gave."""

    label: str
    unit: str
    min: float | None
    max: float | None
    values: tuple[float, float] | None
    held: bool
    reason: str | None


class ClaimResult(Model):
    """`status` is whether the verdict is the one that the scenario expects."""

    scenario: str
    text: str
    conditions: str
    note: str
    verdict: str
    status: Status
    evidence: tuple[EvidenceResult, ...]


class CheckResult(Model):
    """One check on one case, judged by its worst seed."""

    case: Case
    metric: str
    min: float | None
    max: float | None
    status: Status
    value: float | None
    seed: int | None
    reason: str | None


class Compared(Model):
    """One metric of one case against the baseline. `old` and `new` are means, and `seed` is the worst one."""

    case: Case
    metric: str
    outcome: Literal["held", "better", "worse", "moved", "missing", "not applicable"]
    old: float | None
    new: float | None = None
    tolerance: float | None = None
    reason: str | None = None
    seed: int | None = None
    rerun: str | None = None  # the command for that trial alone

    @property
    def failed(self) -> bool:
        """A metric for which lower is not better fails by moving either way."""
        return self.outcome in ("worse", "moved", "missing")


class Change(Model):
    """A case that is not the one which the baseline knows."""

    scenario: str
    title: str
    what: str


class BaselineResult(Model):
    """A run against a baseline."""

    file: str
    compared: tuple[Compared, ...]
    changes: tuple[Change, ...]
    notes: tuple[str, ...]


class MetricFacts(Model):
    """A change below `floor` means nothing.

    `ratio` marks an error in dB, of which 20 dB less is a tenth, and `extreme` the largest or least of many values.
    """

    label: str
    unit: str
    meaning: str
    floor: float
    lower_is_better: bool = True
    ratio: bool = False
    extreme: bool = False


class ScenarioFacts(Model):
    """The conditions under which a scenario's methods were compared. It ran `seeds` seeds from `seed`."""

    name: str
    file: str  # as `run` takes it
    title: str
    description: str
    source: str
    rate: int
    equal: Equal
    band_hz: tuple[float, float]
    seed: int
    seeds: int
    metrics: dict[str, MetricFacts]
    constants: dict[str, float]
    rigs: dict[str, dict[str, Any]]  # empty on a soundcard


class Run(Result):
    """The result of `run`. Its file also has `metrics`: each trial's, with nothing that varies between equal runs."""

    kind: Literal["run"] = "run"
    status: Status | Literal["changed"]
    scenarios: tuple[ScenarioFacts, ...]
    cases: tuple[CaseResult, ...]
    checks: tuple[CheckResult, ...]
    figures: tuple[FigureResult, ...]
    claims: tuple[ClaimResult, ...]
    maps: tuple[WinnerMap, ...] = ()
    baseline: BaselineResult | None = None
    unwritten: str | None = None  # why the baseline that was asked for was not written
    failed_trials: int
    failures: tuple[Failure, ...]
    notes: tuple[str, ...] = ()


__all__ = [
    "RESULT",
    "AnyResult",
    "BaselineResult",
    "Case",
    "CaseResult",
    "Cell",
    "Change",
    "CheckResult",
    "ClaimResult",
    "Compared",
    "Comparison",
    "Equal",
    "EvidenceResult",
    "Failure",
    "FigureResult",
    "FigureRow",
    "Gate",
    "KernelLimits",
    "MapCell",
    "Measurement",
    "MetricFacts",
    "Origin",
    "Paired",
    "Provenance",
    "Result",
    "Room",
    "Run",
    "ScenarioFacts",
    "ScoredAgainst",
    "Statistic",
    "Status",
    "StimulusFacts",
    "StoredResponse",
    "TrialMetrics",
    "WinnerMap",
    "read_result",
]

AnyResult = Measurement | Room | Comparison | Run


def read_result(folder: Path) -> AnyResult:
    """The result that a folder holds."""
    if folder.is_file():
        raise InputError(f"{folder}: this is a file. Name the result folder that holds {RESULT}")
    restore(folder)
    table = _without_trials(folder / RESULT) or read_table(folder / RESULT, syntax="JSON")
    kinds: dict[str, type[AnyResult]] = {kind.model_fields["kind"].default: kind for kind in get_args(AnyResult)}
    table.pop("metrics", None)
    with blame(folder / RESULT):
        return choose("kind of result", table.get("kind"), kinds)(**table)


def _without_trials(path: Path) -> dict[str, Any] | None:
    """A run's own file, which may pass the limit for a text file. Its trials come last, and are not needed."""
    with reading(path), path.open("rb") as file:
        if b'"kind": "run"' not in file.read(64):
            return None
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            end = content.find(b',\n  "metrics": [\n')
            if end < 0 or content.find(b'\n  "', end + 2) >= 0 or content[-7:] != b"\n  ]\n}\n":
                return None
            return parse_table(content[:end].decode(errors="replace") + "}", syntax="JSON")
